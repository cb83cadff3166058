//! Machines taking turns to write, so that none commits on a version that another is about to replace.
//!
//! The turn only avoids divergence. Safety rests on the slots of the log, so a machine that breaks these rules,
//! or is too slow for them, can at worst make one side diverge. `docs/internals/turns.md` has the argument.
//!
//! The state is a queue of machines, with the holder first. Each change to it is a new numbered object, so of two
//! machines that change it at once, only one succeeds.
//!
//! 1. A machine that wants to write adds itself to the end. That is a *request*.
//! 2. While the holder is writing it keeps checking for requests, and answers each by publishing again: with
//!    itself still first if it is busy, and otherwise without itself.
//! 3. A machine that waits takes the turn once everyone ahead of it has been silent for too long. If its own
//!    request is still the newest object, it need not publish that it has.
//! 4. So a machine that has not looked for that long, and finds that anything has happened, has lost its place.

use super::read::Volume;
use crate::{
    ErrorKind, Result,
    format::{
        envelope,
        keys::Folder,
        proto::{Place, Turn, TurnNote},
    },
    platform::Clock,
    store::Claim,
};
use futures::future::try_join;

/// How long a holder may go on starting transactions while others wait, so that every machine makes progress.
pub(crate) const HOLD_MS: u64 = 1000;
/// Each machine in the queue waits this much longer than the one before it, so that they take over in order.
const STAGGER_MS: u64 = 300;
/// The silence after which a writer whose `timeout` is over takes the turn. A holder with work answers sooner.
const OVERDUE_SILENCE_MS: u64 = 1500;
/// How often one step publishes again because another machine published first.
const TRIES: usize = 4;

/// The pace that a machine in the queue promises to keep.
pub(crate) struct Timing {
    /// It checks for requests this often while it is writing,
    pub check_ms: u64,
    /// and starts no transaction this long after its last check began.
    pub lease_ms: u64,
    /// It publishes this often while others wait for it.
    pub answer_ms: u64,
    /// It forfeits its place by leaving a request unanswered for this long.
    pub silence_ms: u64,
}

impl Timing {
    pub const LOCAL: Self = Self { check_ms: 500, lease_ms: 3000, answer_ms: 1000, silence_ms: 4000 };
    /// A machine that commits straight to the remote has nothing to lose with the turn, so it is hardly waited for.
    pub const DIRECT: Self = Self { check_ms: 200, lease_ms: 500, answer_ms: 300, silence_ms: 1000 };

    pub fn of(is_direct: bool) -> &'static Self {
        if is_direct { &Self::DIRECT } else { &Self::LOCAL }
    }
}

/// What a machine remembers between steps, on its steady clock.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    /// No request that is still unanswered was made before this.
    pub safe_ms: u64,
    /// When it joined the queue, when the places ahead of it last changed, and when it last published.
    pub joined_ms: u64,
    pub ahead_changed_ms: u64,
    pub published_ms: u64,
}

/// What a machine is asking of the queue just now.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs {
    /// A writer is waiting to start.
    pub wants_to_write: bool,
    /// It has an open transaction, or commits to push.
    pub has_work: bool,
    /// All its writers commit straight to the remote.
    pub is_direct: bool,
    /// It will start no more transactions in this turn.
    pub is_hold_over: bool,
    /// A commit of its own says, or is about to say, that it has given up its place.
    pub has_given_up: bool,
    /// A writer has waited for as long as it may.
    pub is_overdue: bool,
    /// When the volume's newest commit was made.
    pub last_commit_ms: i64,
}

/// One machine's view of the queue.
pub(crate) struct Contender {
    pub machine: u64,
    pub name: String,
    /// The newest turn that it knows of, less the places that it knows to be forfeited.
    pub turn: Turn,
    pub times: Times,
    /// From the newest commit that it knows of.
    note: Option<TurnNote>,
}

impl Place {
    fn is(&self, other: &Self) -> bool {
        (self.machine, self.joined) == (other.machine, other.joined)
    }

    /// The machine, for people. The digits tell apart two folders on one host.
    pub fn describe(&self) -> String {
        let name: String = self.name.chars().filter(|character| !character.is_control()).collect();
        format!("{} ({:08x})", if name.is_empty() { "a machine" } else { &name }, self.machine as u32)
    }
}

impl Turn {
    fn of_note(note: &TurnNote) -> Self {
        let queue = if note.is_given_up { Vec::new() } else { vec![note.holder.clone()] };
        Self { number: note.number, queue, author: note.holder.machine, time_ms: 0 }
    }

    /// Adds what a commit says. Its writer had the turn, so all who were ahead of it had forfeited their places.
    pub fn apply_note(&mut self, note: &TurnNote) {
        // Turn 0 is never stored, and one that was given up has no one waiting. So the note says all there is.
        if note.number >= self.number && (note.number == 0 || note.is_given_up) {
            *self = Self::of_note(note);
        } else if let Some(position) = self.queue.iter().position(|place| place.is(&note.holder)) {
            self.queue.drain(..position);
        }
    }

    /// The machine that has the turn, as far as this and the newest commit's `note` can tell.
    pub fn holder(mut self, note: Option<&TurnNote>) -> Option<Place> {
        match note {
            Some(note) if note.number > self.number => self = Self::of_note(note),
            Some(note) => self.apply_note(note),
            None => {}
        }
        self.queue.into_iter().find(|place| !has_given_up(place, note))
    }

    /// Whether its author, who is not `machine`, could take the turn without publishing again.
    fn is_request_to(&self, machine: u64) -> bool {
        let is_by_last = self.queue.last().is_some_and(|last| last.machine == self.author);
        is_by_last && self.queue.len() > 1 && self.author != machine
    }
}

fn has_given_up(place: &Place, note: Option<&TurnNote>) -> bool {
    note.is_some_and(|note| note.is_given_up && note.holder.is(place))
}

impl Contender {
    pub fn new(machine: u64, name: String, turn: Turn, times: Times) -> Self {
        Self { machine, name, turn, times, note: None }
    }

    pub fn learn_note(&mut self, note: Option<&TurnNote>) {
        note.iter().for_each(|note| self.turn.apply_note(note));
        self.note = note.cloned();
    }

    /// Whether a commit has shown that there are newer turns than the one it knows.
    pub fn is_outdated(&self) -> bool {
        self.note.as_ref().is_some_and(|note| note.number > self.turn.number)
    }

    fn position(&self) -> Option<usize> {
        self.turn.queue.iter().position(|place| place.machine == self.machine)
    }

    pub fn place(&self) -> Option<&Place> {
        self.turn.queue.get(self.position()?)
    }

    /// Its place, if it has the turn.
    pub fn held_place(&self) -> Option<&Place> {
        self.turn.queue.first().filter(|place| place.machine == self.machine && !self.is_outdated())
    }

    /// Whether it has the turn, and others are waiting.
    pub fn is_awaited(&self) -> bool {
        self.held_place().is_some() && self.turn.queue.len() > 1
    }

    /// Whether it is waiting for a machine that has shown life since it joined the queue.
    pub fn waits_for_a_live_machine(&self) -> bool {
        self.position() > Some(0) && self.times.ahead_changed_ms > self.times.joined_ms
    }

    /// Whether its place has been given up by a commit that is in the remote.
    pub fn has_given_up(&self) -> bool {
        self.place().is_some_and(|place| has_given_up(place, self.note.as_ref()))
    }

    /// What a commit that it makes now should say. `None` if it does not have the turn.
    pub fn note(&self, is_given_up: bool) -> Option<TurnNote> {
        let holder = self.held_place()?.clone();
        Some(TurnNote { number: self.turn.number, holder, is_given_up: is_given_up && !self.is_awaited() })
    }

    /// Starts timing the silence of those ahead afresh. They may have been cut off from the remote for as long as this
    /// machine has.
    pub fn forget_silence(&mut self, now_ms: u64) {
        if self.position() > Some(0) {
            if !self.waits_for_a_live_machine() {
                self.times.joined_ms = now_ms;
            }
            (self.times.ahead_changed_ms, self.times.published_ms) = (now_ms, now_ms);
        }
    }

    /// Reads the newest turn.
    pub async fn refresh(&mut self, volume: &Volume, clock: &dyn Clock) -> Result<()> {
        let started_ms = clock.steady_ms();
        let newer = volume.turn_after(self.turn.number, self.note.as_ref()).await?;
        self.observe(newer, started_ms, clock.steady_ms());
        Ok(())
    }

    fn observe(&mut self, newer: Option<Turn>, started_ms: u64, now_ms: u64) {
        let machine = self.machine;
        let was_requested = self.turn.is_request_to(machine);
        let is_late = self.is_late(now_ms);
        if let Some(mut newer) = newer {
            let (was_first, ahead) = (self.position() == Some(0), self.ahead().to_vec());
            let old_place = self.place().cloned();
            let is_old = |place: &Place| old_place.as_ref().is_some_and(|old| old.is(place));
            // A PUT of its own may have arrived after it was taken for lost, or come from another proxy.
            let is_own = newer.author == machine && !(is_late && was_requested);
            newer.queue.retain(|place| place.machine != machine || is_own || (is_old(place) && !is_late));
            if let Some(position) = newer.queue.iter().position(is_old).filter(|_| was_first) {
                newer.queue.drain(..position);
            }
            self.note.iter().for_each(|note| newer.apply_note(note));
            self.turn = newer;
            if is_own {
                self.times.published_ms = now_ms;
            }
            if !self.place().is_some_and(is_old) {
                self.times.joined_ms = now_ms;
                self.times.ahead_changed_ms = now_ms;
            } else if self.ahead() != ahead {
                self.times.ahead_changed_ms = now_ms;
            }
        } else if was_requested && is_late {
            self.forfeit();
        }
        if !self.turn.is_request_to(machine) {
            self.times.safe_ms = started_ms;
        }
        if self.is_own_request() && self.has_outwaited(started_ms, self.times.published_ms) {
            let position = self.ahead().len();
            self.turn.queue.drain(..position);
        }
    }

    fn is_own_request(&self) -> bool {
        self.turn.author == self.machine && self.ahead().len() + 1 == self.turn.queue.len()
    }

    fn ahead(&self) -> &[Place] {
        &self.turn.queue[..self.position().unwrap_or(0)]
    }

    /// Whether a machine whose request it has not answered could have taken the turn by now.
    fn is_late(&self, now_ms: u64) -> bool {
        let silence_ms = Timing::of(self.place().is_some_and(|place| place.is_direct)).silence_ms;
        now_ms.saturating_sub(self.times.safe_ms) >= silence_ms
    }

    fn forfeit(&mut self) {
        let machine = self.machine;
        self.turn.queue.retain(|place| place.machine != machine);
    }

    /// Whether there are machines ahead of it, and silence from `since_ms` to `until_ms` forfeits all their places.
    fn has_outwaited(&self, until_ms: u64, since_ms: u64) -> bool {
        let longest = self.ahead().iter().map(|place| Timing::of(place.is_direct).silence_ms).max();
        longest.is_some_and(|silence_ms| {
            until_ms.saturating_sub(since_ms) >= silence_ms + STAGGER_MS * (self.ahead().len() as u64 - 1)
        })
    }

    /// Publishes whatever its needs call for, if anything. Call [`Self::refresh`] first.
    pub async fn act(
        &mut self,
        volume: &Volume,
        clock: &dyn Clock,
        needs: impl Fn(&Self) -> Result<Needs>,
    ) -> Result<()> {
        for _ in 0..TRIES {
            let started_ms = clock.steady_ms();
            let Some(queue) = self.next_queue(needs(self)?, started_ms, clock.now_ms()) else { break };
            let number = self.turn.number.saturating_add(1);
            let turn = Turn { number, queue, author: self.machine, time_ms: clock.now_ms() };
            match volume
                .remote
                .claim(&Folder::Turns.slot(volume.id(), number), &envelope::seal(&turn))
                .await?
            {
                Claim::Won => self.record_published(turn, started_ms, clock.steady_ms()),
                Claim::Lost(_) => self.refresh(volume, clock).await?,
            }
        }
        Ok(())
    }

    fn record_published(&mut self, turn: Turn, started_ms: u64, now_ms: u64) {
        let answered_late = self.turn.is_request_to(self.machine) && self.is_late(now_ms);
        let old_place = self.place().cloned();
        self.turn = turn;
        self.times.safe_ms = started_ms;
        self.times.published_ms = now_ms;
        if self.place().is_some_and(|place| place.joined == self.turn.number) {
            self.times.joined_ms = now_ms;
            self.times.ahead_changed_ms = now_ms;
        }
        if answered_late && old_place.is_some() && self.position() == Some(0) {
            self.forfeit();
        }
    }

    /// The queue to publish next. `None` if the present one will do.
    fn next_queue(&self, needs: Needs, now_ms: u64, wall_ms: i64) -> Option<Vec<Place>> {
        let mut queue = self.turn.queue.clone();
        let new_place = Place {
            machine: self.machine,
            name: self.name.clone(),
            joined: self.turn.number.saturating_add(1),
            is_direct: needs.is_direct,
            answers: 0,
        };
        let is_wanted = needs.wants_to_write || needs.has_work;
        let Some(position) = self.position() else {
            queue.retain(|place| !has_given_up(place, self.note.as_ref()));
            // Between machines that both commit directly, the worst outcome is a transaction to try again.
            let quiet_ms = wall_ms.saturating_sub(needs.last_commit_ms.max(self.turn.time_ms));
            let is_quiet = quiet_ms >= Timing::DIRECT.silence_ms as i64;
            if needs.is_direct && is_quiet && matches!(&queue[..], [holder] if holder.is_direct) {
                queue.clear();
            }
            queue.push(new_place);
            return is_wanted.then_some(queue);
        };

        let place = &mut queue[position];
        let must_slow_down = is_wanted && place.is_direct && !needs.is_direct;
        let is_answer_due =
            now_ms.saturating_sub(self.times.published_ms) >= Timing::of(place.is_direct).answer_ms;
        place.is_direct &= !must_slow_down;
        place.answers = place.answers.wrapping_add(1);
        let must_answer = self.turn.is_request_to(self.machine) || must_slow_down;

        if position > 0 {
            let silent_since_ms = self.times.ahead_changed_ms;
            let is_overdue = needs.is_overdue
                && !self.waits_for_a_live_machine()
                && now_ms.saturating_sub(silent_since_ms) >= OVERDUE_SILENCE_MS;
            // If its own request is the newest, `observe` takes the turn with no need to publish.
            let has_outwaited = !self.is_own_request() && self.has_outwaited(now_ms, silent_since_ms);
            let gone = if is_overdue || has_outwaited {
                position
            } else {
                usize::from(has_given_up(&queue[0], self.note.as_ref()))
            };
            queue.drain(..gone);
            return (is_wanted && (gone > 0 || must_answer)).then_some(queue);
        }
        if self.is_awaited() && needs.is_hold_over && !needs.has_work {
            queue.remove(0);
            queue.extend(needs.wants_to_write.then_some(new_place));
            return Some(queue);
        }
        if needs.has_given_up && needs.wants_to_write && !(self.is_awaited() && needs.is_hold_over) {
            queue[0] = new_place;
            return Some(queue);
        }
        (must_answer || (self.is_awaited() && is_answer_due)).then_some(queue)
    }
}

impl Volume {
    /// The newest turn, if its number is past `known`. Those before the one that `note` names may have been collected.
    async fn turn_after(&self, known: u64, note: Option<&TurnNote>) -> Result<Option<Turn>> {
        let mut newest = match note.filter(|note| note.number > known) {
            None => self.turn(known.saturating_add(1)).await?,
            Some(note) => {
                match try_join(self.turn(note.number), self.turn(note.number.saturating_add(1))).await? {
                    // A move to another remote leaves the turns behind.
                    (noted, None) => return Ok(noted.or_else(|| Some(Turn::of_note(note)))),
                    (_, later) => later,
                }
            }
        };
        if let Some(number) = newest.as_ref().map(|turn| turn.number) {
            let last = self.search_from(Folder::Turns, number).await?;
            if last > number {
                newest = self.turn(last).await?.or(newest);
            }
        }
        Ok(newest)
    }

    /// One that cannot be read counts as an empty queue, so that the next replaces it.
    async fn turn(&self, number: u64) -> Result<Option<Turn>> {
        match self.remote.decode(&Folder::Turns.slot(self.id(), number), envelope::open).await {
            Ok(turn) => Ok(turn.map(|turn| Turn { number, ..turn })),
            Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid) => {
                Ok(Some(Turn { number, ..Turn::default() }))
            }
            Err(error) => Err(error),
        }
    }
}

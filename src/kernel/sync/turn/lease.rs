//! What this machine knows of the turn, and what that lets it do. Nothing here touches the network.

use crate::{
    Result, SyncMode,
    format::proto::{Commit, Place, TurnNote},
    kernel::context::{Database, Session},
    local::{Number, State},
    platform::process,
    volume::turn::{Contender, Times, Timing},
};

/// How long writes go ahead without the turn once the remote has failed to answer. It covers the pause until the
/// next try and that try's wait, so that a busy machine never waits during an outage.
const OFFLINE_LEASE_MS: u64 = 4000;

/// How long after another machine last showed life a writer goes on waiting for a remote that has stopped answering.
const RIVAL_MS: u64 = 10_000;

impl Database {
    pub(super) fn steady_ms(&self) -> u64 {
        self.clock().steady_ms()
    }

    /// Whether `time`, on the steady clock, is less than `span_ms` ago.
    pub(super) fn is_within(&self, time: &Number, span_ms: u64) -> bool {
        self.steady_ms().saturating_sub(time.get()) < span_ms
    }
}

pub(super) fn is_direct(session: &Session) -> bool {
    session.config.sync == SyncMode::Commit
}

/// Whether a write transaction may start. The answer lasts only if the caller holds the writer's lock.
pub(crate) fn may_write(session: &Session) -> Result<bool> {
    if !session.config.takes_turns() {
        return Ok(true);
    }
    let turn = &session.db.log.shared.turn;
    let is_leased =
        session.db.steady_ms() < turn.writable_until.get() && (is_direct(session) || !turn.is_direct.get());
    // A database that has diverged writes to a fork of its own.
    Ok(is_leased || session.state()?.has_diverged())
}

/// Lets writes go ahead for a while, since the remote cannot say whose turn it is.
pub(super) fn grant_offline(db: &Database) {
    let turn = &db.log.shared.turn;
    turn.is_direct.set(false);
    turn.writable_until.set(db.steady_ms() + OFFLINE_LEASE_MS);
}

/// Whether another machine has the turn and was using it a moment ago, so that writing without it would diverge.
/// A wrong clock only makes this false.
pub(super) fn has_live_rival(db: &Database) -> Result<bool> {
    let state = db.state()?;
    let turn = state.replica.turn.clone().unwrap_or_default();
    let active_ms = state.base()?.map_or(0, |base| base.commit.time_ms).max(turn.time_ms);
    let is_rival =
        turn.holder(note_of(&state)?).is_some_and(|holder| holder.machine != db.log.machine_id(&state));
    Ok(is_rival && db.now_ms().abs_diff(active_ms) < RIVAL_MS)
}

/// Whether the last step failed, and no poll or push has shown since that the remote is back.
pub(super) fn is_offline(db: &Database) -> bool {
    let turn = &db.log.shared.turn;
    let unconfirmed_ms =
        || db.log.shared.confirmed_at.age(db.clock()).as_millis().try_into().unwrap_or(u64::MAX);
    turn.failed_at.get() > turn.answered_at.get()
        && db.is_within(&turn.failed_at, OFFLINE_LEASE_MS.max(unconfirmed_ms()))
}

pub(super) fn note_of(state: &State) -> Result<Option<&TurnNote>> {
    Ok(state.base()?.and_then(|base| base.commit.turn.as_ref()))
}

pub(super) fn contender(db: &Database, state: &State) -> Result<Contender> {
    const MOST_NAME_BYTES: usize = 64;
    let machine = db.log.machine_id(state);
    // Turns are not encrypted, so an encrypted volume's do not give the host away.
    let is_anonymous = state.replica.control.encryption.is_some() || db.log.platform.is_simulated;
    let mut name = if is_anonymous { String::new() } else { process::host_name() };
    name.truncate(name.floor_char_boundary(MOST_NAME_BYTES));

    let [safe_ms, joined_ms, ahead_changed_ms, published_ms] =
        db.log.shared.turn.times.each_ref().map(Number::get);
    let times = Times { safe_ms, joined_ms, ahead_changed_ms, published_ms };
    let mut contender = Contender::new(machine, name, state.replica.turn.clone().unwrap_or_default(), times);
    contender.learn_note(note_of(state)?);
    Ok(contender)
}

/// Keeps what a step has learnt, unless the database has left the history that it was `started` on.
pub(super) fn store(db: &Database, started: &State, contender: &Contender) -> Result<()> {
    let Times { safe_ms, joined_ms, ahead_changed_ms, published_ms } = contender.times;
    // The turn is stored first: with the times alone, a place that has been forfeited would seem fresh.
    if contender.turn.number > 0 {
        db.update_replica_state(|update| {
            let (now, then) = (&update.before.replica, &started.replica);
            if (now.control.volume, &now.remote) == (then.control.volume, &then.remote) {
                update.learn_turn(contender.turn.clone());
            }
        })?;
    }
    let times = [safe_ms, joined_ms, ahead_changed_ms, published_ms];
    db.log.shared.turn.times.iter().zip(times).for_each(|(word, time)| word.set(time));
    Ok(())
}

/// Whether this machine's next commit is to give up `place`, or an earlier one has.
pub(super) fn is_leaving(db: &Database, place: &Place) -> bool {
    db.log.shared.turn.leaving.get() == place.joined.saturating_add(1)
}

/// Writes into a new commit's `fields` that this machine has the turn, if it has.
///
/// Call it before choosing which local commits to push. Once the turn is being given up no transaction can
/// start, so a commit that says so then leaves none behind.
pub(crate) fn sign(session: &Session, state: &State, fields: &mut Commit) -> Result<()> {
    if !session.config.takes_turns() {
        return Ok(());
    }
    let mut contender = contender(&session.db, state)?;
    if state.base()?.is_none() {
        let is_direct = is_direct(session) && state.unpushed() == 0;
        let holder =
            Place { machine: contender.machine, name: contender.name.clone(), is_direct, ..Place::default() };
        contender.learn_note(Some(&TurnNote { number: 0, holder, is_given_up: false }));
    }
    let is_leaving = contender.place().is_some_and(|place| is_leaving(&session.db, place));
    fields.turn = contender.note(is_leaving).or(fields.turn.take());
    Ok(())
}

/// The name of the machine that has the turn, as far as is known here.
pub(crate) fn holder(state: &State) -> Result<Option<String>> {
    let holder = state.replica.turn.clone().unwrap_or_default().holder(note_of(state)?);
    Ok(holder.map(|holder| holder.describe()))
}

/// The pace that this machine has promised.
pub(super) fn timing(db: &Database) -> &'static Timing {
    Timing::of(db.log.shared.turn.is_direct.get())
}

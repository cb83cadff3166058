//! Taking the turn to write, for a client that has no Graft library.
//!
//! All proxies count as one machine, whose commits go straight to the bucket. So they never wait for each other,
//! and keep nothing between requests: each starts from what the bucket says.

use super::{
    Proxy,
    refusal::{Answer, refuse},
};
use crate::{
    Result,
    format::{
        keys,
        proto::{Place, Turn, TurnNote},
    },
    volume::{
        Volume,
        turn::{Contender, Needs, Times, Timing},
    },
};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Identifies the proxies, in turns and in receipts. Sharing one receipt, they crowd out no other writer's.
pub(super) const WRITER: u64 = u64::from_be_bytes(*b"viaproxy");
const NAME: &str = "graft proxy";
const STEP: Duration = Duration::from_millis(Timing::DIRECT.check_ms / 2);

/// What the first commit of a volume that a proxy creates says of the turn.
pub(super) fn first_note() -> TurnNote {
    let holder = Place { machine: WRITER, name: NAME.into(), is_direct: true, ..Place::default() };
    TurnNote { number: 0, holder, is_given_up: false }
}

impl Proxy {
    /// Waits for the turn to write to `volume`, and then does `write`, which is given the note for its commit.
    ///
    /// If that fails the turn is kept, so that a client that was told of a newer version can try again in time.
    pub(super) async fn in_turn<T, F: Future<Output = Answer<T>>>(
        &self,
        volume: &Volume,
        write: impl FnOnce(Option<TurnNote>) -> F,
    ) -> Answer<T> {
        let mut contender = Contender::new(WRITER, NAME.into(), Turn::default(), Times::default());
        let needs = Needs { has_work: true, is_direct: true, ..Needs::default() };
        let deadline = Instant::now() + self.remote.timeout;
        // As for any machine, trouble with the turn alone does not stop a write.
        while self.step(volume, &mut contender, needs).await.is_ok() && contender.held_place().is_none() {
            if Instant::now() >= deadline && contender.waits_for_a_live_machine() {
                let holder = contender.turn.queue.first().map(Place::describe).unwrap_or_default();
                return Err(refuse!(
                    Unavailable,
                    "{holder} has the turn to write, and has not finished; try again"
                ));
            }
            sleep(STEP).await;
        }

        let note = contender.note(false);
        let keep = async {
            loop {
                sleep(STEP).await;
                let _ = self.step(volume, &mut contender, needs).await;
            }
        };
        let written = tokio::select! {
            written = write(note) => written?,
            written = keep => written,
        };
        if contender.is_awaited() {
            let done = Needs { is_hold_over: true, is_direct: true, ..Needs::default() };
            let _ = contender.act(volume, &*self.platform.clock, |_| Ok(done)).await;
        }
        Ok(written)
    }

    async fn step(&self, volume: &Volume, contender: &mut Contender, mut needs: Needs) -> Result<()> {
        // While it has the turn, no commit but its own can change anything.
        if contender.held_place().is_none() {
            let named = self.heads.fresh(&keys::escape(&volume.control.name)).await?;
            let head = named
                .as_ref()
                .filter(|named| named.volume.id() == volume.id())
                .and_then(|named| named.head.as_ref());
            let newest = head.map(|head| &head.version.commit);
            contender.learn_note(newest.and_then(|commit| commit.turn.as_ref()));
            needs.last_commit_ms = newest.map_or(0, |commit| commit.time_ms);
        }
        contender.refresh(volume, &*self.platform.clock).await?;
        contender.act(volume, &*self.platform.clock, |_| Ok(needs)).await
    }
}

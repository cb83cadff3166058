//! Pulling: moving the content to the remote's newest version.

use super::{divergence::overtaken, poll::poll, send};
use crate::{
    ErrorKind, Result, SyncMode,
    error::lock,
    format::{Lsn, keys},
    kernel::{
        context::{Database, Session},
        read::download,
    },
    local::{Guard, Lock, Pressure, SyncPhase},
    volume::{Head, poll::PollDepth},
};
use std::sync::Arc;

/// How often a pull starts again because a commit was sent meanwhile.
const TRIES: usize = 8;

/// Whether a transaction must ask the remote before it starts.
pub(crate) fn is_lagging(session: &Session) -> bool {
    if let Some(lag) = session.config.max_lag
        && session.db.log.shared.confirmed_at.age(session.db.clock()) >= lag
    {
        return true;
    }
    // Under `sync=commit`, pull as soon as a newer version is known, since a commit on the old base could
    // only fail.
    session.config.sync == SyncMode::Commit
        && session.state().is_ok_and(|state| state.sync_phase() == SyncPhase::Behind)
}

/// Polls, having first sent again any transaction that is in doubt. Otherwise a query could miss a row that
/// arrives later.
async fn resolve_and_poll(session: &Arc<Session>, depth: PollDepth) -> Result<Option<Head>> {
    if session.state()?.replica.is_in_doubt()
        && !session.config.read_only
        && let Some((_guard, session)) = session.try_lock(Lock::Sync)?
    {
        Box::pin(send::resolve_pending(&session)).await?;
    }
    poll(session, depth).await
}

/// Learns the remote's newest version, without moving to it.
pub(crate) async fn fetch(session: &Arc<Session>) -> Result<Lsn> {
    resolve_and_poll(session, PollDepth::Thorough).await?;
    Ok(session.state()?.replica.newest)
}

/// Moves to the remote's newest version. Without `writer`, it fails as busy if a write is open.
pub(crate) async fn pull(session: &Arc<Session>, depth: PollDepth, writer: Option<&Guard>) -> Result<Lsn> {
    for _ in 0..TRIES {
        let (session, started_ms) = (&session.following()?, session.runtime().now_ms());
        let Some(head) = resolve_and_poll(session, depth).await? else {
            return Ok(session.state()?.replica.base);
        };
        // Worked out now, so that it is not done under the log's lock.
        head.version.content();
        let replica = session.state()?.replica.clone();
        let advanced = advance(session, &head, writer);
        if advanced.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy) {
            *lock(&session.db.overtaking) = Some((head, replica));
        }
        if advanced? {
            session.db.log.shared.confirmed_at.set(started_ms);
            session.apply_backpressure(session.db.log.pressure(&*session.state()?).min(Pressure::Due));
            return Ok(session.state()?.replica.base);
        }
    }
    // The remote is past the slot of the pending commit, and yet that slot is empty.
    let replica = &session.state()?.replica;
    Err(session.remote.missing(&keys::commit(replica.control.volume, replica.base.next())))
}

/// Whether a pull found a newer version while a write was open, and the base has not reached it since.
pub(crate) fn is_overtaken(db: &Database) -> bool {
    let mut waiting = lock(&db.overtaking);
    waiting.take_if(|(head, then)| {
        !db.state().map(|state| state.replica.clone()).is_ok_and(|now| {
            (now.rewinds, &now.remote) == (then.rewinds, &then.remote) && now.base < head.version.commit.lsn
        })
    });
    waiting.is_some()
}

/// Moves to the version that [`is_overtaken`] speaks of, if there is one. Returns whether it did.
pub(crate) fn catch_up(session: &Arc<Session>, writer: &Guard) -> bool {
    let waiting = is_overtaken(&session.db).then(|| lock(&session.db.overtaking).take());
    let Some((head, _)) = waiting.flatten() else { return false };
    let seq = || session.state().map(|state| state.seq).ok();
    let before = seq();
    session.following().and_then(|session| advance(&session, &head, Some(writer))).is_ok() && seq() != before
}

/// Pulls, waiting for an open write transaction if it has to.
pub(crate) async fn pull_patiently(session: &Arc<Session>) -> Result<Lsn> {
    match pull(&session.bounded(), PollDepth::Thorough, None).await {
        Err(error) if error.kind() == ErrorKind::Busy => {
            drop(session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?);
            pull(&session.bounded(), PollDepth::Quick, None).await
        }
        pulled => pulled,
    }
}

/// Makes `head` the base, unless the base is as new already. Returns false if a commit that was sent
/// meanwhile has to be resolved first, or the database has left the remote that `head` came from.
pub(crate) fn advance(session: &Session, head: &Head, writer: Option<&Guard>) -> Result<bool> {
    let commit = &head.version.commit;
    let has_arrived = session.db.log.update_replica_state(writer, |update| {
        let (before, replica) = (update.before, &update.before.replica);
        if replica.control.volume != commit.volume || replica.base >= commit.lsn {
            return Ok(true);
        }
        if replica.pending.is_some() || replica.remote != session.remembered {
            return Ok(false);
        }
        if before.unpushed() > 0 {
            return Err(overtaken(before));
        }
        if commit.last_restore().max(commit.last_replacement) > Some(replica.base) {
            update.rewind();
        }
        update.move_to(&head.version, &head.floor).map(|()| true)
    })?;
    download::cache_inline_pages(session, head);
    Ok(has_arrived)
}

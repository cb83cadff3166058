//! Sending a commit, so that a crash at any step can neither lose it nor make it twice.
//!
//! `volume/commit.rs` has the steps in the remote. This adds one on this machine: before the commit is
//! published, the whole object is recorded in the local log as *pending*, and synced. A crash then leaves either
//! nothing or that record, and sending the same bytes again can only ever make the same commit.
//!
//! The caller of each function here holds the `Sync` lock.

use super::{
    divergence::overtaken,
    join,
    pending::{self, record_outcome},
    poll::poll,
    resume, sole_writer,
    turn::lease,
};
use crate::{
    ErrorKind, Result,
    error::err,
    format::{
        CommitOutcome, Lsn, keys,
        proto::{self, Pending},
    },
    kernel::context::{Session, task},
    volume::{Encoded, Head, poll::PollDepth},
};
use bytes::Bytes;
use std::sync::Arc;

/// Gets ready to write the slot after the base, and returns the fields that its commit starts with.
/// `check_slot_first` is for a commit that is costly to make, and first checks that the slot is free.
pub(crate) async fn prepare(session: &Arc<Session>, check_slot_first: bool) -> Result<proto::Commit> {
    if session.state()?.replica.base == Lsn::NONE {
        join::create_volume(session).await?;
    }
    let state = session.state()?;
    let (replica, volume) = (&state.replica, session.volume(&state.replica));
    let base = state.base()?.map(|base| &**base);
    let mut fields = volume.next_commit(base, &replica.floor)?;
    if !volume.has_base(base).await? || (check_slot_first && volume.commit_hash(fields.lsn).await?.is_some())
    {
        poll(session, PollDepth::Thorough).await?;
        return Err(overtaken(&*session.state()?));
    }
    join::check_conditional_put(&session.db, &volume).await?;
    sole_writer::check_options(&session.config, &session.remote.location)?;
    sole_writer::check_base(session)?;
    lease::sign(session, &*session.state()?, &mut fields)?;
    fields.id = session.runtime().platform.random.u64();
    fields.retain_ms = session.config.retain.map(|retain| retain.to_ms()).or(fields.retain_ms);
    Ok(fields)
}

/// The local commits that a push folds together.
#[derive(Clone, Copy)]
pub(crate) struct Folded {
    pub last_seq: u64,
    /// Any later one was made after this time.
    pub as_of_ms: i64,
}

/// Makes `encoded` the next version, and returns that.
///
/// After an error of kind `InDoubt`, the commit stays pending.
pub(crate) async fn send(session: &Session, encoded: Encoded, folded: Option<Folded>) -> Result<Head> {
    let (commit, seq) = (&encoded.commit, folded.map(|folded| folded.last_seq));
    let pending = Pending { lsn: commit.lsn, object: encoded.object.clone(), seq };
    let (replica, version) = session.db.log.update_replica_state(None, |update| {
        let before = update.before;
        let base = before.base()?.map(|base| &**base);
        let base_hash = base.map(|base| base.commit.hash()).unwrap_or_default();
        session.check_unmoved(before)?;
        if base_hash != commit.parent_hash || before.replica.pending.is_some() {
            return Err(overtaken(before));
        }
        update.begin_send(pending.clone(), folded.map(|folded| folded.as_of_ms));
        Ok((before.replica.clone(), encoded.version(base)))
    })?;
    if !pending.is_push() {
        task::note_commit_sent();
    }
    // Giving the commit up must be synced too, or a power cut could bring it back to be sent.
    let forget = async || {
        session.db.update_replica_state(|update| update.abandon_send(&pending))?;
        session.db.sync_log().await
    };
    if let Err(error) = session.db.sync_log().await {
        #[cfg(test)]
        crate::testing::Race::PendingCommitNotSynced.mark();
        return Err(if forget().await.is_ok() { error } else { in_doubt(&pending, error) });
    }

    let started_ms = session.runtime().now_ms();
    let is_in_slot = match session.volume(&replica).publish(pending.lsn, &pending.object).await {
        // On a full disk a push stays pending, since there may be no room to record another.
        Err(error)
            if error.kind() == ErrorKind::Refused
                && (!pending.is_push() || session.db.log.has_headroom())
                && forget().await.is_ok() =>
        {
            resume::note_refusal(session, commit);
            return Err(error);
        }
        published => published.map_err(|error| in_doubt(&pending, error))?,
    };
    let outcome = record_outcome(session, &replica, &pending, Some(is_in_slot)).await;
    match outcome.map_err(|error| in_doubt(&pending, error))? {
        Some(CommitOutcome::Won) => {
            session.db.log.shared.confirmed_at.set(started_ms);
            Ok(Head { version: Arc::new(version), floor: commit.floor.clone(), frames: Bytes::new() })
        }
        Some(CommitOutcome::Unknowable) if !pending.is_push() => Err(err!(
            InDoubt,
            "the outcome of the commit is unknown, and its version has been collected; check the data"
        )),
        _ => Err(overtaken(&*session.state()?)),
    }
}

/// A failed push loses nothing, whatever its outcome. A failed transaction must say that it may stand.
fn in_doubt(pending: &Pending, error: crate::Error) -> crate::Error {
    if pending.is_push() {
        return error;
    }
    err!(InDoubt, "the outcome of the commit is unknown, and will be settled at the next contact: {error}")
}

/// Learns what became of the pending commit, if there is one, and sends it again if it has not arrived. None is
/// pending afterwards.
pub(crate) async fn resolve_pending(session: &Arc<Session>) -> Result<()> {
    let Some(state) = pending::check(session).await? else { return Ok(()) };
    let (replica, Some(pending)) = (&state.replica, &state.replica.pending) else { return Ok(()) };
    // Give up a pending transaction or restore if there are later local commits. They were made on the old
    // base, so sending it now would make them diverge.
    let is_superseded = !pending.is_push() && state.unpushed() > 0;
    let volume = session.volume(replica);
    let has_history = match state.base()? {
        None => session.remote.named(&replica.control.name).await?.as_ref() == Some(&replica.control),
        Some(base) => volume.has_base(Some(base)).await?,
    };
    if is_superseded || (!has_history && replica.base == Lsn::NONE) {
        return session.db.update_replica_state(|update| update.abandon_send(pending));
    }
    if !has_history {
        poll(session, PollDepth::Thorough).await?;
        return match session.state()?.replica.pending {
            Some(_) => Err(session.remote.missing(&keys::commit(volume.id(), replica.base))),
            None => Ok(()),
        };
    }
    // The process that recorded it may have died before syncing, or while giving it up.
    session.db.confirm_log().await?;
    let is_in_slot = volume.publish(pending.lsn, &pending.object).await?;
    record_outcome(session, replica, pending, Some(is_in_slot)).await.map(drop)
}

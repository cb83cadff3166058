//! Taking the next slot of the remote log, so that of two writers exactly one does.
//!
//! 1. Check that the remote still has the commit that ours continues.
//! 2. Record the whole commit object in the local log as *pending*, and sync.
//! 3. Create the slot if absent. After any doubt, read it back.
//! 4. Read the floor. If it has passed the slot, the slot proves nothing, and receipts decide.
//! 5. Record the outcome.
//!
//! A crash anywhere leaves either nothing or the pending record. Sending the same bytes again can
//! only ever make the same commit.

use super::pull::{self, PollDepth};
use crate::{
    ErrorKind, Result,
    error::err,
    format::{
        Commit, CommitOutcome, Lsn, Version, VolumeId, keys,
        proto::{self, Control, Pending},
    },
    kernel::context::{Session, task},
    local::{Guard, Lock, State},
    volume::{Resolved, Volume},
};
use std::sync::Arc;

/// The right to push, or to do maintenance. Waits for as long as another is getting somewhere. A move to
/// another remote takes both turns, so each comes with the session for the remote that holds meanwhile.
pub(crate) async fn take_turn(session: &Arc<Session>, lock: Lock) -> Result<(Guard, Arc<Session>)> {
    let (db, shared) = (&session.db, &session.db.log.shared);
    let failures = shared.failures.get();
    let (mut progress, started) = (shared.progress.get(), tokio::time::Instant::now());
    loop {
        let turn = db.log.locks.lock_async(lock, session.remote.timeout).await;
        // If the one before waited long for a remote that is down, this one need not wait as long again.
        if started.elapsed() > session.remote.timeout / 4 && shared.failures.get() > failures {
            return Err(db
                .last_error()
                .map_or_else(|| session.remote.timed_out(None), |text| err!(Unavailable, "{text}")));
        }
        let advanced = std::mem::replace(&mut progress, shared.progress.get()) != progress;
        if turn.is_ok() || !advanced {
            return Ok((turn?, session.following()?));
        }
    }
}

/// The same, if it is free.
pub(crate) fn try_turn(session: &Arc<Session>, lock: Lock) -> Result<Option<(Guard, Arc<Session>)>> {
    session.db.log.locks.try_lock(lock)?.map(|turn| Ok((turn, session.following()?))).transpose()
}

/// Gets ready to write the slot after the base, and returns the fields that its commit starts with.
/// `check_slot_first` is for a commit that is costly to make, and first checks that the slot is free.
pub(crate) async fn prepare(session: &Arc<Session>, check_slot_first: bool) -> Result<proto::Commit> {
    if session.state()?.replica.base == Lsn::NONE {
        create_volume(session).await?;
    }
    let state = session.state()?;
    let (replica, volume) = (&state.replica, session.volume(&state.replica));
    let base = state.base()?.map(|base| &**base);
    let mut fields = volume.next_commit(base, &replica.floor)?;
    if !volume.has_base(base).await? || (check_slot_first && volume.commit_hash(fields.lsn).await?.is_some())
    {
        pull::poll(session, PollDepth::Thorough).await?;
        return Err(overtaken(&*session.state()?));
    }
    check_conditional_put(session, &volume).await?;
    fields.id = session.runtime().platform.random.u64();
    fields.retain_ms = session.config.retain.map(|retain| retain.to_ms()).or(fields.retain_ms);
    Ok(fields)
}

/// Dates a commit whose last transaction was at `time_ms`.
pub(crate) async fn date(session: &Session, fields: &mut proto::Commit, time_ms: i64) -> Result<()> {
    let volume = session.volume(&session.state()?.replica);
    volume.date(fields, time_ms).await
}

/// The error for a commit whose slot another has taken.
pub(crate) fn overtaken(state: &State) -> crate::Error {
    pull::divergence(state)
        .unwrap_or_else(|| err!(Stale, "another writer committed first; try the transaction again"))
}

/// Makes sure, once for each local database, that the remote honours conditional creates.
pub(crate) async fn check_conditional_put(session: &Session, volume: &Volume) -> Result<()> {
    if !session.state()?.replica.proven {
        volume.check_conditional_put().await?;
        session.db.amend_link(proto::ReplicaState::mark_proven)?;
    }
    Ok(())
}

/// Creates the volume and its name, or adopts the volume that has the name.
async fn create_volume(session: &Session) -> Result<()> {
    let (remote, mut ours) = (&session.remote, session.state()?.replica.control.clone());
    if let Some(theirs) = remote.named(&ours.name).await? {
        return adopt(session, theirs);
    }
    // A volume that was adopted and then removed stays deleted, so its name must not come back to it.
    if Volume::new(remote.clone(), ours.clone(), None).floor(&proto::Floor::default()).await?.deleted {
        let (volume, created_ms) = (session.runtime().platform.id(VolumeId::new), session.runtime().now_ms());
        ours = Control { volume, created_ms, first: Lsn::FIRST, parent: None, ..ours };
        adopt(session, ours.clone())?;
    }
    // The proposed id must outlive a power cut, or the retry would leave this volume behind.
    session.confirm_log().await?;
    let volume = Volume::new(remote.clone(), ours, None);
    adopt(session, volume.create(check_conditional_put(session, &volume)).await?)
}

/// Joins a log that has no base to the volume that has its name. The first slot decides the rest.
pub(crate) fn adopt(session: &Session, control: Control) -> Result<()> {
    session.cipher(&control)?;
    session.db.amend_link(|replica| replica.adopt_volume(control))
}

/// Steps 2 to 5. `seq` is the last local commit in `object`, if it was made from the log.
///
/// After an error of kind `InDoubt`, the commit stays pending.
pub(crate) async fn send(session: &Session, pending: Pending, parent_hash: &[u8]) -> Result<()> {
    let mut replica = None;
    session.db.log.relink(None, |state| {
        let base_hash = state.base()?.map(|base| base.commit.hash()).unwrap_or_default();
        session.check_unmoved(state)?;
        if base_hash != parent_hash || state.replica.pending.is_some() {
            return Err(overtaken(state));
        }
        let changed = replica.insert((*state.replica).clone());
        changed.begin_send(pending.clone());
        Ok(Some(state.relink(changed.clone(), None)))
    })?;
    let replica = replica.unwrap_or_default();
    if !pending.is_push() {
        task::note_commit_sent();
    }
    // Unless this is synced, a power cut could bring the commit back to be sent.
    let forget = async || {
        session.db.amend_link(|replica| replica.abandon_send(&pending))?;
        session.sync_log().await
    };
    if let Err(error) = session.sync_log().await {
        #[cfg(test)]
        crate::testing::Race::PendingCommitNotSynced.mark();
        return Err(if forget().await.is_ok() { error } else { in_doubt(&pending, error) });
    }

    let started_ms = session.runtime().now_ms();
    let is_in_slot = match session.volume(&replica).publish(pending.lsn, &pending.object).await {
        Err(error) if error.kind() == ErrorKind::Refused && forget().await.is_ok() => return Err(error),
        published => published.map_err(|error| in_doubt(&pending, error))?,
    };
    let outcome = record_outcome(session, &replica, &pending, Some(is_in_slot)).await;
    match outcome.map_err(|error| in_doubt(&pending, error))? {
        Some(CommitOutcome::Won) => {
            session.db.log.shared.confirmed_at.set(started_ms);
            Ok(())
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

/// Learns what became of the pending commit, if there is one. With `resend`, which needs the turn to
/// push, none is pending afterwards. Without, one that has not arrived stays pending.
pub(crate) async fn resolve_pending(session: &Arc<Session>, resend: bool) -> Result<()> {
    // A query may be waiting on this, and must not wait for a writer.
    session.drop_unpublished(false).await?;
    let state = session.state()?;
    let (replica, Some(pending)) = (&state.replica, &state.replica.pending) else { return Ok(()) };
    let key = keys::commit(replica.control.volume, pending.lsn);
    let ours = session.remote.get(&key).await?.map(|held| held == pending.object);
    if record_outcome(session, replica, pending, ours).await?.is_some() || !resend {
        return Ok(());
    }
    // Local commits made since would diverge from a transaction or restore that arrived only now.
    let superseded = !pending.is_push() && state.unpushed() > 0;
    let volume = session.volume(replica);
    let named = async || {
        Ok::<_, crate::Error>(
            session.remote.named(&replica.control.name).await?.as_ref() == Some(&replica.control),
        )
    };
    let standing = if replica.base == Lsn::NONE {
        named().await?
    } else {
        volume.has_base(state.base()?.map(|base| &**base)).await?
    };
    if superseded || (!standing && replica.base == Lsn::NONE) {
        return session.db.amend_link(|replica| replica.abandon_send(pending));
    }
    if !standing {
        pull::poll(session, PollDepth::Thorough).await?;
        return match session.state()?.replica.pending {
            Some(_) => Err(session.remote.missing(&keys::commit(volume.id(), replica.base))),
            None => Ok(()),
        };
    }
    // The process that recorded it may have died before syncing, or while giving it up.
    session.confirm_log().await?;
    let is_in_slot = volume.publish(pending.lsn, &pending.object).await?;
    record_outcome(session, replica, pending, Some(is_in_slot)).await.map(drop)
}

/// Steps 4 and 5. `ours` is whether the slot held the pending commit, or `None` if it was empty.
async fn record_outcome(
    session: &Session,
    replica: &proto::ReplicaState,
    pending: &Pending,
    ours: Option<bool>,
) -> Result<Option<CommitOutcome>> {
    let volume = session.volume(replica);
    let decoded = Commit::decode(&pending.object);
    let (sent, _) =
        decoded.map_err(|malformed| malformed.in_object(session.db.log.dir.join("log").display()))?;
    let Some(Resolved { outcome, newest, floor }) =
        volume.resolve_commit(&sent.receipt(), ours, &replica.floor).await?
    else {
        return Ok(None);
    };
    let sent = Arc::new(sent);
    session.db.log.relink(None, |state| {
        if state.replica.pending.as_ref() != Some(pending) {
            return Ok(None);
        }
        // A commit that was not made from the log is pulled like anyone else's.
        let pushed = pending.seq.filter(|_| outcome == CommitOutcome::Won);
        let mut replica = (*state.replica).clone();
        replica.finish_send(pushed);
        replica.heard_from_remote(newest, &floor);
        if let Err(deleted) = volume.alive(floor) {
            replica.lose_history(deleted.to_string());
        }
        if pushed.is_none() {
            return Ok(Some(state.relink(replica, None)));
        }
        let checkpoint = state.base()?.and_then(|base| base.checkpoint.clone());
        Ok(Some(state.relink(replica, Some(&Version::new(sent, checkpoint)))))
    })?;
    Ok(Some(outcome))
}

//! Finding out what became of a pending commit, and recording it. Nothing here writes to the remote.

use crate::{
    Result,
    format::{
        Commit, CommitOutcome, Version, keys,
        proto::{Pending, ReplicaState},
    },
    kernel::context::Session,
    local::State,
    volume::Resolved,
};
use std::sync::Arc;

/// Looks for the pending commit, if there is one, in the remote. If it has not arrived it stays pending, and
/// the state that has it comes back.
pub(crate) async fn check(session: &Session) -> Result<Option<Arc<State>>> {
    // Do not wait for the `Append` lock: a query may be waiting for this call, and must not wait for a
    // writer.
    session.db.drop_unpublished(false).await?;
    let state = session.state()?;
    let Some(pending) = &state.replica.pending else { return Ok(None) };
    let key = keys::commit(state.replica.control.volume, pending.lsn);
    let is_in_slot = session.remote.get(&key).await?.map(|held| held == pending.object);
    let outcome = record_outcome(session, &state.replica, pending, is_in_slot).await?;
    Ok(outcome.is_none().then_some(state))
}

/// `is_in_slot` is whether the slot was just seen to hold `pending`, or `None` if it was empty. The answer is
/// `None` if the commit has not arrived, and still could.
pub(super) async fn record_outcome(
    session: &Session,
    replica: &ReplicaState,
    pending: &Pending,
    is_in_slot: Option<bool>,
) -> Result<Option<CommitOutcome>> {
    let (log, volume) = (&session.db.log, session.volume(replica));
    let (sent, _) = Commit::decode(&pending.object)
        .map_err(|malformed| malformed.in_object(log.dir.join("log").display()))?;
    let Some(Resolved { outcome, newest, floor }) =
        volume.resolve_commit(&sent.receipt(), is_in_slot, &replica.floor).await?
    else {
        return Ok(None);
    };
    log.update_replica_state(None, |update| {
        // Another process may have recorded it meanwhile.
        if update.before.replica.pending.as_ref() != Some(pending) {
            return Ok(());
        }
        match pending.seq.filter(|_| outcome == CommitOutcome::Won) {
            Some(seq) => {
                let checkpoint = update.before.base()?.and_then(|base| base.checkpoint.clone());
                update.finish_push(seq, &Version::new(Arc::new(sent), checkpoint));
            }
            None => update.finish_send(),
        }
        update.heard_from_remote(newest, &floor);
        if let Err(deleted) = volume.alive(floor) {
            update.lose_history(deleted.to_string());
        }
        Ok(())
    })?;
    Ok(Some(outcome))
}

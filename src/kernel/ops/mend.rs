//! Checking now and then that the remote still has what the newest version needs, and uploading it again if not.
//!
//! A lost segment is never written again, since its id is a nonce and this machine may lack some of its pages. A
//! checkpoint moves the pages that are here to new segments instead, as compaction would.

use super::checkpoint;
use crate::{
    Error, ErrorKind, Result,
    error::err,
    format::Segment,
    kernel::{
        context::{Database, Session},
        sync::poll::poll,
    },
    local::Lock,
    volume::{Volume, audit::Scope, checkpoint::Compaction, poll::PollDepth},
};
use std::sync::{Arc, atomic::Ordering::Relaxed};

const EVERY_INTERVALS: u32 = 600;
/// In `audited_at`, it asks for a check at once.
const REQUESTED: i64 = 1;

/// Has the process that writes the database check it at its next chance.
pub(super) fn request(db: &Database) {
    db.log.shared.audited_at.set(REQUESTED);
}

pub(crate) fn is_due(session: &Session) -> Result<bool> {
    let (db, period) = (&session.db, session.config.interval.saturating_mul(EVERY_INTERVALS));
    let (state, audited_at) = (db.state()?, &db.log.shared.audited_at);
    let age_ms = db.now_ms().saturating_sub(state.replica.control.created_ms);
    let is_time = audited_at.age(db.clock()) >= period
        && u128::try_from(age_ms).is_ok_and(|ms| ms >= period.as_millis());
    Ok(!state.has_diverged() && (is_time || audited_at.get() == REQUESTED))
}

/// Gives what the user must be told if anything was lost, whether or not that has been made good.
pub(crate) async fn if_due(session: &Arc<Session>) -> Result<Option<Error>> {
    if !is_due(session)? {
        return Ok(None);
    }
    let Some((_guard, session)) = &session.try_lock(Lock::Maintenance)? else { return Ok(None) };
    let (replica, base) =
        session.state().and_then(|state| Ok((state.replica.clone(), state.base()?.cloned())))?;
    let Some(base) = base else { return Ok(None) };
    let (volume, started_ms) = (session.volume(&replica), session.db.now_ms());
    if !volume.has_base(Some(&base)).await? {
        // Either another machine has collected it, or the whole history has gone.
        match poll(session, PollDepth::Thorough).await {
            Err(error) if error.kind() == ErrorKind::Diverged => return Ok(Some(error)),
            polled => _ = polled?,
        }
    }
    let mut keys = volume.put_back(&base, &replica.floor).await?;
    let mut lost = lost_segments(&volume, Scope::Sample).await?;
    let mut outcome = "They have been uploaded again, but older versions may be lost".to_owned();
    if !lost.is_empty() {
        #[cfg(test)]
        crate::testing::Race::LostSegmentFound.mark();
        lost = lost_segments(&volume, Scope::Everything).await?;
        keys.extend(lost.iter().map(|segment| segment.key()));
        if let Err(error) = upload_again(session, &volume, &lost).await {
            outcome = format!("They could not be replaced, so the database cannot be restored: {error}");
        }
    }
    session.db.log.shared.audited_at.set(started_ms);
    Ok(keys.first().map(|key| {
        err!(
            Damaged,
            "{} object(s) that {:?} needs, such as {key}, were deleted from {}. {outcome}. Remove any lifecycle rule \
             that expires objects there",
            keys.len(),
            replica.control.name,
            volume.remote.location
        )
    }))
}

async fn lost_segments(volume: &Volume, scope: Scope) -> Result<Vec<Arc<Segment>>> {
    Ok(volume.audit(scope).await?.map(|audit| audit.lost).unwrap_or_default())
}

async fn upload_again(session: &Arc<Session>, volume: &Volume, lost: &[Arc<Segment>]) -> Result<()> {
    let lost = lost.iter().map(|segment| segment.id).collect();
    let head = checkpoint::make(session, volume, Compaction::Replace(&lost)).await?;
    let left = head.version.content().map.segments().into_iter().filter(|(id, _)| lost.contains(id));
    match left.map(|(_, (_, pages))| pages).sum() {
        0_u32 => Ok(()),
        pages => {
            session.db.lacks_lost_pages.store(true, Relaxed);
            Err(err!(Damaged, "{pages} of their pages are not on this machine"))
        }
    }
}

//! Making checkpoints of an open database's volume, with the pages that they rewrite taken from here.

use crate::{
    Result,
    error::err,
    format::{Lsn, Origin, Version, segment::SegmentKind},
    kernel::{
        context::{Database, Session},
        read::Snapshot,
        sync::{join, resume, turn::wait, upload},
    },
    local::Lock,
    store::Access,
    volume::{
        Head, Target, Volume,
        checkpoint::{Compaction, choose, is_due},
    },
};
use std::sync::Arc;

/// The most bytes of pages that one checkpoint rewrites through a proxy, without admin access.
const VETTED_BYTES: u32 = 32 << 20;
/// How often it starts again because another checkpoint took the number.
const TRIES: usize = 4;

/// Makes a checkpoint if one is due. After a failure, the next push tries again.
pub(crate) async fn if_due(session: &Arc<Session>) -> Result<()> {
    let base = session.state()?.base()?.cloned();
    let Some(base) = base.filter(|base| is_due(&session.runtime().platform, base)) else { return Ok(()) };
    let Some((_guard, session)) = &session.try_lock(Lock::Maintenance)? else { return Ok(()) };
    session.db.log.shared.maintained_version.set(base.commit.lsn);
    let volume = session.volume(&session.state()?.replica);
    let made = make(session, &volume, Compaction::Routine).await;
    made.map(drop).map_err(|error| error.context("cannot checkpoint"))
}

pub(crate) async fn on_command(session: &Arc<Session>) -> Result<Lsn> {
    if wait::push(session).await? == Lsn::NONE {
        return Ok(Lsn::NONE);
    }
    let (_guard, session) = &session.lock(Lock::Maintenance).await?;
    let volume = session.volume(&session.state()?.replica);
    Ok(make(session, &volume, Compaction::Routine).await?.version.commit.lsn)
}

/// Returns the newest version, read through a checkpoint of its own. The caller holds the
/// `Maintenance` lock.
pub(crate) async fn make(
    session: &Arc<Session>,
    volume: &Volume,
    compaction: Compaction<'_>,
) -> Result<Head> {
    let mut failure = err!(Busy, "other clients keep making checkpoints; try again");
    for _ in 0..TRIES {
        let base = session.state()?.base()?.cloned();
        let floor = session.state()?.replica.floor.clone();
        let Some((head, number)) = volume.next_checkpoint(base.as_deref(), &floor).await? else { continue };
        match try_number(session, volume, head, number, compaction).await {
            Ok(Some(head)) => return adopt(&session.db, &head.version).map(|()| head),
            Ok(None) => {}
            // Collection may have passed the version that was being read.
            Err(error) if error.kind() == crate::ErrorKind::NotFound => failure = error,
            Err(error) => return Err(error),
        }
    }
    Err(failure)
}

/// `None` if the number was taken.
async fn try_number(
    session: &Arc<Session>,
    volume: &Volume,
    head: Head,
    number: u64,
    compaction: Compaction<'_>,
) -> Result<Option<Head>> {
    let (version, content) = (&head.version, head.version.content());
    let mut rewritten = choose(volume.id(), &content.map, compaction);
    // Without admin access, the proxy compares each rewritten page with its original, within one request. So
    // rewrite only a few, and none if they are encrypted.
    if !volume.remote.may(Access::Admin, &volume.control.name) {
        let (segments, most) = (content.map.segments(), VETTED_BYTES / content.page_size);
        let mut room = if volume.control.encryption.is_none() { most } else { 0 };
        rewritten.retain(|id| room.checked_sub(segments[id].1).map(|left| room = left).is_some());
    }
    if rewritten.is_empty()
        && version.checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.content.lsn == content.lsn)
    {
        return Ok(Some(head));
    }
    version.commit.check_writable()?;
    join::check_conditional_put(&session.db, volume).await?;
    let moving = content
        .map
        .extents()
        .iter()
        .filter(|extent| extent.segment().is_some_and(|s| rewritten.contains(&s.id)));
    let mut labels: Vec<(u32, Origin)> =
        moving.flat_map(|extent| extent.pages.clone().map(|page| (page, extent.origin))).collect();
    let snapshot = Snapshot::take(session, Some(content.clone()))?;
    if let Compaction::Replace(_) = compaction {
        session.db.cache.refresh(&session.db.log.dir)?;
        let mut buffer = vec![0; content.page_size as usize];
        labels.retain(|&(page, _)| snapshot.read_known(page, &mut buffer).unwrap_or(false));
        if labels.is_empty() {
            return Ok(Some(head));
        }
    }
    let target = Target {
        volume: volume.id(),
        kind: SegmentKind::Checkpoint,
        slot: number,
        page_size: content.page_size,
        cipher: session.cipher(&volume.control)?,
    };
    let uploaded = upload::upload(&snapshot, &labels, &target).await?;
    let published = volume.publish_checkpoint(head, number, &uploaded.map).await?;
    if let Some(checkpoint) = published.as_ref().and_then(|head| head.version.checkpoint.as_ref()) {
        resume::tidy_after_checkpoint(session, checkpoint).await;
    }
    Ok(published)
}

/// Reads the base through the checkpoint of `version`, so that the next commit carries less.
fn adopt(db: &Database, version: &Version) -> Result<()> {
    db.log.update_replica_state(None, |update| {
        let (Some(base), Some(new)) = (update.before.base()?, &version.checkpoint) else { return Ok(()) };
        let is_newer = base.checkpoint.as_ref().is_none_or(|old| old.number < new.number);
        if !is_newer || !Version::fits(&base.commit, new) {
            return Ok(());
        }
        let rebased = Version::new(base.commit.clone(), Some(new.clone()));
        // It differs only if the remote's history has been swapped for another.
        if base.content().changed_since(rebased.content()).is_empty() {
            update.rebase(&rebased);
        }
        Ok(())
    })
}

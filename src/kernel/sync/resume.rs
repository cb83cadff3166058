//! Taking up an upload that was interrupted, and deleting what it sent in vain.
//!
//! Each segment is noted in a local list before it is sent. The next attempt at the same slot lists the remote to
//! see which arrived, and points at those of their pages that have not changed since. No segment is ever written
//! twice, so no nonce is used twice.
//!
//! A segment may then hold an outdated copy of a page, beside current ones. Each attempt has its own commit id, and
//! so its own origin, which keeps a reader from taking that copy for the current one.
//!
//! Garbage collection keeps a segment until something else takes its slot, and the attempt then loses anyway.

use crate::{
    Result,
    format::{
        Checkpoint, Commit, Origin, PageMap, Segment, Upload, VolumeId, keys::Folder, segment::SegmentKind,
    },
    kernel::{
        context::Session,
        read::{Snapshot, snapshot::View},
    },
    local::UploadList,
    volume::Target,
};
use futures::{StreamExt, stream};
use std::collections::BTreeMap;

const PARALLEL_DELETES: usize = 16;

pub(super) struct Resumed {
    /// Where to note further segments.
    pub list: UploadList,
    /// The pages that need no upload.
    pub stored: PageMap,
    pub was_interrupted: bool,
}

/// A number that changes whenever what `snapshot` reads as this page does, even between processes.
pub(super) fn stamp(snapshot: &Snapshot, (page, origin): (u32, Origin)) -> Option<u64> {
    match &snapshot.view {
        View::Local => snapshot.state.stamp_of(page).ok()?,
        View::Past(_) => Some(origin.0),
        View::Streamed(pages) => Some(pages.stamps[page as usize - 1]),
        View::Drafted(_) => None,
    }
}

/// Finds which of `labels` earlier attempts have stored for `target`.
pub(super) async fn resume(
    snapshot: &Snapshot,
    labels: &[(u32, Origin)],
    target: &Target,
) -> Result<Resumed> {
    let session = &snapshot.session;
    let mut sent = UploadList::read(&session.db.log, target.kind).unwrap_or_default();
    sent.retain(|upload| target.owns(&upload.segment));
    // An origin has only part of the commit's id, so two attempts may chance on the same one.
    let has_our_origin = |upload: &Upload| upload.map().extents()[0].origin == labels[0].1;
    if target.kind == SegmentKind::Push && sent.iter().any(has_our_origin) {
        sent.clear();
    }
    let was_interrupted = !sent.is_empty();
    if was_interrupted {
        let listed = session.remote.list(&Folder::Segments.of(target.volume)).await?;
        let sizes: BTreeMap<_, _> = listed
            .iter()
            .map(|object| (Folder::Segments.key(target.volume, &object.leaf), object.bytes))
            .collect();
        sent.retain(|upload| sizes.get(&upload.segment.key()) == Some(&upload.segment.stored_bytes()));
    }
    let is_unchanged = |page, then| {
        let found = labels.binary_search_by_key(&page, |label| label.0);
        found.is_ok_and(|at| stamp(snapshot, labels[at]) == Some(then))
    };
    let mut extents = Vec::new();
    for upload in &sent {
        let unchanged = upload.unchanged(is_unchanged);
        // The next checkpoint would only copy a sparser one again.
        if unchanged.segments().values().any(|(segment, pages)| pages * 2 >= segment.pages) {
            extents.extend_from_slice(unchanged.extents());
        }
    }
    let stored = PageMap::from_overlapping(extents);
    #[cfg(test)]
    if !stored.extents().is_empty() {
        crate::testing::Race::UploadResumed.mark();
    }
    Ok(Resumed { list: UploadList::start(&session.db.log, target.kind, &sent), stored, was_interrupted })
}

/// A proxy of the first release refuses a commit that was resumed, so the next attempt through one starts afresh.
pub(super) fn note_refusal(session: &Session, commit: &Commit) {
    let is_resumed = |origin: Origin| origin.lsn() == commit.lsn && origin != commit.origin();
    if session.remote.store.capabilities().checks_access_by_name
        && commit.changes.extents().iter().any(|extent| is_resumed(extent.origin))
    {
        UploadList::remove(&session.db.log, SegmentKind::Push);
    }
}

/// Deletes the segments that were sent for the slot of `commit`, and that it does not use.
pub(super) async fn tidy_after(session: &Session, commit: &Commit) {
    Box::pin(delete_unused(session, (commit.volume, SegmentKind::Push, commit.lsn.0), &commit.changes)).await;
}

/// The same for a checkpoint.
pub(crate) async fn tidy_after_checkpoint(session: &Session, checkpoint: &Checkpoint) {
    let slot = (checkpoint.volume, SegmentKind::Checkpoint, checkpoint.number);
    Box::pin(delete_unused(session, slot, &checkpoint.content.map)).await;
}

/// `winner` is the map of what has taken the slot. Whatever cannot be deleted is left to garbage collection.
async fn delete_unused(
    session: &Session,
    (volume, kind, slot): (VolumeId, SegmentKind, u64),
    winner: &PageMap,
) {
    let Some(sent) = UploadList::read(&session.db.log, kind) else { return };
    if sent.iter().any(|upload| upload.segment.volume == volume && upload.segment.slot > slot) {
        return;
    }
    let used = winner.segments();
    let is_unused = |segment: &&Segment| {
        (segment.volume, segment.slot) == (volume, slot) && !used.contains_key(&segment.id)
    };
    let keys: Vec<_> =
        sent.iter().map(|upload| &*upload.segment).filter(is_unused).map(Segment::key).collect();
    let remote = session.remote.clone().bounded();
    let deletes: Vec<_> = keys.iter().map(|key| remote.delete(key)).collect();
    stream::iter(deletes).buffer_unordered(PARALLEL_DELETES).all(async |deleted| deleted.is_ok()).await;
    UploadList::remove(&session.db.log, kind);
}

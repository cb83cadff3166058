//! Uploading a snapshot's pages, a bounded number of segments at a time.

use super::resume::{self, Resumed};
use crate::{
    Result,
    format::{Origin, PageMap, Upload, segment::SegmentKind},
    kernel::read::{Snapshot, fetch},
    local::UploadList,
    volume::{Progress, Target, Uploaded, pages_per_segment},
};
use futures::{StreamExt, TryStreamExt, stream};

const PARALLEL_SEGMENTS: usize = 5;
/// After an interruption, the first segments are this many halvings smaller than the usual. They then double, so
/// that even a brief run on a slow link keeps about half of what it sends.
const SLOW_START_HALVINGS: usize = 5;

/// Stores the pages of `snapshot` that `labels` lists, in ascending order, with those origins. A page that an
/// earlier attempt has stored is left where it is, with the origin that it was given then.
pub(crate) async fn upload(
    snapshot: &Snapshot,
    labels: &[(u32, Origin)],
    target: &Target,
) -> Result<Uploaded> {
    let session = &snapshot.session;
    if target.kind == SegmentKind::Inline {
        return upload_all(snapshot, labels, target, 0, None).await;
    }
    let Resumed { list, stored, was_interrupted } = resume::resume(snapshot, labels, target).await?;
    let rest: Vec<_> = labels.iter().copied().filter(|&(page, _)| stored.find(page).is_none()).collect();
    session.db.expect(rest.len() as u64 * u64::from(target.page_size));
    let halvings = if was_interrupted { SLOW_START_HALVINGS } else { 0 };
    Ok(upload_all(snapshot, &rest, target, halvings, Some(&list)).await?.with_earlier(&stored))
}

async fn upload_all(
    snapshot: &Snapshot,
    mut labels: &[(u32, Origin)],
    target: &Target,
    halvings: usize,
    list: Option<&UploadList>,
) -> Result<Uploaded> {
    let (most, mut segments) =
        (pages_per_segment(&snapshot.session.runtime().platform, target.page_size), Vec::new());
    while !labels.is_empty() {
        let pages = most >> halvings.saturating_sub(segments.len() / PARALLEL_SEGMENTS);
        let (next, rest) = labels.split_at(pages.clamp(1, labels.len()));
        segments.push(upload_segment(snapshot, next, target, list));
        labels = rest;
    }
    let join = async |all: Uploaded, next| Ok(all.and(next));
    stream::iter(segments).buffered(PARALLEL_SEGMENTS).try_fold(Uploaded::default(), join).await
}

async fn upload_segment(
    snapshot: &Snapshot,
    labels: &[(u32, Origin)],
    target: &Target,
    list: Option<&UploadList>,
) -> Result<Uploaded> {
    let (session, runtime) = (&snapshot.session, snapshot.session.runtime());
    let is_inline = target.kind == SegmentKind::Inline;
    let _permit = if is_inline { None } else { runtime.uploads.enter(&session.remote.location).await };
    let pages = fetch::read_many(snapshot, &labels.iter().map(|label| label.0).collect::<Vec<_>>()).await?;
    let note = |map: &PageMap| {
        let stamps = labels.iter().map(|&label| resume::stamp(snapshot, label)).collect::<Option<_>>();
        if let Some((list, upload)) = list.zip(Upload::new(map.clone(), stamps.unwrap_or_default())) {
            list.add(&upload);
        }
    };
    let uploaded = target.store(&session.remote, &runtime.platform, labels, pages.into(), note).await?;
    if !is_inline {
        session.db.advance(labels.len() as u64 * u64::from(target.page_size));
    }
    Ok(uploaded)
}

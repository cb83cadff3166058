//! Uploading a snapshot's pages, a bounded number of segments at a time.

use crate::{
    Result,
    format::{Origin, segment::SegmentKind},
    kernel::read::{Snapshot, fetch},
    volume::{Progress, Target, Uploaded, pages_per_segment},
};
use futures::{StreamExt, TryStreamExt, stream};

const PARALLEL_SEGMENTS: usize = 5;

/// Stores the pages of `snapshot` that `labels` lists, in ascending order, with those origins.
pub(crate) async fn upload(
    snapshot: &Snapshot,
    labels: &[(u32, Origin)],
    target: &Target,
) -> Result<Uploaded> {
    if target.kind != SegmentKind::Inline {
        snapshot.session.db.expect(labels.len() as u64 * u64::from(target.page_size));
    }
    let chunks = labels.chunks(pages_per_segment(&snapshot.session.runtime().platform, target.page_size));
    let segments: Vec<_> = chunks.map(|labels| upload_segment(snapshot, labels, target)).collect();
    let join = async |all: Uploaded, next| Ok(all.and(next));
    stream::iter(segments).buffered(PARALLEL_SEGMENTS).try_fold(Uploaded::default(), join).await
}

async fn upload_segment(snapshot: &Snapshot, labels: &[(u32, Origin)], target: &Target) -> Result<Uploaded> {
    let (session, runtime) = (&snapshot.session, snapshot.session.runtime());
    let is_inline = target.kind == SegmentKind::Inline;
    let _permit = if is_inline { None } else { runtime.uploads.enter(&session.remote.location).await };
    let pages = fetch::read_many(snapshot, &labels.iter().map(|label| label.0).collect::<Vec<_>>()).await?;
    let uploaded = target.store(&session.remote, &runtime.platform, labels, pages.into()).await?;
    if !is_inline {
        session.db.advance(labels.len() as u64 * u64::from(target.page_size));
    }
    Ok(uploaded)
}

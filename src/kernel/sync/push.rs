//! Pushing: folding the unpushed local commits into one remote commit.

use super::{
    pull::{self, PollDepth},
    slot, upload,
};
use crate::{
    Result,
    format::{Commit, Extent, Lsn, Origin, PageMap, Source, Version, proto, segment::SegmentKind},
    kernel::{context::Session, read::Snapshot},
    local::Lock,
    volume::{Head, NewCommit, Target, segment_kind_for},
};
use bytes::Bytes;
use std::sync::Arc;

/// Returns once every local commit made before the call is in the remote.
pub(crate) async fn push(session: &Arc<Session>) -> Result<Lsn> {
    let (_turn, session) = &slot::take_turn(session, Lock::Sync).await?;
    push_in_turn(session).await
}

pub(crate) async fn push_in_turn(session: &Arc<Session>) -> Result<Lsn> {
    slot::resolve_pending(session, true).await?;
    let mut state = session.state()?;
    if state.replica.diverged.is_some() {
        // The bucket may be back.
        pull::poll(session, PollDepth::Thorough).await?;
        state = session.state()?;
    }
    if let Some(error) = pull::divergence(&state) {
        return Err(error);
    }
    if state.unpushed() == 0 {
        return Ok(state.replica.base);
    }
    let large =
        segment_kind_for(&session.runtime().platform, state.unpushed_pages()?.count(), state.page_size)
            == SegmentKind::Push;
    drop(state);
    let unbounded = session;
    let session = &if large { session.clone() } else { session.bounded() };
    let mut fields = slot::prepare(session, large).await?;

    let snapshot = Snapshot::take(unbounded, None)?;
    let state = &snapshot.state;
    // Nothing is pushed before it is durable here.
    session.sync_log().await?;
    slot::date(session, &mut fields, state.time_ms).await?;
    fields.transactions = state.unpushed();
    if state.replica.replacement > Some(state.replica.pushed) {
        fields.last_replacement = Some(fields.lsn);
    }
    let changed = Changed::new(state.unpushed_pages()?, &fields);
    // More may have been committed since it was judged small.
    let session = if segment_kind_for(&session.runtime().platform, changed.written.len(), state.page_size)
        == SegmentKind::Push
    {
        unbounded
    } else {
        session
    };
    let (lsn, parent_hash) = (fields.lsn, fields.parent_hash.clone());
    let object = build(&snapshot, fields, changed).await?;
    let pending = proto::Pending { lsn, object, seq: Some(state.seq) };
    drop(snapshot);
    slot::send(session, pending, &parent_hash).await?;
    if session.config.cache_limit.is_some() {
        session.compact_log_aside().await?;
    }
    Ok(lsn)
}

/// The version that `object`, a commit made here on the base of `snapshot`, will be.
pub(crate) fn own_head(snapshot: &Snapshot, object: &Bytes) -> Result<Head> {
    let (commit, _) = Commit::decode(object).map_err(|malformed| malformed.in_object("the new commit"))?;
    let (floor, checkpoint) =
        (commit.floor.clone(), snapshot.state.base()?.and_then(|base| base.checkpoint.clone()));
    Ok(Head { version: Arc::new(Version::new(Arc::new(commit), checkpoint)), floor, frames: Bytes::new() })
}

/// The pages that a commit sets.
pub(crate) struct Changed {
    /// Those to upload.
    pub written: Vec<(u32, Origin)>,
    /// Those that need no upload.
    pub other: PageMap,
}

impl Changed {
    /// `pages` are in ascending order, each with whether it is only zeros.
    pub fn new(pages: impl Iterator<Item = (u32, bool)>, fields: &proto::Commit) -> Self {
        let (origin, mut changed) =
            (Origin::new(fields.lsn, fields.id), Self { written: Vec::new(), other: PageMap::default() });
        for (page, zeros) in pages {
            match zeros {
                true => changed.other.push(Extent { pages: page..page + 1, origin, source: Source::Zeros }),
                false => changed.written.push((page, origin)),
            }
        }
        changed
    }
}

pub(crate) async fn build(snapshot: &Snapshot, mut fields: proto::Commit, changed: Changed) -> Result<Bytes> {
    let state = &snapshot.state;
    let base = state.base()?;
    if let Some(base) = base.filter(|base| base.commit.hash() == fields.parent_hash) {
        // A checkpoint may have been adopted since the fields were taken.
        let proto::Commit { since, checkpoint, .. } = base.successor();
        (fields.since, fields.checkpoint) = (since, checkpoint);
    }
    let inherited = base.map(|base| base.changes()).unwrap_or_default();
    encode(snapshot, &state.replica.control, fields, &inherited, changed).await
}

/// Uploads the changed pages of `snapshot` into the volume of `control`, and encodes the commit
/// that lays them over `inherited`.
pub(crate) async fn encode(
    snapshot: &Snapshot,
    control: &proto::Control,
    mut fields: proto::Commit,
    inherited: &PageMap,
    changed: Changed,
) -> Result<Bytes> {
    let (session, page_size) = (&snapshot.session, snapshot.page_size());
    let target = Target {
        volume: control.volume,
        kind: segment_kind_for(&session.runtime().platform, changed.written.len(), page_size),
        slot: fields.lsn.0,
        page_size,
        cipher: session.cipher(control)?,
    };
    let uploaded = upload::upload(snapshot, &changed.written, &target).await?;
    fields.page_size = page_size;
    fields.page_count = snapshot.page_count();
    let writer = snapshot.state.replica.writer;
    NewCommit { fields, inherited, unstored: changed.other, uploaded, writer }.encode(&target.cipher)
}

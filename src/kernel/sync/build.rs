//! Making a commit object from the pages of a snapshot.

use super::upload;
use crate::{
    Result,
    format::{
        Commit, Extent, Origin, PageMap, Source,
        proto::{self, Control},
        segment::SegmentKind,
    },
    kernel::{
        context::Session,
        read::{Snapshot, snapshot::View},
    },
    platform::process,
    volume::{Encoded, NewCommit, Target, segment_kind_for},
};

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

/// The same as [`encode`], for the commit that follows the base of `snapshot`.
pub(super) async fn on_base(
    snapshot: &Snapshot,
    mut fields: proto::Commit,
    changed: Changed,
) -> Result<Encoded> {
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
) -> Result<Encoded> {
    let (session, page_size) = (&snapshot.session, snapshot.page_size());
    // A commit that may be overwritten must not hold pages that later versions need.
    let kind = match changed.written.len() {
        1.. if !session.remote.location.is_conditional() => SegmentKind::Push,
        pages => segment_kind_for(&session.runtime().platform, pages, page_size),
    };
    let target = Target {
        volume: control.volume,
        kind,
        slot: fields.lsn.0,
        page_size,
        cipher: session.cipher(control)?,
    };
    let uploaded = upload::upload(snapshot, &changed.written, &target).await?;
    fields.page_size = page_size;
    fields.page_count = snapshot.page_count();
    let label = label(snapshot, fields.transactions);
    Commit::set_label(&mut fields, &label, &target.cipher);
    let writer = snapshot.state.replica.writer;
    NewCommit { fields, inherited, unstored: changed.other, uploaded, writer }.encode(&target.cipher)
}

/// The author and the message of a commit that is made of `snapshot`, and of its last `transactions` if it has any.
fn label(snapshot: &Snapshot, transactions: u64) -> proto::Label {
    let (session, state) = (&snapshot.session, &snapshot.state);
    let mut label = match &snapshot.view {
        View::Local => state.notes.after(state.seq.saturating_sub(transactions)).label(),
        View::Drafted(draft) => draft.note.label(),
        View::Past(_) | View::Streamed(_) => {
            proto::Label { author: session.config.author.as_deref().map(str::to_owned), message: None }
        }
    };
    // A simulation must run the same on any host.
    let host = || {
        Some(process::host_name()).filter(|name| !name.is_empty() && !session.runtime().platform.is_simulated)
    };
    label.author = label.author.or_else(host);
    label
}

/// The fields of a new fork's first commit.
pub(crate) fn first_commit(session: &Session, control: &Control, time_ms: i64) -> Result<proto::Commit> {
    let recorded = session.state()?.base()?.and_then(|base| base.commit.retain_ms);
    Ok(proto::Commit {
        volume: control.volume,
        lsn: control.first,
        since: control.first,
        id: session.runtime().platform.random.u64(),
        time_ms,
        retain_ms: session.config.retain.map(|retain| retain.to_ms()).or(recorded),
        ..Default::default()
    })
}

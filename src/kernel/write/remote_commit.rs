//! Committing under `sync=commit`, where each transaction becomes a remote version before it is visible here.

use crate::{
    ErrorKind, Result,
    error::err,
    format::{Version, proto, segment::SegmentKind},
    kernel::{
        read::{Snapshot, fetch, snapshot::View},
        sync::{
            pull::{self, PollDepth},
            push::{Changed, build, own_head, push_in_turn},
            slot,
        },
    },
    local::{Draft, Guard, Lock, Pressure},
    volume::{Head, segment_kind_for},
};
use std::sync::Arc;

/// The most pages of a remote transaction that are copied to the cache, to spare fetching them back.
const KEPT_BYTES: usize = 16 << 20;

/// Commits a transaction by making it the next remote version. The local log only follows, so a
/// transaction that loses the race leaves nothing behind.
pub(crate) async fn commit_remotely(begun: Snapshot, draft: Draft, writer: &Guard) -> Result<()> {
    let (turn, session) = slot::take_turn(&begun.session, Lock::Sync).await?;
    let (session, mut snapshot) = (&session, begun.with_view(View::Drafted(Arc::new(draft))));
    snapshot.session = session.clone();
    let (snapshot, head) = match send_draft(snapshot).await {
        Err(error) if error.kind() == ErrorKind::Stale => {
            drop(turn);
            // So that the retry starts from the winner's version.
            pull::pull(&session.bounded(), PollDepth::Quick, Some(writer)).await?;
            return Err(error);
        }
        sent => sent?,
    };
    // The transaction stands whatever happens here, and the next pull makes up for a failure.
    let followed =
        pull::advance(session, &head, Some(writer)).and_then(|_| keep_drafted(&snapshot, &head.version));
    if let Err(error) = followed {
        session.db.report(&error);
        if !session.state().is_ok_and(|state| state.replica.base >= head.version.commit.lsn) {
            return Err(err!(InDoubt, "the commit is in the remote, but not yet visible here: {error}"));
        }
    }
    if let Ok(state) = session.state() {
        session.apply_backpressure(session.db.log.pressure(&state).min(Pressure::Due));
    }
    Ok(())
}

async fn send_draft(mut snapshot: Snapshot) -> Result<(Snapshot, Head)> {
    let session = &snapshot.session.clone();
    let View::Drafted(draft) = snapshot.view.clone() else {
        return Err(err!(Invalid, "there is no transaction"));
    };
    push_in_turn(session).await?;
    let (written, replica) = (draft.pages(), session.state()?.replica.clone());
    if replica.newest > replica.base {
        return Err(slot::overtaken(&*session.state()?));
    }
    let large =
        segment_kind_for(&session.runtime().platform, written.len(), draft.page_size) == SegmentKind::Push;
    let session = &if large { session.clone() } else { session.bounded() };
    let mut fields = slot::prepare(session, large).await?;
    // The lock has kept the content as it was, but the base under it may be newer.
    snapshot.state = session.state()?;

    slot::date(session, &mut fields, session.runtime().now_ms()).await?;
    fields.transactions = 1;
    let kept = written.iter().copied().take_while(|&page| page <= draft.kept);
    let pages = kept
        .chain(draft.kept + 1..draft.page_count + 1)
        .map(|page| (page, written.binary_search(&page).is_err()));
    let changed = Changed::new(pages, &fields);
    let (lsn, parent_hash) = (fields.lsn, fields.parent_hash.clone());
    let object = build(&snapshot, fields, changed).await?;
    let head = own_head(&snapshot, &object)?;
    slot::send(session, proto::Pending { lsn, object, seq: None }, &parent_hash).await?;
    Ok((snapshot, head))
}

fn keep_drafted(snapshot: &Snapshot, version: &Version) -> Result<()> {
    let (View::Drafted(draft), size) = (&snapshot.view, snapshot.page_size() as usize) else { return Ok(()) };
    let read = |page| {
        let mut bytes = vec![0; size];
        draft.read(page, &mut bytes).map(|_| (page, version.commit.origin(), bytes.into()))
    };
    let pages = draft.pages().into_iter().take(KEPT_BYTES / size).map(read).collect::<Result<Vec<_>>>()?;
    fetch::keep(snapshot, version.content(), pages.into_iter())
}

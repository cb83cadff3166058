//! Pushing: folding the unpushed local commits into one remote commit.

use super::{
    build::{self, Changed},
    divergence::divergence,
    poll::poll,
    rescue, resume,
    send::{self, Folded},
};
use crate::{
    ErrorKind, Result,
    format::{Lsn, segment::SegmentKind},
    kernel::{
        context::Session,
        read::{
            Snapshot,
            snapshot::{Streamed, View},
        },
    },
    local::Draft,
    volume::{Head, poll::PollDepth, segment_kind_for},
};
use std::sync::Arc;

/// Returns once every local commit made before the call is in the remote. If the database has diverged, they are
/// saved to its rescue fork, and the push still fails. The caller holds the `Sync` lock.
pub(crate) async fn push_locked(session: &Arc<Session>) -> Result<Lsn> {
    match push_to_volume(session).await {
        Err(error) if error.kind() == ErrorKind::Diverged && session.config.rescues() => {
            Err(Box::pin(rescue::save_and_explain(session)).await?.unwrap_or(error))
        }
        pushed => pushed,
    }
}

async fn push_to_volume(session: &Arc<Session>) -> Result<Lsn> {
    send::resolve_pending(session).await?;
    let mut state = session.state()?;
    if state.replica.diverged.is_some() {
        // The bucket may be back.
        poll(session, PollDepth::Thorough).await?;
        state = session.state()?;
    }
    if let Some(error) = divergence(&state) {
        return Err(error);
    }
    let (base, has_commits) = (state.base()?.cloned(), state.unpushed() > 0);
    drop(state);
    if let Some(base) = &base {
        // Its push may have been finished by another process.
        resume::tidy_after(session, &base.commit).await;
    }
    if !has_commits {
        return Ok(base.map_or(Lsn::NONE, |base| base.commit.lsn));
    }
    let pushed = send_changes(session, Changes::Unpushed).await?;
    if session.config.cache_limit.is_some() {
        session.compact_log_aside().await?;
    }
    Ok(pushed.version.commit.lsn)
}

/// What a new version adds to the base.
pub(crate) enum Changes {
    /// The local commits that have not been pushed.
    Unpushed,
    /// A transaction that is still open, under `sync=commit`. Everything before it has been pushed.
    Transaction(Arc<Draft>),
    /// The whole content of a volume that has none yet.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    Streamed(Arc<Streamed>),
}

/// Makes the next version, and returns it. The caller holds the `Sync` lock.
pub(crate) async fn send_changes(session: &Arc<Session>, changes: Changes) -> Result<Head> {
    let platform = &session.runtime().platform;
    let is_large = |pages, page_size| segment_kind_for(platform, pages, page_size) == SegmentKind::Push;
    let seems_large = match &changes {
        Changes::Unpushed => {
            let state = session.state()?;
            is_large(state.unpushed_pages()?.count(), state.page_size)
        }
        Changes::Transaction(draft) => is_large(draft.pages().len(), draft.page_size),
        Changes::Streamed(pages) => is_large(pages.stamps.len(), pages.page_size),
    };
    // A small commit is a few requests, which share one `timeout`. A large one takes as long as it needs.
    let bounded = if seems_large { session.clone() } else { session.bounded() };
    let mut fields = send::prepare(&bounded, seems_large).await?;

    let as_of_ms = session.db.now_ms();
    let mut snapshot = Snapshot::take(session, None)?;
    let state = snapshot.state.clone();
    let volume = bounded.volume(&state.replica);
    let (changed, folded) = match changes {
        Changes::Unpushed => {
            // Nothing is pushed before it is durable here.
            session.db.sync_log().await?;
            volume.date(&mut fields, state.time_ms).await?;
            fields.transactions = state.unpushed();
            if state.replica.replacement > Some(state.replica.pushed) {
                fields.last_replacement = Some(fields.lsn);
            }
            fields.restoration = state.replica.restoration.or(fields.restoration);
            (Changed::new(state.unpushed_pages()?, &fields), Some(Folded { last_seq: state.seq, as_of_ms }))
        }
        Changes::Transaction(draft) => {
            volume.date(&mut fields, session.db.now_ms()).await?;
            fields.transactions = 1;
            snapshot.view = View::Drafted(draft.clone());
            (Changed::new(draft.changed_pages(), &fields), None)
        }
        Changes::Streamed(pages) => {
            volume.date(&mut fields, session.db.now_ms()).await?;
            (fields.transactions, fields.restoration) = (1, state.replica.restoration);
            snapshot.view = View::Streamed(pages);
            (Changed::new((1..=snapshot.page_count()).map(|page| (page, false)), &fields), None)
        }
    };
    // More may have been committed since it was judged small.
    let sender = if is_large(changed.written.len(), snapshot.page_size()) { session } else { &bounded };
    let encoded = build::on_base(&snapshot, fields, changed).await?;
    drop((snapshot, state));
    let head = send::send(sender, encoded, folded).await?;
    resume::tidy_after(session, &head.version.commit).await;
    Ok(head)
}

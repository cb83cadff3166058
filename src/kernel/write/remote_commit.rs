//! Committing under `sync=commit`, where each transaction becomes a remote version before it is visible here.

use crate::{
    ErrorKind, Result,
    error::err,
    format::Version,
    kernel::{
        context::Session,
        read::download,
        sync::{
            divergence::overtaken,
            pull,
            push::{self, Changes},
        },
    },
    local::{Draft, Guard, Lock, Pressure},
    volume::{Head, poll::PollDepth},
};
use std::sync::Arc;

/// The most bytes of pages of a remote transaction that are copied to the cache, to spare fetching them back.
const CACHED_BYTES: usize = 16 << 20;

/// Commits a transaction by making it the next remote version. The local log only follows, so a
/// transaction that loses the race leaves nothing behind.
pub(crate) async fn commit_remotely(session: &Arc<Session>, draft: Draft, writer: &Guard) -> Result<()> {
    let (sync_lock, ref session) = session.lock(Lock::Sync).await?;
    let draft = Arc::new(draft);
    let head = match send(session, &draft).await {
        Err(error) if error.kind() == ErrorKind::Stale => {
            drop(sync_lock);
            // So that the retry starts from the winner's version.
            pull::pull(&session.bounded(), PollDepth::Quick, Some(writer)).await?;
            return Err(error);
        }
        sent => sent?,
    };
    // The transaction stands whatever happens here, and the next pull makes up for a failure.
    let followed =
        pull::advance(session, &head, Some(writer)).and_then(|_| cache_pages(session, &draft, &head.version));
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

async fn send(session: &Arc<Session>, draft: &Arc<Draft>) -> Result<Head> {
    // Connections with other options may have left local commits.
    push::push_locked(session).await?;
    let state = session.state()?;
    if state.replica.newest > state.replica.base {
        return Err(overtaken(&state));
    }
    drop(state);
    push::send_changes(session, Changes::Transaction(draft.clone())).await
}

fn cache_pages(session: &Session, draft: &Draft, version: &Version) -> Result<()> {
    let size = draft.page_size as usize;
    let read = |page| {
        let mut bytes = vec![0; size];
        draft.read(page, &mut bytes).map(|_| (page, version.commit.origin(), bytes.into()))
    };
    let pages = draft.pages().into_iter().take(CACHED_BYTES / size).map(read).collect::<Result<Vec<_>>>()?;
    download::add_to_cache(session, version.content(), pages.into_iter())
}

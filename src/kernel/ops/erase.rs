//! Removing outdated pages from this machine, when a collection has removed them from the remote.
//!
//! A deleted row lives on in the log's earlier records and in the cache. Both are cleaned here, so that
//! `secure_delete` followed by `gc` with `retain=0` leaves it nowhere.

use crate::{
    Result,
    format::Lsn,
    kernel::{
        context::{Database, Session},
        sync::{pull, turn::wait},
    },
    local::State,
    volume::poll::PollDepth,
};
use std::sync::Arc;

/// Does now what background sync is about to do, so that a collection starts from the newest content. If it
/// fails the collection goes on, since that may be what frees room, and [`warning`] says what is left behind.
pub(crate) async fn sync_first(session: &Arc<Session>) -> Result<()> {
    let synced = match session.state()?.unpushed() {
        _ if !session.config.pushes_unasked() => return Ok(()),
        0 => pull::pull(session, PollDepth::Quick, None).await,
        _ => wait::push(session).await,
    };
    synced.err().inspect(|error| session.db.report(error));
    Ok(())
}

/// Leaves in this machine's files only the pages that the database has now.
pub(crate) async fn erase_outdated_pages(db: &Arc<Database>) -> Result<()> {
    let runtime = &db.runtime;
    let _permit = runtime.compactions.acquire().await;
    let db = db.clone();
    let erase = move || {
        db.log.compact_now()?;
        db.cache.erase_outdated(&db.log)
    };
    let erased = runtime.platform.blocking(erase).await;
    erased.map_err(|error| error.context("the remote is collected, but old pages are left on this machine"))
}

/// Why deleted rows may remain, after a collection that kept nothing before the version `kept`.
pub(crate) fn warning(state: &State, kept: Lsn) -> Option<String> {
    let (base, unpushed) = (state.replica.base, state.unpushed());
    match () {
        () if base < kept => Some(format!(
            "this machine is at version {base}, so it still has any rows deleted since; pull, and collect again"
        )),
        () if unpushed > 0 && kept != Lsn::NONE => Some(format!(
            "{unpushed} local transaction(s) are not pushed, so the remote still has any rows that they deleted; \
             push, and collect again"
        )),
        () if base > kept => Some(format!(
            "version {base} was pushed meanwhile, so the remote still has any rows that it deleted; collect again"
        )),
        () => None,
    }
}

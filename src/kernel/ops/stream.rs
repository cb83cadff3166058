//! Making a volume's first version straight from another program's file, with no copy of it on this machine.
//!
//! The commit is recorded as pending before it is sent, as any other is. The log has none of its pages, so after a
//! failure it is in doubt. [`prepare`] settles that, and has to come before any local commit.

use crate::{
    Result,
    error::err,
    format::Lsn,
    kernel::{
        context::Session,
        read::snapshot::Streamed,
        sync::{
            poll::poll,
            pull,
            push::{self, Changes},
            send,
        },
    },
    local::{Guard, Lock, State},
    volume::poll::PollDepth,
};
use std::sync::Arc;

/// Whether it has neither a version nor a local commit.
pub(crate) fn is_blank(state: &State) -> bool {
    state.replica.base == Lsn::NONE && state.unpushed() == 0
}

/// Moves to the version that an interrupted stream made, if one did. Returns whether to stream: whether that
/// `is_wanted`, and the volume is empty.
pub(crate) async fn prepare(session: &Arc<Session>, is_wanted: bool) -> Result<bool> {
    let state = session.state()?;
    let may_have_version = state.replica.is_in_doubt() || state.replica.newest > Lsn::NONE;
    if !is_blank(&state) || !(is_wanted || may_have_version) {
        return Ok(false);
    }
    drop(state);
    let writer = lock_writer(session).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    send::resolve_pending(session).await?;
    let Some(head) = poll(session, PollDepth::Thorough).await? else { return Ok(is_wanted) };
    if head.version.commit.receipt().writer == session.state()?.replica.writer {
        pull::advance(session, &head, Some(&writer))?;
    }
    Ok(false)
}

pub(crate) async fn stream(session: &Arc<Session>, pages: Streamed) -> Result<()> {
    let writer = lock_writer(session).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    if !is_blank(&*session.state()?) {
        return Err(err!(Stale, "the volume is no longer empty"));
    }
    let head = push::send_changes(session, Changes::Streamed(Arc::new(pages))).await?;
    match pull::advance(session, &head, Some(&writer)) {
        Ok(true) => Ok(()),
        Ok(false) => Err(err!(InDoubt, "the first version is in the remote, but not yet visible here")),
        Err(error) => {
            Err(err!(InDoubt, "the first version is in the remote, but not yet visible here: {error}"))
        }
    }
}

async fn lock_writer(session: &Session) -> Result<Guard> {
    session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await
}

//! Keeping to one writer where the store cannot, with `conditional=off`.
//!
//! There, two machines that create the same commit at the same moment can both succeed. So machines do not take
//! turns, and one starts writing only once the last has been silent for a while. A writer that is overwritten all the
//! same finds its base gone at its next push, and has diverged.

use crate::{
    Result, SyncMode, error::err, format::Commit, kernel::context::Session, options::Config, store::Location,
};

/// How long after its last transaction a writer counts as live.
pub(crate) const LIVE_MS: u64 = 15_000;

pub(crate) fn check_options(config: &Config, remote: &Location) -> Result<()> {
    if config.sync == SyncMode::Commit && !remote.is_conditional() {
        return Err(err!(
            Invalid,
            "sync=commit needs conditional writes, so it cannot be used with conditional=off; call graft_push() \
             after a commit instead"
        ));
    }
    Ok(())
}

/// Fails if writing now would take the volume from the writer of the base.
pub(crate) fn check_base(session: &Session) -> Result<()> {
    if session.remote.location.is_conditional() {
        return Ok(());
    }
    let state = session.state()?;
    // A database that has diverged writes to a fork of its own.
    state
        .base()?
        .filter(|_| !state.has_diverged())
        .map_or(Ok(()), |base| check_writer_of(session, &base.commit))
}

/// The same for the writer of `newest`.
pub(crate) fn check_writer_of(session: &Session, newest: &Commit) -> Result<()> {
    let replica = &session.state()?.replica;
    let starts_fork = replica.control.parent.is_some() && newest.lsn == replica.control.first;
    let is_ours = newest.receipt().writer == replica.writer;
    let silent_ms = session.db.now_ms().abs_diff(newest.time_ms);
    if session.remote.location.is_conditional() || starts_fork || is_ours || silent_ms >= LIVE_MS {
        return Ok(());
    }
    Err(err!(
        Busy,
        "another machine is writing {:?}, and conditional=off allows only one; this one can write once that has been \
         silent for {} s",
        replica.control.name,
        LIVE_MS / 1000
    ))
}

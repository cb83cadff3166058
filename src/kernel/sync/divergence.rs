//! What a user is told when the remote has a history that the local commits do not continue.

use crate::{
    Error,
    error::err,
    local::{State, SyncPhase},
};

/// Why the local commits cannot be pushed, if that is so.
pub(crate) fn divergence(state: &State) -> Option<Error> {
    let replica = &state.replica;
    let why = match state.sync_phase() {
        SyncPhase::HistoryLost(why) => format!("{why}. If the remote is put back as it was, syncing resumes"),
        SyncPhase::Conflicted => format!(
            "the remote is at version {}, and {} local transaction(s) were made on version {}",
            replica.newest,
            state.unpushed(),
            replica.base
        ),
        _ => return None,
    };
    let name = &replica.control.name;
    Some(match state.rescue_fork() {
        Some(fork) => err!(
            Diverged,
            "{name:?} has diverged: {why}. Nothing local is lost: it replicates to the rescue fork {fork:?}, and \
             `graft_reset` follows {name:?} again"
        ),
        None => err!(
            Diverged,
            "{name:?} has diverged: {why}. Nothing local is lost; `graft_reset` saves it to the remote and resumes"
        ),
    })
}

/// The error for a commit whose slot another has taken.
pub(crate) fn overtaken(state: &State) -> Error {
    divergence(state)
        .unwrap_or_else(|| err!(Stale, "another writer committed first; try the transaction again"))
}

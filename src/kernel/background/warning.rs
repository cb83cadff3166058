//! Telling the person who runs the program, on standard error, when data is at risk and when that ends.

use crate::{Error, Result, error::lock, kernel::context::Database, local::Lock, platform::stderr};
use std::{path::Path, sync::atomic::Ordering::Relaxed, time::Duration};

fn say(db: &Database, text: &str) {
    if !db.runtime.platform.is_simulated {
        stderr::write(&format!("graft: {text}\n"));
    }
}

/// Reports the outcome of a last push, if it differs from that of the one before.
pub(super) fn warn_of_unpushed(db: &Database, failure: Option<&Error>) -> Result<()> {
    let state = db.state()?;
    let (name, count) = (&state.replica.control.name, state.unpushed());
    // A divergence has its own warning.
    if state.has_diverged() {
        return Ok(());
    }
    let failure = failure.filter(|_| count > 0);
    match (db.memory.has_left_commits.swap(failure.is_some(), Relaxed), failure) {
        (false, Some(error)) => say(
            db,
            &format!(
                "{count} transaction(s) of {name:?} are only on this machine, until it is next opened or you run \
                 `graft push`: {error}"
            ),
        ),
        (true, None) => say(db, &format!("the transactions of {name:?} have now been pushed")),
        _ => {}
    }
    Ok(())
}

/// Reports objects that have been deleted from the remote, unless they are the same as last time.
pub(super) fn warn_of_loss(db: &Database, loss: &Error) {
    let text = loss.to_string();
    if lock(&db.memory.loss).replace(text.clone()).as_ref() != Some(&text) {
        say(db, &text);
    }
}

/// Reports that a stopped process has kept commits from being pushed for a few seconds, and the end of that.
pub(super) fn warn_of_stopped_process(db: &Database) -> Result<()> {
    const PATIENCE: Duration = Duration::from_secs(3);
    let stopped =
        || [Lock::Sync, Lock::Append].into_iter().find_map(|lock| db.log.locks.stopped_holder(lock));
    let obstacle = db.lag()?.filter(|&lag| lag >= PATIENCE).and_then(|_| stopped());
    let name = &db.state()?.replica.control.name;
    match (db.memory.is_held_up.swap(obstacle.is_some(), Relaxed), obstacle) {
        (false, Some(error)) => say(db, &format!("{name:?} is not being replicated: {error}")),
        (true, None) => say(db, &format!("{name:?} is no longer held up by a stopped process")),
        _ => {}
    }
    Ok(())
}

pub(in crate::kernel) fn warn_of_same_volume(db: &Database, path: &Path, other: &Path, name: &str) {
    if !db.memory.has_warned_of_same_volume.swap(true, Relaxed) {
        say(
            db,
            &format!(
                "{path:?} and {other:?} are both the volume {name:?}, so each will have the other's rows. To keep \
                 databases apart by their folders, set the option `root`. If this is meant, give `name`"
            ),
        );
    }
}

/// Prints a line if where the database's commits go has changed since this process last said.
pub(super) fn warn_of_divergence(db: &Database) -> Result<()> {
    let state = db.state()?;
    let mut said = lock(&db.memory.warning);
    let is_at_risk = state.has_diverged() && state.unpushed() > 0;
    if !is_at_risk && said.is_none() {
        return Ok(());
    }
    let name = &state.replica.control.name;
    let warning = match state.rescue_fork() {
        _ if !is_at_risk => None,
        Some(fork) => Some(format!(
            "{name:?} has diverged from its remote. This machine's writes are saved in the rescue fork {fork:?}, \
             and other machines do not see them. To follow {name:?} again, run `graft reset`"
        )),
        // The first try at saving them is still to come, and will say more.
        None if db.log.shared.failures.get() == 0 => return Ok(()),
        None => Some(format!(
            "{name:?} has diverged from its remote, and this machine's writes cannot be saved there. `graft status` \
             says why"
        )),
    };
    if *said != warning {
        say(db, &warning.clone().unwrap_or_else(|| format!("{name:?} follows its remote again")));
    }
    *said = warning;
    Ok(())
}

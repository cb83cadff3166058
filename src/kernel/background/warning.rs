//! Telling the person who runs the program, on standard error, when a divergence begins and ends.

use crate::{Result, error::lock, kernel::context::Database, platform::stderr};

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
    let is_silenced = std::env::var("GRAFT_LOG").is_ok_and(|level| level.eq_ignore_ascii_case("off"));
    if *said != warning && !is_silenced && !db.runtime.platform.is_simulated {
        let ended = || format!("{name:?} follows its remote again");
        stderr::write_line(&format!("graft: {}", warning.clone().unwrap_or_else(ended)));
    }
    *said = warning;
    Ok(())
}

//! The health of an ordinary file that the replicator follows.

use super::{
    args::ConfigFlags,
    config::{database::Database, load},
    mirror::state::State,
    paths::sidecar,
};
use crate::{
    Result,
    error::err,
    format::SQLITE_MAGIC,
    kernel::USUAL_MAX_LAG,
    options::Config,
    report::{Health, Problem, ProblemKind},
};
use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

/// `None` if `path` is not an ordinary SQLite file. `options` serve unless a `litestream.yml` has the file.
pub(crate) fn of_file(
    path: &Path,
    options: &Config,
    config_file: Option<PathBuf>,
    max_lag: Option<Duration>,
) -> Result<Option<Health>> {
    let mut start = [0; SQLITE_MAGIC.len()];
    if File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_err() || start != *SQLITE_MAGIC {
        return Ok(None);
    }
    let is_given = config_file.is_some();
    let settings = match load::load(&ConfigFlags { config: config_file, no_expand_env: false }) {
        Err(error) if is_given => return Err(error),
        settings => settings.unwrap_or_default(),
    };
    of_replicated(path, settings.database_at(path)?.as_ref(), options, max_lag).map(Some)
}

/// It does not open the file itself, so a replicator may call it without losing its locks.
pub(super) fn of_replicated(
    path: &Path,
    database: Option<&Database>,
    options: &Config,
    max_lag: Option<Duration>,
) -> Result<Health> {
    let state = State::existing(path, database.and_then(|database| database.meta_path.as_deref()));
    let state = state.ok_or_else(|| {
        err!(
            NotFound,
            "{} is an ordinary SQLite file that `graft litestream` has not replicated. If it has, give --config",
            path.display()
        )
    })?;
    let mut config = options.clone();
    if let Some(database) = database {
        config.variables = database.replica.config(path)?.variables;
    }
    let volume = state.open_volume(config)?;
    let mut health = volume.health(max_lag).wait()?;
    if volume.is_blank()? {
        health.problems.push(Problem::new(ProblemKind::Lagging, "the file's first upload has not finished"));
    } else if health.ok && !state.is_adopted() {
        let why = "the replicator has not taken the volume for this file's own; its log says why";
        health.problems.push(Problem::new(ProblemKind::Failing, why));
    }
    health.ok = health.problems.is_empty();
    add_unread_writes(&mut health, path, &state, max_lag.unwrap_or(USUAL_MAX_LAG))?;
    Ok(health)
}

/// Counts the writes to the file that the replicator has not even read.
fn add_unread_writes(health: &mut Health, path: &Path, state: &State, max_lag: Duration) -> Result<()> {
    let written_at = |path: &Path| path.metadata().ok().filter(|meta| meta.len() > 0)?.modified().ok();
    let written_at = written_at(path).max(written_at(&sidecar(path, "-wal")));
    let is_running = state.is_locked()?;
    // A replicator of the first release does not say when it has read the file.
    let read_at = state.read_at().or_else(|| state.written_at().filter(|_| !is_running));
    let Some(read_at) = read_at.filter(|&read_at| Some(read_at) < written_at) else { return Ok(()) };
    let unread = read_at.elapsed().unwrap_or_default();
    health.lag_seconds = health.lag_seconds.max(unread.as_secs_f64());
    let changed =
        format!("the file has changed since the replicator last read it, {:.1} s ago", unread.as_secs_f64());
    if !is_running {
        health.problems.push(Problem::new(
            ProblemKind::Stopped,
            changed + ", and `graft litestream replicate` is not running",
        ));
    } else if unread > max_lag {
        health.problems.push(Problem::new(ProblemKind::Lagging, changed));
    }
    health.ok = health.problems.is_empty();
    Ok(())
}

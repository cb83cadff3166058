//! `restore`: an ordinary SQLite file, from a volume or from what Litestream left.

mod follow;
mod integrity;
pub(super) mod job;
pub(super) mod staging;

use super::{
    args::{Check, Restore},
    backup::{Backup, PARALLEL_READS},
    config::{database::Database, load, replica::Replica},
    log::{Level, Log, log, print},
};
use crate::{Point, Result, error::err, point::format_time};
use follow::Copy;
use job::{Choice, Job, Plan, until};
use serde_json::json;
use staging::Staging;
use std::path::Path;
use tokio::time::Instant;

pub(crate) fn run(flags: Restore) -> Result<()> {
    let started = Instant::now();
    let (mut database, logging) = load::choose(&flags.source, &flags.config, flags.output.as_deref())?;
    Log { stderr: logging.stderr || flags.json, ..logging }.install(None);
    database.replica.name = flags.name.clone();
    let output = flags.output.clone().unwrap_or_else(|| database.path.clone());
    let is_resumed = flags.follow && !flags.force && follow::has_followed(&output);
    if flags.if_db_not_exists && output.exists() && !is_resumed {
        log(Level::Info, &output, "database already exists, skipping");
        return Ok(());
    }
    staging::check_vacant(&output, flags.force || flags.dry_run || is_resumed)?;

    let job = Job::new(database, &output)?;
    let Some(plan) = job.plan(flags.timestamp.clone().or(flags.at.clone()), flags.txid)? else {
        if flags.if_replica_exists {
            log(Level::Info, &output, "no matching backups found");
            return Ok(());
        }
        return Err(err!(NotFound, "no matching backups found in {}", job.database.replica.location));
    };
    if flags.dry_run && !flags.json {
        return print(&format!("Would restore {plan} to {}.", output.display()));
    }
    let followed = flags.follow.then(|| follow::volume_of(&plan)).transpose()?;
    let mut unchecked = None;
    if !flags.dry_run && !is_resumed {
        unchecked = job.carry_out(&plan, flags.parallelism, flags.integrity_check, flags.force)?;
    }
    if flags.json {
        let mut summary = summary(&job, &plan, &output, flags.integrity_check, started);
        unchecked.inspect(|why| summary["integrity_check_incomplete"] = json!(why));
        print(&format!("{summary:#}"))?;
    }
    match followed.filter(|_| !flags.dry_run) {
        Some((volume, _)) if is_resumed => Copy::resume(&job, volume)?.follow(flags.follow_interval),
        Some((volume, restored)) => Copy::start(&job, volume, restored)?.follow(flags.follow_interval),
        None => Ok(()),
    }
}

fn summary(job: &Job, plan: &Plan, output: &Path, check: Check, started: Instant) -> serde_json::Value {
    let (format, txid) = match &plan.choice {
        Choice::Version(version) => ("graft", version.version()),
        Choice::Chain(chain) => ("ltx", chain.header.last),
    };
    json!({
        "db_path": output.to_string_lossy(),
        "replica": job.database.replica.kind,
        "txid": format!("{txid:016x}"),
        "duration_ms": started.elapsed().as_millis() as u64,
        "integrity_check": check,
        "format": format,
        "time": format_time(plan.time_ms),
    })
}

/// Restores a database that does not exist, if it has a backup.
pub(crate) fn if_missing(database: &Database) -> Result<()> {
    if database.path.exists() {
        return Ok(());
    }
    let job = Job::new(database.clone(), &database.path)?;
    match job.plan(None, None)? {
        Some(plan) => _ = job.carry_out(&plan, PARALLEL_READS, Check::None, false)?,
        None => log(Level::Info, &database.path, "no matching backups found, so it starts empty"),
    }
    Ok(())
}

/// Rebuilds Litestream's replica at `source`, a URL or a directory, as a temporary file near `near`.
pub(crate) fn unpack(source: &Path, at: Option<Point>, near: &Path) -> Result<Staging> {
    let replica = Replica::given(if source.is_dir() { "path" } else { "url" }, &source.to_string_lossy())?;
    let until =
        until(at.as_ref(), None).ok_or_else(|| err!(Invalid, "--at must be a time for this replica"))?;
    let config = replica.config(near)?;
    let Some(backup) = Backup::find(&replica, &config)? else {
        Backup::refuse_old_layout(&replica, &config)?;
        return Err(err!(
            NotFound,
            "{} is not a SQLite file, and holds no Litestream backup",
            replica.location
        ));
    };
    let staging = Staging::beside(near)?;
    backup.chain(until)?.write(staging.file(), PARALLEL_READS)?;
    Ok(staging)
}

//! `restore`: an ordinary SQLite file, from a volume or from what Litestream left.
//!
//! One replica may hold both, from before and after a switch. The state that is restored is the
//! latest, of either, that is not past the point asked for.

pub(super) mod staging;

use super::{
    args::{Check, Restore},
    backup::{Backup, Chain, PARALLEL_READS, Until},
    config::{database::Database, environment::absolute, load, replica::Replica},
    log::{Level, Log, log, print},
    mirror::{
        lineage::{Fingerprint, Lineage},
        state::State,
    },
};
use crate::{
    Error, ErrorKind, Handle, Point, Result, Snapshot,
    error::err,
    kernel::{Runtime, block_on},
    platform::files::real_path,
    point::format_time,
    store::Remote,
    volume::fork::rescue_forks,
};
use serde_json::json;
use staging::Staging;
use std::{
    fmt,
    fs::{self, File},
    io::{BufReader, Read},
    path::{Path, PathBuf},
};
use tokio::time::Instant;

pub(crate) fn run(flags: Restore) -> Result<()> {
    if flags.follow {
        return Err(err!(
            Invalid,
            "Graft has no -f; for a live replica, open file:NAME?vfs=graft&remote=URL&mode=ro"
        ));
    }
    let (started, (mut database, logging)) = (Instant::now(), choose(&flags)?);
    Log { stderr: logging.stderr || flags.json, ..logging }.install();
    database.replica.name = flags.name;
    let output = flags.output.unwrap_or_else(|| database.path.clone());
    if flags.if_db_not_exists && output.exists() {
        log(Level::Info, &output, "database already exists, skipping");
        return Ok(());
    }
    staging::check_vacant(&output, flags.force || flags.dry_run)?;

    let job = Job::new(database, &output)?;
    let Some(plan) = job.plan(flags.timestamp.or(flags.at), flags.txid)? else {
        if flags.if_replica_exists {
            log(Level::Info, &output, "no matching backups found");
            return Ok(());
        }
        return Err(err!(NotFound, "no matching backups found in {}", job.database.replica.location));
    };
    if flags.dry_run && !flags.json {
        return print(&format!("Would restore {plan} to {}.", output.display()));
    }
    if !flags.dry_run {
        job.carry_out(&plan, flags.parallelism, flags.integrity_check, flags.force)?;
    }
    if !flags.json {
        return Ok(());
    }
    let (format, txid) = match &plan.choice {
        Choice::Version(version) => ("graft", version.version()),
        Choice::Chain(chain) => ("ltx", chain.header.last),
    };
    let summary = json!({
        "db_path": output.to_string_lossy(),
        "replica": job.database.replica.kind,
        "txid": format!("{txid:016x}"),
        "duration_ms": started.elapsed().as_millis() as u64,
        "integrity_check": flags.integrity_check,
        "format": format,
        "time": format_time(plan.time_ms),
    });
    print(&format!("{summary:#}"))
}

/// Restores a database that does not exist, if it has a backup.
pub(crate) fn if_missing(database: &Database) -> Result<()> {
    if database.path.exists() {
        return Ok(());
    }
    let job = Job::new(database.clone(), &database.path)?;
    match job.plan(None, None)? {
        Some(plan) => job.carry_out(&plan, PARALLEL_READS, Check::None, false)?,
        None => log(Level::Info, &database.path, "no matching backups found, so it starts empty"),
    }
    Ok(())
}

/// Rebuilds Litestream's replica at `source`, a URL or a directory, as a temporary file near `near`.
pub(crate) fn unpack(source: &Path, at: Option<Point>, near: &Path) -> Result<Staging> {
    let replica = Replica::given(if source.is_dir() { "path" } else { "url" }, &source.to_string_lossy())?;
    let until =
        until(at.as_ref(), None).ok_or_else(|| err!(Invalid, "--at must be a time for this replica"))?;
    let remote = replica.remote(&replica.config(near)?);
    let Some(backup) = Backup::find(&remote)? else {
        Backup::refuse_old_layout(&remote)?;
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

/// The database that the command line means, and how to log.
fn choose(flags: &Restore) -> Result<(Database, Log)> {
    if flags.source.contains("://") && !flags.source.starts_with("sqlite") {
        if flags.config.config.is_some() {
            return Err(err!(Invalid, "give either a replica's URL or -config, not both"));
        }
        let output =
            flags.output.clone().ok_or_else(|| err!(Invalid, "restoring from a URL needs -o PATH"))?;
        return Ok((Database::new(output, Replica::given("url", &flags.source)?), Log::default()));
    }
    let (settings, path) = (load::load(&flags.config)?, absolute(&flags.source)?);
    let found = settings.entries.iter().find_map(|entry| entry.database_at(&path).transpose()).transpose()?;
    let found = found.ok_or_else(|| err!(NotFound, "{} is not in the configuration", path.display()))?;
    Ok((found, settings.log))
}

/// Where to stop in Litestream's files. `None` for a point that only a volume has.
fn until(point: Option<&Point>, txid: Option<u64>) -> Option<Until> {
    match point {
        None => Some(txid.map_or(Until::Newest, Until::Transaction)),
        Some(&Point::Time(time_ms)) => Some(Until::Time(time_ms)),
        Some(Point::Ago(span)) => Some(Until::Time(Runtime::global().now_ms() - span.as_millis() as i64)),
        Some(_) => None,
    }
}

struct Job {
    database: Database,
    /// Absolute, with its links resolved.
    output: PathBuf,
    staging: Staging,
}

/// A volume that has at least one version.
struct Volume {
    handle: Handle,
    newest: Lineage,
    created_ms: i64,
}

enum Choice {
    Version(Snapshot),
    Chain(Chain),
}

struct Plan {
    choice: Choice,
    /// When that state was committed.
    time_ms: i64,
    volume: Option<Volume>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = format_time(self.time_ms);
        match &self.choice {
            Choice::Version(version) => write!(f, "version {} ({time})", version.version()),
            Choice::Chain(chain) => {
                write!(f, "Litestream's transaction {:016x} ({time})", chain.header.last)
            }
        }
    }
}

impl Job {
    fn new(database: Database, output: &Path) -> Result<Self> {
        let folder = std::path::absolute(output)
            .map_err(|cause| Error::io("find", output, &cause))?
            .with_file_name("");
        fs::create_dir_all(&folder).map_err(|cause| Error::io("create", &folder, &cause))?;
        let output = real_path(output)?;
        Ok(Self { database, staging: Staging::beside(&output)?, output })
    }

    /// `None` if the replica is empty.
    fn plan(&self, point: Option<Point>, txid: Option<u64>) -> Result<Option<Plan>> {
        let replica = &self.database.replica;
        if replica.location.missing_folder().is_some() {
            return Ok(None);
        }
        let remote = replica.remote(&replica.config(&self.output)?);
        let volume = self.open_volume()?;
        // A volume that was asked for by name, such as a fork, has nothing to do with Litestream's files.
        let until = until(point.as_ref(), txid).filter(|_| replica.name.is_none());
        let backup = if until.is_some() { Backup::find(&remote)? } else { None };
        let chain = backup.as_ref().zip(until).map(|(backup, until)| backup.chain(until));
        let version = volume.as_ref().filter(|_| txid.is_none() || chain.is_none()).map(|volume| {
            let point = point.clone().unwrap_or(Point::Version(txid.unwrap_or(volume.newest.version)));
            volume.handle.snapshot_at(point).wait()
        });
        let of_chain = |chain: Chain| (chain.header.time_ms, Choice::Chain(chain));
        let of_version = |version: Snapshot| {
            Ok::<_, Error>((version.time_ms()?.unwrap_or_default(), Choice::Version(version)))
        };
        let (time_ms, choice) = match (version, chain) {
            (None, None) => return nothing_there(&remote, point.filter(|_| until.is_none())),
            (None, Some(chain)) => of_chain(chain?),
            (Some(Ok(version)), Some(Ok(chain))) => {
                std::cmp::max_by_key(of_chain(chain), of_version(version)?, |(time_ms, _)| *time_ms)
            }
            // Fall back on Litestream's backup only for a time before the volume was created. For a later
            // time, the backup could be out of date, and nothing would say so.
            (Some(Err(error)), Some(chain))
                if error.kind() == ErrorKind::NotFound
                    && matches!((until, &volume), (Some(Until::Time(ms)), Some(volume)) if ms < volume.created_ms) =>
            {
                of_chain(chain?)
            }
            // Litestream's backup cannot be read. Use the volume only if the backup is known to be no newer.
            (Some(Ok(version)), Some(Err(error))) if error.kind() != ErrorKind::NotFound => {
                let (time_ms, choice) = of_version(version)?;
                if !backup.is_some_and(|backup| backup.last_time_ms().is_ok_and(|last| last <= time_ms)) {
                    return Err(err!(
                        Damaged,
                        "{error}; it may be newer than the volume, which -name restores"
                    ));
                }
                (time_ms, choice)
            }
            (Some(version), _) => of_version(version?)?,
        };
        if let (Choice::Version(version), Some(volume), None) = (&choice, &volume, &replica.name)
            && version.version() == volume.newest.version
        {
            check_not_buried(remote, volume.handle.status()?.name, time_ms)?;
        }
        Ok(Some(Plan { choice, time_ms, volume }))
    }

    fn open_volume(&self) -> Result<Option<Volume>> {
        let (replica, path) = (&self.database.replica, &self.database.path);
        let mut config = replica.config(&real_path(path).unwrap_or_else(|_| self.output.clone()))?;
        let Some(control) = replica.volume(&config, config.name_of(path))? else { return Ok(None) };
        (config.name, config.read_only, config.must_exist) = (Some(control.name), true, true);
        let handle = Handle::open_with(self.staging.volume(), config).wait()?;
        let newest = Lineage::of_replicated(control.volume.to_string(), handle.snapshot().wait()?.version());
        Ok((newest.version > 0).then_some(Volume { handle, newest, created_ms: control.created_ms }))
    }

    fn carry_out(&self, plan: &Plan, parallel: u16, check: Check, overwrite: bool) -> Result<()> {
        let file = self.staging.file();
        match &plan.choice {
            Choice::Chain(chain) => chain.write(file, parallel)?,
            Choice::Version(version) => drop(version.export(file).wait()?),
        }
        check_integrity(file, check)?;
        let lineage = plan.volume.as_ref().map(|volume| self.lineage(plan, volume)).transpose()?;
        let unattached = lineage.filter(|lineage| lineage.write_to(file).is_err());
        self.staging.place(&self.output, overwrite)?;
        // It is recorded only once the file is in place. Otherwise a failed restore would let whatever file was
        // there continue the volume.
        if let Some(lineage) = unattached {
            let is_in_place = real_path(&self.database.path).is_ok_and(|path| path == self.output);
            State::open(&self.output, self.database.meta_path.as_deref().filter(|_| is_in_place))?
                .set_lineage(&lineage)?;
        }
        log(Level::Info, &self.output, format_args!("restored {plan}"));
        Ok(())
    }

    /// What entitles the restored file to continue `volume`.
    fn lineage(&self, plan: &Plan, volume: &Volume) -> Result<Lineage> {
        let mut lineage = Lineage { restored_ms: Some(Runtime::global().now_ms()), ..volume.newest.clone() };
        if let Choice::Version(version) = &plan.choice {
            let path = self.staging.file();
            let failed = |cause| Error::io("read", path, &cause);
            let mut file = BufReader::with_capacity(1 << 20, File::open(path).map_err(failed)?);
            let read = |_, into: &mut [u8]| file.read_exact(into).map_err(failed);
            lineage.content =
                Some(Fingerprint::take(version.version(), version.page_size(), version.page_count(), read)?);
        }
        Ok(lineage)
    }
}

/// Fails if a rescue fork of the volume `name` went on being written well after the volume's last write, at
/// `written_ms`. That is what a failed deploy leaves: the new machine took the volume over and was stopped, and the
/// old one carried on.
fn check_not_buried(remote: Remote, name: String, written_ms: i64) -> Result<()> {
    const GRACE_MS: i64 = 60_000;
    block_on(async move {
        let forks = rescue_forks(&remote, &name).await?;
        let latest = forks
            .into_iter()
            .filter(|(_, time_ms)| time_ms.saturating_sub(written_ms) > GRACE_MS)
            .max_by_key(|(_, time_ms)| *time_ms);
        let Some((fork, time_ms)) = latest else { return Ok(()) };
        Err(err!(
            Diverged,
            "the volume {name} was last written at {}, but its rescue fork {fork} went on until {}, and may be the \
             database that is in use. Choose one with -name, or run `replicate -take-over` on the file to keep",
            format_time(written_ms),
            format_time(time_ms)
        ))
    })
}

/// `volume_only` is a point that Litestream's files were not searched for.
fn nothing_there(remote: &Remote, volume_only: Option<Point>) -> Result<Option<Plan>> {
    match volume_only {
        Some(point) => Err(err!(NotFound, "{} holds no volume to look for {point} in", remote.location)),
        None => Backup::refuse_old_layout(remote).map(|()| None),
    }
}

fn check_integrity(file: &Path, check: Check) -> Result<()> {
    let pragma = match check {
        Check::None => return Ok(()),
        Check::Quick => "PRAGMA quick_check",
        Check::Full => "PRAGMA integrity_check",
    };
    let verdict =
        rusqlite::Connection::open_with_flags_and_vfs(file, rusqlite::OpenFlags::default(), c"unix")
            .and_then(|database| database.query_row(pragma, [], |row| row.get::<_, String>(0)));
    match verdict.unwrap_or_else(|why| why.to_string()) {
        verdict if verdict == "ok" => Ok(()),
        verdict => Err(Error::damaged("the restored database", verdict)),
    }
}

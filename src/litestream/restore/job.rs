//! Choosing the state to restore, and writing it.
//!
//! One replica may hold a volume and Litestream's files, from after and before a switch. The state that is restored
//! is the latest, of either, that is not past the point asked for.

use super::{integrity::check_integrity, staging::Staging};
use crate::{
    Error, ErrorKind, Handle, Point, Result, Snapshot,
    error::err,
    kernel::{Runtime, block_on},
    litestream::{
        args::Check,
        backup::{Backup, Chain, Until},
        config::{database::Database, replica::Replica},
        log::{Level, log},
        mirror::{
            lineage::{Fingerprint, Lineage},
            state::State,
        },
    },
    options::Config,
    platform::files::real_path,
    point::format_time,
    store::Remote,
    volume::fork::rescue_forks,
};
use std::{
    fmt,
    fs::{self, File},
    io::{BufReader, Read},
    path::{Path, PathBuf},
};

/// Where to stop in Litestream's files. `None` for a point that only a volume has.
pub(super) fn until(point: Option<&Point>, txid: Option<u64>) -> Option<Until> {
    match point {
        None => Some(txid.map_or(Until::Newest, Until::Transaction)),
        Some(&Point::Time(time_ms)) => Some(Until::Time(time_ms)),
        Some(Point::Ago(span)) => Some(Until::Time(Runtime::global().now_ms() - span.as_millis() as i64)),
        Some(_) => None,
    }
}

pub(crate) struct Job {
    pub database: Database,
    /// Absolute, with its links resolved.
    pub output: PathBuf,
    staging: Staging,
}

/// A volume that has at least one version.
pub(crate) struct Volume {
    pub handle: Handle,
    pub newest: Lineage,
    created_ms: i64,
}

pub(crate) enum Choice {
    Version(Snapshot),
    Chain(Chain),
}

pub(crate) struct Plan {
    pub choice: Choice,
    /// When that state was committed.
    pub time_ms: i64,
    pub volume: Option<Volume>,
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
    pub fn new(database: Database, output: &Path) -> Result<Self> {
        let folder = std::path::absolute(output)
            .map_err(|cause| Error::io("find", output, &cause))?
            .with_file_name("");
        fs::create_dir_all(&folder).map_err(|cause| Error::io("create", &folder, &cause))?;
        let output = real_path(output)?;
        Ok(Self { database, staging: Staging::beside(&output)?, output })
    }

    /// `None` if the replica is empty.
    pub fn plan(&self, point: Option<Point>, txid: Option<u64>) -> Result<Option<Plan>> {
        let replica = &self.database.replica;
        let config = replica.config(&self.output)?;
        let is_missing = replica.location.missing_folder().is_some();
        if is_missing && replica.litestreams_remote(&config).is_none() {
            return Ok(None);
        }
        let volume = if is_missing { None } else { self.open_volume()? };
        // A volume that was asked for by name, such as a fork, has nothing to do with Litestream's files.
        let until = until(point.as_ref(), txid).filter(|_| replica.name.is_none());
        let backup = if until.is_some() { Backup::find(replica, &config)? } else { None };
        // A number past Litestream's last transaction can only be a version.
        let is_later = |backup: &Backup| backup.files.iter().all(|file| Some(file.last) < txid);
        let backup = backup.filter(|backup| volume.is_none() || !is_later(backup));
        if let (Some(txid), Some(_), Some(volume)) = (txid, &backup, &volume)
            && txid <= volume.newest.version
        {
            let why = format_args!(
                "-txid means Litestream's transaction while the replica has those; for Graft's version, give -at {txid}"
            );
            log(Level::Warn, &self.output, why);
        }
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
            (None, None) => return nothing_there(replica, &config, point.filter(|_| until.is_none())),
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
            check_not_buried(replica.remote(&config), volume.handle.status()?.name, time_ms)?;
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

    /// Returns what `check` had to leave out, and why.
    pub fn carry_out(
        &self,
        plan: &Plan,
        parallel: u16,
        check: Check,
        overwrite: bool,
    ) -> Result<Option<String>> {
        let file = self.staging.file();
        match &plan.choice {
            Choice::Chain(chain) => chain.write(file, parallel)?,
            Choice::Version(version) => drop(version.export(file).wait()?),
        }
        let unchecked = check_integrity(file, check)?;
        unchecked.iter().for_each(|why| log(Level::Warn, &self.output, why));
        let lineage = plan.volume.as_ref().map(|volume| self.lineage(plan, volume)).transpose()?;
        let unattached = lineage.filter(|lineage| lineage.write_to(file).is_err());
        self.staging.place(&self.output, overwrite)?;
        // It is recorded only once the file is in place. Otherwise a failed restore would let whatever file was
        // there continue the volume.
        unattached.iter().try_for_each(|lineage| self.keep_in_state_folder(lineage))?;
        log(Level::Info, &self.output, format_args!("restored {plan}"));
        Ok(unchecked)
    }

    /// For a file system that has no extended attributes.
    pub fn keep_in_state_folder(&self, lineage: &Lineage) -> Result<()> {
        let is_in_place = real_path(&self.database.path).is_ok_and(|path| path == self.output);
        State::open(&self.output, self.database.meta_path.as_deref().filter(|_| is_in_place))?
            .set_lineage(lineage)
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
fn nothing_there(replica: &Replica, config: &Config, volume_only: Option<Point>) -> Result<Option<Plan>> {
    match volume_only {
        Some(point) => Err(err!(NotFound, "{} holds no volume to look for {point} in", replica.location)),
        None => Backup::refuse_old_layout(replica, config).map(|()| None),
    }
}

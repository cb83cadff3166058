//! `restore -f`: keeping an ordinary file at the volume's newest version, while other programs read it.
//!
//! The pages that have changed are written through SQLite, as one transaction in WAL mode. So a reader sees one
//! version or the next, and a crash leaves one of the two.
//!
//! `NAME-txid` has the version, as it does under Litestream. While a transaction is under way, `NAME-txid.tmp` has
//! the next. A later run continues only a file that is one of those, since any other has writes of its own.

use super::job::{Choice, Job, Plan, Volume};
use crate::{
    Error, ErrorKind, Point, Result, Snapshot,
    error::err,
    kernel::{Runtime, interruptible},
    litestream::{
        log::{Level, log},
        mirror::lineage::Lineage,
        paths::sidecar,
        source::files,
    },
    platform::{
        FileId,
        files::real_path,
        signals::{self, SIGHUP, SIGINT, SIGTERM},
    },
    sqlite::lock_page,
};
use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior, params};
use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Write,
    ops::Range,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

const APPLIED: &str = "-txid";
const APPLYING: &str = "-txid.tmp";
/// One poll in this many checks that the replica still has the history that is being followed.
const THOROUGH_EVERY: u64 = 64;
const BYTES_AT_ONCE: usize = 8 << 20;

const HEADER_BYTES: usize = 100;
/// In the header. Both bytes are 2 in WAL mode.
const JOURNAL_MODE: Range<usize> = 18..20;
/// In the header: `user_version`, and `application_id` after it.
const USER_FIELDS: Range<usize> = 60..72;
/// In the header. A reader loads the schema again when it changes.
const SCHEMA_COOKIE: Range<usize> = 40..44;

/// Whether an earlier run has left `output`.
pub(super) fn has_followed(output: &Path) -> bool {
    real_path(output).is_ok_and(|path| path.exists() && sidecar(&path, APPLIED).exists())
}

/// The volume to follow, and the version of it that `plan` restores.
pub(super) fn volume_of(plan: &Plan) -> Result<(&Volume, &Snapshot)> {
    match (&plan.volume, &plan.choice) {
        (Some(volume), Choice::Version(version)) => Ok((volume, version)),
        _ => Err(err!(
            Invalid,
            "-f follows only what Graft replicates, and the newest backup here is Litestream's; switch the \
             replicator over first"
        )),
    }
}

pub(super) struct Copy<'a> {
    job: &'a Job,
    volume: &'a Volume,
    file: Connection,
    id: Option<FileId>,
    /// What the file holds.
    held: Snapshot,
    /// The cookie that `held` has in the volume, and how often the volume's content had jumped by then. The file's
    /// schema is the same for as long as these are.
    schema: Option<(u32, u64)>,
    /// It changes if another connection commits.
    data_version: i64,
}

impl<'a> Copy<'a> {
    /// The file has just been restored from `held`.
    pub fn start(job: &'a Job, volume: &'a Volume, held: &Snapshot) -> Result<Self> {
        let mut copy = Self::open(job, volume, held.clone())?;
        copy.schema = Some((cookie_of(&held.read_pages(vec![1]).wait()?), held.rewinds()));
        copy.announce(held.version())?;
        copy.confirm().map(|()| copy)
    }

    pub fn resume(job: &'a Job, volume: &'a Volume) -> Result<Self> {
        for suffix in [APPLIED, APPLYING] {
            let text = fs::read_to_string(sidecar(&job.output, suffix)).unwrap_or_default();
            let Ok(version) = u64::from_str_radix(text.trim(), 16) else { continue };
            let held = match volume.handle.snapshot_at(Point::Version(version)).wait() {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                held => held?,
            };
            let copy = Self::open(job, volume, held)?;
            if copy.is_as_held()? {
                copy.announce(version)?;
                return copy.confirm().map(|()| copy);
            }
        }
        Err(err!(
            Invalid,
            "{} has been written since it followed the replica, or is older than the replica's history; to \
             overwrite it, give -force",
            job.output.display()
        ))
    }

    fn open(job: &'a Job, volume: &'a Volume, held: Snapshot) -> Result<Self> {
        let open = || {
            let file =
                Connection::open_with_flags_and_vfs(&job.output, OpenFlags::SQLITE_OPEN_READ_WRITE, c"unix")?;
            file.query_one("PRAGMA journal_mode=WAL", [], |_| Ok(()))?;
            Ok(Self {
                data_version: data_version(&file)?,
                id: FileId::at(&job.output),
                job,
                volume,
                file,
                held,
                schema: None,
            })
        };
        open().map_err(|why| failed(job, why))
    }

    /// Follows until a signal.
    pub fn follow(mut self, interval: Duration) -> Result<()> {
        let mut signals = signals::catch(&[SIGINT, SIGTERM, SIGHUP])
            .map_err(|cause| err!(Io, "cannot handle signals: {cause}"))?;
        let (is_stopped, follower) = (Arc::new(AtomicBool::new(false)), std::thread::current());
        let stop = is_stopped.clone();
        std::thread::spawn(move || {
            signals.forever().next();
            stop.store(true, Relaxed);
            follower.unpark();
        });
        log(Level::Info, &self.job.output, format_args!("following from version {}", self.held.version()));
        for round in (0_u64..).take_while(|_| !is_stopped.load(Relaxed)) {
            match interruptible(&|| is_stopped.load(Relaxed), || self.catch_up(round % THOROUGH_EVERY == 0)) {
                Err(error) if matches!(error.kind(), ErrorKind::Diverged | ErrorKind::Invalid) => {
                    return Err(error);
                }
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    log(Level::Error, &self.job.output, error)
                }
                _ => {}
            }
            std::thread::park_timeout(interval);
        }
        Ok(())
    }

    fn catch_up(&mut self, is_thorough: bool) -> Result<()> {
        self.check_in_place()?;
        self.volume.handle.pull_if_newer(is_thorough).wait()?;
        let newest = self.volume.handle.snapshot().wait()?;
        if newest.version() == self.held.version() {
            return Ok(());
        }
        if newest.page_size() != self.held.page_size() {
            return Err(err!(Invalid, "the database's page size has changed; restore it again with -force"));
        }
        self.announce(newest.version())?;
        self.schema = Some(self.apply(&newest)?);
        self.check_in_place()?;
        self.held = newest;
        log(Level::Debug, &self.job.output, format_args!("applied version {}", self.held.version()));
        self.confirm()
    }

    /// Fails if the path has another file now. That file must not get this one's WAL.
    fn check_in_place(&self) -> Result<()> {
        let (output, wal) = (&self.job.output, sidecar(&self.job.output, "-wal"));
        if FileId::at(output) == self.id {
            return Ok(());
        }
        if wal.metadata().is_ok_and(|wal| wal.len() > 0) {
            files::set_aside(&wal)?;
        }
        Err(err!(Invalid, "{} has been replaced or removed, so it can no longer follow", output.display()))
    }

    /// Returns the new [`Self::schema`].
    fn apply(&mut self, newest: &Snapshot) -> Result<(u32, u64)> {
        let failed = |why| failed(self.job, why);
        let transaction =
            Transaction::new_unchecked(&self.file, TransactionBehavior::Immediate).map_err(failed)?;
        // Another program's checkpoint changes it too.
        let seen = data_version(&self.file).map_err(failed)?;
        if seen != self.data_version && !self.is_as_held()? {
            return Err(err!(
                Invalid,
                "another program has written to {}, so it can no longer follow",
                self.job.output.display()
            ));
        }
        self.data_version = seen;
        let mut first = newest.read_pages(vec![1]).wait()?;
        let schema = (cookie_of(&first), newest.rewinds());
        // The file's own cookie only ever rises, since the volume's may come back with another schema.
        let own = cookie_of(&self.page(1)?);
        let cookie = if self.schema == Some(schema) { own } else { schema.0.max(own.wrapping_add(1)) };
        first[SCHEMA_COOKIE].copy_from_slice(&cookie.to_be_bytes());
        first[JOURNAL_MODE].fill(2);

        let mut insert =
            self.file.prepare("INSERT INTO sqlite_dbpage(pgno, data) VALUES (?1, ?2)").map_err(failed)?;
        let mut put =
            |page: u32, bytes: Option<&[u8]>| insert.execute(params![page, bytes]).map(drop).map_err(failed);
        let changed: BTreeSet<_> = newest.changed_since(&self.held)?.into_iter().flatten().collect();
        read_each(newest, changed.into_iter().filter(|&page| page > 1), |page, bytes| {
            put(page, Some(bytes))
        })?;
        put(1, Some(&first))?;
        if newest.page_count() < self.held.page_count() {
            // No data cuts the file off before that page.
            put(newest.page_count() + 1, None)?;
        }
        transaction.commit().map(|()| schema).map_err(failed)
    }

    fn is_as_held(&self) -> Result<bool> {
        let count = self.file.query_one("PRAGMA page_count", [], |row| row.get::<_, u32>(0));
        let mut is_same = count.map_err(|why| failed(self.job, why))? == self.held.page_count();
        let pages = if is_same { 1..self.held.page_count() + 1 } else { 0..0 };
        read_each(&self.held, pages, |page, bytes| {
            let (start, own) = (if page == 1 { HEADER_BYTES } else { 0 }, self.page(page)?);
            is_same &= own[start..] == bytes[start..] && own[USER_FIELDS] == bytes[USER_FIELDS];
            Ok(())
        })?;
        Ok(is_same)
    }

    fn page(&self, page: u32) -> Result<Vec<u8>> {
        let read =
            self.file.query_one("SELECT data FROM sqlite_dbpage WHERE pgno = ?1", [page], |row| row.get(0));
        read.map_err(|why| failed(self.job, why))
    }

    /// Notes that the file is about to be `version`.
    fn announce(&self, version: u64) -> Result<()> {
        let path = sidecar(&self.job.output, APPLYING);
        let written = File::create(&path)
            .and_then(|mut file| writeln!(file, "{version:016x}").and_then(|()| file.sync_all()));
        written.map_err(|cause| Error::io("write", &path, &cause))
    }

    /// Notes that it is. It may then continue the volume, as if it had been restored just now.
    fn confirm(&self) -> Result<()> {
        let (output, restored_ms) = (&self.job.output, Some(Runtime::global().now_ms()));
        let path = sidecar(output, APPLIED);
        fs::rename(sidecar(output, APPLYING), &path).map_err(|cause| Error::io("write", &path, &cause))?;
        let lineage = Lineage { version: self.held.version(), restored_ms, ..self.volume.newest.clone() };
        lineage.write_to(output).or_else(|_| self.job.keep_in_state_folder(&lineage))
    }
}

/// Shows `visit` each of `pages`, which are in ascending order, that is in the database and holds data.
fn read_each(
    snapshot: &Snapshot,
    pages: impl Iterator<Item = u32>,
    mut visit: impl FnMut(u32, &[u8]) -> Result<()>,
) -> Result<()> {
    let size = snapshot.page_size();
    let pages: Vec<_> =
        pages.filter(|&page| page <= snapshot.page_count() && page != lock_page(size)).collect();
    for pages in pages.chunks(BYTES_AT_ONCE / size as usize) {
        let bytes = snapshot.read_pages(pages.to_vec()).wait()?;
        pages.iter().zip(bytes.chunks(size as usize)).try_for_each(|(&page, bytes)| visit(page, bytes))?;
    }
    Ok(())
}

fn cookie_of(first_page: &[u8]) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|at| first_page[SCHEMA_COOKIE.start + at]))
}

fn data_version(file: &Connection) -> rusqlite::Result<i64> {
    file.query_one("PRAGMA data_version", [], |row| row.get(0))
}

fn failed(job: &Job, why: rusqlite::Error) -> Error {
    err!(Io, "cannot update {}: {why}", job.output.display())
}

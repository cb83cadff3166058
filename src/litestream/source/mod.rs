//! An ordinary WAL database that other processes are writing. Nothing is ever written to it but
//! SQLite's own checkpoints.
//!
//! No transaction is missed, because:
//!
//! 1. A read transaction, the *pin*, is always open. The next is opened before the log is read, and the
//!    last is closed only afterwards, so every frame older than the pin has been read.
//! 2. SQLite restarts or truncates the log only when all of it is in the database, and copies nothing
//!    there that is newer than a pin. So only frames that have been read are ever overwritten.
//! 3. After any break in this chain (an error, a new file, a new process) every page is looked at.
//!
//! The pin also keeps the application from restarting its log, so this module does that for it.

pub(super) mod files;
mod wal;

use crate::{Error, Result, error::err, sqlite::lock_page};
use files::{Claim, Fate, Files, Pages, Start};
use rusqlite::{Connection, ErrorCode, OpenFlags, config::DbConfig};
use std::{collections::BTreeMap, path::Path, time::Duration};
use tokio::time::Instant;
use wal::{Frames, Index, Position};

/// How long to wait for the application's own checkpoint, which may in turn be waiting for the pin.
const CHECKPOINT_PATIENCE: Duration = Duration::from_millis(50);
/// A busy writer leaves only short gaps, which SQLite's own growing pauses would miss.
const RETRY_PAUSE: Duration = Duration::from_micros(100);

/// When to checkpoint.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoints {
    /// Restart the log once it has this many frames.
    pub after_frames: u32,
    /// Shrink its file if that has room for more than this many. 0 for never.
    pub truncate_frames: u32,
    /// Checkpoint a shorter log this often. 0 for never.
    pub interval: Duration,
    pub busy_timeout: Duration,
}

impl Default for Checkpoints {
    fn default() -> Self {
        Self {
            after_frames: 1000,
            truncate_frames: 16_384,
            interval: Duration::from_secs(60),
            busy_timeout: Duration::from_secs(1),
        }
    }
}

pub(crate) struct Source {
    // The connections close first: closing one of the files would drop their locks.
    pinned: Connection,
    spare: Connection,
    files: Files,
    rules: Checkpoints,
    page_size: u32,
    /// How far the log has been read. `None` until every page has been looked at.
    position: Option<Position>,
    /// The first bytes of page 1, as of `position`.
    start: Start,
    /// The index at the last turn of [`Source::bound_log`].
    last_turn: Option<Index>,
    checkpointed: Instant,
    pub work: Work,
}

/// What has been done since this was last taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct Work {
    /// Of the pages read from the log.
    pub log_bytes: u64,
    pub checkpoints: u64,
    pub truncations: u64,
}

/// The database as of one commit.
pub(crate) struct View<'a> {
    files: &'a Files,
    pub pages: Pages,
    /// Whether any page may have changed, and not only those in the log.
    pub whole: bool,
}

pub(crate) type Apply<'a> = &'a mut dyn FnMut(&View) -> Result<()>;

impl Source {
    /// Puts the database in WAL mode if it is not.
    pub fn open(path: &Path, rules: Checkpoints) -> Result<Self> {
        let failed = |why| sql_error(path, why);
        let claim = Claim::new(path)?;
        let connect = || {
            let connection =
                Connection::open_with_flags_and_vfs(path, OpenFlags::SQLITE_OPEN_READ_WRITE, c"unix")?;
            connection.busy_timeout(rules.busy_timeout).map(|()| connection)
        };
        let (pinned, spare) = (connect().map_err(failed)?, connect().map_err(failed)?);
        let mode: String =
            pinned.query_one("PRAGMA journal_mode=WAL", [], |row| row.get(0)).map_err(failed)?;
        if mode != "wal" {
            return Err(err!(Invalid, "{} cannot be put in WAL mode", path.display()));
        }
        pin(&pinned).map_err(failed)?;
        let page_size = pinned.query_one("PRAGMA page_size", [], |row| row.get(0)).map_err(failed)?;
        let files = Files::open(path, claim)?;
        Ok(Self {
            pinned,
            spare,
            files,
            rules,
            page_size,
            position: None,
            start: [0; _],
            last_turn: None,
            checkpointed: Instant::now(),
            work: Work::default(),
        })
    }

    pub fn path(&self) -> &Path {
        self.files.path()
    }

    /// Litestream adds this table to every database that it follows.
    pub fn is_known_to_litestream(&self) -> Result<bool> {
        self.sql(self.pinned.table_exists(None, "_litestream_seq"))
    }

    /// Whether the path still leads to the file that was opened, changed only through SQLite.
    pub fn is_current(&mut self) -> Result<bool> {
        self.files.look_again()
    }

    pub fn is_being_written(&self) -> bool {
        self.files.is_being_written()
    }

    /// Gives `apply` the newest commit, if anything has changed. After an error, open the source afresh.
    pub fn capture(&mut self, apply: Apply) -> Result<()> {
        self.sql(pin(&self.spare))?;
        self.read(apply)?;
        self.sql(self.pinned.execute_batch("ROLLBACK"))?;
        std::mem::swap(&mut self.pinned, &mut self.spare);
        Ok(())
    }

    /// Both connections are in a transaction, and `spare`'s is the newer.
    fn read(&mut self, apply: Apply) -> Result<()> {
        let (index, whole) = (self.files.index()?, self.position.is_none());
        // A log that is wholly in the database may restart at any moment, and has nothing to add.
        let frames = match whole && index.is_backfilled() {
            true => None,
            false => self.files.frames(self.position, index.end)?,
        };
        let frames = match frames {
            None if whole => {
                let page_count = self.sql(self.spare.query_one("PRAGMA page_count", [], |row| row.get(0)))?;
                Some(Frames { page_size: self.page_size, page_count, offsets: BTreeMap::new() })
            }
            frames => frames,
        };
        if let Some(frames) = frames {
            let view = View { files: &self.files, pages: self.files.pages(frames), whole };
            if whole || view.pages.frames.offsets.contains_key(&1) {
                view.read(1, &mut self.start)?;
            }
            apply(&view)?;
            self.work.log_bytes += view.pages.frames.offsets.len() as u64 * u64::from(view.page_size());
        }
        self.position = Some(index.end);
        // A checkpoint changes the file's modification time too, and so can hide an overwrite. Once the whole
        // log is in the file, compare its first bytes with those expected.
        if index.is_backfilled() && self.files.start()? != self.start {
            return Err(err!(Stale, "{} was overwritten", self.path().display()));
        }
        Ok(())
    }

    /// Checkpoints, if it is time to. It follows a capture.
    pub fn bound_log(&mut self, apply: Apply) -> Result<()> {
        let (index, rules) = (self.files.index()?, self.rules);
        let before = self.last_turn.replace(index);
        let long = index.end.frames >= rules.after_frames;
        let old = !rules.interval.is_zero() && self.checkpointed.elapsed() >= rules.interval;
        // But for this process, the last connection to close would have emptied the log.
        let abandoned = index.end.frames > 0 && before == Some(index) && !self.files.is_shared();

        if !index.is_backfilled() && (long || old || abandoned) {
            self.checkpointed = Instant::now();
            let ran = self.sql(checkpoint(&self.spare))?;
            self.work.checkpoints += u64::from(ran);
            self.capture(apply)?;
            let now = self.files.index()?;
            // If nothing moved, a reader of the application's is in the way, and waiting writers would not help.
            let moved = before.is_none_or(|before| before.progress() != now.progress());
            if long && ran && moved && !now.is_backfilled() {
                self.overtake_writers(apply)?;
            }
        }
        let oversized = rules.truncate_frames > 0
            && self.files.log_bytes() > wal::bytes(rules.truncate_frames, self.page_size);
        if (abandoned || oversized) && self.files.index()?.is_backfilled() && self.files.look_again()? {
            self.impatiently(|spare| spare.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(())))?;
            self.files.note_truncation()?;
            self.work.truncations += 1;
        }
        Ok(())
    }

    /// Holds writers back while the last few frames are read and checkpointed, so that the next one
    /// restarts the log.
    fn overtake_writers(&mut self, apply: Apply) -> Result<()> {
        let begin = |spare: &Connection| match spare.execute_batch("BEGIN IMMEDIATE") {
            Err(why) if why.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => Ok(false),
            begun => begun.map(|()| true),
        };
        if !self.impatiently(|spare| persist(self.rules.busy_timeout, || begin(spare)))? {
            return Ok(());
        }
        self.read(apply)?;
        let repin = || {
            self.pinned.execute_batch("ROLLBACK")?;
            checkpoint(&self.pinned)?;
            pin(&self.pinned)?;
            self.spare.execute_batch("ROLLBACK")
        };
        self.sql(repin())
    }

    /// Runs `work` on the spare connection, with no waiting for locks.
    fn impatiently<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        let done = self.spare.busy_timeout(Duration::ZERO).and_then(|()| work(&self.spare));
        self.sql(self.spare.busy_timeout(self.rules.busy_timeout).and(done))
    }

    fn sql<T>(&self, result: rusqlite::Result<T>) -> Result<T> {
        result.map_err(|why| sql_error(self.files.path(), why))
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        if !self.files.check().is_ok_and(|fate| fate == Fate::Same) {
            // The log may not belong with the file any more.
            for connection in [&self.pinned, &self.spare] {
                let _ = connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            }
            self.files.disown_log();
        }
    }
}

fn pin(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch("BEGIN")?;
    connection.query_one("PRAGMA schema_version", [], |_| Ok(()))
}

/// Copies what it can without holding anyone up. False if another checkpoint was in the way.
fn checkpoint(connection: &Connection) -> rusqlite::Result<bool> {
    let ran = |row: &rusqlite::Row| row.get(0).map(|busy: bool| !busy);
    persist(CHECKPOINT_PATIENCE, || connection.query_one("PRAGMA wal_checkpoint(PASSIVE)", [], ran))
}

/// Repeats `attempt` until it gives true, for at most `patience`.
fn persist(patience: Duration, attempt: impl Fn() -> rusqlite::Result<bool>) -> rusqlite::Result<bool> {
    let started = Instant::now();
    while !attempt()? {
        if started.elapsed() >= patience {
            return Ok(false);
        }
        std::thread::sleep(RETRY_PAUSE);
    }
    Ok(true)
}

fn sql_error(path: &Path, why: rusqlite::Error) -> Error {
    err!(Io, "cannot follow {}: {why}", path.display())
}

impl View<'_> {
    pub fn page_size(&self) -> u32 {
        self.pages.frames.page_size
    }

    pub fn page_count(&self) -> u32 {
        self.pages.frames.page_count
    }

    /// In order, the pages that may differ from a copy of the last view's first `kept` pages.
    pub fn pages(&self, kept: u32) -> impl Iterator<Item = u32> {
        let known = if self.whole { 0 } else { kept };
        let written = self.pages.frames.offsets.range(..=known).map(|(&page, _)| page);
        written.chain(known + 1..=self.page_count()).filter(|&page| page != lock_page(self.page_size()))
    }

    pub fn read(&self, page: u32, into: &mut [u8]) -> Result<()> {
        self.pages.read(page, into)
    }

    /// The size of the log's file now. It cannot start again while the view is in use.
    pub fn log_bytes(&self) -> u64 {
        self.files.log_bytes()
    }

    /// Fails if what has been read may be from another database.
    pub fn confirm(&self) -> Result<()> {
        match self.files.check()? {
            Fate::Same => Ok(()),
            _ => Err(err!(Stale, "{} was replaced while it was being read", self.files.path().display())),
        }
    }
}

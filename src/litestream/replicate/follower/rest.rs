//! Closing a database that is pushed and idle, when there are many, until its files change.
//!
//! A follower that wakes has to read the whole file again. So the larger a database is, the longer it must have been
//! idle, which keeps that reading a tiny share of the time.
//!
//! No commit is missed, because of the order of the steps: the files' times are noted, no writer is found to be at
//! work, and the database is captured once more. Any later commit then writes to a file, and changes its time.

use super::Follower;
use crate::{
    Result,
    kernel::Runtime,
    litestream::{
        mirror::{IfUnrelated, Mirror},
        paths::sidecar,
    },
    platform::{FileId, files::real_path},
};
use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};
use tokio::time::Instant;

/// With no more databases than this, none rests.
const FEW_DATABASES: usize = 16;
/// A database must have been idle for this long, which is more than the coarsest file system's tick, and for a second
/// for each so many bytes.
const LEAST_IDLE: Duration = Duration::from_secs(5);
const BYTES_FOR_A_SECOND: u64 = 1 << 20;
/// It wakes after about this many times that, to check on the replica and to collect old history.
const REST_TO_IDLE: u32 = 720;
const LONGEST_REST: Duration = Duration::from_secs(12 * 3600);

/// A file's identity, length and time of modification. `None` if it is missing or empty.
type Stamp = Option<(FileId, u64, SystemTime)>;

pub(crate) struct Rest {
    /// The database and its WAL, as they were.
    files: [(PathBuf, Stamp); 2],
    until: Instant,
}

fn stamp(path: &Path) -> Stamp {
    let meta = path.metadata().ok().filter(|meta| meta.len() > 0)?;
    Some((FileId::of(&meta), meta.len(), meta.modified().ok()?))
}

impl Rest {
    /// `None` if the database has been written too lately.
    fn begin(path: &Path) -> Option<Self> {
        let wal = sidecar(&real_path(path).ok()?, "-wal");
        let files = [path.to_owned(), wal].map(|path| (path.clone(), stamp(&path)));
        let stamps = || files.iter().filter_map(|(_, stamp)| *stamp);
        let idle = LEAST_IDLE
            + Duration::from_secs(stamps().map(|(_, bytes, _)| bytes).sum::<u64>() / BYTES_FOR_A_SECOND);
        let is_idle = stamps()
            .all(|(_, _, modified)| modified.elapsed().unwrap_or_else(|ahead| ahead.duration()) >= idle);
        // Those that lie down together do not all wake together.
        let share = Runtime::global().platform.random.u64() as f64 / u64::MAX as f64;
        let until = Instant::now() + (idle * REST_TO_IDLE).min(LONGEST_REST).mul_f64(0.5 + share);
        is_idle.then_some(Self { files, until })
    }

    pub fn has_database(&self) -> bool {
        self.files[0].1.is_some() || self.files[0].0.exists()
    }

    pub fn is_disturbed(&self) -> bool {
        self.files.iter().any(|(path, before)| stamp(path) != *before)
    }

    pub fn is_over(&self) -> bool {
        Instant::now() >= self.until
    }
}

impl Follower {
    pub(super) fn try_to_rest(&mut self) -> Result<Option<Rest>> {
        if self.board.count() <= FEW_DATABASES || self.inbox.is_ended() || !self.is_settled() {
            return Ok(None);
        }
        let Some(rest) = Rest::begin(self.path()) else { return Ok(None) };
        if self.source.as_ref().is_some_and(|source| source.is_being_written()) {
            return Ok(None);
        }
        let captured = self.look();
        self.tolerate(captured)?;
        if !self.is_settled() {
            return Ok(None);
        }
        self.close_source(true);
        self.seat = self.mirror.take().map(Mirror::close).or(self.seat.take());
        if self.if_unrelated == IfUnrelated::TakeOver && self.version.is_some() {
            self.if_unrelated = IfUnrelated::Fail;
        }
        Ok(Some(rest))
    }

    /// Whether the replica has all that has been read, or there is no database yet.
    fn is_settled(&self) -> bool {
        let is_busy = self.push.is_some()
            || self.maintenance.is_some()
            || !self.unsent.is_empty()
            || self.is_incomplete;
        let is_done = match &self.mirror {
            Some(mirror) => !mirror.dirty && self.is_untroubled(),
            None => self.waiting && self.captures.failures == 0,
        };
        is_done && !is_busy
    }

    /// Counts a look at its files, made while it rests, that found no change.
    pub fn note_undisturbed(&self) {
        self.board.update(self.path(), |vitals| {
            vitals.looks += 1;
            if self.is_untroubled() {
                (vitals.well_at, vitals.synced_ms) = (Some(Instant::now()), Some(Runtime::global().now_ms()));
            }
        });
    }
}

//! The locks that processes and threads take on one database.
//!
//! Each is on a byte of the file `shared`, and is freed when its process dies.
//! Every wait is a bounded poll, so a stopped process makes others fail rather than hang.
//!
//! Order: `Writer`, `Sync`, `Maintenance`, `Compact`, `Append`. A lock out of order is only ever tried.

use crate::{
    Error, Result,
    error::err,
    platform::{
        lock_file::{LockFile, LockMode},
        signals::SignalsDeferred,
    },
};
use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering, fence},
    },
    time::Duration,
};

/// Each is the byte at its own number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Lock {
    /// Opening and recovery.
    Gate = 1,
    /// A write transaction, a move to another version, or dropping a dead writer's pages.
    Writer,
    /// Adding a record to the log. Never held across an `await`, and signals wait meanwhile.
    Append,
    /// Rewriting the log, or saving its index.
    Compact,
    /// Pushing.
    Sync,
    /// Remote checkpoints and garbage collection.
    Maintenance,
    /// Adding to the page cache.
    Cache,
    /// Having the catalog open.
    Catalog,
}

/// Held in shared mode by every process that has the database open.
const ALIVE: Range<u64> = 0..1;
/// The locks on frames that are being downloaded start here.
const FRAME_LOCKS: u64 = 1 << 32;

const FIRST_PAUSE: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

pub(crate) struct Locks {
    pub file: LockFile,
    /// One bit for each lock held in this process, whose threads share the file's locks.
    held: AtomicU32,
}

impl Locks {
    pub fn open(path: PathBuf) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { file: LockFile::open(path)?, held: AtomicU32::new(0) }))
    }

    /// Announces this process. Returns whether it is the only one. The caller holds the gate.
    pub fn join(&self) -> Result<bool> {
        let alone = self.file.try_set(LockMode::Exclusive, ALIVE)?;
        self.file.try_set(LockMode::Shared, ALIVE)?;
        Ok(alone)
    }

    /// Takes back [`Locks::join`], so that the next process recovers what this one could not.
    pub fn leave(&self) {
        let _ = self.file.try_set(LockMode::Unlocked, ALIVE);
    }

    /// Whether no other process has the database open.
    pub fn is_alone(&self) -> bool {
        !self.file.is_locked_elsewhere(ALIVE)
    }

    /// Whether any thread of any process holds `lock`. Whoever takes it later sees what was stored before this call.
    pub fn is_held(&self, lock: Lock) -> bool {
        fence(Ordering::SeqCst);
        self.is_held_here(lock) || self.file.is_locked_elsewhere(lock as u64..lock as u64 + 1)
    }

    pub fn is_held_here(&self, lock: Lock) -> bool {
        self.held.load(Ordering::SeqCst) & 1 << lock as u32 != 0
    }

    pub fn try_lock(self: &Arc<Self>, lock: Lock) -> Result<Option<Guard>> {
        let bit = 1 << lock as u32;
        // A signal handler that calls `exit()` would keep this lock for good, and the last push needs it.
        let signals = matches!(lock, Lock::Append).then(SignalsDeferred::begin);
        if self.held.fetch_or(bit, Ordering::SeqCst) & bit != 0 {
            return Ok(None);
        }
        let mut guard = self.guard(lock as u64..lock as u64 + 1, bit);
        match &mut guard {
            Ok(Some(guard)) => guard.signals = signals,
            _ => _ = self.held.fetch_and(!bit, Ordering::Release),
        }
        guard
    }

    pub fn lock(self: &Arc<Self>, lock: Lock, patience: Duration) -> Result<Guard> {
        for pause in pauses(patience) {
            if let Some(guard) = self.try_lock(lock)? {
                return Ok(guard);
            }
            std::thread::sleep(pause);
        }
        Err(self.busy(lock))
    }

    pub async fn lock_async(self: &Arc<Self>, lock: Lock, patience: Duration) -> Result<Guard> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            match self.try_lock(lock)? {
                Some(guard) => return Ok(guard),
                None if tokio::time::Instant::now() >= deadline => return Err(self.busy(lock)),
                None => tokio::time::sleep(LONGEST_PAUSE).await,
            }
        }
    }

    /// Tells other processes that this one is downloading `frames` of the segment hashed to `segment`.
    pub fn try_lock_frames(self: &Arc<Self>, segment: u32, frames: Range<u32>) -> Result<Option<Guard>> {
        let start = FRAME_LOCKS + (u64::from(segment) << 16);
        self.guard(start + u64::from(frames.start)..start + u64::from(frames.end), 0)
    }

    fn guard(self: &Arc<Self>, bytes: Range<u64>, bit: u32) -> Result<Option<Guard>> {
        Ok(self.file.try_set(LockMode::Exclusive, bytes.clone())?.then(|| Guard {
            locks: self.clone(),
            bytes,
            bit,
            signals: None,
        }))
    }

    fn busy(&self, lock: Lock) -> Error {
        let doing = match lock {
            Lock::Gate => "opening it",
            Lock::Writer | Lock::Append | Lock::Cache | Lock::Catalog => "writing to it",
            Lock::Compact | Lock::Maintenance => "compacting it",
            Lock::Sync => "pushing it",
        };
        let folder = self.file.path.parent().unwrap_or(&self.file.path).display();
        err!(Busy, "{folder} is locked: another connection is still {doing}")
    }
}

/// Growing pauses that add up to about `patience`.
fn pauses(patience: Duration) -> impl Iterator<Item = Duration> {
    let mut waited = Duration::ZERO;
    std::iter::from_fn(move || {
        let pause = (waited / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        (waited <= patience).then(|| {
            waited += pause;
            pause
        })
    })
}

/// A lock, held until dropped.
pub(crate) struct Guard {
    locks: Arc<Locks>,
    bytes: Range<u64>,
    bit: u32,
    signals: Option<SignalsDeferred>,
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.locks.file.try_set(LockMode::Unlocked, self.bytes.clone());
        self.locks.held.fetch_and(!self.bit, Ordering::Release);
    }
}

//! The locks that processes and threads take on one database.
//!
//! Each is on a byte of the file `shared`, and is freed when its process dies.
//! Every wait is a bounded poll. It ends early if the holder is a process that has been stopped, as by Ctrl-Z.
//!
//! Order: `Writer`, `Sync`, `Maintenance`, `Compact`, `Append`. A lock out of order is only ever tried.

use super::shared::{Number, Shared};
use crate::{
    Error, Result,
    error::err,
    platform::{
        lock_file::{LockFile, LockMode},
        process,
        shared_memory::SharedMemory,
        signals::SignalsDeferred,
    },
};
use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU32, Ordering, fence},
    },
    time::Duration,
};
use tokio::time::Instant;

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

impl Lock {
    /// How long to wait for a stopped holder to be resumed. Work that can be left for later does not wait.
    fn patience_for_stopped(self) -> Duration {
        match self {
            Self::Compact | Self::Maintenance | Self::Cache | Self::Catalog => Duration::ZERO,
            Self::Gate | Self::Writer | Self::Append | Self::Sync => Duration::from_secs(2),
        }
    }
}

/// Held in shared mode by every process that has the database open.
const ALIVE: Range<u64> = 0..1;
/// The locks on frames that are being downloaded start here.
const FRAME_LOCKS: u64 = 1 << 32;

const FIRST_PAUSE: Duration = Duration::from_micros(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);
/// A waiter looks whether the holder is stopped once in this many pauses.
const PAUSES_BETWEEN_LOOKS: u32 = 32;

pub(crate) struct Locks {
    pub file: LockFile,
    /// One bit for each lock held in this process, whose threads share the file's locks.
    held: AtomicU32,
    /// Where this process notes which locks it holds, and as whom.
    register: OnceLock<(Arc<SharedMemory<Shared>>, u64)>,
}

impl Locks {
    pub fn open(path: PathBuf) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { file: LockFile::open(path)?, held: AtomicU32::new(0), register: OnceLock::new() }))
    }

    /// From now on, other processes can tell that a lock is held by this one.
    pub(super) fn register_in(&self, shared: Arc<SharedMemory<Shared>>) {
        let _ = self.register.set((shared, process::identity()));
    }

    fn holder(&self, lock: Lock) -> Option<(&Number, u64)> {
        self.register.get().map(|(shared, own)| (&shared.lock_holders[lock as usize - 1], *own))
    }

    /// The error to give if a process that is stopped holds `lock`.
    pub fn stopped_holder(&self, lock: Lock) -> Option<Error> {
        let (holder, own) = self.holder(lock)?;
        let id = Some(holder.get())
            .filter(|&holder| holder != 0 && holder != own)
            .and_then(process::id_if_stopped)?;
        let error = err!(
            Busy,
            "{} is locked: process {id} was stopped, as by Ctrl-Z, while {}. Resume it with `kill -CONT {id}`, or end it",
            self.folder().display(),
            doing(lock)
        );
        self.is_held(lock).then_some(error)
    }

    /// The same for any lock that background work takes.
    pub fn any_stopped_holder(&self) -> Option<Error> {
        let locks = [Lock::Append, Lock::Sync, Lock::Compact, Lock::Maintenance, Lock::Cache];
        locks.into_iter().find_map(|lock| self.stopped_holder(lock))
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
        let mut guard = self.guard(lock as u64..lock as u64 + 1);
        match &mut guard {
            Ok(Some(guard)) => {
                (guard.lock, guard.signals) = (Some(lock), signals);
                self.holder(lock).inspect(|(holder, own)| holder.set(*own));
            }
            _ => _ = self.held.fetch_and(!bit, Ordering::Release),
        }
        guard
    }

    pub fn lock(self: &Arc<Self>, lock: Lock, patience: Duration) -> Result<Guard> {
        let mut watch = Watch::default();
        for pause in pauses(patience) {
            if let Some(guard) = self.try_lock(lock)? {
                return Ok(guard);
            }
            watch.before_pause(self, lock)?;
            std::thread::sleep(pause);
        }
        Err(self.busy(lock))
    }

    pub async fn lock_async(self: &Arc<Self>, lock: Lock, patience: Duration) -> Result<Guard> {
        let (deadline, mut watch) = (Instant::now() + patience, Watch::default());
        loop {
            match self.try_lock(lock)? {
                Some(guard) => return Ok(guard),
                None if Instant::now() >= deadline => return Err(self.busy(lock)),
                None => watch.before_pause(self, lock)?,
            }
            tokio::time::sleep(LONGEST_PAUSE).await;
        }
    }

    /// Tells other processes that this one is downloading `frames` of the segment hashed to `segment`.
    pub fn try_lock_frames(self: &Arc<Self>, segment: u32, frames: Range<u32>) -> Result<Option<Guard>> {
        let start = FRAME_LOCKS + (u64::from(segment) << 16);
        self.guard(start + u64::from(frames.start)..start + u64::from(frames.end))
    }

    fn guard(self: &Arc<Self>, bytes: Range<u64>) -> Result<Option<Guard>> {
        Ok(self.file.try_set(LockMode::Exclusive, bytes.clone())?.then(|| Guard {
            locks: self.clone(),
            bytes,
            lock: None,
            signals: None,
        }))
    }

    fn busy(&self, lock: Lock) -> Error {
        let busy = || {
            err!(Busy, "{} is locked: another connection is still {}", self.folder().display(), doing(lock))
        };
        self.stopped_holder(lock).unwrap_or_else(busy)
    }

    fn folder(&self) -> &Path {
        self.file.path.parent().unwrap_or(&self.file.path)
    }
}

fn doing(lock: Lock) -> &'static str {
    match lock {
        Lock::Gate => "opening it",
        Lock::Writer | Lock::Append | Lock::Cache | Lock::Catalog => "writing to it",
        Lock::Compact | Lock::Maintenance => "compacting it",
        Lock::Sync => "pushing it",
    }
}

/// A waiter's eye on the holder of a lock.
#[derive(Default)]
struct Watch {
    pauses: u32,
    /// When the holder was first seen stopped, if it has been at each look since.
    stopped_since: Option<Instant>,
}

impl Watch {
    /// Fails once the holder has been stopped for too long.
    fn before_pause(&mut self, locks: &Locks, lock: Lock) -> Result<()> {
        self.pauses += 1;
        if !self.pauses.is_multiple_of(PAUSES_BETWEEN_LOOKS) {
            return Ok(());
        }
        match locks.stopped_holder(lock) {
            Some(error)
                if self.stopped_since.get_or_insert_with(Instant::now).elapsed()
                    >= lock.patience_for_stopped() =>
            {
                return Err(error);
            }
            Some(_) => {}
            None => self.stopped_since = None,
        }
        Ok(())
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
    /// `None` for a lock on frames.
    lock: Option<Lock>,
    signals: Option<SignalsDeferred>,
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.lock.and_then(|lock| self.locks.holder(lock)).inspect(|(holder, _)| holder.set(0));
        let _ = self.locks.file.try_set(LockMode::Unlocked, self.bytes.clone());
        if let Some(lock) = self.lock {
            self.locks.held.fetch_and(!(1 << lock as u32), Ordering::Release);
        }
    }
}

//! The operating system. No other folder calls it beyond what Rust's standard library offers everywhere.
//!
//! A [`Platform`] is what differs from one run to the next: the disk, the clock and chance. With the object
//! store (`store::Store`), these are what a test replaces.
//!
//! | files | job |
//! | --- | --- |
//! | `disk`, `dir` | a database's folder: each call that a test can fail, and the same with errors that name the file |
//! | `files`, `ownership` | the user's other files, and who may use them |
//! | `lock_file`, `shared_memory` | what processes share |
//! | `fork`, `memory`, `process`, `signals`, `stderr`, `threads` | sharing a process with the program that loaded Graft |

mod dir;
mod disk;
pub(crate) mod files;
pub(crate) mod fork;
pub(crate) mod lock_file;
pub(crate) mod memory;
pub(crate) mod ownership;
pub(crate) mod process;
pub(crate) mod shared_memory;
pub(crate) mod signals;
pub(crate) mod stderr;
pub(crate) mod threads;

use crate::Result;
pub(crate) use dir::{Dir, DiskFile};
pub(crate) use disk::{Disk, RealDisk};
pub(crate) use files::FileId;
use nix::time::{ClockId, clock_gettime};
use std::{
    ops::Shr,
    sync::Arc,
    time::{Duration, SystemTime},
};

pub(crate) trait Clock: Send + Sync {
    /// Milliseconds since 1970. May jump either way: no safety depends on it.
    fn now_ms(&self) -> i64;
    /// Milliseconds on a clock that is never set, and that runs on while the machine is suspended. All the
    /// processes of a machine share it, until the machine restarts. It is never near 0.
    fn steady_ms(&self) -> u64;
}

pub(crate) trait Random: Send + Sync {
    fn u64(&self) -> u64;
}

#[derive(Clone)]
pub(crate) struct Platform {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub random: Arc<dyn Random>,
    /// How many times each [`Platform::threshold`] is halved, so that a test's few pages cross it.
    pub halvings: u32,
    /// Everything runs on the caller's tokio, with no other thread, so that a test can replay it.
    pub is_simulated: bool,
}

impl Platform {
    pub fn real() -> Self {
        Self {
            disk: Arc::new(RealDisk),
            clock: Arc::new(System),
            random: Arc::new(System),
            halvings: 0,
            is_simulated: false,
        }
    }

    /// A size that only decides when work is done, never what it means.
    pub fn threshold<T: Shr<u32, Output = T>>(&self, usual: T) -> T {
        usual >> self.halvings
    }

    /// Runs work that keeps a thread busy, away from the threads that serve the network.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.is_simulated { work() } else { threads::blocking(work).await? }
    }

    /// A fresh id, as in `platform.id(VolumeId::new)`.
    pub fn id<T>(&self, new: fn(i64, [u64; 2]) -> T) -> T {
        new(self.clock.now_ms(), [self.random.u64(), self.random.u64()])
    }
}

struct System;

#[expect(clippy::disallowed_methods, reason = "this is the real one")]
impl Clock for System {
    fn now_ms(&self) -> i64 {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
    }

    fn steady_ms(&self) -> u64 {
        const START_MS: u64 = 1 << 32;
        let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default();
        START_MS + since_boot.as_millis() as u64
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the real one")]
impl Random for System {
    fn u64(&self) -> u64 {
        // Asked of the kernel each time: a generator in memory would repeat itself after fork().
        getrandom::u64().expect("the operating system has no source of randomness")
    }
}

//! Counting requests, and deciding when a slow read is worth sending twice.

use crate::error::lock;
use serde::Serialize;
use std::{sync::Mutex, time::Duration};

/// What this process has asked of a database's remote, retries included.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Reads of an object or part of one.
    pub get: u64,
    /// Writes.
    pub put: u64,
    /// Listings.
    pub list: u64,
    /// Deletions.
    pub delete: u64,
    /// The bytes of objects read.
    pub bytes_down: u64,
    /// The bytes of objects written.
    pub bytes_up: u64,
}

impl Traffic {
    /// Requests of every kind.
    pub fn requests(&self) -> u64 {
        self.get + self.put + self.list + self.delete
    }
}

/// When a small read that has not been answered is sent a second time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hedge {
    Off,
    /// After one and a half times the usual time.
    Auto,
    After(Duration),
}

const FIRST_GUESS: Duration = Duration::from_millis(150);
const SOONEST_HEDGE: Duration = Duration::from_millis(40);
/// Each hedge is paid off by this many reads, and only so many can be owed. That caps the extra
/// load on a store that is slow for everyone.
const READS_PER_HEDGE: u32 = 10;
const MAX_DEBT: u32 = 8 * READS_PER_HEDGE;

#[derive(Default)]
pub(crate) struct Meter(Mutex<Readings>);

#[derive(Default)]
struct Readings {
    traffic: Traffic,
    usual: Option<Duration>,
    debt: u32,
    throttled: u64,
}

impl Meter {
    pub(super) fn note_throttled(&self) {
        lock(&self.0).throttled += 1;
    }

    /// How often the store has asked for fewer requests.
    pub fn times_throttled(&self) -> u64 {
        lock(&self.0).throttled
    }

    pub fn traffic(&self) -> Traffic {
        lock(&self.0).traffic
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Traffic)) {
        add(&mut lock(&self.0).traffic);
    }

    /// Notes how long a small read took.
    pub(super) fn time(&self, took: Duration) {
        let readings = &mut *lock(&self.0);
        let usual = readings.usual.unwrap_or(took.min(FIRST_GUESS));
        // The estimate falls quickly and rises slowly, so that a few stalled reads do not delay later hedges.
        readings.usual =
            Some(if took < usual { (usual + took) / 2 } else { (usual * 7 + took.min(usual * 2)) / 8 });
        readings.debt = readings.debt.saturating_sub(1);
    }

    pub(super) fn hedge_delay(&self, hedge: Hedge) -> Option<Duration> {
        match hedge {
            Hedge::Off => None,
            Hedge::Auto => Some((lock(&self.0).usual.unwrap_or(FIRST_GUESS) * 3 / 2).max(SOONEST_HEDGE)),
            Hedge::After(delay) => Some(delay),
        }
    }

    pub(super) fn afford_hedge(&self) -> bool {
        let readings = &mut *lock(&self.0);
        let affordable = readings.debt < MAX_DEBT;
        readings.debt += if affordable { READS_PER_HEDGE } else { 0 };
        affordable
    }
}

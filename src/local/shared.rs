//! The memory that a database's processes share, mapped from the file `shared`.
//!
//! The file is never synced. The first process to open the database rebuilds the fields that matter
//! from the log, and uses what was left only as [length marks](LengthMark).

use crate::{
    format::Lsn,
    platform::{Clock, shared_memory::Shareable},
};
use std::{
    mem::offset_of,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

pub(super) const NAME: &str = "shared";

/// The order here is the order in the file, so it must not change. Processes of two releases may share it.
#[repr(C)]
pub(crate) struct Shared {
    pub(super) published: Published,
    /// Where the next record goes. Past the published tail while a transaction has spilled pages.
    pub(super) end: Number,
    /// The length of the log file, which may have been padded ahead.
    pub(super) allocated: Number,
    /// Set while `log` is being replaced. Still set if the process doing that died.
    pub(super) switching: Flag,
    /// Set after a failed sync, when the operating system may have dropped the unwritten bytes.
    pub(super) sync_failed: Flag,
    /// How much replaying has piled up since the index was saved.
    pub(super) unindexed: Number,
    /// Set while the writer's lock is held only for a moment, as by a pull.
    pub(super) moving: Flag,
    /// Set by each transaction and cleared by background sync, which notes the time in `used_at`.
    pub used: Flag,
    pub used_at: Time,
    /// When the base was last known to be the newest version.
    pub confirmed_at: Time,
    /// When background sync last asked the remote for news, and last started a push.
    pub polled_at: Time,
    pub pushed_at: Time,
    /// When the remote last failed to answer, and how many times in a row it has.
    pub failed_at: Time,
    pub failures: Number,
    /// The base that an automatic checkpoint was last tried for.
    pub maintained_version: VersionNumber,
    /// When garbage collection last ran, and the base then.
    pub collected_at: Time,
    pub collected_version: VersionNumber,
    /// Goes up as a long transfer advances, so that those who wait for its lock keep waiting.
    pub progress: Number,
    /// Changes with each error written to `last-error`; 0 if there is none.
    pub error_stamp: Number,
    /// Set from the writing of a record until it is published or removed. If it stays set, a whole
    /// record may lie past the end of the log, where recovery would take it up.
    pub(super) unpublished: Flag,
    /// Background rounds, and checkpoints or collections, that have failed for any reason.
    pub sync_setbacks: Setbacks,
    pub maintenance_setbacks: Setbacks,
    /// When the remote was last checked for the objects that the base needs.
    pub audited_at: Time,
    _spare: [Number; 3],
    /// A length that was written. It holds until the machine restarts.
    pub(super) written: LengthMark,
    /// A length that was synced. It always holds.
    pub(super) durable: LengthMark,
    /// The boot and the file that `turn` was written for. With any other, its times mean nothing.
    pub(super) turn_owner: Number,
    pub turn: SharedTurn,
    /// The process that holds each lock, or 0. It is only for telling whether that process is stopped.
    pub(super) lock_holders: [Number; 8],
}

/// How many times in a row some work has failed, and when it last did.
#[repr(C)]
pub(crate) struct Setbacks {
    pub count: Number,
    pub last_at: Time,
}

impl Setbacks {
    pub fn add(&self, now_ms: i64) {
        self.last_at.set(now_ms);
        self.count.add(1);
    }
}

const _: () = assert!(offset_of!(Shared, unpublished) == 19 * 8 && offset_of!(Shared, turn_owner) == 32 * 8);

/// Where this machine stands with the turn to write. Each time is on the [steady clock](Clock::steady_ms), and
/// is 0 for never.
#[repr(C)]
pub(crate) struct SharedTurn {
    /// A write transaction may start until then.
    pub writable_until: Number,
    /// Set if `writable_until` is only for transactions that commit straight to the remote.
    pub is_direct: Flag,
    /// No other machine can have taken the turn before then, so a push may start.
    pub held_until: Number,
    /// When this machine had caught up after getting the turn. 0 until it has, and while it does not hold the turn.
    pub held_since: Number,
    /// When a write transaction last started.
    pub written_at: Number,
    /// When a writer was last waiting for the turn; one that commits to the local log; one whose `timeout` is over.
    pub wanted_at: Number,
    pub wanted_locally_at: Number,
    pub overdue_at: Number,
    /// When the process that is taking a step last showed life. 0 if none is.
    pub ticket: Number,
    /// When the last step began, when the remote last answered one, and when one last failed.
    pub stepped_at: Number,
    pub answered_at: Number,
    pub failed_at: Number,
    /// Set while writers are waiting for another machine that is known to be alive.
    pub is_contested: Flag,
    /// One more than the `joined` of the place that this machine's next commit gives up, or 0.
    pub leaving: Number,
    /// The fields of `volume::turn::Times`.
    pub times: [Number; 4],
}

impl SharedTurn {
    pub(super) fn clear(&self) {
        self.revoke();
        let Self { held_since, written_at, wanted_at, wanted_locally_at, overdue_at, .. } = self;
        let Self { ticket, stepped_at, answered_at, failed_at, times, .. } = self;
        let waits = [held_since, written_at, wanted_at, wanted_locally_at, overdue_at];
        waits
            .into_iter()
            .chain([ticket, stepped_at, answered_at, failed_at])
            .chain(times)
            .for_each(|time| time.set(0));
    }

    /// Makes the next write or push ask the remote first.
    pub fn revoke(&self) {
        self.writable_until.set(0);
        self.held_until.set(0);
    }
}

// SAFETY: each field is made of `Number`s, and each of those is an atomic integer.
unsafe impl Shareable for Shared {}

#[repr(transparent)]
pub(crate) struct Number(AtomicU64);

impl Number {
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Sets it to `new` if it is `old`, and returns whether it was.
    pub fn replace(&self, old: u64, new: u64) -> bool {
        self.0.compare_exchange(old, new, Ordering::SeqCst, Ordering::SeqCst).is_ok()
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::AcqRel);
    }
}

#[repr(transparent)]
pub(crate) struct Flag(Number);

impl Flag {
    pub fn get(&self) -> bool {
        self.0.get() != 0
    }

    pub fn set(&self, value: bool) {
        self.0.set(value.into());
    }
}

/// Milliseconds since 1970, or 0 for never.
#[repr(transparent)]
pub(crate) struct Time(Number);

impl Time {
    pub fn get(&self) -> i64 {
        self.0.get() as i64
    }

    pub fn set(&self, time_ms: i64) {
        self.0.set(time_ms as u64);
    }

    /// How long ago it was. A time in the future means that the clock was set back, and counts as long ago.
    pub fn age(&self, clock: &dyn Clock) -> Duration {
        // Read before the clock, or a time that another process sets in between would seem to be in the future.
        let then_ms = self.get();
        clock.now_ms().saturating_sub(then_ms).try_into().map_or(Duration::MAX, Duration::from_millis)
    }
}

#[repr(transparent)]
pub(crate) struct VersionNumber(Number);

impl VersionNumber {
    pub fn get(&self) -> Lsn {
        Lsn(self.0.get())
    }

    pub fn set(&self, lsn: Lsn) {
        self.0.set(lsn.0);
    }
}

/// The log's generation in the top 16 bits, and below them its tail: where its last visible record ends.
#[repr(transparent)]
pub(super) struct Published(Number);

impl Published {
    /// The generation and the tail, read at one instant.
    pub fn get(&self) -> (u16, u64) {
        let word = self.0.get();
        ((word >> 48) as u16, word & ((1 << 48) - 1))
    }

    pub fn generation(&self) -> u16 {
        self.get().0
    }

    pub fn tail(&self) -> u64 {
        self.get().1
    }

    pub fn set(&self, generation: u16, tail: u64) {
        self.0.set(u64::from(generation) << 48 | tail);
    }
}

/// A length that the log is known to have had, with a checksum beside it. If recovery finds less,
/// the log was damaged rather than torn by a crash.
#[repr(C)]
pub(super) struct LengthMark {
    len: Number,
    checksum: Number,
}

impl LengthMark {
    /// 0 if it is not a valid mark for the log file that has `salt`.
    pub fn get(&self, salt: u64) -> u64 {
        let len = self.len.get();
        if self.checksum.get() == checksum(salt, len) { len } else { 0 }
    }

    pub fn set(&self, salt: u64, len: u64) {
        self.len.set(len);
        self.checksum.set(checksum(salt, len));
    }
}

fn checksum(salt: u64, len: u64) -> u64 {
    salt ^ len.wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

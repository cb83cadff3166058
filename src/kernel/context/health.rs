//! A database's last error, and whether its remote is known to be down.
//!
//! The process that meets an error is often not the one whose user asks, so the text goes in the
//! file `last-error`, and a stamp in shared memory tells the others to read it.

use crate::{Error, ErrorKind, error::lock, local::PageLog};
use std::{sync::Mutex, time::Duration};

const FILE: &str = "last-error";
/// Set in the stamp of an error that background sync clears once it succeeds.
const TRANSIENT: u64 = 1;
/// Set in the stamp of a write that failed for want of the turn.
const WAITING: u64 = 4;
/// For how long one failure counts as knowing that the remote is down.
const DOWN_FOR: Duration = Duration::from_secs(120);

/// How long an open or a close waits for a remote that is known to be down.
pub(crate) const DOWN_PATIENCE: Duration = Duration::from_millis(250);

/// The stamp and text last seen. It also serves when the disk is too full for the file.
#[derive(Default)]
pub(super) struct Health(Mutex<(u64, String)>);

impl Health {
    pub fn report(&self, log: &PageLog, error: &Error) {
        let transient = match error.kind() {
            ErrorKind::Busy | ErrorKind::Stale | ErrorKind::Interrupted => return,
            ErrorKind::Unavailable | ErrorKind::Refused | ErrorKind::InDoubt => {
                note_failure(log);
                TRANSIENT
            }
            ErrorKind::Diverged | ErrorKind::Invalid | ErrorKind::NotFound | ErrorKind::ReadOnly => TRANSIENT,
            _ => 0,
        };
        self.record(log, error, transient);
    }

    pub fn report_waiting(&self, log: &PageLog, error: &Error) {
        self.record(log, error, WAITING);
    }

    fn record(&self, log: &PageLog, error: &Error, flags: u64) {
        tracing::warn!(database = %log.dir.path().display(), "{error}");
        // The second bit keeps it from being 0, which means no error.
        let stamp = log.platform.random.u64() << 3 | 2 | flags;
        let text = error.to_string();
        if self.last_error(log).as_ref() != Some(&text) {
            let file = log.check_in_place().and_then(|()| log.dir.create(FILE));
            let _ = file.and_then(|file| file.write(0, &[text.as_bytes()]));
            *lock(&self.0) = (stamp, text);
            log.shared.error_stamp.set(stamp);
        }
    }

    pub fn last_error(&self, log: &PageLog) -> Option<String> {
        let stamp = log.shared.error_stamp.get();
        let mut seen = lock(&self.0);
        if stamp != 0 && stamp != seen.0 {
            *seen = (stamp, crate::text::read(&log.dir.join(FILE)).unwrap_or_default());
        }
        (stamp != 0 && !seen.1.is_empty()).then(|| seen.1.clone())
    }
}

/// Makes background sync pause before it tries again.
pub(crate) fn note_failure(log: &PageLog) {
    log.shared.failed_at.set(log.platform.clock.now_ms());
    log.shared.failures.add(1);
}

/// Notes that a writer has got the turn.
pub(crate) fn clear_waiting(log: &PageLog) {
    if log.shared.error_stamp.get() & (WAITING | TRANSIENT) == WAITING {
        log.shared.error_stamp.set(0);
    }
}

/// Notes that background sync works. An error of another kind stays, since the user may not have seen it yet.
pub(crate) fn note_success(log: &PageLog) {
    log.shared.sync_setbacks.count.set(0);
    log.shared.failures.set(0);
    if log.shared.error_stamp.get() & TRANSIENT != 0 {
        log.shared.error_stamp.set(0);
    }
}

/// Notes that a sync that the user asked for has worked, which clears any error.
pub(crate) fn clear(log: &PageLog) {
    log.shared.sync_setbacks.count.set(0);
    log.shared.failures.set(0);
    log.shared.error_stamp.set(0);
}

pub(crate) fn is_known_down(log: &PageLog) -> bool {
    log.shared.failures.get() > 0 && log.shared.failed_at.age(&*log.platform.clock) < DOWN_FOR
}

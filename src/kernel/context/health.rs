//! A database's last error, and whether its remote is known to be down.
//!
//! The process that meets an error is often not the one whose user asks, so the text goes in the
//! file `last-error`, and a stamp in shared memory tells the others to read it.

use super::Database;
use crate::{Error, ErrorKind, error::lock};
use std::{sync::Mutex, time::Duration};

const FILE: &str = "last-error";
/// Set in the stamp of an error that background sync clears once it succeeds.
const PASSING: u64 = 1;
/// For how long one failure counts as knowing that the remote is down.
const DOWN_FOR: Duration = Duration::from_secs(120);

/// How long an open or a close waits for a remote that is known to be down.
pub(crate) const DOWN_PATIENCE: Duration = Duration::from_millis(250);

/// The stamp and text last seen. It also serves when the disk is too full for the file.
#[derive(Default)]
pub(crate) struct Health(Mutex<(u64, String)>);

impl Database {
    pub fn report(&self, error: &Error) {
        let passing = match error.kind() {
            ErrorKind::Busy | ErrorKind::Stale | ErrorKind::Interrupted => return,
            ErrorKind::Unavailable | ErrorKind::Refused | ErrorKind::InDoubt => {
                self.log.shared.failed_at.set(self.now_ms());
                self.log.shared.failures.add(1);
                PASSING
            }
            ErrorKind::Diverged | ErrorKind::Invalid | ErrorKind::NotFound | ErrorKind::ReadOnly => PASSING,
            _ => 0,
        };
        tracing::warn!(database = %self.log.dir.path().display(), "{error}");
        let (stamp, text) = (self.runtime.platform.random.u64() << 2 | 2 | passing, error.to_string());
        if self.last_error().as_ref() != Some(&text) {
            let file = self.log.check_in_place().and_then(|()| self.log.dir.create(FILE));
            let _ = file.and_then(|file| file.write(0, &[text.as_bytes()]));
            *lock(&self.health.0) = (stamp, text);
            self.log.shared.error_stamp.set(stamp);
        }
    }

    /// Notes that syncing works. Only a sync that was `asked` for clears errors of other kinds,
    /// which the user may not have seen yet.
    pub fn report_success(&self, asked: bool) {
        self.log.shared.failures.set(0);
        if asked || self.log.shared.error_stamp.get() & PASSING != 0 {
            self.log.shared.error_stamp.set(0);
        }
    }

    pub fn last_error(&self) -> Option<String> {
        let stamp = self.log.shared.error_stamp.get();
        let mut seen = lock(&self.health.0);
        if stamp != 0 && stamp != seen.0 {
            *seen = (stamp, crate::text::read(&self.log.dir.join(FILE)).unwrap_or_default());
        }
        (stamp != 0 && !seen.1.is_empty()).then(|| seen.1.clone())
    }

    pub fn is_known_down(&self) -> bool {
        self.log.shared.failures.get() > 0 && self.log.shared.failed_at.age(self.now_ms()) < DOWN_FOR
    }
}

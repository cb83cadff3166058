//! A follower's last push, which for `-once` is its only one.

use super::{Follower, STARTING_TICK, Shortfall, is_lasting};
use crate::{
    ErrorKind, Result, Task,
    error::err,
    kernel::{Mirrored, block_on},
    litestream::{
        log::{Level, log},
        mirror::{Mirror, admission::diverged, state::already_followed},
    },
    platform::files::real_path,
};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How long a last check that an idle database is still in the replica may delay the exit.
const LAST_CHECK_PATIENCE: Duration = Duration::from_secs(2);
/// How often the last push is made again because it found that the file has to be read afresh.
const SYNC_TRIES: usize = 3;
/// How soon it is made again after a failure that has had no pause of its own.
const BUSY_PAUSE: Duration = Duration::from_secs(1);

impl Follower {
    pub(super) fn end(&mut self) -> Result<()> {
        self.wait_for_other_replicator()?;
        self.sync(self.database.shutdown_patience)?;
        match &self.shortfall {
            Some(Shortfall::Diverged(why)) => Err(diverged(why)),
            _ => Ok(()),
        }
    }

    /// A standby has nothing to do at its end, unless the other replicator has made its last capture already.
    fn wait_for_other_replicator(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.database.shutdown_patience.max(STARTING_TICK);
        while self.is_standby && !Mirror::is_followed(&self.database, &real_path(&self.database.path)?)? {
            if Instant::now() >= deadline {
                return Err(err!(
                    Busy,
                    "another replicator is still shutting down, so the last writes may not be pushed"
                ));
            }
            std::thread::sleep(STARTING_TICK);
            self.capture(false)?;
        }
        Ok(())
    }

    /// Pushes the database as it is now, then checkpoints its volume and collects garbage as asked.
    pub fn once(mut self, checkpoint: bool, collect: bool) -> Result<()> {
        if !self.database.path.exists() {
            return Err(err!(NotFound, "there is no database at {}", self.database.path.display()));
        }
        self.sync(Duration::ZERO)?;
        if self.is_standby {
            return Err(already_followed());
        }
        if let Some(Shortfall::Unchanged(why) | Shortfall::Diverged(why)) = &self.shortfall {
            return Err(diverged(why));
        }
        let Some(Mirror { handle, .. }) = &self.mirror else { return Ok(()) };
        if checkpoint {
            handle.checkpoint().wait()?;
        }
        if collect {
            handle.gc(None, false).wait()?;
        }
        handle.maintenance().wait().unwrap_or_else(|error| log(Level::Error, &self.database.path, error));
        Ok(())
    }

    /// Returns once the remote has everything committed before the call. One that is down is tried
    /// again until `patience` is over. With none, there is one try, however long it takes.
    pub(super) fn sync(&mut self, patience: Duration) -> Result<()> {
        for _ in 0..SYNC_TRIES {
            self.sync_once(patience)?;
            if !self.is_incomplete {
                return Ok(());
            }
        }
        Err(err!(Busy, "the replica keeps changing, so the last writes are not pushed"))
    }

    /// A capture may need the remote, as a first copy does, and is then tried again until `deadline`.
    fn capture_by(&mut self, deadline: Instant) -> Result<()> {
        let mut captured = self.capture(false);
        if captured.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale) {
            captured = self.capture(false);
        }
        while let Err(error) = &captured
            && matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::InDoubt | ErrorKind::Busy)
            && Instant::now() + BUSY_PAUSE < deadline
        {
            log(Level::Error, &self.database.path, error);
            std::thread::sleep(BUSY_PAUSE);
            captured = self.capture(false);
        }
        captured
    }

    fn sync_once(&mut self, patience: Duration) -> Result<()> {
        self.mirror.iter_mut().for_each(Mirror::begin_shutdown);
        // What was captured earlier is worth pushing even if no more can be.
        let began = Instant::now();
        let captured = self.capture_by(began + patience);
        // The push may be slow.
        self.close_source(captured.is_ok());
        if captured.as_ref().is_err_and(is_lasting) {
            return captured;
        }
        let deadline = if captured.is_ok() { Instant::now() } else { began } + patience;
        let finish = |push| finish_by(push, Some(deadline).filter(|_| !patience.is_zero()));
        // Wait for the push under way. Its error is ignored, since the next push sends whatever it did not.
        if let Some(pushed) = self.push.take().filter(|_| !self.is_checking).map(finish) {
            let _ = self.end_push(pushed);
        }
        let is_idle = self.version.is_some() && self.mirror.as_ref().is_some_and(|mirror| !mirror.dirty);
        if is_idle && let Some(check) = self.start_push(true) {
            // With nothing to push, a remote that is down is no reason to wait, or to fail.
            if let Ok(checked) = finish_by(check, Some(Instant::now() + LAST_CHECK_PATIENCE)) {
                self.end_push(Ok(checked))?;
            }
        }
        while !is_idle && let Some(push) = self.start_push(false) {
            match self.end_push(finish(push)) {
                Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {
                    log(Level::Error, &self.database.path, error);
                }
                Err(error) if error.kind() == ErrorKind::Busy && Instant::now() + BUSY_PAUSE < deadline => {
                    log(Level::Error, &self.database.path, error);
                    std::thread::sleep(BUSY_PAUSE);
                }
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        if let Some(version) = self.version.filter(|_| self.shortfall.is_none()) {
            log(Level::Info, &self.database.path, format_args!("the replica is at version {version}"));
        }
        captured
    }
}

fn finish_by(push: Task<Mirrored>, deadline: Option<Instant>) -> Result<Mirrored> {
    let Some(deadline) = deadline else { return push.wait() };
    let late = |_| err!(Unavailable, "the last push took longer than shutdown-sync-timeout");
    block_on(async move { timeout_at(deadline, push).await.map_err(late)? })
}

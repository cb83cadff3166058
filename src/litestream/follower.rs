//! Replicating one database: capture, checkpoint, push, and again.
//!
//! Pushes run beside the loop, so a slow or absent remote never holds up the WAL. Every failure but
//! divergence is logged and tried again.

use super::{
    config::database::Database,
    log::{Level, log},
    mirror::{self, Mirror},
    source::Source,
};
use crate::{
    Error, ErrorKind, Result, Task,
    error::err,
    kernel::{Runtime, block_on},
    platform::files::real_path,
    store::Backoff,
};
use futures::FutureExt;
use std::{
    io,
    sync::mpsc::{Receiver, RecvTimeoutError},
    time::Duration,
};
use tokio::time::{Instant, timeout_at};

/// The longest pause until the first push is over, since the `-exec` command waits for that to start.
const STARTING_TICK: Duration = Duration::from_millis(50);
const BACKOFF: Backoff = Backoff { first: Duration::from_millis(250), longest: Duration::from_secs(16) };

/// When something may next be tried.
struct Schedule {
    next: Instant,
    /// In a row.
    failures: u64,
}

impl Schedule {
    fn new() -> Self {
        Self { next: Instant::now(), failures: 0 }
    }

    fn is_due(&self) -> bool {
        Instant::now() >= self.next
    }

    fn note(&mut self, succeeded: bool) {
        if succeeded {
            self.failures = 0;
        } else {
            self.failures += 1;
            self.next = self.next.max(Instant::now() + BACKOFF.pause(self.failures, 1.0));
        }
    }
}

pub(super) struct Follower {
    database: Database,
    take_over: bool,
    source: Option<Source>,
    mirror: Option<Mirror>,
    captures: Schedule,
    pushes: Schedule,
    push: Option<Task<u64>>,
    maintenance: Option<Task<()>>,
    /// The version that the last push gave.
    version: Option<u64>,
    /// Whether the log has said that there is no database yet.
    waiting: bool,
}

impl Follower {
    pub fn new(database: Database, take_over: bool) -> Self {
        Self {
            database,
            take_over,
            source: None,
            mirror: None,
            captures: Schedule::new(),
            pushes: Schedule::new(),
            push: None,
            maintenance: None,
            version: None,
            waiting: false,
        }
    }

    /// Follows until `stop` is closed, and then pushes once more. `started` is called when the first
    /// attempt to replicate is over, unless it ends in divergence.
    pub fn run(mut self, stop: &Receiver<()>, started: impl FnOnce()) -> Result<()> {
        let tick = self.database.monitor_interval.min(self.database.replica.sync_interval);
        let mut started = Some(started);
        loop {
            if self.captures.is_due() {
                let captured = self.capture(true);
                self.captures.note(captured.is_ok());
                self.tolerate(captured)?;
            }
            let pushed = self.keep_pushing();
            self.tolerate(pushed)?;
            if let Some(started) = started.take_if(|_| self.push.is_none() || self.version.is_some()) {
                started();
            }
            let pause = if started.is_some() { tick.min(STARTING_TICK) } else { tick };
            if stop.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
        self.sync(self.database.shutdown_patience)
    }

    /// Pushes the database as it is now, then checkpoints its volume and collects garbage as asked.
    pub fn once(mut self, checkpoint: bool, collect: bool) -> Result<()> {
        if !self.database.path.exists() {
            return Err(err!(NotFound, "there is no database at {}", self.database.path.display()));
        }
        self.sync(Duration::ZERO)?;
        let Some(Mirror { handle, .. }) = &self.mirror else { return Ok(()) };
        if checkpoint {
            handle.checkpoint().wait()?;
        }
        if collect {
            handle.gc(None, false).wait()?;
        }
        self.tolerate(handle.maintenance().wait())
    }

    fn tolerate(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if error.kind() == ErrorKind::Diverged => return Err(error),
            Err(error) => log(Level::Error, &self.database.path, error),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Returns once the remote has everything committed before the call. One that is down is tried
    /// again until `patience` is over. With none, there is one try, however long it takes.
    fn sync(&mut self, patience: Duration) -> Result<()> {
        // What was captured earlier is worth pushing even if no more can be.
        let captured = self.capture(false).or_else(|error| match error.kind() {
            ErrorKind::Stale => self.capture(false),
            _ => Err(error),
        });
        // Close the source's read transaction, so that it does not hold up the application's checkpoints
        // while a slow push runs.
        self.source = None;
        if captured.as_ref().is_err_and(|error| error.kind() == ErrorKind::Diverged) {
            return captured;
        }
        let deadline = Instant::now() + patience;
        let finish = |push: Task<u64>| match patience.is_zero() {
            true => push.wait(),
            false => block_on(async move {
                let late = |_| err!(Unavailable, "the last push took longer than shutdown-sync-timeout");
                timeout_at(deadline, push).await.map_err(late)?
            }),
        };
        // Wait for the push under way. Its error is ignored, since the next push sends whatever it did not.
        let _ = self.push.take().map(finish);
        while let Some(push) = self.start_push() {
            match self.end_push(finish(push)) {
                Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {
                    log(Level::Error, &self.database.path, error);
                }
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        if let Some(version) = self.version {
            log(Level::Info, &self.database.path, format_args!("the replica is at version {version}"));
        }
        captured
    }

    /// Copies what has been committed to the local side of the volume.
    fn capture(&mut self, bound_log: bool) -> Result<()> {
        let database = &self.database;
        // Any error below drops the source. The next capture then opens it afresh and compares every page,
        // rather than reading only the WAL.
        let mut source = self.source.take();
        if let Some(open) = &mut source
            && !(open.is_current()? && real_path(&database.path)? == open.path())
        {
            log(Level::Info, &database.path, "the file was replaced, removed or written outside SQLite");
            source = None;
        }
        let bytes = match database.path.metadata() {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(Error::io("read", &database.path, &cause));
            }
            meta => meta.map_or(0, |meta| meta.len()),
        };
        // The application may yet choose a page size for an empty file, which WAL mode would fix.
        if bytes == 0 {
            if !std::mem::replace(&mut self.waiting, true) {
                log(Level::Warn, &database.path, "there is no database here yet; waiting for one");
            }
            return Ok(());
        }
        self.waiting = false;
        let mirror = match &mut self.mirror {
            Some(mirror) => mirror,
            none => none.insert(Mirror::open(database, &real_path(&database.path)?, self.take_over)?),
        };
        let mut source = match source {
            Some(source) => source,
            None => Source::open(&real_path(&database.path)?, database.checkpoints)?,
        };
        mirror.admit(&source)?;
        source.capture(&mut |view| mirror.apply(view))?;
        if bound_log {
            source.bound_log(&mut |view| mirror.apply(view))?;
        }
        self.source = Some(source);
        Ok(())
    }

    /// Collects the push that has ended, and starts the one that is due.
    fn keep_pushing(&mut self) -> Result<()> {
        if let Some(pushed) = self.push.as_mut().and_then(FutureExt::now_or_never) {
            self.push = None;
            self.end_push(pushed)?;
            if self.maintenance.is_none() {
                self.maintenance = self.mirror.as_ref().map(|mirror| mirror.handle.maintenance());
            }
        }
        if let Some(kept) = self.maintenance.as_mut().and_then(FutureExt::now_or_never) {
            self.maintenance = None;
            kept?;
        }
        if self.push.is_none()
            && self.pushes.is_due()
            && self.mirror.as_ref().is_some_and(|mirror| mirror.dirty)
        {
            self.pushes.next = Instant::now() + self.database.replica.sync_interval;
            self.push = self.start_push();
        }
        Ok(())
    }

    fn start_push(&mut self) -> Option<Task<u64>> {
        let (mirror, first) = (self.mirror.as_mut()?, self.version.is_none());
        let handle = mirror.handle.clone();
        mirror.dirty = false;
        Some(Runtime::global().spawn(async move {
            let version = handle.push_patiently().await.map_err(mirror::reword)?;
            // With nothing to send, a push does not learn that another writer has been there.
            let newest = if first { handle.fetch().await.map_err(mirror::reword)? } else { version };
            if newest > version {
                let why =
                    format!("the replica is at version {newest}, and this file follows version {version}");
                return Err(mirror::diverged(why));
            }
            Ok::<_, Error>(version)
        }))
    }

    fn end_push(&mut self, pushed: Result<u64>) -> Result<()> {
        let Some(mirror) = &mut self.mirror else { return Ok(()) };
        self.pushes.note(pushed.is_ok());
        mirror.dirty |= pushed.is_err();
        let version = *self.version.insert(pushed?);
        log(Level::Debug, &self.database.path, format_args!("pushed version {version}"));
        mirror.note_pushed()
    }
}

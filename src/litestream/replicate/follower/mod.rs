//! Replicating one database: capture, checkpoint, push, and again.
//!
//! Pushes run beside the loop, so a slow or absent remote never holds up the WAL. A failure that may pass is
//! logged and tried again. Any other ends the follower.

use super::{
    config::database::Database,
    log::{Level, log},
    mirror::{IfUnrelated, Mirror, admission::diverged, state::already_followed},
    source::Source,
};
use crate::{
    Error, ErrorKind, Handle, Point, Result, Task,
    error::err,
    kernel::{Mirrored, Runtime, block_on},
    platform::files::real_path,
    store::Backoff,
};
use futures::FutureExt;
use std::{
    io,
    path::Path,
    sync::mpsc::{Receiver, RecvTimeoutError},
    time::Duration,
};
use tokio::time::{Instant, timeout_at};

/// The longest pause until the first push is over, since the `-exec` command waits for that to start.
const STARTING_TICK: Duration = Duration::from_millis(50);
/// How often a database with nothing to push is checked for being still in the replica, and how long the last such
/// check may delay the exit.
const IDLE_CHECK: Duration = Duration::from_secs(60);
const LAST_CHECK_PATIENCE: Duration = Duration::from_secs(2);
/// After this many captures in a row have failed for a cause on this machine, which takes about 15 s, the
/// follower ends.
const MOST_LOCAL_FAILURES: u32 = 7;
/// How often the last push is made again because it found that the file has to be read afresh.
const SYNC_TRIES: usize = 3;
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
    if_unrelated: IfUnrelated,
    source: Option<Source>,
    mirror: Option<Mirror>,
    captures: Schedule,
    pushes: Schedule,
    local_failures: u32,
    /// When the last push started, and whether it had nothing to send.
    pushed_at: Instant,
    is_checking: bool,
    /// Whether the last push found that the file has to be read afresh, and that has not been done yet.
    is_incomplete: bool,
    push: Option<Task<Mirrored>>,
    maintenance: Option<Task<()>>,
    /// The version that the last push gave.
    version: Option<u64>,
    /// How the last push fell short of making the volume equal to the file.
    shortfall: Option<Shortfall>,
    /// Whether the log has said that there is no database yet.
    waiting: bool,
    /// Whether another replicator is following the database.
    is_standby: bool,
}

#[derive(PartialEq)]
enum Shortfall {
    /// The file has not changed since it was restored, so it leaves the volume to the one that is writing there.
    Unchanged(String),
    /// Another file has the volume.
    Diverged(String),
}

impl Follower {
    pub fn new(database: Database, if_unrelated: IfUnrelated) -> Self {
        Self {
            database,
            if_unrelated,
            source: None,
            mirror: None,
            captures: Schedule::new(),
            pushes: Schedule::new(),
            local_failures: 0,
            pushed_at: Instant::now(),
            is_checking: false,
            is_incomplete: false,
            push: None,
            maintenance: None,
            version: None,
            shortfall: None,
            waiting: false,
            is_standby: false,
        }
    }

    /// Follows until `stop` is closed, and then pushes once more. `started` is called when the first
    /// attempt to replicate is over, unless that ends the follower.
    pub fn run(mut self, stop: &Receiver<()>, started: impl FnOnce()) -> Result<()> {
        let tick = self.database.monitor_interval.min(self.database.replica.sync_interval);
        let mut started = Some(started);
        loop {
            if self.captures.is_due() {
                let captured = self.capture(true);
                self.captures.note(captured.is_ok());
                self.local_failures =
                    if captured.as_ref().is_err_and(is_local) { self.local_failures + 1 } else { 0 };
                if self.local_failures >= MOST_LOCAL_FAILURES {
                    // What was captured earlier is still pushed.
                    return self.sync(self.database.shutdown_patience).and(captured);
                }
                self.tolerate(captured)?;
            }
            let pushed = self.keep_pushing();
            self.tolerate(pushed)?;
            if let Some(started) = started.take_if(|_| self.is_started()) {
                started();
            }
            let pause = if started.is_some() { tick.min(STARTING_TICK) } else { tick };
            if stop.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
        self.wait_for_other_replicator()?;
        self.sync(self.database.shutdown_patience)?;
        match self.shortfall {
            Some(Shortfall::Diverged(why)) => Err(diverged(why)),
            _ => Ok(()),
        }
    }

    /// Whether the first push is over, or has failed. One that calls for reading the file afresh is to be made again.
    fn is_started(&self) -> bool {
        let is_repeating = self.is_incomplete && self.captures.failures == 0 && !self.waiting;
        (self.push.is_none() && !is_repeating) || self.version.is_some() || self.shortfall.is_some()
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

    fn tolerate(&self, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if is_lasting(&error) => return Err(error),
            Err(error) => log(Level::Error, &self.database.path, error),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Returns once the remote has everything committed before the call. One that is down is tried
    /// again until `patience` is over. With none, there is one try, however long it takes.
    fn sync(&mut self, patience: Duration) -> Result<()> {
        for _ in 0..SYNC_TRIES {
            self.sync_once(patience)?;
            if !self.is_incomplete {
                return Ok(());
            }
        }
        Err(err!(Busy, "the replica keeps changing, so the last writes are not pushed"))
    }

    fn sync_once(&mut self, patience: Duration) -> Result<()> {
        self.mirror.iter_mut().for_each(Mirror::begin_shutdown);
        // What was captured earlier is worth pushing even if no more can be.
        let captured = self.capture(false).or_else(|error| match error.kind() {
            ErrorKind::Stale => self.capture(false),
            _ => Err(error),
        });
        // Close the source's read transaction, so that it does not hold up the application's checkpoints
        // while a slow push runs.
        let is_read = |mirror: &Mirror| captured.is_ok() && !mirror.has_unread_wal();
        let was_read = self.mirror.as_ref().is_some_and(is_read);
        self.source = None;
        if let Some(mirror) = self.mirror.as_ref().filter(|mirror| was_read && is_read(mirror)) {
            // Closing it may have checkpointed the file, which is no write of the application's.
            mirror.note_read(Runtime::global().now_ms() + 1);
        }
        if captured.as_ref().is_err_and(is_lasting) {
            return captured;
        }
        let deadline = Instant::now() + patience;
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
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        if let Some(version) = self.version.filter(|_| self.shortfall.is_none()) {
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
        if self.mirror.take_if(|mirror| !mirror.is_in_place()).is_some() {
            log(Level::Info, &database.path, "the replicator's folder was removed");
            // Its outcome decides which version is the newest.
            let _ = self.push.take().map(Task::wait);
            (source, self.version) = (None, None);
        }
        if self.mirror.is_none() {
            self.mirror = Mirror::open(database, &real_path(&database.path)?, self.if_unrelated)?;
            if !std::mem::replace(&mut self.is_standby, self.mirror.is_none()) && self.is_standby {
                log(
                    Level::Info,
                    &database.path,
                    "another replicator is following it; this one takes over when that stops",
                );
            }
        }
        let Some(mirror) = &mut self.mirror else { return Ok(()) };
        let mut source = match source {
            Some(source) => source,
            None => Source::open(&real_path(&database.path)?, database.checkpoints)?,
        };
        mirror.admit(&source)?;
        let started_ms = Runtime::global().now_ms();
        source.capture(&mut |view| mirror.apply(view))?;
        mirror.note_read(started_ms);
        self.is_incomplete = false;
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
            if self.maintenance.is_none() && self.shortfall.is_none() && !self.is_incomplete {
                self.maintenance = self.mirror.as_ref().map(|mirror| mirror.handle.maintenance());
            }
        }
        if let Some(kept) = self.maintenance.as_mut().and_then(FutureExt::now_or_never) {
            self.maintenance = None;
            kept.unwrap_or_else(|error| log(Level::Error, &self.database.path, error));
        }
        let is_dirty = self.mirror.as_ref().is_some_and(|mirror| mirror.dirty);
        let is_wanted = (is_dirty || self.pushed_at.elapsed() >= IDLE_CHECK) && !self.is_incomplete;
        if self.push.is_none() && self.pushes.is_due() && is_wanted {
            self.pushes.next = Instant::now() + self.database.replica.sync_interval;
            self.push = self.start_push(!is_dirty);
        }
        Ok(())
    }

    /// With nothing to send, a push learns what has happened to the replica only if it `asks`.
    fn start_push(&mut self, asks: bool) -> Option<Task<Mirrored>> {
        let mirror = self.mirror.as_mut()?;
        self.is_checking = asks && !mirror.dirty;
        (mirror.dirty, self.pushed_at) = (false, Instant::now());
        Some(mirror.push(asks || self.version.is_none()))
    }

    fn end_push(&mut self, pushed: Result<Mirrored>) -> Result<()> {
        let (Some(mirror), path) = (&mut self.mirror, &self.database.path) else { return Ok(()) };
        self.pushes.note(pushed.is_ok());
        mirror.dirty |= pushed.is_err() && !self.is_checking;
        let shortfall = match pushed? {
            Mirrored::Pushed { version, replaced } => {
                (self.version, self.shortfall) = (Some(version), None);
                log(Level::Debug, path, format_args!("pushed version {version}"));
                mirror.note_pushed()?;
                let kept = replaced.map_or(Ok(()), |replaced| keep_replaced(&mirror.handle, path, replaced));
                mirror.dirty |= kept.is_err();
                return kept;
            }
            // All that this file has written is in the volume's history.
            Mirrored::Superseded { newest, .. } if self.version.is_some() => {
                self.version = Some(newest);
                return Ok(());
            }
            Mirrored::Incomplete { must_copy } => {
                (mirror.must_copy, mirror.dirty) = (mirror.must_copy || must_copy, true);
                (self.source, self.is_incomplete) = (None, true);
                return Ok(());
            }
            Mirrored::Superseded { version, newest, may_take_over } => {
                let why =
                    format!("the replica is at version {newest}, and this file follows version {version}");
                if may_take_over { Shortfall::Unchanged(why) } else { Shortfall::Diverged(why) }
            }
            Mirrored::Rescued(fork) => {
                log(Level::Debug, path, format_args!("pushed to the rescue fork {fork}"));
                Shortfall::Diverged(format!(
                    "another file has the volume, so this one goes to the rescue fork {fork}"
                ))
            }
            Mirrored::HistoryLost { is_deleted: true, .. } => return Err(diverged("its volume was deleted")),
            Mirrored::HistoryLost { .. } => {
                log(Level::Warn, path, "the replica has lost this file's history; comparing the two afresh");
                (self.source, self.version, self.shortfall, self.is_incomplete) = (None, None, None, true);
                return self.mirror.take().map_or(Ok(()), Mirror::forget);
            }
        };
        if self.shortfall.as_ref() != Some(&shortfall) {
            match &shortfall {
                Shortfall::Unchanged(why) => {
                    log(Level::Info, path, format_args!("{why}; it takes over once it changes"))
                }
                Shortfall::Diverged(why) => log(Level::Warn, path, diverged(why)),
            }
        }
        self.shortfall = Some(shortfall);
        Ok(())
    }
}

/// Whether only a person can mend it.
fn is_lasting(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Diverged | ErrorKind::Invalid)
}

/// Whether its cause is neither an outage nor a race.
fn is_local(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Io | ErrorKind::Full | ErrorKind::Damaged | ErrorKind::ReadOnly)
}

fn finish_by(push: Task<Mirrored>, deadline: Option<Instant>) -> Result<Mirrored> {
    let Some(deadline) = deadline else { return push.wait() };
    let late = |_| err!(Unavailable, "the last push took longer than shutdown-sync-timeout");
    block_on(async move { timeout_at(deadline, push).await.map_err(late)? })
}

/// Tags the last version of the file that this one has taken over from, since it has writes that this one lacks.
fn keep_replaced(handle: &Handle, path: &Path, version: u64) -> Result<()> {
    let tag = format!("before-takeover-{version}");
    let kept = match handle.tag(&tag, Some(Point::Version(version))).wait() {
        Ok(_) => format!("the tag {tag} keeps it"),
        Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
        Err(error) => format!("it could not be tagged: {error}"),
    };
    let took_over =
        format_args!("took over the volume from another file, which had reached version {version}");
    log(Level::Warn, path, format_args!("{took_over}; {kept}"));
    handle.forget_replaced()
}

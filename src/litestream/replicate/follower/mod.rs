//! Replicating one database: capture, checkpoint, push, and again.
//!
//! Pushes run beside the loop, so a slow or absent remote never holds up the WAL. A failure that may pass is
//! logged and tried again. Any other ends the follower.
//!
//! This file has the loop and the capture. `pushing` has the pushes, `ending` the last of them, and `rest` what an
//! idle follower does.

mod ending;
mod pushing;
pub(super) mod rest;

use super::{
    board::Board,
    orders::{Inbox, SyncRequest, Synced},
};
use crate::{
    Error, ErrorKind, Result, Task,
    error::err,
    kernel::{Mirrored, Runtime, USUAL_MAX_LAG},
    litestream::{
        config::database::Database,
        log::{Level, log},
        mirror::{IfUnrelated, Mirror, Seat, state::already_followed},
        source::Source,
    },
    platform::files::real_path,
    store::{Backoff, lacks_conditions},
};
use std::{
    io,
    path::Path,
    sync::{Arc, mpsc::RecvTimeoutError},
    time::Duration,
};
use tokio::time::Instant;

/// The longest pause until the first push is over, since the `-exec` command waits for that to start.
const STARTING_TICK: Duration = Duration::from_millis(50);
/// The pause while `sync -wait` is waiting.
const AWAITED_TICK: Duration = Duration::from_millis(5);
/// After this many captures in a row have failed for a cause on this machine, which takes about 15 s, the
/// follower ends.
const MOST_LOCAL_FAILURES: u32 = 7;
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
    /// While it rests.
    seat: Option<Seat>,
    inbox: Inbox,
    /// The requests to sync that wait for a capture, for a push to start, and for the one under way to end.
    unread: Vec<SyncRequest>,
    unsent: Vec<SyncRequest>,
    sent: Vec<SyncRequest>,
    board: Arc<Board>,
    /// Since when it has had something to push, with no push succeeding.
    behind_since: Option<Instant>,
}

#[derive(PartialEq)]
enum Shortfall {
    /// The file has not changed since it was restored, so it leaves the volume to the one that is writing there.
    Unchanged(String),
    /// Another file has the volume.
    Diverged(String),
}

impl Follower {
    pub fn new(database: Database, if_unrelated: IfUnrelated, inbox: Inbox, board: Arc<Board>) -> Self {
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
            seat: None,
            inbox,
            unread: Vec::new(),
            unsent: Vec::new(),
            sent: Vec::new(),
            board,
            behind_since: None,
        }
    }

    pub fn path(&self) -> &Path {
        &self.database.path
    }

    /// What it was made with.
    pub fn terms(&self) -> (Database, IfUnrelated) {
        (self.database.clone(), self.if_unrelated)
    }

    pub fn has_requests(&mut self) -> bool {
        self.unread.extend(self.inbox.requests.try_iter());
        !self.unread.is_empty()
    }

    /// Follows until it is told to end, and then pushes once more; or until it can rest. `started` is called when the
    /// first attempt to replicate is over, unless that ends the follower.
    pub fn run(&mut self, started: impl FnOnce()) -> Result<Option<rest::Rest>> {
        let tick = self.database.monitor_interval.min(self.database.replica.sync_interval);
        let mut started = Some(started);
        loop {
            if self.has_requests() || self.captures.is_due() {
                let captured = self.look();
                if self.local_failures >= MOST_LOCAL_FAILURES {
                    // What was captured earlier is still pushed.
                    return self.sync(self.database.shutdown_patience).and(captured).map(|()| None);
                }
                self.tolerate(captured)?;
            }
            let pushed = self.keep_pushing();
            self.tolerate(pushed)?;
            self.report();
            if let Some(started) = started.take_if(|_| self.is_started()) {
                started();
            }
            if let Some(rest) = self.try_to_rest()? {
                return Ok(Some(rest));
            }
            let pause = match () {
                () if !self.sent.is_empty() => AWAITED_TICK,
                () if started.is_some() => STARTING_TICK,
                () => tick,
            };
            match self.inbox.requests.recv_timeout(pause.min(tick)) {
                Ok(request) => self.unread.push(request),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return self.end().map(|()| None),
            }
        }
    }

    /// Whether the first push is over, or has failed. One that calls for reading the file afresh is to be made again.
    fn is_started(&self) -> bool {
        let is_repeating = self.is_incomplete && self.captures.failures == 0 && !self.waiting;
        (self.push.is_none() && !is_repeating) || self.version.is_some() || self.shortfall.is_some()
    }

    fn tolerate(&self, result: Result<()>) -> Result<()> {
        let Err(error) = result else { return Ok(()) };
        self.board.update(self.path(), |vitals| vitals.errors += 1);
        if is_lasting(&error) {
            return Err(error);
        }
        log(Level::Error, &self.database.path, error);
        Ok(())
    }

    /// Captures, counts the outcome, and answers the requests that need no more than that.
    fn look(&mut self) -> Result<()> {
        let (started, captured) = (Instant::now(), self.capture(true));
        self.captures.note(captured.is_ok());
        self.local_failures =
            if captured.as_ref().is_err_and(is_local) { self.local_failures + 1 } else { 0 };
        let work = self.source.as_mut().map(|source| std::mem::take(&mut source.work)).unwrap_or_default();
        self.board.update(self.path(), |vitals| {
            vitals.looks += 1;
            vitals.looking += started.elapsed();
            vitals.log_bytes += work.log_bytes;
            vitals.checkpoints += work.checkpoints;
            vitals.truncations += work.truncations;
            vitals.is_disk_full = captured.as_ref().is_err_and(|error| error.kind() == ErrorKind::Full);
        });
        for request in std::mem::take(&mut self.unread) {
            match captured.clone().and_then(|()| self.synced()) {
                Ok(_) if request.waits => self.unsent.push(request),
                synced => _ = request.reply.send(synced),
            }
        }
        captured
    }

    /// How far the database has got, for whoever asked it to sync.
    fn synced(&self) -> Result<Synced> {
        match &self.mirror {
            _ if self.is_standby => Err(already_followed()),
            Some(mirror) if !self.waiting => {
                let status = mirror.handle.status()?;
                Ok(Synced { local: status.version + u64::from(status.unpushed > 0), pushed: status.version })
            }
            _ => Err(err!(NotFound, "there is no database at {} yet", self.path().display())),
        }
    }

    /// Whether the last capture and the last push succeeded, and the volume is this file's or its forebear's.
    fn is_untroubled(&self) -> bool {
        let has_volume = self
            .shortfall
            .as_ref()
            .map_or(self.version.is_some(), |short| matches!(short, Shortfall::Unchanged(_)));
        has_volume && self.captures.failures == 0 && self.pushes.failures == 0 && !self.waiting
    }

    fn report(&mut self) {
        let is_behind = self.mirror.as_ref().is_some_and(|mirror| mirror.dirty)
            || (self.push.is_some() && !self.is_checking);
        self.behind_since = self.behind_since.or_else(|| Some(Instant::now())).filter(|_| is_behind);
        let most = USUAL_MAX_LAG.max(self.database.replica.sync_interval * 3);
        let is_well = self.is_untroubled() && self.behind_since.is_none_or(|since| since.elapsed() < most);
        self.board.update(self.path(), |vitals| {
            vitals.version = self.version.unwrap_or(vitals.version);
            vitals.well_at = is_well.then(Instant::now);
            if is_well && !is_behind {
                vitals.synced_ms = Some(Runtime::global().now_ms());
            }
            self.mirror.iter().for_each(|mirror| vitals.traffic[1] = mirror.handle.traffic());
        });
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
            self.mirror =
                Mirror::open(database, &real_path(&database.path)?, self.if_unrelated, self.seat.take())?;
            self.board.update(&database.path, |vitals| vitals.restart_traffic());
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
        let is_overdue = || self.inbox.is_overdue(database.shutdown_patience);
        let started_ms = Runtime::global().now_ms();
        source.capture(&mut |view| mirror.apply(view, &is_overdue))?;
        mirror.note_read(started_ms);
        self.is_incomplete = false;
        if bound_log {
            source.bound_log(&mut |view| mirror.apply(view, &is_overdue))?;
        }
        self.source = Some(source);
        Ok(())
    }

    /// Closes the database's file, which ends the read transaction that holds up the application's checkpoints.
    /// `is_captured` says that the last capture succeeded.
    fn close_source(&mut self, is_captured: bool) {
        let is_read = |mirror: &Mirror| is_captured && !mirror.has_unread_wal();
        let was_read = self.mirror.as_ref().is_some_and(is_read);
        self.source = None;
        if let Some(mirror) = self.mirror.as_ref().filter(|mirror| was_read && is_read(mirror)) {
            // Closing it may have checkpointed the file, which is no write of the application's.
            mirror.note_read(Runtime::global().now_ms() + 1);
        }
    }
}

/// Whether only a person can mend it.
fn is_lasting(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Diverged | ErrorKind::Invalid) || lacks_conditions(error)
}

/// Whether its cause is neither an outage nor a race.
fn is_local(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Io | ErrorKind::Full | ErrorKind::Damaged | ErrorKind::ReadOnly)
}

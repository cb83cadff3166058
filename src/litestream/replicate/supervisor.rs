//! Starting, waking and ending the followers, and running the command of `-exec` beside them.
//!
//! A follower has a thread only while it is awake. One that rests is looked after here, by a look at its files once a
//! second, so that idle databases cost next to nothing.

use super::{
    board::Board,
    control::Forward,
    failures::Failures,
    follower::{Follower, rest::Rest},
    orders::{self, Orders, SyncRequest},
};
use crate::{
    Error, ErrorKind, Result,
    error::err,
    litestream::{
        config::{database::Database, discover::Entry},
        log::{Level, log},
        mirror::IfUnrelated,
    },
    platform::{
        process,
        signals::{self, SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
    },
};
use std::{
    collections::BTreeMap,
    os::unix::process::ExitStatusExt,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    process::{Child, Command},
    sync::{
        Arc,
        atomic::Ordering::Relaxed,
        mpsc::{self, Receiver, Sender},
    },
    time::Duration,
};
use tokio::time::Instant;

/// The longest that the command waits for the first pushes, which would expose divergence.
const START_PATIENCE: Duration = Duration::from_secs(5);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// So many followers start at once. One that takes longer than `START_TURN` no longer keeps the next waiting.
const STARTING_AT_ONCE: usize = 16;
const START_TURN: Duration = Duration::from_millis(500);

enum Event {
    /// A request to stop.
    Signal(i32),
    ChildChanged,
    Sync(PathBuf, SyncRequest),
    Started(PathBuf),
    Rested(Box<Follower>, Rest),
    Ended(Box<Database>, IfUnrelated, Result<()>),
}

enum Stage {
    /// For its turn to start.
    Waiting(Box<Follower>),
    /// Its first attempt to replicate, which began then, is not over.
    Starting(Instant),
    Running,
    Resting(Box<Follower>, Rest),
    /// The file has no right to its volume. If anything else is to go on running, it is saved to a rescue fork.
    Unrelated(Box<Database>, Error),
    /// It cannot be replicated, so everything stops.
    Failed,
}

struct Followed {
    stage: Stage,
    /// `None` once it has been told to end.
    orders: Option<Orders>,
}

impl Followed {
    fn wake(&mut self) {
        self.stage = match std::mem::replace(&mut self.stage, Stage::Running) {
            Stage::Resting(follower, _) => Stage::Waiting(follower),
            other => other,
        };
    }
}

pub(super) struct Supervisor {
    watched: Vec<Entry>,
    if_unrelated: IfUnrelated,
    followers: BTreeMap<PathBuf, Followed>,
    board: Arc<Board>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    failures: Failures,
    last_signal: Option<i32>,
}

impl Supervisor {
    pub fn new(databases: Vec<Database>, watched: Vec<Entry>, if_unrelated: IfUnrelated) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        forward_signals(sender.clone())?;
        // A database takes over a dozen descriptors while it is awake, and the usual soft limit is 1024.
        process::raise_file_limit(1 << 16);
        let (followers, board, failures) = Default::default();
        let mut supervisor =
            Self { watched, if_unrelated, followers, board, sender, events, failures, last_signal: None };
        databases.into_iter().for_each(|database| supervisor.follow(database, if_unrelated));
        Ok(supervisor)
    }

    pub fn board(&self) -> Arc<Board> {
        self.board.clone()
    }

    pub fn forwarder(&self) -> Forward {
        let events = self.sender.clone();
        Arc::new(move |path, request| drop(events.send(Event::Sync(path, request))))
    }

    /// `began` is when the command began to wait. Returns the last signal that asked it to stop.
    pub fn run(mut self, command: Option<Command>, began: Instant) -> Result<Option<i32>> {
        let supervised = self.supervise(command, began);
        // The application may have made a database since the last search.
        let searched = self.search();
        self.followers.values_mut().for_each(|followed| followed.orders = None);
        self.sweep();
        // The same signal often comes twice, as to a process and then its group, so one more is let pass.
        let mut signals = 0;
        while self.any(|stage| matches!(stage, Stage::Waiting(_) | Stage::Starting(_) | Stage::Running)) {
            signals += u32::from(self.next_signal().is_some());
            if signals > 1 {
                return Err(err!(InDoubt, "interrupted before the last push; the next run makes it"));
            }
        }
        for (path, followed) in self.followers {
            if let Stage::Unrelated(_, error) = followed.stage {
                self.failures.note(path, Err(error));
            }
        }
        self.failures.into_result().and(supervised).and(searched).map(|()| self.last_signal)
    }

    fn any(&self, wanted: impl Fn(&Stage) -> bool) -> bool {
        self.followers.values().any(|followed| wanted(&followed.stage))
    }

    /// Returns when it is time to end.
    fn supervise(&mut self, mut command: Option<Command>, began: Instant) -> Result<()> {
        let (mut child, mut signalled, mut watched_at): (Option<Child>, _, _) = (None, false, Instant::now());
        loop {
            let has_failed = self.any(|stage| matches!(stage, Stage::Failed));
            let is_pointless = !self.followers.is_empty()
                && self.watched.is_empty()
                && !self.any(|stage| !matches!(stage, Stage::Unrelated(..)));
            if child.is_none() && (signalled || has_failed || is_pointless) {
                return Ok(());
            }
            if has_failed && !std::mem::replace(&mut signalled, true) {
                child.iter().for_each(|child| signals::send(child, SIGTERM));
            }
            // Until each first push is over, it is not known whether every database will turn out to be unrelated.
            let has_one_running = self.any(|stage| matches!(stage, Stage::Running | Stage::Resting(..)));
            let is_late = began.elapsed() >= START_PATIENCE;
            if child.is_some() || has_one_running || !self.watched.is_empty() || is_late {
                self.rescue_unrelated();
            }
            let started = !self.any(|stage| matches!(stage, Stage::Waiting(_) | Stage::Starting(_)));
            if let Some(mut command) = command.take_if(|_| started || is_late) {
                let program = PathBuf::from(command.get_program());
                child = Some(command.spawn().map_err(|cause| Error::io("run", &program, &cause))?);
            }
            if let Some(status) = child.as_mut().and_then(|child| child.try_wait().ok()?) {
                let obeyed = signalled && status.signal().is_some();
                return if status.success() || obeyed {
                    Ok(())
                } else {
                    Err(err!(Io, "the command ended with {status}"))
                };
            }
            if watched_at.elapsed() >= WATCH_INTERVAL {
                let _ = self.search();
                self.sweep();
                watched_at = Instant::now();
            }
            if let Some(signal) = self.next_signal() {
                (signalled, self.last_signal) = (true, Some(signal));
                child.iter().for_each(|child| signals::send(child, signal));
            }
        }
    }

    /// Starts the followers whose turn it is, and waits a while for an event. Gives it if it is a request to stop.
    fn next_signal(&mut self) -> Option<i32> {
        self.start_waiting();
        match self.events.recv_timeout(START_TURN).ok()? {
            Event::Signal(signal) => return Some(signal),
            Event::ChildChanged => {}
            Event::Sync(path, request) => {
                let followed = self.followers.get_mut(&path)?;
                followed.orders.as_ref()?.requests.send(request).ok()?;
                followed.wake();
            }
            Event::Started(path) => self.followers.get_mut(&path)?.stage = Stage::Running,
            Event::Rested(mut follower, rest) => {
                let followed = self.followers.get_mut(follower.path())?;
                // It was told something just as it lay down.
                let is_wanted = follower.has_requests() || followed.orders.is_none();
                followed.stage =
                    if is_wanted { Stage::Waiting(follower) } else { Stage::Resting(follower, rest) };
            }
            Event::Ended(database, if_unrelated, ended) => self.note_end(database, if_unrelated, ended),
        }
        None
    }

    fn note_end(&mut self, database: Box<Database>, if_unrelated: IfUnrelated, ended: Result<()>) {
        let path = database.path.clone();
        let was_ending = self.followers.remove(&path).is_none_or(|followed| followed.orders.is_none());
        let stage = match ended {
            Err(error)
                if !was_ending
                    && if_unrelated == IfUnrelated::Fail
                    && error.kind() == ErrorKind::Diverged =>
            {
                Stage::Unrelated(database, error)
            }
            ended => {
                let has_failed = ended.is_err() && !was_ending;
                self.failures.note(path.clone(), ended);
                if !has_failed {
                    return self.board.remove(&path);
                }
                Stage::Failed
            }
        };
        self.board.update(&path, |vitals| vitals.well_at = None);
        self.followers.insert(path, Followed { stage, orders: None });
    }

    fn rescue_unrelated(&mut self) {
        let unrelated: Vec<_> = self
            .followers
            .extract_if(.., |_, followed| matches!(followed.stage, Stage::Unrelated(..)))
            .collect();
        for (_, followed) in unrelated {
            if let Stage::Unrelated(database, _) = followed.stage {
                self.follow(*database, IfUnrelated::Rescue);
            }
        }
    }

    /// Follows the databases that have appeared in the watched directories, and lets go of those that left.
    /// Fails if there may be one that it cannot follow.
    fn search(&mut self) -> Result<()> {
        let (mut found, mut searched) = (Vec::new(), Ok(()));
        for entry in &self.watched {
            for database in entry.search_besides(|path| self.followers.contains_key(path)) {
                match database.inspect_err(|error| log(Level::Error, &entry.database.path, error)) {
                    Ok(database) => found.push(database),
                    Err(error) => searched = Err(error),
                }
            }
            for (path, followed) in &mut self.followers {
                let is_there = match &followed.stage {
                    Stage::Resting(_, rest) => rest.has_database(),
                    _ => path.exists(),
                };
                if !is_there && entry.database_at(path).is_ok_and(|covered| covered.is_some()) {
                    followed.orders = None;
                }
            }
        }
        found.into_iter().for_each(|database| self.follow(database, self.if_unrelated));
        self.board.is_incomplete.store(searched.is_err(), Relaxed);
        searched
    }

    /// Wakes each resting follower that has something to do. One that is to end and has nothing to do is dropped.
    fn sweep(&mut self) {
        self.followers.retain(|path, followed| {
            let Stage::Resting(follower, rest) = &followed.stage else { return true };
            if rest.is_disturbed() || (rest.is_over() && followed.orders.is_some()) {
                followed.wake();
            } else if followed.orders.is_some() {
                follower.note_undisturbed();
            } else {
                self.board.remove(path);
                return false;
            }
            true
        });
    }

    fn follow(&mut self, database: Database, if_unrelated: IfUnrelated) {
        if self.followers.contains_key(&database.path) {
            return;
        }
        self.board.add(&database);
        let (path, (orders, inbox)) = (database.path.clone(), orders::channel());
        let follower = Box::new(Follower::new(database, if_unrelated, inbox, self.board.clone()));
        self.followers.insert(path, Followed { stage: Stage::Waiting(follower), orders: Some(orders) });
    }

    fn start_waiting(&mut self) {
        let has_turn =
            |followed: &&Followed| matches!(followed.stage, Stage::Starting(at) if at.elapsed() < START_TURN);
        let room = STARTING_AT_ONCE.saturating_sub(self.followers.values().filter(has_turn).count());
        let waiting =
            self.followers.values_mut().filter(|followed| matches!(followed.stage, Stage::Waiting(_)));
        for followed in waiting.take(room) {
            if let Stage::Waiting(follower) =
                std::mem::replace(&mut followed.stage, Stage::Starting(Instant::now()))
            {
                let events = self.sender.clone();
                std::thread::spawn(move || run_follower(follower, &events));
            }
        }
    }
}

fn run_follower(mut follower: Box<Follower>, events: &Sender<Event>) {
    let (database, if_unrelated) = follower.terms();
    let started = || drop(events.send(Event::Started(database.path.clone())));
    let ran = catch_unwind(AssertUnwindSafe(|| follower.run(started)));
    let event = match ran.unwrap_or_else(|panic| Err(Error::from_panic(&*panic))) {
        Ok(Some(rest)) => Event::Rested(follower, rest),
        ended => {
            // Its locks are free before another follower can be started for the database.
            drop(follower);
            Event::Ended(Box::new(database), if_unrelated, ended.map(drop))
        }
    };
    let _ = events.send(event);
}

/// Treats each signal as Litestream does.
fn forward_signals(events: Sender<Event>) -> Result<()> {
    let caught = signals::catch(&[SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGCHLD, SIGUSR1, SIGUSR2, SIGALRM]);
    let mut caught = caught.map_err(|cause| err!(Io, "cannot handle signals: {cause}"))?;
    std::thread::spawn(move || {
        caught.forever().try_for_each(|signal| match signal {
            SIGINT | SIGTERM | SIGHUP => events.send(Event::Signal(signal)).ok(),
            SIGQUIT => std::process::exit(2),
            SIGCHLD => events.send(Event::ChildChanged).ok(),
            _ => Some(()),
        })
    });
    Ok(())
}

//! `replicate`: a follower for each database, the command of `-exec`, and an orderly end.
//!
//! However it ends, the command goes first and each follower then pushes once more, so the replica
//! has the application's last write. An outage never stops a running application, but a database that
//! cannot be replicated at all does.

use super::{
    args::Replicate,
    config::{
        database::Database,
        discover::Entry,
        environment::absolute,
        load::{self, Settings},
        replica::Replica,
    },
    follower::Follower,
    log::{Level, log},
    mirror::IfUnrelated,
    restore,
};
use crate::{
    Error, ErrorKind, Result,
    error::err,
    platform::{
        process,
        signals::{self, SIGCHLD, SIGHUP, SIGINT, SIGTERM, Signals},
    },
};
use std::{
    collections::BTreeMap,
    os::unix::process::ExitStatusExt,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    process::{Child, Command},
    sync::mpsc::{self, Receiver, Sender},
    time::Duration,
};
use tokio::time::Instant;

/// The longest that the command waits for the first pushes, which would expose divergence.
const START_PATIENCE: Duration = Duration::from_secs(5);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn run(flags: Replicate) -> Result<()> {
    let mut settings = match (&flags.database, &flags.replica) {
        (Some(path), Some(url)) => {
            let mut replica = Replica::given("url", url)?;
            replica.name.clone_from(&flags.name);
            let database = Database::new(absolute(path)?, replica);
            Settings { entries: vec![Entry { database, search: None }], ..Settings::default() }
        }
        _ => load::load(&flags.config)?,
    };
    settings.log.level = flags.log_level.unwrap_or(settings.log.level);
    settings.log.install();
    let command = flags.exec.as_ref().or(settings.exec.as_ref()).map(|line| command(line)).transpose()?;
    if flags.once && command.is_some() {
        return Err(err!(Invalid, "-once cannot be used with the configuration's `exec`"));
    }
    if settings.entries.is_empty() && command.is_none() {
        return Err(err!(Invalid, "the configuration lists no databases under `dbs`"));
    }

    let mut databases = Vec::new();
    for entry in &settings.entries {
        if entry.search.is_some() && (flags.restore_if_db_not_exists || entry.database.restore_if_missing) {
            let why = "restore-if-db-not-exists has no effect on a `dir`; restore each database by its path";
            log(Level::Warn, &entry.database.path, why);
        }
        let found = entry.databases()?;
        if found.is_empty() && !entry.is_watched() {
            let folder = entry.database.path.display();
            return Err(err!(
                NotFound,
                "no database in {folder} matches the pattern; `watch: true` waits for one"
            ));
        }
        databases.extend(found);
    }
    for database in &databases {
        if flags.restore_if_db_not_exists || database.restore_if_missing {
            restore::if_missing(database)?;
        }
    }
    let if_unrelated = if flags.take_over { IfUnrelated::TakeOver } else { IfUnrelated::Fail };
    if flags.once {
        let mut failures = Failures::default();
        for database in databases {
            let (path, follower) = (database.path.clone(), Follower::new(database, if_unrelated));
            failures.note(path, follower.once(flags.force_snapshot, flags.enforce_retention));
        }
        return failures.into_result();
    }
    settings.entries.retain(Entry::is_watched);
    Supervisor::new(settings.entries, if_unrelated)?.run(databases, command)
}

/// Splits a command into words as a shell would, and leaves the rest of a shell's work undone.
fn command(line: &str) -> Result<Command> {
    let words = shlex::split(line).unwrap_or_default();
    let (program, arguments) = words
        .split_first()
        .ok_or_else(|| err!(Invalid, "the command to exec is empty, or has an open quote"))?;
    let mut command = Command::new(program);
    command.args(arguments);
    Ok(command)
}

/// Logs each failure, and keeps the one that decides the exit status.
#[derive(Default)]
struct Failures(Option<Error>);

impl Failures {
    fn note(&mut self, path: PathBuf, result: Result<()>) {
        let Err(error) = result else { return };
        log(Level::Error, &path, &error);
        if self.0.as_ref().is_none_or(|kept| kept.kind() != ErrorKind::Diverged) {
            self.0 = Some(error.context(path.display()));
        }
    }

    fn into_result(self) -> Result<()> {
        self.0.map_or(Ok(()), Err)
    }
}

enum Event {
    Signal(i32),
    Started(PathBuf),
    Ended(Box<Database>, IfUnrelated, Result<()>),
}

enum Stage {
    /// Dropping the sender asks the follower to end.
    Following {
        _stop: Sender<()>,
        started: bool,
    },
    Ending,
    /// The file has no right to its volume. If anything else is to go on running, it is saved to a rescue fork.
    Unrelated(Box<Database>, Error),
    /// It cannot be replicated, so everything stops.
    Failed,
}

struct Supervisor {
    watched: Vec<Entry>,
    if_unrelated: IfUnrelated,
    followers: BTreeMap<PathBuf, Stage>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    failures: Failures,
}

impl Supervisor {
    fn new(watched: Vec<Entry>, if_unrelated: IfUnrelated) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD])
            .map_err(|cause| err!(Io, "cannot handle signals: {cause}"))?;
        let forward = sender.clone();
        std::thread::spawn(move || {
            signals.forever().try_for_each(|signal| forward.send(Event::Signal(signal)).ok())
        });
        // Each database takes over a dozen descriptors, and the usual soft limit is 1024.
        process::raise_file_limit(1 << 16);
        Ok(Self {
            watched,
            if_unrelated,
            followers: BTreeMap::new(),
            sender,
            events,
            failures: Failures::default(),
        })
    }

    fn run(mut self, databases: Vec<Database>, command: Option<Command>) -> Result<()> {
        databases.into_iter().for_each(|database| self.follow(database, self.if_unrelated));
        let supervised = self.supervise(command);
        for stage in self.followers.values_mut().filter(|stage| matches!(stage, Stage::Following { .. })) {
            *stage = Stage::Ending;
        }
        // The same signal often comes twice, as to a process and then its group, so one more is let pass.
        let mut signals = 0;
        while self.followers.values().any(|stage| matches!(stage, Stage::Ending)) {
            signals += u32::from(self.next_signal().is_some());
            if signals > 1 {
                return Err(err!(InDoubt, "interrupted before the last push; the next run makes it"));
            }
        }
        for (path, stage) in self.followers {
            if let Stage::Unrelated(_, error) = stage {
                self.failures.note(path, Err(error));
            }
        }
        self.failures.into_result().and(supervised)
    }

    /// Returns when it is time to end.
    fn supervise(&mut self, mut command: Option<Command>) -> Result<()> {
        let (began, mut searched) = (Instant::now(), Instant::now());
        let (mut child, mut signalled): (Option<Child>, _) = (None, false);
        loop {
            let all = |wanted: fn(&Stage) -> bool| self.followers.values().all(wanted);
            let has_failed = !all(|stage| !matches!(stage, Stage::Failed));
            let is_pointless = !self.followers.is_empty()
                && self.watched.is_empty()
                && all(|stage| matches!(stage, Stage::Unrelated(..)));
            if child.is_none() && (signalled || has_failed || is_pointless) {
                return Ok(());
            }
            if has_failed && !std::mem::replace(&mut signalled, true) {
                child.iter().for_each(|child| signals::send(child, SIGTERM));
            }
            // Until each first push is over, it is not known whether every database will turn out to be unrelated.
            let has_one_running = !all(|stage| !matches!(stage, Stage::Following { started: true, .. }));
            if child.is_some()
                || has_one_running
                || !self.watched.is_empty()
                || began.elapsed() >= START_PATIENCE
            {
                self.rescue_unrelated();
            }
            let all = |wanted: fn(&Stage) -> bool| self.followers.values().all(wanted);
            let started = all(|stage| !matches!(stage, Stage::Following { started: false, .. }));
            if let Some(mut command) = command.take_if(|_| started || began.elapsed() >= START_PATIENCE) {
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
            if searched.elapsed() >= WATCH_INTERVAL {
                self.search();
                searched = Instant::now();
            }
            if let Some(signal) = self.next_signal() {
                signalled = true;
                child.iter().for_each(|child| signals::send(child, signal));
            }
        }
    }

    /// Waits a while for an event. Gives it if it is a request to stop.
    fn next_signal(&mut self) -> Option<i32> {
        match self.events.recv_timeout(WATCH_INTERVAL).ok()? {
            Event::Signal(signal) => return (signal != SIGCHLD).then_some(signal),
            Event::Started(path) => {
                if let Some(Stage::Following { started, .. }) = self.followers.get_mut(&path) {
                    *started = true;
                }
            }
            Event::Ended(database, _, Ok(())) => drop(self.followers.remove(&database.path)),
            Event::Ended(database, if_unrelated, Err(error)) => {
                let path = database.path.clone();
                let stage = match self.followers.get(&path) {
                    Some(Stage::Following { .. })
                        if if_unrelated == IfUnrelated::Fail && error.kind() == ErrorKind::Diverged =>
                    {
                        Some(Stage::Unrelated(database, error))
                    }
                    stage => {
                        let was_ending = matches!(stage, Some(Stage::Ending));
                        self.failures.note(path.clone(), Err(error));
                        (!was_ending).then_some(Stage::Failed)
                    }
                };
                self.followers.remove(&path);
                self.followers.extend(stage.map(|stage| (path, stage)));
            }
        }
        None
    }

    fn rescue_unrelated(&mut self) {
        let unrelated: Vec<_> =
            self.followers.extract_if(.., |_, stage| matches!(stage, Stage::Unrelated(..))).collect();
        for (_, stage) in unrelated {
            if let Stage::Unrelated(database, _) = stage {
                self.follow(*database, IfUnrelated::Rescue);
            }
        }
    }

    /// Follows the databases that have appeared in the watched directories, and lets go of those that left.
    fn search(&mut self) {
        let mut found = Vec::new();
        for entry in &self.watched {
            match entry.databases() {
                Ok(databases) => found.extend(databases),
                Err(error) => log(Level::Error, &entry.database.path, error),
            }
            for (path, stage) in &mut self.followers {
                let gone = !path.exists() && entry.database_at(path).is_ok_and(|covered| covered.is_some());
                if gone && matches!(stage, Stage::Following { .. }) {
                    *stage = Stage::Ending;
                }
            }
        }
        found.into_iter().for_each(|database| self.follow(database, self.if_unrelated));
    }

    fn follow(&mut self, database: Database, if_unrelated: IfUnrelated) {
        let path = database.path.clone();
        if self.followers.contains_key(&path) {
            return;
        }
        let ((stop, stopped), events) = (mpsc::channel(), self.sender.clone());
        self.followers.insert(path.clone(), Stage::Following { _stop: stop, started: false });
        let follower = Follower::new(database.clone(), if_unrelated);
        std::thread::spawn(move || {
            let started = || drop(events.send(Event::Started(path.clone())));
            let ended = catch_unwind(AssertUnwindSafe(|| follower.run(&stopped, started)));
            let ended = ended.unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
            let _ = events.send(Event::Ended(Box::new(database), if_unrelated, ended));
        });
    }
}

//! `replicate`: a follower for each database, the command of `-exec`, and an orderly end.
//!
//! However it ends, the command goes first and each follower then pushes once more, so the replica
//! has the application's last write. An outage never stops a running application, but a database that
//! cannot be replicated at all does.
//!
//! | file | job |
//! | --- | --- |
//! | `supervisor` | starting, waking and ending the followers, and running the command |
//! | `follower/` | replicating one database |
//! | `orders`, `board` | what a follower is told, and what it tells of itself |
//! | `control`, `metrics`, `heartbeat` | the socket, the metrics and the heartbeat, which read the board |
//! | `http` | the server under the first two |

mod board;
mod control;
mod failures;
mod follower;
mod heartbeat;
mod http;
mod metrics;
mod orders;
mod supervisor;

use super::{
    args::Replicate,
    config::{
        database::Database,
        discover::Entry,
        environment::absolute,
        load::{self, Settings},
        monitoring::Monitoring,
        replica::Replica,
    },
    log::{Level, log},
    mirror::IfUnrelated,
    restore,
};
use crate::{
    Result,
    error::err,
    kernel::block_on,
    platform::signals::{self, SIGHUP},
    store::{Location, lacks_conditions},
};
use failures::Failures;
use follower::Follower;
use futures::future::join_all;
use std::{collections::HashMap, path::Path, process::Command, time::Duration};
use supervisor::Supervisor;
use tokio::time::Instant;

/// The longest that the command waits for the stores to show that they have conditional writes.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);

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
    settings.log.install(flags.log_level);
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
            let (path, (_orders, inbox)) = (database.path.clone(), orders::channel());
            let follower = Follower::new(database, if_unrelated, inbox, Default::default());
            failures.note(path, follower.once(flags.force_snapshot, flags.enforce_retention));
        }
        return failures.into_result();
    }
    let began = Instant::now();
    if command.is_some() {
        check_stores(&settings.entries)?;
    }
    settings.entries.retain(Entry::is_watched);
    let supervisor = Supervisor::new(databases, settings.entries, if_unrelated)?;
    let socket = monitor(settings.monitoring, &supervisor);
    let last_signal = supervisor.run(command, began)?;
    drop(socket);
    if last_signal == Some(SIGHUP) {
        // Litestream does not catch it, so whatever started this expects to see it.
        signals::die_of(SIGHUP);
    }
    Ok(())
}

/// Fails if a bucket has no conditional writes. The first push would find that out too, but there may be nothing to
/// push until the application is running.
fn check_stores(entries: &[Entry]) -> Result<()> {
    let mut remotes = HashMap::new();
    for Database { path, replica, .. } in entries.iter().map(|entry| &entry.database) {
        if let Location::Bucket { bucket, .. } = &replica.location
            && replica.location.is_conditional()
        {
            let mut remote = replica.remote(&replica.config(path)?);
            (remote.deadline, remote.attempts) = (Some(Instant::now() + PROBE_PATIENCE), 3);
            remotes.entry(bucket.clone()).or_insert(remote);
        }
    }
    block_on(async move {
        let probes = join_all(remotes.values().map(|remote| remote.probe())).await;
        probes.into_iter().filter_map(Result::err).find(lacks_conditions).map_or(Ok(()), Err)
    })
}

/// Starts what `monitoring` asks for. As in Litestream, replication goes on without any that cannot start.
fn monitor(monitoring: Monitoring, supervisor: &Supervisor) -> Option<control::SocketFile> {
    let board = supervisor.board();
    if let Some(address) = monitoring.address {
        metrics::serve(&address, board.clone())
            .unwrap_or_else(|error| log(Level::Error, Path::new(&address), error));
    }
    if let Some(heartbeat) = monitoring.heartbeat {
        heartbeat::start(heartbeat, board.clone());
    }
    let socket = monitoring.socket?;
    control::serve(&socket, board, supervisor.forwarder())
        .inspect_err(|error| log(Level::Error, &socket.path, error))
        .ok()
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

//! Calling `heartbeat-url` for as long as every database is healthy, so that silence raises the alarm.
//!
//! A follower knows whether it can read and push, but not whether the replica has lost objects. So before each call,
//! a few databases in turn also get the check that `graft health` makes.

use super::board::Board;
use crate::{
    Result,
    error::err,
    kernel::block_on,
    litestream::{
        config::{database::Database, monitoring::Heartbeat},
        health,
        log::{Level, log},
    },
    platform::files::real_path,
    store::{http_builder, root_cause},
};
use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::sleep,
    time::Duration,
};
use url::Url;

const CHECKED_EACH_TIME: usize = 16;
/// How soon it looks at the board again while a follower is in trouble, and how soon it asks the network again.
const LOOK_AGAIN: Duration = Duration::from_secs(1);
const ASK_AGAIN: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn start(Heartbeat { url, interval }: Heartbeat, board: Arc<Board>) {
    std::thread::spawn(move || {
        let mut turn = 0;
        loop {
            let all = board.all();
            if board.is_incomplete.load(Relaxed) || !all.iter().all(|vitals| vitals.is_well()) {
                sleep(interval.min(LOOK_AGAIN));
                continue;
            }
            // The turn stays with a database that fails, so that it is asked again each time.
            let passed = (0..all.len().min(CHECKED_EACH_TIME)).try_for_each(|_| {
                let database = &all[turn % all.len()].database;
                let checked = check(database).map(|()| turn += 1);
                checked.map_err(|why| {
                    log(Level::Error, &database.path, format_args!("no heartbeat is sent: {why}"))
                })
            });
            let sent = passed
                .and_then(|()| send(url.clone()).map_err(|error| log(Level::Error, Path::new(""), error)));
            sleep(if sent.is_ok() { interval } else { interval.min(ASK_AGAIN) });
        }
    });
}

fn check(database: &Database) -> Result<()> {
    let path = real_path(&database.path)?;
    let health = health::of_replicated(&path, Some(database), &database.replica.config(&path)?, None)?;
    health.problems.first().map_or(Ok(()), |problem| Err(err!(Unavailable, "{}", problem.message)))
}

/// The error does not repeat the URL, which is a secret.
fn send(url: Url) -> Result<()> {
    let call = async move {
        let builder = http_builder().timeout(PATIENCE);
        let client = if url.scheme() == "http" { builder.tls_certs_only([]) } else { builder }.build()?;
        client.get(url).send().await?.error_for_status().map(drop)
    };
    let why = |error: reqwest::Error| {
        error.status().map_or_else(|| root_cause(&error), |status| status.to_string())
    };
    block_on(async move {
        call.await.map_err(|error| err!(Unavailable, "cannot send the heartbeat: {}", why(error)))
    })
}

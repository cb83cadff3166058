//! One client's connection, as the rest of the proxy sees it: what it is doing, and a way to end it.
//!
//! Whoever needs its place or its memory for another client ends it. An ending is never taken back.

use super::access::TokenId;
use crate::error::lock;
use std::{
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

/// How long a connection that is closing has to send its last answer.
const LAST_ANSWER_TIME: Duration = Duration::from_secs(1);

/// In order of how much a client loses if its connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    Idle,
    /// Waiting for a new version.
    Subscribed,
    Busy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ending {
    /// It may answer the request under way, if that is quick, and takes no other.
    AfterAnswer,
    Now,
}

pub(super) struct Connection {
    /// Later connections have higher numbers.
    pub number: u64,
    work: Mutex<Work>,
    ending: watch::Sender<Option<Ending>>,
}

struct Work {
    /// An entry for each [`Doing`] that is alive.
    under_way: Vec<Activity>,
    /// When it last went from idle to working, or back.
    since: Instant,
}

/// A connection, with the valid token that its current request came with.
#[derive(Clone)]
pub(super) struct Client {
    pub token: TokenId,
    pub connection: Arc<Connection>,
}

/// Keeps a connection from counting as idle, until it is dropped.
pub(super) struct Doing {
    connection: Arc<Connection>,
    activity: Activity,
}

impl Connection {
    pub fn new(number: u64) -> Arc<Self> {
        let work = Mutex::new(Work { under_way: Vec::new(), since: Instant::now() });
        Arc::new(Self { number, work, ending: watch::Sender::new(None) })
    }

    pub fn begin(self: &Arc<Self>, activity: Activity) -> Doing {
        let mut work = lock(&self.work);
        if work.under_way.is_empty() {
            work.since = Instant::now();
        }
        work.under_way.push(activity);
        Doing { connection: self.clone(), activity }
    }

    /// What the connection is doing, and since when. A subscription is also a request under way, but counts
    /// as `Subscribed` rather than `Busy`.
    pub fn activity(&self) -> (Activity, Instant) {
        let work = lock(&self.work);
        (work.under_way.iter().copied().min().unwrap_or(Activity::Idle), work.since)
    }

    pub fn end(&self, ending: Ending) {
        self.ending.send_modify(|current| *current = (*current).max(Some(ending)));
    }

    pub fn is_ending(&self) -> bool {
        self.ending.borrow().is_some()
    }

    /// Returns once it has been told to end. Whatever is waiting for its client should then answer.
    pub async fn told_to_end(&self) {
        let _ = self.ending.subscribe().wait_for(Option::is_some).await;
    }

    /// Returns once its socket must be closed, whatever is left to send.
    pub async fn out_of_time(&self) {
        self.told_to_end().await;
        let mut ending = self.ending.subscribe();
        let _ = timeout(LAST_ANSWER_TIME, ending.wait_for(|ending| *ending == Some(Ending::Now))).await;
    }
}

impl Drop for Doing {
    fn drop(&mut self) {
        let mut work = lock(&self.connection.work);
        if let Some(at) = work.under_way.iter().position(|activity| *activity == self.activity) {
            work.under_way.swap_remove(at);
        }
        if work.under_way.is_empty() {
            work.since = Instant::now();
        }
    }
}

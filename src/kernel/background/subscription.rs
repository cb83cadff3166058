//! Hearing of new versions from a proxy, in place of asking at each interval.
//!
//! It only ever decides when background sync polls. While the proxy says that the base is the newest
//! version, polls are put off; when it names a later one, a poll is due at once. In every other case,
//! a failure included, polling goes on as it would with no proxy.

use crate::{
    Result,
    format::Lsn,
    kernel::context::Session,
    store::{Newest, StoreError},
};
use futures::{FutureExt, future::BoxFuture};
use std::{sync::Arc, time::Duration};
use tokio::time::{sleep, timeout};

/// Below what common gateways allow a silent request.
const LONGEST_WAIT: Duration = Duration::from_secs(25);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

enum Answer {
    Newest(Newest),
    NoVolume,
}

#[derive(Default)]
pub(crate) struct Subscription {
    /// The last answer, unless a request has failed since.
    heard: Option<Answer>,
    request: Option<BoxFuture<'static, Option<Answer>>>,
    /// In a row.
    failures: u32,
}

impl Subscription {
    /// Keeps a request open, and returns whether there is a version to fetch. Polls are put off for no
    /// longer than `longest`, since only a poll confirms anything.
    pub fn renew(&mut self, session: &Arc<Session>, longest: Duration) -> Result<bool> {
        let db = &session.db;
        let store = session.following()?.remote.store.clone();
        if !store.capabilities().announces_versions {
            return Ok(false);
        }
        // One for each database in a process is enough.
        let first = session.open.all().into_iter().find(|open| open.config.pulls_unasked());
        if !first.is_some_and(|first| Arc::ptr_eq(&first, session)) {
            return Ok(false);
        }
        let replica = session.state()?.replica.clone();
        let version = match &self.heard {
            Some(Answer::Newest(newest)) => Lsn(newest.version),
            Some(Answer::NoVolume) | None => Lsn::NONE,
        };
        let current = match &self.heard {
            Some(Answer::Newest(newest)) => {
                version == replica.base && newest.volume == replica.control.volume.to_string()
            }
            Some(Answer::NoVolume) => replica.base == Lsn::NONE,
            None => false,
        };
        // Put off the next poll while the proxy says that the base is the newest version. Under `max_lag`,
        // keep polling, or transactions would have to wait for polls of their own.
        if current && session.config.max_lag.is_none() && db.log.shared.confirmed_at.age(db.clock()) < longest
        {
            db.log.shared.polled_at.set(db.now_ms());
        }
        if self.request.is_none() {
            let wait = if self.heard.is_some() { LONGEST_WAIT } else { Duration::ZERO };
            let (name, patience) = (replica.control.name.clone(), wait + session.config.timeout);
            let pause = RETRY_PAUSE.saturating_mul(self.failures.saturating_pow(2)).min(LONGEST_WAIT);
            let request = async move {
                sleep(pause).await;
                match timeout(patience, store.wait_for_version(&name, version, wait)).await.ok()? {
                    Ok(newest) => Some(Answer::Newest(newest)),
                    Err(StoreError::NotFound) => Some(Answer::NoVolume),
                    Err(_) => None,
                }
            };
            self.request = Some(request.boxed());
        }
        Ok(version > replica.newest && replica.diverged.is_none())
    }

    /// Sleeps for `tick`, or until the proxy answers.
    pub async fn sleep(&mut self, tick: Duration) {
        let Some(request) = &mut self.request else { return sleep(tick).await };
        if let Ok(answer) = timeout(tick, request).await {
            self.failures = if answer.is_some() { 0 } else { self.failures.saturating_add(1) };
            (self.heard, self.request) = (answer, None);
        }
    }
}

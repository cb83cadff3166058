//! An open database as one handle sees it: through its own options, and its own connection to the remote.
//!
//! Handles with the same options share one session, and so one background loop. What an idle database costs
//! therefore does not grow with its connections.

use super::{Database, Runtime, Task, runtime::ATTEMPTS};
use crate::{
    Key, Result,
    error::{err, lock},
    format::{Cipher, Lsn, proto},
    local::{CacheTier, Guard, Lock, State},
    options::Config,
    store::{Location, Remote},
    volume::Volume,
};
use std::sync::{Arc, Mutex, Weak};
use tokio::time::Instant;

#[derive(Clone)]
pub(crate) struct Session {
    pub db: Arc<Database>,
    /// Every session that this process has open on `db`.
    pub open: Arc<OpenSessions>,
    pub config: Config,
    pub remote: Remote,
    /// `remote` as the replica state writes it. The two differ once the database has been moved to another.
    pub remembered: String,
    pub key: Option<Key>,
}

impl Session {
    pub fn runtime(&self) -> &Runtime {
        &self.db.runtime
    }

    pub fn state(&self) -> Result<Arc<State>> {
        self.db.state()
    }

    pub fn volume(&self, replica: &proto::ReplicaState) -> Volume {
        let mut remote = self.remote.clone();
        if replica.base != Lsn::NONE {
            remote.amend_caller(|caller| caller.has_history = true);
        }
        Volume::new(remote, replica.control.clone(), self.key.as_ref())
    }

    pub fn cipher(&self, control: &proto::Control) -> Result<Cipher> {
        Cipher::for_volume(control, self.key.as_ref())
    }

    /// The same session, reaching its remote on other terms.
    pub fn with_remote(&self, change: impl FnOnce(&mut Remote)) -> Arc<Self> {
        let mut session = self.clone();
        change(&mut session.remote);
        Arc::new(session)
    }

    /// The same session, for work that must be over within one `timeout`.
    pub fn bounded(&self) -> Arc<Self> {
        self.with_remote(|remote| *remote = remote.clone().bounded())
    }

    /// This session, or one like it for the remote that another process has moved the database to.
    pub fn following(self: &Arc<Self>) -> Result<Arc<Self>> {
        let replica = self.state()?.replica.clone();
        if replica.remote == self.remembered {
            return Ok(self.clone());
        }
        let location = Location::parse(&replica.remote, self.db.log.dir.parent().path())?;
        let Remote { location, store, .. } =
            self.runtime().remote(location, &self.config, self.db.meter.clone());
        let remote = Remote { location, store, ..self.remote.clone() };
        Ok(Arc::new(Self { remote, remembered: replica.remote.clone(), ..(**self).clone() }))
    }

    /// Starts `work`, and records its failure for `status`.
    pub fn run<T, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F + Send + 'static) -> Task<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (db, session) = match self.runtime().check_process().and_then(|()| self.following()) {
            Ok(session) => (self.db.clone(), session),
            Err(error) => return Task::done(Err(error)),
        };
        self.runtime().start(async move || work(session).await.inspect_err(|error| db.report(error)))
    }

    /// Takes a lock that is held across the network, waiting for as long as its holder is getting somewhere.
    ///
    /// A move to another remote takes those locks too. So the session that comes back, which is for the remote
    /// that the database has now, stays right while the lock is held.
    pub async fn lock(self: &Arc<Self>, lock: Lock) -> Result<(Guard, Arc<Self>)> {
        let (log, timeout) = (&self.db.log, self.remote.timeout);
        let failures = log.shared.failures.get();
        let mut progress = log.shared.progress.get();
        let started = Instant::now();
        loop {
            let guard = log.locks.lock_async(lock, timeout).await;
            // If the holder waited long for a remote that is down, this one need not wait as long again.
            if started.elapsed() > timeout / 4 && log.shared.failures.get() > failures {
                let reported = self.db.last_error().map(|text| err!(Unavailable, "{text}"));
                return Err(reported.unwrap_or_else(|| self.remote.timed_out(None)));
            }
            let has_advanced = std::mem::replace(&mut progress, log.shared.progress.get()) != progress;
            if guard.is_ok() || !has_advanced || log.locks.stopped_holder(lock).is_some() {
                return Ok((guard?, self.following()?));
            }
        }
    }

    /// The same, if the lock is free.
    pub fn try_lock(self: &Arc<Self>, lock: Lock) -> Result<Option<(Guard, Arc<Self>)>> {
        self.db.log.locks.try_lock(lock)?.map(|guard| Ok((guard, self.following()?))).transpose()
    }

    /// Fails if another process has moved the database from this session's remote.
    pub fn check_unmoved(&self, state: &State) -> Result<()> {
        if state.replica.remote != self.remembered {
            return Err(err!(Stale, "the database has just been moved to another remote; try again"));
        }
        Ok(())
    }

    /// Like [`Self::check_unmoved`], but first makes the log durable, so that recovery after a power cut
    /// cannot leave the database with a different remote.
    pub async fn confirm_unmoved(&self) -> Result<()> {
        self.db.confirm_log().await?;
        self.check_unmoved(&*self.state()?)
    }

    pub fn downgrade(&self) -> WeakSession {
        let Self { db, open, config, remote, remembered, key } = self.clone();
        // It outlasts the work that it was taken from, and so must not share that work's deadline.
        let remote = Remote {
            deadline: None,
            patient: false,
            timeout: config.timeout,
            attempts: ATTEMPTS,
            waits_out_throttling: false,
            ..remote
        };
        WeakSession { db: Arc::downgrade(&db), open, config, remote, remembered, key }
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.config.read_only { Err(err!(ReadOnly, "the database is open read-only")) } else { Ok(()) }
    }

    /// A tier's share of `cache_limit`. The last eighth is for pushed pages that are still in the log.
    pub fn tier_limit(&self, tier: CacheTier) -> Option<u64> {
        self.config.cache_limit.map(|limit| match tier {
            CacheTier::Current => limit / 4 * 3,
            CacheTier::Past => limit / 8,
        })
    }
}

/// A session that does not keep its database open.
pub(crate) struct WeakSession {
    db: Weak<Database>,
    open: Arc<OpenSessions>,
    config: Config,
    remote: Remote,
    remembered: String,
    key: Option<Key>,
}

impl WeakSession {
    pub fn upgrade(&self) -> Option<Arc<Session>> {
        Some(Arc::new(Session {
            db: self.db.upgrade()?,
            open: self.open.clone(),
            config: self.config.clone(),
            remote: self.remote.clone(),
            remembered: self.remembered.clone(),
            key: self.key.clone(),
        }))
    }
}

#[derive(Default)]
pub(crate) struct OpenSessions(Mutex<Vec<InUse>>);

struct InUse {
    session: Weak<Session>,
    handles: usize,
}

impl OpenSessions {
    /// Counts one more handle. Returns the open session that is like `session`, or else `session` itself.
    pub fn join(&self, session: &Arc<Session>) -> Arc<Session> {
        let mut all = lock(&self.0);
        for in_use in all.iter_mut() {
            if let Some(alike) = in_use.session.upgrade().filter(|open| are_alike(open, session)) {
                in_use.handles += 1;
                return alike;
            }
        }
        all.push(InUse { session: Arc::downgrade(session), handles: 1 });
        session.clone()
    }

    /// Takes back one [`OpenSessions::join`].
    pub fn leave(&self, session: &Arc<Session>) {
        lock(&self.0).retain_mut(|in_use| {
            in_use.handles -= usize::from(in_use.session.as_ptr() == Arc::as_ptr(session));
            in_use.handles > 0
        });
    }

    pub fn contains(&self, session: &Arc<Session>) -> bool {
        lock(&self.0).iter().any(|in_use| in_use.session.as_ptr() == Arc::as_ptr(session))
    }

    pub fn all(&self) -> Vec<Arc<Session>> {
        lock(&self.0).iter().filter_map(|in_use| in_use.session.upgrade()).collect()
    }
}

fn are_alike(a: &Session, b: &Session) -> bool {
    // A bucket's store holds the credentials that the environment had at the open.
    let is_bucket = matches!(*a.remote.location, Location::Bucket { .. });
    a.config == b.config
        && a.key == b.key
        && a.remembered == b.remembered
        && (!is_bucket || Arc::ptr_eq(&a.remote.store, &b.remote.store))
}

//! A database as one process has it open, and as one handle sees it through its own options.

use super::{
    Runtime, Task, downloads::Downloads, health::Health, read_ahead::ReadAhead, sessions::OpenSessions,
};
use crate::{
    Key, Result,
    error::err,
    format::{Cipher, proto},
    local::{Cache, CacheTier, Occasion, PageLog, Pressure, State},
    options::Config,
    store::{Location, Meter, Remote},
    volume::{Head, Volume},
};
use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

pub(crate) struct Database {
    pub runtime: Arc<Runtime>,
    pub log: PageLog,
    pub cache: Cache,
    pub meter: Arc<Meter>,
    pub downloads: Downloads,
    pub read_ahead: ReadAhead,
    pub health: Health,
    pub sessions: OpenSessions,
    /// Whether this process has committed, and so should sync when it closes.
    pub wrote: AtomicBool,
    /// A newer version that could not be moved to, because a write was open; and the replica state then.
    pub overtaking: Mutex<Option<(Head, Arc<proto::ReplicaState>)>>,
    pub progress: Progress,
    compacting: AtomicBool,
}

/// How many bytes of pages the long transfers in this process have to move, and have moved.
#[derive(Default)]
pub(crate) struct Progress {
    pub total: AtomicU64,
    pub done: AtomicU64,
}

impl Database {
    pub fn new(runtime: Arc<Runtime>, log: PageLog, meter: Arc<Meter>) -> Self {
        Self {
            runtime,
            log,
            meter,
            cache: Cache::default(),
            downloads: Downloads::default(),
            read_ahead: ReadAhead::default(),
            health: Health::default(),
            sessions: OpenSessions::default(),
            wrote: AtomicBool::new(false),
            overtaking: Mutex::default(),
            progress: Progress::default(),
            compacting: AtomicBool::new(false),
        }
    }

    /// Takes and releases each mutex that a push needs and that a caller's thread also takes.
    pub fn wait_for_mutexes(&self) {
        self.log.wait_for_mutex();
        self.cache.wait_for_mutex();
        self.last_error();
        self.meter.traffic();
    }

    pub fn now_ms(&self) -> i64 {
        self.runtime.now_ms()
    }

    pub fn expect_progress(&self, bytes: u64) {
        self.progress.total.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn advance_progress(&self, bytes: u64) {
        self.progress.done.fetch_add(bytes, Ordering::Relaxed);
        self.log.shared.progress.add(1);
    }

    /// Changes fields of the replica state other than the base.
    pub fn amend_link(&self, change: impl FnOnce(&mut proto::ReplicaState)) -> Result<()> {
        self.log.relink(None, |state| {
            let mut replica = (*state.replica).clone();
            change(&mut replica);
            Ok((replica != *state.replica).then(|| state.relink(replica, None)))
        })
    }
}

/// Holds [`Database::compacting`] set.
struct Compacting(Arc<Database>);

impl Drop for Compacting {
    fn drop(&mut self) {
        self.0.compacting.store(false, Ordering::Release);
    }
}

/// An open database, together with one set of options and its remote.
#[derive(Clone)]
pub(crate) struct Session {
    pub db: Arc<Database>,
    pub config: Config,
    pub remote: Remote,
    /// The replica state's text for `remote`. The two part when the database is moved to another.
    pub remembered: String,
    pub key: Option<Key>,
}

impl Session {
    pub fn runtime(&self) -> &Runtime {
        &self.db.runtime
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

    /// Fails if another process has moved the database from this session's remote.
    pub fn check_unmoved(&self, state: &State) -> Result<()> {
        if state.replica.remote != self.remembered {
            return Err(err!(Stale, "the database has just been moved to another remote; try again"));
        }
        Ok(())
    }

    /// Fails if the volume uses a feature that only a later release may write.
    pub fn check_features(&self) -> Result<()> {
        self.state()?.base()?.map_or(Ok(()), |base| base.commit.check_writable())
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

    pub fn state(&self) -> Result<Arc<State>> {
        self.db.log.current()
    }

    pub fn volume(&self, replica: &proto::ReplicaState) -> Volume {
        Volume::new(self.remote.clone(), replica.control.clone(), self.key.as_ref())
    }

    pub fn cipher(&self, control: &proto::Control) -> Result<Cipher> {
        Cipher::for_volume(control, self.key.as_ref())
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.config.read_only { Err(err!(ReadOnly, "the database is open read-only")) } else { Ok(()) }
    }

    pub fn pulls_unasked(&self) -> bool {
        self.config.pulls_unasked()
    }

    pub fn pushes_unasked(&self) -> bool {
        self.config.pushes_unasked()
    }

    /// A tier's share of `cache_limit`. The last eighth is for pushed pages that are still in the log.
    pub fn tier_limit(&self, tier: CacheTier) -> Option<u64> {
        self.config.cache_limit.map(|limit| match tier {
            CacheTier::Current => limit / 4 * 3,
            CacheTier::Past => limit / 8,
        })
    }

    /// Compacts the log or saves its index on this thread, if either is due.
    pub fn compact_log(&self, occasion: Occasion) {
        match (self.db.log.compact_if_due(self.config.cache_limit.map(|limit| limit / 8), occasion), occasion)
        {
            (Ok(()), _) => {}
            // It was only doing the next process a favour.
            (Err(error), Occasion::ReaderCloses) => tracing::warn!("{error}"),
            (Err(error), _) => self.db.report(&error),
        }
    }

    /// The same, without holding up the network's threads.
    pub async fn compact_log_aside(self: &Arc<Self>) -> Result<()> {
        let (_turn, session) = (self.runtime().compactions.acquire().await, self.clone());
        let compact = move || {
            session.compact_log(Occasion::Running);
            Ok(())
        };
        self.runtime().platform.blocking(compact).await
    }

    pub fn apply_backpressure(self: &Arc<Self>, pressure: Pressure) {
        if pressure == Pressure::Urgent {
            self.compact_log(Occasion::Running);
        } else if pressure == Pressure::Due && !self.db.compacting.swap(true, Ordering::AcqRel) {
            // Dropped with the work, even if no thread could be started for it.
            let compacting = Compacting(self.db.clone());
            drop(self.run(async move |session| {
                let _tidying = compacting;
                session.compact_log_aside().await
            }));
        }
    }

    /// Makes the log durable without holding up the network's threads.
    pub async fn sync_log(&self) -> Result<()> {
        let db = self.db.clone();
        self.runtime().platform.blocking(move || db.log.sync()).await
    }

    /// For acting in the remote on what the log says: recovery will find every published record, and no more.
    pub async fn confirm_log(&self) -> Result<()> {
        self.drop_unpublished(true).await?;
        self.sync_log().await
    }

    /// Keeps recovery from finding a record more than is published.
    pub async fn drop_unpublished(&self, wait: bool) -> Result<()> {
        if !self.db.log.has_unpublished() {
            return Ok(());
        }
        let db = self.db.clone();
        self.runtime().platform.blocking(move || db.log.drop_unpublished(wait)).await
    }
}

//! A database as one process has it open, whatever the options of its handles.

use super::{Runtime, downloads::Downloads, health::Health, read_ahead::ReadAhead};
use crate::{
    Error, Result,
    format::{
        Version,
        proto::{Control, ReplicaState},
    },
    local::{Cache, PageLog, State, Update},
    platform::Clock,
    store::Meter,
    volume::{Head, Progress},
};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};
use tokio::sync::Notify;

pub(crate) struct Database {
    pub runtime: Arc<Runtime>,
    pub log: PageLog,
    pub cache: Cache,
    pub meter: Arc<Meter>,
    pub downloads: Downloads,
    pub read_ahead: ReadAhead,
    /// Whether this process has committed, and so should sync when it closes.
    pub wrote: AtomicBool,
    /// A newer version that could not be moved to because a write was open, and the replica state then.
    pub overtaking: Mutex<Option<(Head, Arc<ReplicaState>)>>,
    pub transfers: Transfers,
    /// Set while this process compacts the log in the background.
    pub compacting: AtomicBool,
    /// Set when the remote has lost pages that this machine could not supply.
    pub lacks_lost_pages: AtomicBool,
    pub turn_keeper: TurnKeeper,
    /// The rescue fork, and its newest version, as this process last saved it.
    pub rescued: Mutex<Option<(Arc<Control>, Arc<Version>)>>,
    pub memory: Arc<ProcessMemory>,
    health: Health,
}

/// This process's task that keeps the turn to write.
#[derive(Default)]
pub(crate) struct TurnKeeper {
    pub is_running: AtomicBool,
    /// Cuts its pause short.
    pub wake: Arc<Notify>,
    /// How many pushes are waiting for the turn.
    pub pushes: AtomicU64,
}

/// What a process remembers of a database even after closing it, since some open it again for every request.
#[derive(Default)]
pub(crate) struct ProcessMemory {
    /// Whether it has written to the database and closed it before.
    pub has_closed: AtomicBool,
    /// What it has said on standard error of a divergence that has not ended.
    pub warning: Mutex<Option<String>>,
    /// What it has last said of objects that were deleted from the remote.
    pub loss: Mutex<Option<String>>,
    /// Whether it has said that a close left commits unpushed, and not yet that they have been pushed.
    pub has_left_commits: AtomicBool,
    /// Whether it has said that a stopped process holds up the push, and not yet that this has ended.
    pub is_held_up: AtomicBool,
    /// Whether it has said that another path is the same volume.
    pub has_warned_of_same_volume: AtomicBool,
}

/// How many bytes of pages the long transfers in this process have to move, and have moved.
#[derive(Default)]
pub(crate) struct Transfers {
    pub total: AtomicU64,
    pub done: AtomicU64,
}

impl Progress for Database {
    fn expect(&self, bytes: u64) {
        self.transfers.total.fetch_add(bytes, Ordering::Relaxed);
    }

    fn advance(&self, bytes: u64) {
        self.transfers.done.fetch_add(bytes, Ordering::Relaxed);
        self.log.shared.progress.add(1);
    }
}

impl Database {
    pub fn new(runtime: Arc<Runtime>, log: PageLog, meter: Arc<Meter>, memory: Arc<ProcessMemory>) -> Self {
        Self {
            runtime,
            log,
            meter,
            cache: Cache::default(),
            downloads: Downloads::default(),
            read_ahead: ReadAhead::default(),
            wrote: AtomicBool::new(false),
            overtaking: Mutex::default(),
            transfers: Transfers::default(),
            compacting: AtomicBool::new(false),
            lacks_lost_pages: AtomicBool::new(false),
            turn_keeper: TurnKeeper::default(),
            rescued: Mutex::default(),
            memory,
            health: Health::default(),
        }
    }

    pub fn clock(&self) -> &dyn Clock {
        &*self.runtime.platform.clock
    }

    pub fn now_ms(&self) -> i64 {
        self.runtime.now_ms()
    }

    pub fn state(&self) -> Result<Arc<State>> {
        self.log.current()
    }

    /// The age of the oldest unpushed commit, if there is one.
    pub fn lag(&self) -> Result<Option<Duration>> {
        let age_ms = self.state()?.unpushed_since_ms.map(|since_ms| self.now_ms().saturating_sub(since_ms));
        Ok(age_ms.map(|age_ms| Duration::from_millis(age_ms.try_into().unwrap_or(0))))
    }

    /// Makes a change to the replica state that cannot fail, and leaves the content as it is.
    pub fn update_replica_state(&self, change: impl FnOnce(&mut Update)) -> Result<()> {
        self.log.update_replica_state(None, |update| {
            change(update);
            Ok(())
        })
    }

    /// Makes the log durable without holding up the network's threads.
    pub async fn sync_log(self: &Arc<Self>) -> Result<()> {
        let db = self.clone();
        self.runtime.platform.blocking(move || db.log.sync()).await
    }

    /// Call this before acting in the remote on what the log says. Afterwards, recovery from a crash will find
    /// every record that is published now, and none that is not.
    pub async fn confirm_log(self: &Arc<Self>) -> Result<()> {
        self.drop_unpublished(true).await?;
        self.sync_log().await
    }

    /// Removes any record that a dead process wrote and never published, so that recovery cannot bring it back.
    pub async fn drop_unpublished(self: &Arc<Self>, wait: bool) -> Result<()> {
        if !self.log.has_unpublished() {
            return Ok(());
        }
        let db = self.clone();
        self.runtime.platform.blocking(move || db.log.drop_unpublished(wait)).await
    }

    /// Takes and releases each mutex that a push needs and that a caller's thread also takes.
    pub fn wait_for_mutexes(&self) {
        self.log.wait_for_mutex();
        self.cache.wait_for_mutex();
        self.last_error();
        self.meter.traffic();
    }

    /// Records a failure, for `status` in any process.
    pub fn report(&self, error: &Error) {
        self.health.report(&self.log, error);
    }

    /// Records that a write has failed for want of the turn. That stays the last error until a writer gets it.
    pub fn report_waiting(&self, error: &Error) {
        self.health.report_waiting(&self.log, error);
    }

    pub fn last_error(&self) -> Option<String> {
        self.health.last_error(&self.log)
    }
}

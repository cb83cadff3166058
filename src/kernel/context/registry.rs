//! The databases that a process has open, so that it opens each only once.

use super::{Database, Runtime, database::ProcessMemory, session::OpenSessions};
use crate::{
    error::lock,
    local::PageLog,
    platform::{FileId, fork::PerProcess},
    store::Meter,
};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, Weak},
};

/// Closed databases are forgotten once there are this many entries.
const MOST_REMEMBERED: usize = 4096;

pub(crate) struct Registry {
    pub runtime: Arc<Runtime>,
    databases: Mutex<BTreeMap<FileId, Entry>>,
}

#[derive(Default)]
struct Entry {
    db: Weak<Database>,
    sessions: Arc<OpenSessions>,
    memory: Arc<ProcessMemory>,
}

/// An open database, and the sessions on it.
pub(crate) type Registered = (Arc<Database>, Arc<OpenSessions>);

impl Registry {
    pub fn new(runtime: Arc<Runtime>) -> Arc<Self> {
        Arc::new(Self { runtime, databases: Mutex::default() })
    }

    /// This process's own.
    pub fn global() -> &'static Arc<Self> {
        static GLOBAL: PerProcess<Arc<Registry>> = PerProcess::new();
        let runtime = Runtime::global();
        GLOBAL.get(|| Self::new(runtime.clone()))
    }

    pub fn find(&self, id: FileId) -> Option<Registered> {
        let databases = lock(&self.databases);
        let entry = databases.get(&id)?;
        Some((entry.db.upgrade()?, entry.sessions.clone()))
    }

    /// Another thread may have opened the same log meanwhile, and then its database is the one.
    #[inline(never)]
    pub fn add(&self, log: PageLog, meter: Arc<Meter>) -> Registered {
        let mut databases = lock(&self.databases);
        if databases.len() >= MOST_REMEMBERED {
            databases.retain(|_, entry| entry.db.strong_count() > 0);
        }
        let entry = databases.entry(log.locks.file.id).or_default();
        let db = entry.db.upgrade().unwrap_or_else(|| {
            Arc::new(Database::new(self.runtime.clone(), log, meter, entry.memory.clone()))
        });
        entry.db = Arc::downgrade(&db);
        (db, entry.sessions.clone())
    }

    /// The sessions of each database.
    pub fn sessions(&self) -> Vec<Arc<OpenSessions>> {
        lock(&self.databases).values().map(|entry| entry.sessions.clone()).collect()
    }
}

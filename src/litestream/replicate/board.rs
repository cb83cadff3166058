//! How each database is doing, as its follower last said.

use crate::{
    error::lock, litestream::config::database::Database, platform::files::real_path, store::Traffic,
};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::Duration,
};
use tokio::time::Instant;

/// A follower that has said nothing for this long is stuck.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Board {
    databases: Mutex<BTreeMap<PathBuf, Vitals>>,
    /// Set while a watched directory may have a database that cannot be followed, and so is not here.
    pub is_incomplete: AtomicBool,
}

#[derive(Clone)]
pub(super) struct Vitals {
    pub database: Arc<Database>,
    /// The newest version that has been pushed.
    pub version: u64,
    /// When it was last seen to have no trouble, unless it has had some since.
    pub well_at: Option<Instant>,
    /// When the replica last had all that had been read.
    pub synced_ms: Option<i64>,
    pub is_disk_full: bool,
    /// How often the database has been looked at for changes, and for how long in all.
    pub looks: u64,
    pub looking: Duration,
    pub errors: u64,
    pub log_bytes: u64,
    pub checkpoints: u64,
    pub truncations: u64,
    /// With the volume as it was open before its last rests, and as it is open now.
    pub traffic: [Traffic; 2],
}

impl Vitals {
    /// The volume has been opened again, and so counts from 0.
    pub fn restart_traffic(&mut self) {
        let ([earlier, _], latest) = (self.traffic, std::mem::take(&mut self.traffic[1]));
        self.traffic[0] = Traffic {
            get: earlier.get + latest.get,
            put: earlier.put + latest.put,
            list: earlier.list + latest.list,
            delete: earlier.delete + latest.delete,
            bytes_down: earlier.bytes_down + latest.bytes_down,
            bytes_up: earlier.bytes_up + latest.bytes_up,
        };
    }

    pub fn is_well(&self) -> bool {
        self.well_at.is_some_and(|well_at| well_at.elapsed() < LONGEST_SILENCE)
    }
}

impl Board {
    /// A database that is there already keeps its counts.
    pub fn add(&self, database: &Database) {
        lock(&self.databases).entry(database.path.clone()).or_insert_with(|| Vitals {
            database: Arc::new(database.clone()),
            version: 0,
            well_at: None,
            synced_ms: None,
            is_disk_full: false,
            looks: 0,
            looking: Duration::ZERO,
            errors: 0,
            log_bytes: 0,
            checkpoints: 0,
            truncations: 0,
            traffic: Default::default(),
        });
    }

    pub fn remove(&self, path: &Path) {
        lock(&self.databases).remove(path);
    }

    pub fn update(&self, path: &Path, change: impl FnOnce(&mut Vitals)) {
        lock(&self.databases).get_mut(path).map(change);
    }

    pub fn count(&self) -> usize {
        lock(&self.databases).len()
    }

    /// In the order of their paths.
    pub fn all(&self) -> Vec<Vitals> {
        lock(&self.databases).values().cloned().collect()
    }

    /// The database at `path`, however that is spelt.
    pub fn find(&self, path: &Path) -> Option<Vitals> {
        let exact = lock(&self.databases).get(path).cloned();
        exact.or_else(|| {
            let real = real_path(path).ok()?;
            self.all()
                .into_iter()
                .find(|vitals| real_path(&vitals.database.path).is_ok_and(|other| other == real))
        })
    }
}

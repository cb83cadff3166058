//! One database of the configuration.

use super::replica::Replica;
use crate::litestream::source::Checkpoints;
use std::{path::PathBuf, time::Duration};

pub(super) const MONITOR_INTERVAL: Duration = Duration::from_millis(100);
pub(super) const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(30);

/// One database, and how to replicate it.
#[derive(Clone)]
pub(crate) struct Database {
    /// Absolute, as it was written: it may be a link, or not exist yet.
    pub path: PathBuf,
    pub replica: Replica,
    /// Where to keep the replicator's state, if not beside the database.
    pub meta_path: Option<PathBuf>,
    pub monitor_interval: Duration,
    pub checkpoints: Checkpoints,
    /// How long the last push may take, with its retries. Zero gives it one try, however long.
    pub shutdown_patience: Duration,
    pub restore_if_missing: bool,
}

impl Database {
    pub fn new(path: PathBuf, replica: Replica) -> Self {
        Self {
            path,
            replica,
            meta_path: None,
            monitor_interval: MONITOR_INTERVAL,
            checkpoints: Checkpoints::default(),
            shutdown_patience: SHUTDOWN_PATIENCE,
            restore_if_missing: false,
        }
    }
}

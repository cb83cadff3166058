//! Commits already fetched, kept in fjall by volume and LSN, so that history queries do not fetch
//! them again.
//!
//! It is only ever a cache. fjall admits one process, so a query opens it while it runs and does
//! without it if another has it. A damaged file can make fjall abort the process, so the folder is
//! sealed with a hash when it is closed, and thrown away if that no longer matches.

use super::seal::{SealOnDrop, break_seal};
use crate::{
    format::{Commit, Lsn, VolumeId, keys},
    local::{Guard, Lock, PageLog},
    platform::memory,
};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use std::{fs, io, path::Path};

const NAME: &str = "catalog";
/// A catalog larger than this is emptied. Opening it replays its whole journal, and by then most of its
/// commits have been collected anyway.
const MAX_BYTES: u64 = 64 << 20;

/// Its fields drop in order, so the lock goes last.
pub(crate) struct Catalog {
    commits: Keyspace,
    database: Database,
    _seal: SealOnDrop,
    _guard: Guard,
}

impl Catalog {
    /// `None` if it is in use or cannot be had.
    pub fn open(log: &PageLog) -> Option<Self> {
        // fjall starts a thread, and allocates as it pleases.
        if memory::is_scarce() || memory::require(MAX_BYTES as usize).is_err() {
            return None;
        }
        let guard = log.locks.try_lock(Lock::Catalog).ok()??;
        log.check_in_place().ok()?;
        let path = log.dir.join(NAME);
        // The folder's owner could not remove files that fjall made for someone else, such as root.
        if !log.dir.is_own() {
            return None;
        }
        let kept = break_seal(&path).unwrap_or(false).then(|| open_fjall(&path)).flatten();
        let (database, commits) = kept.or_else(|| match fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => None,
            _ => open_fjall(&path),
        })?;
        Some(Self { commits, database, _seal: SealOnDrop(path), _guard: guard })
    }

    pub fn get(&self, volume: VolumeId, lsn: Lsn) -> Option<Commit> {
        let envelope = self.commits.get(keys::commit(volume, lsn)).ok()??;
        Commit::from_envelope(&envelope.to_vec().into()).ok().filter(|c| (c.volume, c.lsn) == (volume, lsn))
    }

    pub fn put(&self, commit: &Commit) {
        let mut batch = self.database.batch();
        batch.insert(&self.commits, keys::commit(commit.volume, commit.lsn), &commit.envelope[..]);
        let _ = batch.commit();
    }
}

fn open_fjall(path: &Path) -> Option<(Database, Keyspace)> {
    // A file that was damaged while it was open can make the library panic.
    let opened = std::panic::catch_unwind(|| {
        let database = Database::builder(path).cache_size(1 << 20).worker_threads(1).open().ok()?;
        let commits = database.keyspace("commits", KeyspaceCreateOptions::default).ok()?;
        (database.write_buffer_size() + commits.disk_space() < MAX_BYTES).then_some((database, commits))
    });
    opened.ok()?
}

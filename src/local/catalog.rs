//! Commits already fetched, kept in fjall by volume and LSN, so that history queries do not fetch
//! them again.
//!
//! It is only ever a cache. fjall admits one process, so a query opens it while it runs and does
//! without it if another has it. A damaged file can make fjall abort the process, so the folder is
//! sealed with a hash when it is closed, and thrown away if that no longer matches.

use super::{Guard, Lock, PageLog};
use crate::format::{Commit, Lsn, VolumeId, keys};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

const NAME: &str = "catalog";
const SEAL: &str = "seal";
/// Past this, it starts again: opening replays its journal, and most of it has been collected anyway.
const MAX_BYTES: u64 = 64 << 20;

/// Its fields drop in order, so the lock goes last.
pub(crate) struct Catalog {
    commits: Keyspace,
    database: Database,
    _seal: SealOnDrop,
    _turn: Guard,
}

impl Catalog {
    /// `None` if it is in use or cannot be had.
    pub fn open(log: &PageLog) -> Option<Self> {
        let turn = log.locks.try_lock(Lock::Catalog).ok()??;
        log.check_in_place().ok()?;
        let path = log.dir.join(NAME);
        // The folder's owner could not remove files that fjall made for someone else, such as root.
        if path.parent()?.metadata().ok()?.uid() != nix::unistd::geteuid().as_raw() {
            return None;
        }
        let kept = break_seal(&path).unwrap_or(false).then(|| open_fjall(&path)).flatten();
        let (database, commits) = kept.or_else(|| match fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => None,
            _ => open_fjall(&path),
        })?;
        Some(Self { commits, database, _seal: SealOnDrop(path), _turn: turn })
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

struct SealOnDrop(PathBuf);

impl Drop for SealOnDrop {
    fn drop(&mut self) {
        let seal = |hash: blake3::Hash| File::create_new(self.0.join(SEAL))?.write_all(hash.as_bytes());
        let _ = hash_folder(&self.0).and_then(seal);
    }
}

/// Removes the seal, and says whether the folder is as it was when sealed.
fn break_seal(folder: &Path) -> io::Result<bool> {
    let seal = folder.join(SEAL);
    let found = seal.symlink_metadata()?;
    if folder.is_symlink() || !found.is_file() || found.len() != blake3::OUT_LEN as u64 {
        return Ok(false);
    }
    let sealed = fs::read(&seal)?;
    fs::remove_file(&seal)?;
    Ok(hash_folder(folder)?.as_bytes()[..] == sealed)
}

fn hash_folder(folder: &Path) -> io::Result<blake3::Hash> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut hasher = blake3::Hasher::new();
    for entry in entries {
        let hash = match entry.file_type()? {
            kind if kind.is_dir() => hash_folder(&entry.path())?,
            kind if kind.is_file() => hash_file(&entry.path())?,
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        hasher.update(entry.file_name().as_encoded_bytes()).update(b"\0").update(hash.as_bytes());
    }
    Ok(hasher.finalize())
}

/// It stops at a long run of zeros: a new journal ends in 64 MiB of them.
fn hash_file(path: &Path) -> io::Result<blake3::Hash> {
    const PIECE_BYTES: u64 = 64 << 10;
    let (file, mut hasher, mut piece) = (File::open(path)?, blake3::Hasher::new(), Vec::new());
    loop {
        piece.clear();
        (&file).take(PIECE_BYTES).read_to_end(&mut piece)?;
        hasher.update(&piece);
        if piece.iter().all(|&byte| byte == 0) {
            return Ok(hasher.finalize());
        }
    }
}

//! The replicator's hidden folder beside the database. Losing it loses nothing that was pushed.
//!
//! | file | holds |
//! | --- | --- |
//! | `lock` | the replica's address. The replicator that follows the database keeps it locked |
//! | `running` | nothing; that replicator keeps it locked until it starts to shut down |
//! | `volume`, `volume-graft/` | a Graft database with the unpushed pages, and a few pushed ones |
//! | `adopted` | nothing; it is made once `volume` is known to be this file's history |
//! | `lineage` | the version that the file is entitled to continue, unless the file itself says |
//! | `read-at` | nothing; its time of modification is when the database was last read |
//! | `hashes` | the hash of each page |

use super::lineage::Lineage;
use crate::{
    Error, Handle, Result, SyncMode,
    error::err,
    litestream::paths::{STATE_SUFFIX, hidden},
    local::marker,
    options::Config,
    platform::FileId,
};
use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

pub(crate) struct State(PathBuf);

impl State {
    /// Makes the folder if there is none. `database` has its links resolved.
    pub fn open(database: &Path, meta_path: Option<&Path>) -> Result<Self> {
        let folder = folder_of(database, meta_path);
        // It holds pages of a database that others may not be allowed to read.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        made.and_then(|()| folder.canonicalize())
            .map(Self)
            .map_err(|cause| Error::io("create", &folder, &cause))
    }

    /// `None` unless a replicator has followed `database`.
    pub fn existing(database: &Path, meta_path: Option<&Path>) -> Option<Self> {
        folder_of(database, meta_path).canonicalize().ok().map(Self).filter(|state| state.volume().exists())
    }

    /// Notes that all that was written to the database before `time` has been read.
    pub fn set_read_at(&self, time: SystemTime) {
        let file = File::options().write(true).create(true).truncate(false).open(self.0.join("read-at"));
        let _ = file.and_then(|file| file.set_modified(time));
    }

    pub fn read_at(&self) -> Option<SystemTime> {
        fs::metadata(self.0.join("read-at")).ok()?.modified().ok()
    }

    /// When the local side of the volume last changed.
    pub fn written_at(&self) -> Option<SystemTime> {
        fs::metadata(marker::folder_of(&self.volume()).join("log")).ok()?.modified().ok()
    }

    /// Whether a replicator is following the database.
    pub fn is_locked(&self) -> Result<bool> {
        Ok(try_lock(&self.0.join("lock"))?.is_none())
    }

    /// Keeps other replicators away for as long as the file is open. `None` if one that replicates to the same
    /// `replica` has it, and so can be waited for.
    pub fn lock(&self, replica: &str) -> Result<Option<File>> {
        let path = self.0.join("lock");
        let Some(mut file) = try_lock(&path)? else {
            // A replicator of the first release leaves it empty.
            let theirs = fs::read_to_string(&path).unwrap_or_default();
            return if theirs.is_empty() || theirs == replica { Ok(None) } else { Err(already_followed()) };
        };
        let written = file.set_len(0).and_then(|()| file.write_all(replica.as_bytes()));
        written.map(|()| Some(file)).map_err(|cause| Error::io("write", &path, &cause))
    }

    /// Tells a replicator that waits for the lock that this one will still see new commits, for as long as the file
    /// is open. `None` if another is saying that.
    pub fn mark_running(&self) -> Result<Option<File>> {
        try_lock(&self.0.join("running"))
    }

    /// Whether the replicator that has the lock has yet to make its last capture. One of the first release does not
    /// say, and leaves the lock's file empty.
    pub fn is_followed(&self) -> Result<bool> {
        let path = self.0.join("lock");
        let is_first_release =
            fs::metadata(&path).is_ok_and(|meta| meta.len() == 0) && try_lock(&path)?.is_none();
        Ok(is_first_release || self.mark_running()?.is_none())
    }

    /// Whether `lock` is still the file of that name here. If not, the folder has been deleted or replaced.
    pub fn has_lock(&self, lock: &File) -> bool {
        lock.metadata().is_ok_and(|held| FileId::at(&self.0.join("lock")) == Some(FileId::of(&held)))
    }

    pub fn volume(&self) -> PathBuf {
        self.0.join("volume")
    }

    /// Opens the local side of the volume beside the replicator, to look at it. It needs no network.
    pub fn open_volume(&self, mut config: Config) -> Result<Handle> {
        (config.remote, config.name) = (None, None);
        (config.sync, config.max_lag, config.must_exist) = (SyncMode::Manual, None, true);
        Handle::open_with(self.volume(), config).wait()
    }

    pub fn hashes(&self) -> PathBuf {
        self.0.join("hashes")
    }

    pub fn is_adopted(&self) -> bool {
        self.0.join("adopted").exists()
    }

    pub fn adopt(&self) -> Result<()> {
        self.write("adopted", b"")?;
        self.remove(&self.0.join("lineage"))
    }

    pub fn lineage(&self) -> Option<Lineage> {
        serde_json::from_slice(&fs::read(self.0.join("lineage")).ok()?).ok()
    }

    pub fn set_lineage(&self, lineage: &Lineage) -> Result<()> {
        self.write("lineage", serde_json::json!(lineage).to_string().as_bytes())
    }

    /// Forgets the local side of the volume. If it is interrupted, the next start does it again.
    pub fn discard_volume(&self) -> Result<()> {
        let paths = [self.0.join("adopted"), self.volume(), marker::folder_of(&self.volume())];
        paths.iter().try_for_each(|path| self.remove(path))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (path, next) = (self.0.join(name), self.0.join(format!("{name}.new")));
        let write = || {
            fs::write(&next, bytes)?;
            File::open(&next)?.sync_all()?;
            fs::rename(&next, &path)?;
            File::open(&self.0)?.sync_all()
        };
        write().map_err(|cause| Error::io("write", &path, &cause))
    }

    fn remove(&self, path: &Path) -> Result<()> {
        match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", path, &cause)),
            _ => Ok(()),
        }
    }
}

fn folder_of(database: &Path, meta_path: Option<&Path>) -> PathBuf {
    meta_path.map_or_else(|| hidden(database, STATE_SUFFIX), |meta| meta.join("graft"))
}

fn try_lock(path: &Path) -> Result<Option<File>> {
    let file = File::options().write(true).create(true).truncate(false).open(path);
    let file = file.map_err(|cause| Error::io("create", path, &cause))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", path, &cause)),
    }
}

pub(crate) fn already_followed() -> Error {
    err!(
        Diverged,
        "another replicator is already following this database, and the two would have diverged; stop it first"
    )
}

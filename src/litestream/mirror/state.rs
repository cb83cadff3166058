//! The replicator's hidden folder beside the database. Losing it loses nothing that was pushed.
//!
//! | file | holds |
//! | --- | --- |
//! | `lock` | nothing; the one replicator of this database keeps it locked |
//! | `volume`, `volume-graft/` | a Graft database with the unpushed pages, and a few pushed ones |
//! | `adopted` | nothing; it is made once `volume` is known to be this file's history |
//! | `lineage` | the version that the file is entitled to continue, as after a restore |
//! | `hashes` | the hash of each page |

use crate::{
    Error, Result,
    error::err,
    litestream::paths::{STATE_SUFFIX, hidden},
    local::marker,
};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

/// The newest version that a volume had when the database was last known to come from it.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub volume: String,
    pub version: u64,
}

pub(crate) struct State(PathBuf);

impl State {
    /// Makes the folder if there is none. `database` has its links resolved.
    pub fn open(database: &Path, meta_path: Option<&Path>) -> Result<Self> {
        let folder = meta_path.map_or_else(|| hidden(database, STATE_SUFFIX), |meta| meta.join("graft"));
        // It holds pages of a database that others may not be allowed to read.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        made.and_then(|()| folder.canonicalize())
            .map(Self)
            .map_err(|cause| Error::io("create", &folder, &cause))
    }

    /// Keeps other replicators away for as long as the file is open.
    pub fn lock(&self) -> Result<File> {
        let path = self.0.join("lock");
        let file = File::create(&path).map_err(|cause| Error::io("create", &path, &cause))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path, &cause)),
            Err(TryLockError::WouldBlock) => Err(err!(
                Diverged,
                "another replicator is already following this database, and the two would have diverged; stop it first"
            )),
        }
    }

    pub fn volume(&self) -> PathBuf {
        self.0.join("volume")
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

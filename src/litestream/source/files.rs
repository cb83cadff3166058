//! The application's three files, read beside SQLite, and whether they are still the ones at its path.
//!
//! Closing any descriptor drops every POSIX lock that this process has on the file. So each database
//! is opened by at most one [`Files`], which outlives its connections, and by nothing else meanwhile.

use super::wal::{self, Frames, Index, Position};
use crate::{
    Error, Result,
    error::{err, lock},
    format::SQLITE_MAGIC,
    litestream::{
        log::{Level, log},
        paths::sidecar,
    },
    platform::{FileId, lock_file},
};
use std::{
    collections::BTreeSet,
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

/// The byte of the `-shm` file on which every process that uses the log holds a shared lock.
const PRESENCE_BYTE: u64 = 128;

/// The byte that a writer has locked.
const WRITER_BYTE: u64 = 120;

/// As much of the first page as every page size has. It holds the header, and some of the schema.
pub(crate) type Start = [u8; 512];

static CLAIMED: Mutex<BTreeSet<FileId>> = Mutex::new(BTreeSet::new());

/// Whether another process may have open the database whose `-shm` file this is.
pub(crate) fn is_in_use(shm: &File) -> bool {
    lock_file::is_locked_by_another(shm, PRESENCE_BYTE..PRESENCE_BYTE + 1)
}

/// The sole right, within this process, to open a database.
pub(crate) struct Claim(FileId);

impl Claim {
    pub fn new(path: &Path) -> Result<Self> {
        let id = FileId::of(&path.metadata().map_err(|cause| Error::io("open", path, &cause))?);
        match lock(&CLAIMED).insert(id) {
            true => Ok(Self(id)),
            false => Err(err!(Busy, "{} is already being replicated under another name", path.display())),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&CLAIMED).remove(&self.0);
    }
}

/// Whether `path` holds a SQLite database.
pub(crate) fn is_database(path: &Path) -> bool {
    let (claimed, mut start) = (lock(&CLAIMED), [0; 16]);
    let Some(meta) = path.metadata().ok().filter(Metadata::is_file) else { return false };
    claimed.contains(&FileId::of(&meta))
        || File::open(path).and_then(|file| file.read_exact_at(&mut start, 0)).is_ok()
            && &start == SQLITE_MAGIC
}

/// Renames a log that has lost its database, since SQLite would play it into the next file at that path.
pub(crate) fn set_aside(log_path: &Path) -> Result<()> {
    let aside = sidecar(log_path, ".orphaned");
    fs::rename(log_path, &aside).map_err(|cause| Error::io("move", log_path, &cause))?;
    log(
        Level::Warn,
        log_path,
        format_args!("it was left by an earlier database, and is now {}", aside.display()),
    );
    Ok(())
}

struct Opened {
    file: File,
    path: PathBuf,
    id: FileId,
}

impl Opened {
    fn new(path: PathBuf) -> Result<Self> {
        let open = File::open(&path).and_then(|file| Ok((FileId::of(&file.metadata()?), file)));
        let (id, file) = open.map_err(|cause| Error::io("open", &path, &cause))?;
        Ok(Self { file, path, id })
    }

    fn is_in_place(&self) -> bool {
        FileId::at(&self.path) == Some(self.id)
    }

    fn checked<T>(&self, result: io::Result<T>) -> Result<T> {
        result.map_err(|cause| Error::io("read", &self.path, &cause))
    }

    /// Past the end of the file it reads zeros, as SQLite does.
    fn read_padded(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        into.fill(0);
        match self.file.read_exact_at(into, offset) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            read => self.checked(read),
        }
    }
}

/// The pages of one commit, for any thread to read. It must be dropped before its [`Files`].
#[derive(Clone)]
pub(crate) struct Pages {
    database: Arc<Opened>,
    wal: Arc<Opened>,
    pub frames: Arc<Frames>,
}

impl Pages {
    pub fn read(&self, page: u32, into: &mut [u8]) -> Result<()> {
        match self.frames.offsets.get(&page) {
            Some(&offset) => self.wal.checked(self.wal.file.read_exact_at(into, offset)),
            None => self.database.read_padded(u64::from(page - 1) * u64::from(self.frames.page_size), into),
        }
    }
}

/// What has become of the database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Same,
    /// Something other than SQLite has been at the files, though it may have changed nothing.
    Disturbed,
    /// The path holds another database, or none.
    Replaced,
}

/// The database file at one moment.
struct Stamp {
    /// Read before the rest.
    index: Index,
    modified: (i64, i64),
    /// Its length and its first bytes.
    outline: (u64, Start),
}

pub(crate) struct Files {
    database: Arc<Opened>,
    wal: Arc<Opened>,
    shm: Opened,
    stamp: Option<Stamp>,
    claim: Claim,
}

impl Files {
    /// A connection has the database open, so its log and index exist.
    pub fn open(path: &Path, claim: Claim) -> Result<Self> {
        let [database, wal, shm] = ["", "-wal", "-shm"].map(|suffix| Opened::new(sidecar(path, suffix)));
        let mut files = Self { database: database?.into(), wal: wal?.into(), shm: shm?, stamp: None, claim };
        files.stamp = Some(files.stamp()?);
        Ok(files)
    }

    pub fn path(&self) -> &Path {
        &self.database.path
    }

    pub fn index(&self) -> Result<Index> {
        self.shm.checked(Index::read(&self.shm.file))
    }

    pub fn frames(&self, start: Option<Position>, end: Position) -> Result<Option<Frames>> {
        self.wal.checked(wal::read(&self.wal.file, start, end))
    }

    pub fn log_bytes(&self) -> u64 {
        self.wal.file.metadata().map_or(0, |meta| meta.len())
    }

    /// The database, with `frames` of the log laid over it.
    pub fn pages(&self, frames: Frames) -> Pages {
        Pages { database: self.database.clone(), wal: self.wal.clone(), frames: frames.into() }
    }

    pub fn start(&self) -> Result<Start> {
        let mut start = [0; _];
        self.database.read_padded(0, &mut start).map(|()| start)
    }

    /// Whether another process may have the database open.
    pub fn is_shared(&self) -> bool {
        is_in_use(&self.shm.file)
    }

    /// Whether another process may be in a write transaction.
    pub fn is_being_written(&self) -> bool {
        lock_file::is_locked_by_another(&self.shm.file, WRITER_BYTE..WRITER_BYTE + 1)
    }

    fn stamp(&self) -> Result<Stamp> {
        let index = self.index()?;
        let meta = self.database.checked(self.database.file.metadata())?;
        Ok(Stamp { index, modified: (meta.mtime(), meta.mtime_nsec()), outline: (meta.len(), self.start()?) })
    }

    pub fn check(&self) -> Result<Fate> {
        self.judge(&self.stamp()?)
    }

    /// Whether its fate is [`Fate::Same`]. If so, later checks compare with how it is now.
    pub fn look_again(&mut self) -> Result<bool> {
        let now = self.stamp()?;
        let same = self.judge(&now)? == Fate::Same;
        if same {
            self.stamp = Some(now);
        }
        Ok(same)
    }

    /// Call it after truncating the WAL. Otherwise `judge` would take the changed index for a checkpoint, and
    /// so excuse an outside write to the database file.
    pub fn note_truncation(&mut self) -> Result<()> {
        let index = self.index()?;
        self.stamp.iter_mut().for_each(|stamp| stamp.index = index);
        Ok(())
    }

    fn judge(&self, now: &Stamp) -> Result<Fate> {
        if !self.database.is_in_place() || self.database.id != self.claim.0 {
            return Ok(Fate::Replaced);
        }
        // Only a checkpoint writes to the database, and it announces itself in the index first.
        let index = self.index()?;
        let unexplained = |before: &&Stamp| {
            before.index.progress() == index.progress() && index.attempted <= index.backfilled
        };
        Ok(match self.stamp.as_ref().filter(unexplained) {
            Some(before) if before.outline != now.outline => Fate::Replaced,
            Some(before) if before.modified != now.modified => Fate::Disturbed,
            _ if !self.wal.is_in_place() || !self.shm.is_in_place() => Fate::Disturbed,
            _ => Fate::Same,
        })
    }

    /// Clears away the log of a database that was replaced, if only this process has kept it there.
    pub fn disown_log(&self) {
        let Ok(index) = self.index() else { return };
        let ours = self.wal.is_in_place() && self.shm.is_in_place() && wal::holds(&self.wal.file, index.end);
        if !ours || self.is_shared() || !self.check().is_ok_and(|fate| fate == Fate::Replaced) {
            return;
        }
        let cleared = match index.is_backfilled() {
            true => {
                fs::remove_file(&self.wal.path).map_err(|cause| Error::io("remove", &self.wal.path, &cause))
            }
            false => set_aside(&self.wal.path),
        };
        if let Err(error) = cleared {
            log(Level::Error, self.path(), error);
        }
    }
}

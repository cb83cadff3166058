//! Files that are named by a path of the user's, and so are outside any [`Dir`](super::Dir).

use crate::{Error, Result, error::err};
use nix::{
    fcntl::{OFlag, openat},
    sys::stat::Mode,
};
use std::{
    fs::{File, Metadata, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};
use tempfile::NamedTempFile;

/// Identifies a file however its path is spelt: its device and inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId(u64, u64);

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self(metadata.dev(), metadata.ino())
    }

    pub fn as_number(self) -> u64 {
        self.0.rotate_left(32) ^ self.1
    }

    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().map(|metadata| Self::of(&metadata))
    }
}

/// Whether two paths are on one file system, or would be once they were made.
#[cfg(feature = "cli")]
pub(crate) fn is_on_same_disk(one: &Path, other: &Path) -> bool {
    let device = |path: &Path| path.ancestors().find_map(FileId::at).map(|id| id.0);
    device(one) == device(other)
}

/// How much more can be written to the file system that has `path`. If that cannot be told, there is no limit.
#[cfg(feature = "cli")]
pub(crate) fn free_bytes(path: &Path) -> u64 {
    let stats = rustix::fs::statvfs(path).ok().filter(|stats| stats.f_blocks > 0);
    stats.map_or(u64::MAX, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// The absolute path of a database, with links resolved as SQLite resolves them.
pub(crate) fn real_path(path: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(path).map_err(|cause| Error::io("find", path, &cause))?;
    // A link may lead to a database that does not exist yet.
    for _ in 0..40 {
        let Ok(target) = path.read_link() else { break };
        path = path.with_file_name("").join(target);
    }
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(err!(Invalid, "{} is not a file", path.display()));
    };
    Ok(folder.canonicalize().map_err(|cause| Error::io("open the folder", folder, &cause))?.join(name))
}

/// Moves a file off descriptors 0 to 2. A daemon that has closed them may still print there.
pub(crate) fn above_stdio(file: File) -> io::Result<File> {
    if file.as_raw_fd() > 2 { Ok(file) } else { file.try_clone() }
}

/// Closes `file` unless this process has it open elsewhere too. Closing any descriptor drops every POSIX lock
/// that the process holds on the file, and a plain SQLite connection may hold one.
pub(crate) fn close_unless_shared(file: File) {
    let id = file.metadata().ok().map(|metadata| FileId::of(&metadata));
    let descriptors = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    if descriptors.filter(|descriptor| FileId::at(&descriptor.path()) == id).count() > 1 {
        std::mem::forget(file);
    }
}

/// Creates the last part of `path` in `folder` itself, wherever the rest of the path leads by now. Otherwise
/// the folder's owner could swap in a link, and have root give away something elsewhere.
pub(crate) fn create_in(folder: &File, path: &Path) -> io::Result<File> {
    open_in(folder, path, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)
}

/// Opens a folder inside `folder`, with the same care.
pub(crate) fn open_folder_in(folder: &File, path: &Path) -> io::Result<File> {
    open_in(folder, path, OFlag::O_DIRECTORY)
}

fn open_in(folder: &File, path: &Path, flags: OFlag) -> io::Result<File> {
    let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    Ok(openat(folder, path.file_name().unwrap_or_default(), flags, Mode::from_bits_truncate(0o666))?.into())
}

/// A file that is written under a temporary name, and appears at its path whole or not at all.
pub(crate) struct NewFile {
    partial: NamedTempFile,
    path: PathBuf,
}

impl NewFile {
    /// The temporary name starts with `prefix`.
    pub fn create(path: PathBuf, prefix: &str) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        let partial =
            builder.prefix(prefix).permissions(Permissions::from_mode(0o644)).tempfile_in(folder_of(&path));
        Ok(Self { partial: partial.map_err(|cause| Error::io("create", &path, &cause))?, path })
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.partial
            .as_file()
            .write_all_at(bytes, offset)
            .map_err(|cause| Error::io("write", &self.path, &cause))
    }

    /// Gives the file its name, durably.
    pub fn finish(self, overwrite: bool) -> Result<()> {
        let Self { partial, path } = self;
        let placed = partial.as_file().sync_all().and_then(|()| {
            if overwrite { partial.persist(&path) } else { partial.persist_noclobber(&path) }?;
            File::open(folder_of(&path))?.sync_all()
        });
        placed.map_err(|cause| Error::io("write", &path, &cause))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// An extended attribute of the file at `path`. It goes with the file when that is moved or given away. The file is
/// not opened, so no lock on it is lost.
#[cfg(feature = "cli")]
pub(crate) struct Attribute<'a> {
    pub path: &'a Path,
    pub name: &'a str,
}

#[cfg(feature = "cli")]
impl Attribute<'_> {
    /// `None` if the file has none, or its file system has no such things.
    pub fn get(&self) -> Option<Vec<u8>> {
        let mut value = vec![0; 4096];
        let len = rustix::fs::getxattr(self.path, self.name, &mut value[..]).ok()?;
        value.truncate(len);
        Some(value)
    }

    pub fn set(&self, value: &[u8]) -> io::Result<()> {
        Ok(rustix::fs::setxattr(self.path, self.name, value, rustix::fs::XattrFlags::empty())?)
    }

    pub fn remove(&self) -> io::Result<()> {
        Ok(rustix::fs::removexattr(self.path, self.name)?)
    }
}

//! A folder and its files, reached through [`Disk`], with errors that name the file.

use super::{Disk, FileId, files::above_stdio, memory, ownership, process};
use crate::{Error, Result};
use bytes::Bytes;
use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Clone)]
pub(crate) struct Dir {
    path: PathBuf,
    pub disk: Arc<dyn Disk>,
}

impl Dir {
    pub fn new(path: PathBuf, disk: Arc<dyn Disk>) -> Self {
        Self { path, disk }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn parent(&self) -> Self {
        Self::new(self.path.parent().unwrap_or(&self.path).to_owned(), self.disk.clone())
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// Makes the folder if it is missing. Its parent must exist, as for a plain SQLite file.
    ///
    /// If there is a file at `owner`, whoever may write to that may use the new folder too.
    pub fn make(&self, owner: Option<&Path>) -> Result<()> {
        match fs::create_dir(&self.path) {
            Ok(()) => {
                if let Some(Ok(owner)) = owner.map(Path::metadata)
                    && let Ok(folder) =
                        File::options().read(true).custom_flags(libc::O_NOFOLLOW).open(&self.path)
                    && ownership::is_guest_in(&owner)
                {
                    ownership::hand_over(&folder, &owner);
                }
                Ok(())
            }
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                Err(Error::io("create", &self.path, &cause))
            }
            _ => Ok(()),
        }
    }

    /// Whether the folder belongs to the user that this process runs as.
    pub fn is_own(&self) -> bool {
        self.path.metadata().is_ok_and(|folder| folder.uid() == process::user_id())
    }

    /// Lets no one into the folder who may not read `marker`, as `chmod 600 app.db` means to.
    pub fn restrict_like(&self, marker: &Path) {
        if let (Ok(marker), Ok(folder)) = (marker.metadata(), self.path.metadata()) {
            let allowed = marker.mode() | (marker.mode() & 0o444) >> 2 | 0o7700;
            if folder.mode() & !allowed & 0o777 != 0 {
                let _ = fs::set_permissions(
                    &self.path,
                    fs::Permissions::from_mode(folder.mode() & allowed & 0o7777),
                );
            }
        }
    }

    /// Gives a new file the folder's permissions, and its owner if this process may. Otherwise one
    /// command run as root, or under another umask, could lock the application out.
    fn share_ownership(&self, file: &File) {
        if let Ok(folder) = self.path.metadata() {
            let _ = file.set_permissions(fs::Permissions::from_mode(folder.mode() & 0o666));
            let _ = std::os::unix::fs::fchown(file, Some(folder.uid()), Some(folder.gid()));
        }
    }

    /// The same for a file that was made some other way, if its name leads straight to it. Through a link,
    /// the folder's owner could have root give any file away.
    pub fn share_ownership_unless_linked(&self, file: &DiskFile) -> Result<()> {
        let id = file.id()?;
        if file.path.symlink_metadata().is_ok_and(|meta| FileId::of(&meta) == id && meta.nlink() == 1) {
            self.share_ownership(&file.file);
        }
        Ok(())
    }

    /// Whether the file has any byte that is not zero. It is read whole.
    pub fn has_data_in(&self, name: &str) -> bool {
        fs::read(self.join(name)).is_ok_and(|bytes| bytes.iter().any(|&byte| byte != 0))
    }

    /// A failure to tell is an error, and not "no".
    pub fn has(&self, name: &str) -> Result<bool> {
        let path = self.join(name);
        self.disk.exists(&path).map_err(|cause| Error::io("open", &path, &cause))
    }

    pub fn id_of(&self, name: &str) -> Option<FileId> {
        FileId::at(&self.join(name))
    }

    /// `None` if there is no such file.
    pub fn open(&self, name: &str) -> Result<Option<DiskFile>> {
        let path = self.join(name);
        match self.disk.open(&path).and_then(above_stdio) {
            Ok(file) => Ok(Some(DiskFile { file, path, disk: self.disk.clone() })),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Error::io("open", &path, &cause)),
        }
    }

    /// Makes an empty file. One of the same name is unlinked, never cut, since it may be mapped.
    pub fn create(&self, name: impl AsRef<Path>) -> Result<DiskFile> {
        self.remove(&name)?;
        let path = self.join(name);
        let file = self
            .disk
            .create(&path)
            .and_then(above_stdio)
            .map_err(|cause| Error::io("create", &path, &cause))?;
        self.share_ownership(&file);
        Ok(DiskFile { file, path, disk: self.disk.clone() })
    }

    pub fn remove(&self, name: impl AsRef<Path>) -> Result<()> {
        let path = self.join(name);
        match self.disk.remove(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", &path, &cause)),
            _ => Ok(()),
        }
    }

    pub fn rename(&self, from: &str, to: impl AsRef<Path>) -> Result<()> {
        let to = self.join(to);
        self.disk.rename(&self.join(from), &to).map_err(|cause| Error::io("replace", &to, &cause))
    }

    pub fn sync(&self) -> Result<()> {
        self.disk.sync_dir(&self.path).map_err(|cause| Error::io("sync", &self.path, &cause))
    }
}

pub(crate) struct DiskFile {
    pub(super) file: File,
    pub path: PathBuf,
    disk: Arc<dyn Disk>,
}

impl DiskFile {
    fn named<T>(&self, verb: &str, result: io::Result<T>) -> Result<T> {
        result.map_err(|cause| Error::io(verb, &self.path, &cause))
    }

    pub fn write(&self, offset: u64, parts: &[&[u8]]) -> Result<()> {
        self.named("write", self.disk.write(&self.file, offset, parts))
    }

    pub fn try_clone(&self) -> Result<Self> {
        let file = self.named("open", self.file.try_clone())?;
        Ok(Self { file, path: self.path.clone(), disk: self.disk.clone() })
    }

    /// Fails unless the file has all of `into`.
    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.named("read", self.file.read_exact_at(into, offset))
    }

    /// Reads the file's first bytes, and returns how many there were.
    pub fn read_start(&self, into: &mut [u8]) -> Result<usize> {
        self.named("read", self.file.read_at(into, 0))
    }

    /// Removes another file of the same folder, which need not exist.
    pub fn remove_neighbour(&self, name: &str) {
        let _ = fs::remove_file(self.path.with_file_name(name));
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        self.named("resize", self.disk.resize(&self.file, len))
    }

    pub fn allocate(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        self.named("extend", self.disk.allocate(&self.file, bytes))
    }

    pub fn sync(&self) -> Result<()> {
        self.named("sync", self.disk.sync(&self.file))
    }

    pub fn len(&self) -> Result<u64> {
        self.named("examine", self.file.metadata()).map(|meta| meta.len())
    }

    pub fn id(&self) -> Result<FileId> {
        self.named("examine", self.file.metadata()).map(|meta| FileId::of(&meta))
    }

    /// Maps the first `len` bytes and room to grow. The caller must touch only bytes that the file has.
    pub fn map(&self, len: u64) -> Result<Bytes> {
        const MB: usize = 1 << 20;
        let len = len as usize;
        let reserved = match memory::is_scarce() {
            true => (len + len / 8 + 1).next_multiple_of(MB),
            false => len.saturating_mul(2).max(MB).next_power_of_two(),
        };
        self.named("map", self.disk.map(&self.file, reserved)).map(Bytes::from_owner)
    }
}

//! Locks on ranges of a file's bytes.
//!
//! Graft's own are open-file-description locks. The operating system frees them when their process dies, and
//! unlike classic POSIX locks they survive the closing of another descriptor.

use super::{
    files::{FileId, above_stdio},
    fork::Uninherited,
};
use crate::{Error, Result, error::err};
use nix::{
    errno::Errno,
    fcntl::{FcntlArg, fcntl},
};
use std::{fs::File, ops::Range, path::PathBuf};

#[derive(Clone, Copy)]
pub(crate) enum LockMode {
    Unlocked,
    Shared,
    Exclusive,
}

/// An open file that holds locks. The threads of a process share them, and a forked child does not.
pub(crate) struct LockFile {
    file: Uninherited,
    pub path: PathBuf,
    pub id: FileId,
}

impl LockFile {
    /// Creates the file if it is missing.
    pub fn open(path: PathBuf) -> Result<Self> {
        let mut id = FileId::default();
        let file = Uninherited::open(|| {
            let file = File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
            let file = above_stdio(file)?;
            id = FileId::of(&file.metadata()?);
            Ok(file)
        });
        let file = file.map_err(|cause| Error::io("open", &path, &cause))?;
        Ok(Self { file, path, id })
    }

    /// Whether its path still leads to this file.
    pub fn is_in_place(&self) -> bool {
        FileId::at(&self.path) == Some(self.id)
    }

    /// Returns false at once if another process's lock is in the way.
    pub fn try_set(&self, mode: LockMode, bytes: Range<u64>) -> Result<bool> {
        let file =
            self.file.get().ok_or_else(|| err!(Invalid, "a database cannot be carried across fork()"))?;
        match fcntl(file, FcntlArg::F_OFD_SETLK(&request(mode, bytes))) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(errno) => Err(Error::io("lock", &self.path, &errno.into())),
        }
    }

    /// Whether another process has a lock on any of `bytes`. A failure to tell counts as yes.
    pub fn is_locked_elsewhere(&self, bytes: Range<u64>) -> bool {
        let mut probe = request(LockMode::Exclusive, bytes);
        let asked =
            self.file.get().is_some_and(|file| fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok());
        !asked || probe.l_type != libc::F_UNLCK as libc::c_short
    }
}

/// Whether another process may have a POSIX lock on any of `bytes`, as SQLite takes them.
#[cfg(feature = "cli")]
pub(crate) fn is_locked_by_another(file: &File, bytes: Range<u64>) -> bool {
    let mut probe = request(LockMode::Exclusive, bytes);
    fcntl(file, FcntlArg::F_GETLK(&mut probe)).is_err() || probe.l_type != libc::F_UNLCK as libc::c_short
}

fn request(mode: LockMode, bytes: Range<u64>) -> libc::flock {
    let kind = match mode {
        LockMode::Unlocked => libc::F_UNLCK,
        LockMode::Shared => libc::F_RDLCK,
        LockMode::Exclusive => libc::F_WRLCK,
    };
    libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: bytes.start as libc::off_t,
        l_len: (bytes.end - bytes.start) as libc::off_t,
        l_pid: 0,
    }
}

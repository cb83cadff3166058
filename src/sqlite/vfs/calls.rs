//! The files that Graft's VFS opens, as `sqlite-plugin` drives them. The shim opens them, and takes
//! the calls that the crate does not pass on.

use super::{file::DbFile, journal::Journal};
use crate::{
    Error, Result,
    platform::memory,
    sqlite::{codes, connection::User, interrupt},
};
use rusqlite::ffi;
use sqlite_plugin::{
    flags::{AccessFlags, LockLevel, OpenOpts},
    vfs::{Vfs, VfsHandle, VfsResult},
};
use std::{cell::Cell, ffi::c_int, mem::ManuallyDrop};

pub(crate) enum File {
    Database(Box<DbFile>),
    Journal(Journal),
    /// The open failed. `xOpen` cannot return a message, so it reports success and `on_open` gives the error
    /// with its text. If nothing has asked for the error by the first lock, that lock fails.
    Failed(Error),
}

thread_local! {
    /// What the shim has opened, on its way through the crate's `xOpen`. It has no destructor, so it still
    /// works in an exit handler, which runs after the thread's destructors.
    pub(crate) static OPENED: Cell<Option<ManuallyDrop<File>>> = const { Cell::new(None) };
}

impl File {
    pub fn user(&self) -> User {
        if let Self::Database(file) = self { file.user } else { User::default() }
    }

    /// Runs a call from SQLite. `io` is its code for an I/O error.
    pub fn call<T>(&mut self, io: c_int, call: impl FnOnce(&mut Self) -> Result<T>) -> VfsResult<T> {
        let db = self.user().get();
        // SAFETY: SQLite is calling on behalf of that connection.
        let result = unsafe { interrupt::watching(db, || codes::catch(|| call(self))) };
        result.map_err(|error| match self {
            Self::Database(file) => file.fail(&error, codes::for_file(&error, io)),
            Self::Journal(_) => {
                codes::log(io, &error.to_string());
                codes::for_file(&error, io)
            }
            Self::Failed(_) => ffi::SQLITE_CANTOPEN,
        })
    }

    /// Fails a call from SQLite with `error`, and returns the code.
    pub fn refuse(&mut self, io: c_int, error: Error) -> c_int {
        self.call(io, |_| Err(error)).unwrap_or_else(|code| code)
    }

    /// The same as [`File::call`], for a call that may hold on to memory, and so is refused once that has run out.
    fn call_with_memory<T>(&mut self, io: c_int, call: impl FnOnce(&mut Self) -> Result<T>) -> VfsResult<T> {
        self.call(io, |file| memory::check().and_then(|()| call(file)))
    }
}

impl VfsHandle for File {
    fn readonly(&self) -> bool {
        matches!(self, Self::Database(file) if file.is_read_only())
    }

    fn in_memory(&self) -> bool {
        false
    }
}

pub(crate) struct GraftVfs;

impl Vfs for GraftVfs {
    type Handle = File;

    fn open(&self, _: Option<&str>, _: OpenOpts) -> VfsResult<File> {
        OPENED.take().map(ManuallyDrop::into_inner).ok_or(ffi::SQLITE_CANTOPEN)
    }

    fn delete(&self, path: &str) -> VfsResult<()> {
        super::shim::delete(path.as_bytes())
    }

    fn access(&self, path: &str, flags: AccessFlags) -> VfsResult<bool> {
        super::shim::access(path.as_bytes(), flags)
    }

    fn close(&self, file: File) -> VfsResult<()> {
        let closed = codes::catch(|| {
            if let File::Database(file) = file {
                // SAFETY: a connection is freed only after its own files are closed, and a shared one has no user.
                unsafe { interrupt::watching_close(file.user.get(), || file.close()) };
            }
            Ok(())
        });
        closed.map_err(|_| ffi::SQLITE_IOERR_CLOSE)
    }

    fn file_size(&self, file: &mut File) -> VfsResult<usize> {
        file.call(ffi::SQLITE_IOERR_FSTAT, |file| match file {
            File::Database(file) => Ok(file.len()? as usize),
            File::Journal(journal) => Ok(journal.len() as usize),
            File::Failed(error) => Err(error.clone()),
        })
    }

    fn truncate(&self, file: &mut File, len: usize) -> VfsResult<()> {
        file.call(ffi::SQLITE_IOERR_TRUNCATE, |file| match file {
            File::Database(file) => file.truncate(len as u64),
            File::Journal(journal) => {
                journal.truncate(len as u64);
                Ok(())
            }
            File::Failed(error) => Err(error.clone()),
        })
    }

    fn write(&self, file: &mut File, offset: usize, bytes: &[u8]) -> VfsResult<usize> {
        let written = file.call_with_memory(ffi::SQLITE_IOERR_WRITE, |file| match file {
            File::Database(file) => file.write(offset as u64, bytes),
            File::Journal(journal) => journal.write(offset as u64, bytes),
            File::Failed(error) => Err(error.clone()),
        });
        written.map(|()| bytes.len())
    }

    fn read(&self, file: &mut File, offset: usize, into: &mut [u8]) -> VfsResult<usize> {
        file.call_with_memory(ffi::SQLITE_IOERR_READ, |file| match file {
            File::Database(file) => file.read(offset as u64, into),
            File::Journal(journal) => journal.read(offset as u64, into),
            File::Failed(_) => Ok(0),
        })
    }

    fn lock(&self, file: &mut File, level: LockLevel) -> VfsResult<()> {
        file.call_with_memory(ffi::SQLITE_IOERR_LOCK, |file| match file {
            File::Database(file) => file.lock(level),
            File::Journal(_) => Ok(()),
            File::Failed(error) => Err(error.clone()),
        })
    }

    fn unlock(&self, file: &mut File, level: LockLevel) -> VfsResult<()> {
        file.call(ffi::SQLITE_IOERR_UNLOCK, |file| {
            if let File::Database(file) = file {
                file.unlock(level);
            }
            Ok(())
        })
    }

    /// SQLite asks only about a hot journal, and there never is one.
    fn check_reserved_lock(&self, _: &mut File) -> VfsResult<bool> {
        Ok(false)
    }

    fn device_characteristics(&self, _: &mut File) -> VfsResult<i32> {
        // These spare SQLite from padding, rewriting and syncing a journal that no crash will need.
        Ok(ffi::SQLITE_IOCAP_SAFE_APPEND
            | ffi::SQLITE_IOCAP_SEQUENTIAL
            | ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_the_calls_error_code() {
        let mut file = File::Journal(Journal::new("unused".into()));
        let called = file.call(ffi::SQLITE_IOERR_READ, |_| -> Result<()> { panic!("a bug") });
        assert_eq!(called, Err(ffi::SQLITE_IOERR_READ));
    }
}

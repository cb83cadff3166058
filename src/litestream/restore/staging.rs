//! A hidden folder in which a database is rebuilt, so that its path gets the whole of it or nothing.

use crate::{
    Error, Result,
    error::err,
    litestream::{
        paths::{STAGING_SUFFIX, hidden, sidecar},
        source::files,
    },
};
use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

/// It is removed when it is dropped, or after a kill by the next one for the same path.
pub(crate) struct Staging {
    folder: PathBuf,
    file: PathBuf,
    _lock: File,
}

impl Staging {
    pub(crate) fn beside(output: &Path) -> Result<Self> {
        let folder = hidden(output, STAGING_SUFFIX);
        let prepare = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let lock = File::open(&folder)?;
            lock.try_lock()?;
            for entry in fs::read_dir(&folder)? {
                let path = entry?.path();
                fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
            }
            Ok::<_, io::Error>((lock, folder.canonicalize()?))
        };
        match prepare() {
            Ok((lock, folder)) => Ok(Self { file: folder.join("database"), folder, _lock: lock }),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                Err(err!(Busy, "another process is restoring {}", output.display()))
            }
            Err(cause) => Err(Error::io("create", &folder, &cause)),
        }
    }

    /// Where the database is built.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// A path for a Graft database that goes when this does.
    pub(crate) fn volume(&self) -> PathBuf {
        self.folder.join("volume")
    }

    /// Moves the database to `output`, clear of any journal of an earlier one, which would corrupt it.
    pub(crate) fn place(&self, output: &Path, overwrite: bool) -> Result<()> {
        check_vacant(output, overwrite)?;
        // A program that has the old database open would go on committing to a file that has no name.
        if output.exists() && File::open(sidecar(output, "-shm")).is_ok_and(|shm| files::is_in_use(&shm)) {
            return Err(err!(
                Busy,
                "{} is in use; stop the application and its replicator first",
                output.display()
            ));
        }
        for suffix in ["-wal", "-journal", "-shm"] {
            let path = sidecar(output, suffix);
            match path.metadata() {
                Ok(meta) if meta.len() > 0 && suffix != "-shm" && !overwrite => files::set_aside(&path)?,
                Ok(_) => fs::remove_file(&path).map_err(|cause| Error::io("remove", &path, &cause))?,
                Err(_) => {}
            }
        }
        let placed =
            fs::rename(&self.file, output).and_then(|()| File::open(output.with_file_name(""))?.sync_all());
        placed.map_err(|cause| Error::io("create", output, &cause))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// An empty file counts as none.
pub(crate) fn check_vacant(output: &Path, overwrite: bool) -> Result<()> {
    match output.metadata() {
        Ok(meta) if !meta.is_file() => Err(err!(Invalid, "{} is not a file", output.display())),
        Ok(meta) if meta.len() > 0 && !overwrite => Err(err!(
            Invalid,
            "{} already exists; choose another path with -o, or overwrite it with -force",
            output.display()
        )),
        _ => Ok(()),
    }
}

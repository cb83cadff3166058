//! The file at the database's own path. Plain SQLite refuses it, so forgetting `vfs=graft` never
//! yields an empty database.

use crate::{
    Error, Result,
    error::err,
    format::SQLITE_MAGIC,
    platform::{Dir, files},
};
use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

const FOLDER_SUFFIX: &str = "-graft";
const SIGNATURE: &[u8] = b"Graft database 1\n";
const NOTE: &[u8] =
    b"\nThis file is a marker. The data is in the folder of the same name ending in -graft, and in its\n\
remote. To use it, load the Graft extension into SQLite and open this path with vfs=graft.\n";

/// The folder that holds the state of the database at `path`.
pub(crate) fn folder_of(path: &Path) -> PathBuf {
    let mut folder = path.as_os_str().to_owned();
    folder.push(FOLDER_SUFFIX);
    folder.into()
}

/// The path of the database whose state is in `folder`.
pub(crate) fn path_of(folder: &Path) -> Option<&Path> {
    let path = folder.as_os_str().as_bytes().strip_suffix(FOLDER_SUFFIX.as_bytes())?;
    Some(Path::new(OsStr::from_bytes(path)))
}

/// Whether `path` holds a marker. Nothing, or an empty file, is a place for one; anything else is
/// an error.
pub(crate) fn exists(path: &Path) -> Result<bool> {
    let len = match path.metadata() {
        Ok(meta) if meta.is_file() => meta.len(),
        Ok(_) => return Err(err!(Invalid, "{} is not a file", path.display())),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => 0,
        Err(cause) => return Err(Error::io("open", path, &cause)),
    };
    if len == 0 {
        return Ok(false);
    }
    let mut start = Vec::new();
    let file = File::open(path).map_err(|cause| Error::io("open", path, &cause))?;
    (&file)
        .take(SIGNATURE.len() as u64)
        .read_to_end(&mut start)
        .map_err(|cause| Error::io("read", path, &cause))?;
    if start == SIGNATURE {
        return Ok(true);
    }
    let path = path.display();
    if start.starts_with(SQLITE_MAGIC) {
        files::close_unless_shared(file);
        return Err(err!(
            Invalid,
            "{path} is an ordinary SQLite file; copy it into a volume with `graft import`, or open it with ?vfs=unix"
        ));
    }
    Err(err!(Invalid, "{path} is not a Graft database; move it away, or choose another path"))
}

/// Puts a marker at `path` atomically. `folder` is its neighbour.
pub(super) fn write(path: &Path, folder: &Dir) -> Result<()> {
    let file = folder.create("marker.new")?;
    file.write(0, &[SIGNATURE, NOTE])?;
    file.sync()?;
    folder.rename("marker.new", path)?;
    folder.parent().sync()
}

//! The files beside a database: SQLite's, and the replicator's own.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

/// The suffixes of the replicator's folder, and of the one in which a restore builds its file.
pub(super) const STATE_SUFFIX: &str = "-replicator";
pub(super) const STAGING_SUFFIX: &str = "-restoring";

/// A file that SQLite keeps beside the database, such as its `-wal`.
pub(super) fn sidecar(database: &Path, suffix: &str) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// A hidden neighbour of the database.
pub(super) fn hidden(database: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([database.file_name().unwrap_or_default(), suffix.as_ref()]);
    database.with_file_name(name)
}

pub(super) fn is_our_folder(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with('.') && [STATE_SUFFIX, STAGING_SUFFIX].iter().any(|suffix| name.ends_with(suffix))
}

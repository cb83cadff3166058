//! Connections for Graft's own programs, which have settled their options already.

use super::{
    connection,
    vfs::{VFS_NAME, shim::PREPARED},
};
use crate::{Handle, Result, options::Config};
use rusqlite::{Connection, OpenFlags, ffi};
use std::{ffi::CString, mem::ManuallyDrop, path::Path};

/// What Debian's `sqlite3` shell starts with, and the built-in SQLite does not. With foreign keys on, a
/// script that rebuilds a table would delete every row that refers to it. `.cargo/config.toml` has the rest.
const STOCK_DEFAULTS: &str = "PRAGMA foreign_keys = OFF; PRAGMA secure_delete = ON";

/// `path` is absolute, with its links resolved.
pub(crate) fn connect(path: &Path, config: Config) -> Result<Connection> {
    super::register()?;
    let timeout = config.timeout;
    PREPARED.set(Some(ManuallyDrop::new(Handle::open_with(path.to_owned(), config).wait()?)));
    let connection = Connection::open_with_flags_and_vfs(path, OpenFlags::default(), VFS_NAME);
    drop(PREPARED.take().map(ManuallyDrop::into_inner));
    let connection = connection?;
    connection.busy_timeout(timeout.min(std::time::Duration::from_millis(i32::MAX as u64)))?;
    connection.execute_batch(STOCK_DEFAULTS)?;
    Ok(connection)
}

pub(crate) fn handle_of(connection: &Connection) -> Result<Handle> {
    Ok(connection::attached(connection, "main")?.handle)
}

/// Whether `sql` ends a statement.
pub(crate) fn is_complete(sql: &str) -> bool {
    // SAFETY: the string outlives the call.
    CString::new(sql).is_ok_and(|sql| unsafe { ffi::sqlite3_complete(sql.as_ptr()) } != 0)
}

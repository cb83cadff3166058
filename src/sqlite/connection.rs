//! From a connection to the Graft databases that it has attached.

use crate::{Handle, Result, error::err};
use rusqlite::{Connection, ffi, types::Value};
use std::{
    ffi::{CStr, CString, c_int, c_void},
    ptr::{self, NonNull},
    sync::{Arc, atomic::AtomicBool},
};

/// The file control that Graft answers with an `Option<Result<Attached>>`.
pub(super) const INQUIRE: c_int = c_int::from_be_bytes(*b"GRFT");

/// The connection that is using a file. With `cache=shared` that changes from one call to the next, and an
/// earlier one may have been freed. So this points at where SQLite keeps the current one.
#[derive(Clone, Copy, Default)]
pub(super) struct User(Option<NonNull<*mut ffi::sqlite3>>);

// SAFETY: it is followed only during SQLite's calls on the file, which SQLite makes one at a time.
unsafe impl Send for User {}

impl User {
    /// # Safety
    ///
    /// `argument` must be that of `SQLITE_FCNTL_PDB`, and the result be kept only with that file.
    pub unsafe fn new(argument: *mut c_void) -> Self {
        Self(NonNull::new(argument.cast()))
    }

    /// Null while the file is being opened.
    pub fn get(self) -> *mut ffi::sqlite3 {
        // SAFETY: the place is in the object that owns the file, and so outlives it.
        self.0.map_or(ptr::null_mut(), |place| unsafe { place.read() })
    }
}

/// A Graft database as a connection has it just now.
pub(super) struct Attached {
    pub handle: Handle,
    /// The address of the open file, which tells this database from the connection's others.
    pub file: usize,
    pub locked: bool,
    pub writing: bool,
    pub locking_mode: Arc<AtomicBool>,
    /// Its schema cookie cannot be made to show a restore, as when it is encrypted.
    pub hides_schema_changes: bool,
}

/// `None` if the connection has no such database, or it is not Graft's.
///
/// # Safety
///
/// `db` must be an open connection.
pub(super) unsafe fn inquire(db: *mut ffi::sqlite3, schema: &str) -> Option<Result<Attached>> {
    let (schema, mut answer) = (CString::new(schema).ok()?, None);
    // SAFETY: the caller's promise. Any other VFS leaves the answer alone.
    unsafe { ffi::sqlite3_file_control(db, schema.as_ptr(), INQUIRE, (&raw mut answer).cast()) };
    answer
}

pub(super) fn attached(connection: &Connection, schema: &str) -> Result<Attached> {
    // SAFETY: the connection is open while it is borrowed.
    unsafe { inquire(connection.handle(), schema) }.unwrap_or_else(|| {
        Err(err!(Invalid, "the database {schema:?} was not opened with vfs=graft; for an attached one, use PRAGMA schema.graft_NAME"))
    })
}

pub(super) fn check_writable(connection: &Connection, database: &Attached) -> Result<()> {
    if database.handle.is_read_only() {
        return Err(err!(ReadOnly, "the database is open read-only"));
    }
    if connection.query_row("PRAGMA query_only", [], |row| row.get(0))? {
        return Err(err!(ReadOnly, "the connection is read-only: query_only is on"));
    }
    Ok(())
}

/// Runs a command that moves the database to other content, so that this connection notices.
///
/// In exclusive mode SQLite never checks its cache, so the lock is given up for the while.
pub(super) fn moving<T>(
    connection: &Connection,
    database: &Attached,
    command: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let in_transaction =
        || err!(Invalid, "it cannot run inside a write transaction; commit or roll back first");
    if !database.locked {
        return command();
    }
    let pragma = |text| pragma(connection, database.file, text);
    if pragma("locking_mode")? != "exclusive".to_owned().into() || !connection.is_autocommit() {
        return if database.writing { Err(in_transaction()) } else { command() };
    }
    // After leaving exclusive mode, SQLite releases its lock only at the end of the next read.
    let released = pragma("locking_mode=NORMAL").and_then(|_| pragma("schema_version"));
    let result =
        released.and_then(|_| match attached(connection, &schema_of(connection, database.file)?)?.writing {
            true => Err(in_transaction()),
            false => command(),
        });
    pragma("locking_mode=EXCLUSIVE")?;
    if database.hides_schema_changes {
        // Forget the schema now. Otherwise the next lock would fail with `SQLITE_SCHEMA`, which SQLite does
        // not retry if it took the lock to prepare a statement.
        // SAFETY: the connection is open while it is borrowed, and its statement has started already.
        unsafe { forget_schema(connection.handle()) };
    }
    result
}

/// Makes SQLite read the schema again. Returns false if it will not, as when an authorizer forbids pragmas.
///
/// # Safety
///
/// `db` must be an open connection that this thread is using. A statement that is starting must then fail
/// with `SQLITE_SCHEMA`, since what it was compiled against is gone.
pub(super) unsafe fn forget_schema(db: *mut ffi::sqlite3) -> bool {
    let columns_of = |sql: &CStr| {
        let mut statement = ptr::null_mut();
        // SAFETY: the caller's promise. A null statement has no columns, and may be finalized.
        unsafe {
            let prepared = ffi::sqlite3_prepare_v2(db, sql.as_ptr(), -1, &raw mut statement, ptr::null_mut());
            let columns = ffi::sqlite3_column_count(statement);
            ffi::sqlite3_finalize(statement);
            (prepared == ffi::SQLITE_OK).then_some(columns)
        }
    };
    // A pragma that the authorizer ignores has no column. The second does its work as it is prepared.
    columns_of(c"PRAGMA writable_schema") == Some(1)
        && columns_of(c"PRAGMA writable_schema = RESET").is_some()
}

/// Whether `file` is the main database of `db` with no other VFS stacked on it.
///
/// # Safety
///
/// `db` must be null, or an open connection that this thread is using.
pub(super) unsafe fn is_unwrapped_main(db: *mut ffi::sqlite3, file: *mut ffi::sqlite3_file) -> bool {
    let mut outermost: *mut ffi::sqlite3_file = ptr::null_mut();
    if !db.is_null() {
        let answer = (&raw mut outermost).cast();
        // SAFETY: the caller's promise. SQLite answers this itself, without calling the file.
        unsafe { ffi::sqlite3_file_control(db, c"main".as_ptr(), ffi::SQLITE_FCNTL_FILE_POINTER, answer) };
    }
    outermost == file
}

fn schema_of(connection: &Connection, file: usize) -> Result<String> {
    let mut list = connection.prepare("PRAGMA database_list")?;
    let schemas = list.query_map([], |row| row.get::<_, String>(1))?.collect::<rusqlite::Result<Vec<_>>>()?;
    let name =
        schemas.into_iter().find(|schema| attached(connection, schema).is_ok_and(|found| found.file == file));
    Ok(name.unwrap_or_else(|| "main".into()))
}

/// Runs one of SQLite's pragmas on the database whose [`Attached::file`] is `file`.
pub(super) fn pragma(connection: &Connection, file: usize, text: &str) -> Result<Value> {
    let schema = schema_of(connection, file)?.replace('"', "\"\"");
    Ok(connection.query_row(&format!("PRAGMA \"{schema}\".{text}"), [], |row| row.get(0))?)
}

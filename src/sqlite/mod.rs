//! Graft as SQLite sees it: the VFS, and the pragmas, functions and tables. This is the only place
//! that knows SQLite's C interface, and no panic crosses it.

mod codes;
mod connection;
#[cfg(feature = "cli")]
mod embedded;
mod file_format;
mod interrupt;
mod interrupt_flag;
mod sql;
mod vfs;

#[cfg(feature = "cli")]
pub(crate) use embedded::{connect, handle_of, is_complete};
#[cfg(feature = "cli")]
pub(crate) use file_format::{
    diff::diff,
    header::{has_checksum, present_as_rollback_file, update_checksum},
    lock_page,
};

use crate::{Result, error::err};
use rusqlite::{Connection, ffi};
use sql::{commands, tables};
use sqlite_plugin::vfs::{RegisterOpts, VfsResult};
use std::{
    ffi::{CString, c_char, c_int},
    str::FromStr,
    sync::OnceLock,
};
use tracing_subscriber::{filter::Targets, prelude::*};
use vfs::{VFS_NAME, shim};

/// Registers the `graft` VFS with the SQLite that this program links. Connections opened afterwards
/// can use `file:app.db?vfs=graft`, and have Graft's functions and tables. Calling it again does nothing.
#[cfg(feature = "sqlite")]
pub fn register() -> Result<()> {
    interrupt_flag::learn();
    install(|name, options| {
        sqlite_plugin::vfs::register_static(name, vfs::calls::GraftVfs, options).map(drop)
    })
    .map(drop)
}

/// The entry point that `.load graft` looks for.
///
/// # Safety
///
/// SQLite must be the caller.
#[cfg(feature = "extension")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqlite3_graft_init(
    db: *mut ffi::sqlite3,
    message: *mut *mut c_char,
    api: *mut ffi::sqlite3_api_routines,
) -> c_int {
    // The library has its own copy of Rust's runtime, so this silences no one else.
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    // Its routines are kept in globals, so it can serve only one SQLite.
    static HOST: OnceLock<usize> = OnceLock::new();
    if *HOST.get_or_init(|| api.addr()) != api.addr() {
        let why =
            "Graft is already loaded into another copy of SQLite in this process; load a copy of graft.so";
        // SAFETY: `api` and `message` are this caller's own, so it can free the text.
        let _ = unsafe {
            sqlite_plugin::vfs::SqliteApi::new_dynamic(&*api.cast())
                .and_then(|api| if message.is_null() { Ok(()) } else { api.mprintf(why, message.cast()) })
        };
        return ffi::SQLITE_ERROR;
    }
    // SAFETY: `api` is SQLite's table of routines.
    if unsafe { ffi::rusqlite_extension_init2(api) }.is_err() {
        return ffi::SQLITE_ERROR;
    }
    let loaded = codes::catch(|| {
        // SAFETY: as above.
        unsafe { interrupt_flag::learn_from(api.cast()) };
        // SAFETY: as above; both crates describe the same table.
        let register = |name, options| unsafe {
            sqlite_plugin::vfs::register_dynamic(api.cast(), name, vfs::calls::GraftVfs, options)
        };
        if install(|name, options| register(name, options).map(drop))? {
            // SAFETY: `db` is the open connection that is loading us.
            unsafe { extend(db) }?;
        }
        Ok(())
    });
    match loaded {
        // The VFS must outlive the connection that loaded it.
        Ok(()) => ffi::SQLITE_OK_LOAD_PERMANENTLY,
        // SAFETY: SQLite gave us `message` for this.
        Err(error) => unsafe { codes::fail(message, &error, ffi::SQLITE_ERROR) },
    }
}

/// Returns false if another copy of Graft has registered the VFS, and so serves this process.
fn install(register: impl FnOnce(CString, RegisterOpts) -> VfsResult<()>) -> Result<bool> {
    static INSTALLED: OnceLock<Result<bool>> = OnceLock::new();
    start_logging()?;
    let make_default = match std::env::var("GRAFT_DEFAULT_VFS").as_deref() {
        Ok("1" | "true") => true,
        Ok("0" | "false" | "") | Err(_) => false,
        Ok(_) => return Err(err!(Invalid, "bad value for GRAFT_DEFAULT_VFS: it is not 1 or 0")),
    };
    let ours = INSTALLED.get_or_init(|| shim::install(register)).clone()?;
    // SAFETY: the function has the signature that SQLite calls, whichever one the bindings declare,
    // and is never unloaded.
    let register_hook =
        || unsafe { ffi::sqlite3_auto_extension(std::mem::transmute_copy(&(on_open as *const ()))) };
    if ours && register_hook() != ffi::SQLITE_OK {
        return Err(err!(Io, "SQLite refused Graft's functions"));
    }
    if make_default {
        // SAFETY: the VFS was registered above, and registering it again only moves it to the front.
        unsafe { ffi::sqlite3_vfs_register(ffi::sqlite3_vfs_find(VFS_NAME.as_ptr()), 1) };
    }
    Ok(ours)
}

/// Sends Graft's own events to standard error if `GRAFT_LOG` asks. Other crates' could hold a secret.
pub(crate) fn start_logging() -> Result<()> {
    let Some(level) = std::env::var("GRAFT_LOG").ok().filter(|level| !level.is_empty()) else {
        return Ok(());
    };
    let level = tracing::level_filters::LevelFilter::from_str(&level).map_err(|_| {
        err!(Invalid, "bad value for GRAFT_LOG: it is not off, error, warn, info, debug or trace")
    })?;
    let output = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    // Fails if the program has a subscriber of its own, which then gets the events.
    let _ = tracing_subscriber::registry()
        .with(output)
        .with(Targets::new().with_target("graft", level))
        .try_init();
    Ok(())
}

/// Runs for every new connection. `xOpen` cannot return text, so a failed open is reported from here.
unsafe extern "C" fn on_open(
    db: *mut ffi::sqlite3,
    message: *mut *mut c_char,
    _: *const ffi::sqlite3_api_routines,
) -> c_int {
    // SAFETY: `db` is the connection being opened, and `message` is for its error.
    unsafe {
        match codes::catch(|| connection::inquire(db, "main").transpose().and_then(|_| extend(db))) {
            Ok(()) => ffi::SQLITE_OK,
            Err(error) => codes::fail(message, &error, ffi::SQLITE_CANTOPEN),
        }
    }
}

/// Gives a connection the functions and tables, unless its URI says `functions=off`. That is for a
/// program that runs strangers' SQL: an authorizer is not told of every use of a table.
///
/// # Safety
///
/// `db` must be an open connection.
unsafe fn extend(db: *mut ffi::sqlite3) -> Result<()> {
    // SAFETY: the caller's promise. The name is SQLite's own, or null, and either can be asked.
    let wanted = unsafe {
        ffi::sqlite3_uri_boolean(ffi::sqlite3_db_filename(db, c"main".as_ptr()), c"functions".as_ptr(), 1)
    };
    if wanted == 0 {
        return Ok(());
    }
    // SAFETY: the caller's promise. The connection is borrowed, and so not closed on drop.
    let connection = unsafe { Connection::from_handle(db) }?;
    // A function cannot be replaced while a statement runs, as under a second `SELECT load_extension(..)`.
    match commands::register(&connection).and_then(|()| tables::register(&connection)) {
        Err(error) if error.sqlite_error_code() == Some(ffi::ErrorCode::DatabaseBusy) => Ok(()),
        registered => Ok(registered?),
    }
}

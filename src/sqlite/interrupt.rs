//! Noticing `sqlite3_interrupt`, which is also what Ctrl-C does in the shell, while Graft waits for the network.

use super::interrupt_flag;
use crate::kernel;
use rusqlite::{
    Connection,
    ffi::{self, sqlite3},
};
use std::{cell::OnceCell, ptr};

/// Runs `work`, whose waits end if `db` is interrupted.
///
/// # Safety
///
/// `db` must be null, or an open connection that this thread is using.
pub(super) unsafe fn watching<T>(db: *mut sqlite3, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { watching_unless_stale(db, || !is_running_statement(db), work) }
}

/// Like [`watching`], for a connection that is being closed. Only its interrupt flag may still be read, so a
/// flag that was set before the first wait is ignored.
///
/// # Safety
///
/// `db` must be null, or not yet freed.
pub(super) unsafe fn watching_close<T>(db: *mut sqlite3, work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { watching_unless_stale(db, || true, work) }
}

pub(super) fn is_pending(connection: &Connection) -> bool {
    // SAFETY: the connection is open while it is borrowed.
    unsafe { interrupt_flag::is_set(connection.handle()) }
}

/// SQLite clears the flag only when the next statement starts. So one that is set before the first wait may
/// be left from a statement that has ended, and must not stop a backup or a close. `may_be_stale` decides.
unsafe fn watching_unless_stale<T>(
    db: *mut sqlite3,
    may_be_stale: impl Fn() -> bool,
    work: impl FnOnce() -> T,
) -> T {
    let is_stale = OnceCell::new();
    let is_interrupted = || {
        // SAFETY: the caller's promise.
        let is_set = !db.is_null() && unsafe { interrupt_flag::is_set(db) };
        !is_stale.get_or_init(|| is_set && may_be_stale()) && is_set
    };
    kernel::interruptible(&is_interrupted, work)
}

/// # Safety
///
/// `db` must be an open connection that this thread is using.
pub(super) unsafe fn is_running_statement(db: *mut sqlite3) -> bool {
    // SAFETY: the caller's promise. No other thread can finalize a statement while this one uses `db`.
    unsafe {
        let next = |after| Some(ffi::sqlite3_next_stmt(db, after)).filter(|next| !next.is_null());
        std::iter::successors(next(ptr::null_mut()), |&statement| next(statement))
            .any(|statement| ffi::sqlite3_stmt_busy(statement) != 0)
    }
}

//! The VFS: what SQLite calls to open, lock, read and write a database and its journal.

pub(super) mod calls;
mod file;
mod journal;
mod pragmas;
mod shared_cache;
pub(super) mod shim;

use std::ffi::CStr;

pub(super) const VFS_NAME: &CStr = c"graft";

//! Graft stores a SQLite database as a *volume*: an array of pages that is written at local speed,
//! replicated to object storage, and read from there lazily, at any point in its history.
//!
//! Most people load it into SQLite as an extension. This crate is for the other two cases. A
//! program that links SQLite calls `register`, and then opens `file:app.db?vfs=graft`. A program
//! with no SQLite reads and writes pages through a [`Handle`]:
//!
//! ```
//! use graft::{Handle, Options, PageIdx};
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("pages");
//! let handle = Handle::open(path, Options::new()).wait()?;
//! let mut writer = handle.writer().wait()?;
//! writer.write_page(PageIdx::FIRST, &[7; 4096])?;
//! writer.commit().wait()?;
//! assert_eq!(handle.push().wait()?, 1);
//! # Ok(()) }
//! ```
//!
//! Whatever may touch the network returns a [`Task`]: call [`Task::wait`] to block, or `.await` it on
//! any executor.

#[cfg(all(feature = "extension", feature = "sqlite"))]
compile_error!("the `extension` feature calls the host's SQLite; build it with --no-default-features");

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod display;
mod error;
mod format;
mod kernel;
#[cfg(feature = "cli")]
mod litestream;
mod local;
#[cfg(feature = "cli")]
mod mount;
mod options;
mod platform;
mod point;
#[cfg(feature = "cli")]
mod proxy;
#[cfg(all(test, feature = "sqlite"))]
mod sim;
#[cfg(any(feature = "sqlite", feature = "extension"))]
mod sqlite;
mod store;
#[cfg(test)]
mod testing;
mod text;
mod volume;

pub use error::{Error, ErrorKind, Result};
pub use format::{Key, PageIdx};
pub use kernel::{Handle, History, Snapshot, Task, Writer, report};
pub use options::{Options, Retain, SyncMode};
pub use point::Point;
#[cfg(feature = "sqlite")]
pub use sqlite::register;

//! Volumes, as pages in and pages out. No SQL.
//!
//! A [`Handle`] joins a local page log, which takes every transaction, to a remote volume. Reading
//! local pages and committing run on the caller's thread. Whatever needs the network is async, and
//! runs on a few threads that start on first need.
//!
//! Each folder uses only those below it in this list.
//!
//! | folder | job |
//! | --- | --- |
//! | `handle.rs`, `open.rs` | the public face of a database, and opening one |
//! | `write` | write transactions |
//! | `background` | syncing without being asked |
//! | `ops` | the other commands: tag, fork, restore, reset, collect, verify and so on |
//! | `sync` | push and pull |
//! | `read` | snapshots, and fetching their pages |
//! | `context`, `report.rs` | what a process holds for an open database, and what commands answer |

mod background;
mod context;
mod handle;
mod open;
mod ops;
mod read;
pub mod report;
mod sync;
#[cfg(test)]
mod tests;
mod write;

#[cfg(test)]
pub(crate) use context::Registry;
#[cfg(any(test, feature = "cli"))]
pub(crate) use context::Runtime;
pub use context::Task;
#[cfg(any(feature = "sqlite", feature = "extension"))]
pub(crate) use context::task::interruptible;
pub use handle::Handle;
pub use ops::History;
pub(crate) use ops::Span;
pub use read::Snapshot;
pub(crate) use write::WriteLock;
pub use write::Writer;
#[cfg(feature = "cli")]
pub(crate) use {
    context::runtime::block_on,
    ops::{export::partial_prefix, health::USUAL_MAX_LAG, mirror::Mirrored},
    read::snapshot::Streamed,
};

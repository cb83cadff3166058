//! What a process holds for its open databases. Everything else in the kernel builds on it.
//!
//! One [`Runtime`] serves every [`Database`] in the [`Registry`], and each of those has a [`Session`] for every
//! set of options that it was opened with.

mod compaction;
pub(super) mod database;
pub(super) mod downloads;
pub(super) mod health;
pub(super) mod read_ahead;
pub(super) mod registry;
pub(super) mod runtime;
mod session;
pub(super) mod task;
mod transfer_pool;

pub(crate) use database::Database;
pub(crate) use registry::Registry;
pub(crate) use runtime::Runtime;
pub(crate) use session::{OpenSessions, Session, WeakSession};
pub use task::Task;

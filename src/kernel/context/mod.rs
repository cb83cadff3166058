//! What an open database consists of in one process. Everything else in the kernel builds on it.

pub(super) mod database;
pub(super) mod downloads;
pub(super) mod health;
pub(super) mod read_ahead;
pub(super) mod runtime;
mod sessions;
pub(super) mod task;

pub(crate) use database::{Database, Session};
pub(crate) use runtime::Runtime;
pub use task::Task;

//! The page log, which takes every local commit. `page_log.rs` has its invariants, and is the place to start.

mod append;
pub(super) mod compact;
pub(super) mod draft;
#[cfg(feature = "cli")]
pub(crate) mod inspect;
mod log_file;
pub(super) mod notes;
pub(super) mod page_log;
mod patch;
mod record;
mod recover;
pub(super) mod replica;
pub(super) mod state;
mod table;
#[cfg(test)]
mod tests;

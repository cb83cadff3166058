//! Reading pages: from the log, else the cache, else the remote.
//!
//! How far to read ahead is decided in `context/read_ahead.rs`, since all readers of a database share that.

pub(super) mod download;
pub(super) mod fetch;
pub(super) mod snapshot;

pub use snapshot::Snapshot;

//! What happens without being asked: syncing while a database is open, when it closes, and when the process
//! exits.

pub(super) mod auto_sync;
pub(super) mod exit;
mod subscription;
pub(super) mod warning;

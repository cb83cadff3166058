//! What the operator has configured: which databases to replicate, where to, and how.

pub(super) mod database;
pub(super) mod discover;
pub(super) mod environment;
pub(super) mod load;
pub(super) mod replica;
mod warnings;
mod yaml;

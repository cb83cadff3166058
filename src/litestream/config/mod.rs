//! What the operator has configured: which databases to replicate, where to, and how.

mod credentials;
pub(super) mod database;
pub(super) mod discover;
pub(super) mod environment;
pub(super) mod load;
pub(super) mod monitoring;
mod place;
pub(super) mod replica;
mod url;
mod warnings;
mod yaml;

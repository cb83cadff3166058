//! What the operator has configured: which databases to replicate, where to, and how.

pub(super) mod discover;
pub(super) mod load;
pub(super) mod replica;
mod yaml;

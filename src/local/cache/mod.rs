//! Copies of what the remote has. Any of them can be deleted, and is fetched again.

pub(super) mod catalog;
pub(super) mod pages;
mod seal;

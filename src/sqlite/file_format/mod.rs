//! What Graft knows of the bytes inside SQLite's pages.

mod btree;
pub(super) mod diff;
pub(super) mod header;
mod page_checksum;

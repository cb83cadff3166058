//! What Graft knows of the bytes inside SQLite's pages.

mod btree;
pub(super) mod diff;
pub(super) mod header;
mod page_checksum;

/// The page at 1 GiB, which SQLite keeps for its locks and never writes.
pub(crate) fn lock_page(page_size: u32) -> u32 {
    (1 << 30) / page_size + 1
}

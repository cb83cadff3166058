//! Page numbers and sizes.

use super::{Decoded, Lsn, ensure};
use std::{fmt, num::NonZeroU32};

/// The most pages in a volume, which is also SQLite's limit. One past it still fits in a `u32`.
pub(crate) const MAX_PAGES: u32 = u32::MAX - 1;

/// How the first page of a SQLite database starts.
pub(crate) const SQLITE_MAGIC: &[u8; 16] = b"SQLite format 3\0";

pub(crate) fn is_page_size(bytes: u32) -> bool {
    bytes.is_power_of_two() && (512..=65536).contains(&bytes)
}

/// Checks the number and the size of a version, as a stored object gives them.
pub(super) fn check_shape(lsn: Lsn, page_size: u32, page_count: u32) -> Decoded<()> {
    ensure((Lsn::FIRST..=Lsn::MAX).contains(&lsn), "its version is out of range")?;
    ensure(is_page_size(page_size) && page_count <= MAX_PAGES, "its page size or count is out of range")
}

/// A page's place in a volume, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageIdx(NonZeroU32);

impl PageIdx {
    /// Page 1.
    pub const FIRST: Self = Self(NonZeroU32::MIN);

    /// `None` unless `number` is from 1 to 4,294,967,294.
    pub fn new(number: u32) -> Option<Self> {
        NonZeroU32::new(number).filter(|_| number <= MAX_PAGES).map(Self)
    }

    /// The page's number.
    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl fmt::Display for PageIdx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

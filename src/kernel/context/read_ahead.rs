//! Guessing which pages a reader will want next.
//!
//! A lookup misses a handful of scattered pages, and gets only their frames. Two patterns widen
//! that: misses that follow each other through the file, which is a scan; and many misses in one
//! transaction, as in a join, where a round trip costs more than the extra bytes.

use crate::{error::lock, format::segment::FRAME_BYTES};
use std::{ops::Range, sync::Mutex};

/// The most bytes of pages in one request.
pub(crate) const REQUEST_BYTES: u64 = 4 << 20;
const MAX_WINDOW_BYTES: u64 = 32 << 20;
const FRAME: u64 = FRAME_BYTES as u64;
/// The misses that a transaction may have before scattered ones cause read-ahead. It is enough to read the
/// schema and look up a row through an index.
const FREE_MISSES: u32 = 8;
const SCATTERED_WINDOW_BYTES: u64 = 2 << 20;
/// About what could have been downloaded in the time that one miss wastes.
const MISS_COST_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub(crate) struct ReadAhead {
    /// Scans in progress, most recent first. A scan of a b-tree also jumps to its inner pages.
    scans: Mutex<[Scan; 4]>,
}

#[derive(Clone, Default)]
struct Scan {
    /// A miss in here continues it.
    expected: Range<u64>,
    steps: u32,
}

/// One page that a reader had to wait for.
pub(crate) struct Miss {
    pub page: u32,
    /// The misses before it in the same transaction.
    pub earlier: u32,
    pub page_size: u32,
    pub page_count: u32,
    pub cache_limit: Option<u64>,
}

impl ReadAhead {
    /// The pages worth having now. Empty if only the missed one is.
    pub fn window(&self, miss: &Miss) -> Range<u32> {
        let page_size = u64::from(miss.page_size);
        let (at, size) = (u64::from(miss.page - 1) * page_size, u64::from(miss.page_count) * page_size);
        let most = miss.cache_limit.map_or(u64::MAX, |limit| limit / 4).min(MAX_WINDOW_BYTES);

        let mut scans = lock(&self.scans);
        let found = scans.iter().position(|scan| scan.expected.contains(&at));
        let steps = found.map_or(0, |found| scans[found].steps + 1);
        let bytes = if steps >= 2 {
            at..at + (FRAME << (2 * (steps - 1).min(8))).min(most)
        } else {
            let width = scattered_width(miss, size).min(most).max(FRAME);
            let start = at - at % width;
            if width > FRAME { start..start + width } else { at..at }
        };
        let reach = if steps >= 2 { bytes.end } else { at };
        scans[..=found.unwrap_or(3)].rotate_right(1);
        scans[0] = Scan { expected: at + 1..reach + 2 * FRAME, steps };
        (bytes.start / page_size + 1) as u32..(bytes.end.min(size) / page_size + 1) as u32
    }
}

fn scattered_width(miss: &Miss, size: u64) -> u64 {
    let extra = miss.earlier.saturating_sub(FREE_MISSES);
    let widest = match miss.cache_limit {
        // The file does not fit in the cache, so pages read ahead would be evicted before they were used.
        Some(limit) if limit < size => FRAME,
        _ if u64::from(extra) * MISS_COST_BYTES >= size => MAX_WINDOW_BYTES,
        _ => SCATTERED_WINDOW_BYTES,
    };
    (FRAME << extra.min(16)).min(widest)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE_SIZE: u32 = 4096;
    const PAGES_PER_MIB: u32 = 256;
    const PAGES_PER_FRAME: u32 = FRAME_BYTES / PAGE_SIZE;
    /// The first miss of a transaction, in a file of 1 GiB.
    const MISS: Miss = Miss {
        page: 1,
        earlier: 0,
        page_size: PAGE_SIZE,
        page_count: 1024 * PAGES_PER_MIB,
        cache_limit: None,
    };

    /// The KiB read ahead at each miss of a reader that goes through the file in order.
    fn scan(ahead: &ReadAhead, cache_limit: Option<u64>, mut between: impl FnMut()) -> [usize; 8] {
        let mut page = 1;
        std::array::from_fn(|_| {
            let window = ahead.window(&Miss { page, cache_limit, ..MISS });
            page = window.end.max(page + PAGES_PER_FRAME);
            between();
            window.len() * 4
        })
    }

    /// The window for one miss far from any other.
    fn scattered(miss: Miss) -> Range<u32> {
        ReadAhead::default().window(&miss)
    }

    #[test]
    fn a_scan_widens_fourfold_up_to_32_mib() {
        assert_eq!(scan(&ReadAhead::default(), None, || ()), [0, 0, 512, 2048, 8192, 32768, 32768, 32768]);
    }

    #[test]
    fn a_scan_survives_jumps_to_inner_pages() {
        let ahead = ReadAhead::default();
        let jump = || _ = ahead.window(&Miss { page: 900 * PAGES_PER_MIB, ..MISS });
        assert_eq!(scan(&ahead, None, jump), scan(&ReadAhead::default(), None, || ()));
    }

    #[test]
    fn a_scan_takes_at_most_a_quarter_of_the_cache() {
        assert_eq!(scan(&ReadAhead::default(), Some(4 << 20), || ()).iter().max(), Some(&1024));
    }

    #[test]
    fn a_lookup_gets_nothing_extra_and_a_join_gets_more_with_each_miss() {
        let kib = [0, 8, 9, 10, 12, 100, 136].map(|earlier| {
            let window = scattered(Miss { page: 5000, earlier, ..MISS });
            assert!(window.is_empty() || window.contains(&5000));
            window.len() * 4
        });
        assert_eq!(kib, [0, 0, 256, 512, 2048, 2048, 32768]);
    }

    #[test]
    fn a_join_gets_nothing_extra_if_the_file_does_not_fit_in_the_cache() {
        assert!(
            scattered(Miss { page: 5000, earlier: 100, cache_limit: Some(512 << 20), ..MISS }).is_empty()
        );
    }

    #[test]
    fn a_window_ends_with_the_file() {
        assert_eq!(scattered(Miss { page: 90, earlier: 100, page_count: 100, ..MISS }), 1..101);
    }
}

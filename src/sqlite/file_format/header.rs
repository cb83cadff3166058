//! The parts of SQLite's file header that each connection sees in its own way.
//!
//! SQLite keeps its page cache while the change counter stands still, and its parsed schema while
//! the schema cookie does. After a restore, both can be the same over different content. So the
//! counter that a connection sees is its own, SQLite's check of it fails whenever anyone else has changed
//! anything, and the cookie is offset so that a restore always raises it.
//!
//! The stored counter never changes, which spares most commits from rewriting page 1.
//!
//! A cipher or a checksum may cover those fields, from the reserved bytes at the end of the page. The
//! checksum of `cksumvfs` is brought up to date. Any other such page is passed on exactly as it is, and
//! after a restore the connection is made to read its schema again.

use super::page_checksum;
use crate::format::SQLITE_MAGIC;
use std::ops::Range;

pub(crate) const BYTES: usize = 100;
/// What SQLite reads at the start of each transaction, to check its cache.
pub(crate) const CACHE_CHECK: Range<usize> = 24..40;

const PAGE_SIZE: usize = 16;
/// 1 for a rollback journal, 2 for WAL.
const JOURNAL_KIND: Range<usize> = 18..20;
/// How many bytes at the end of each page SQLite leaves to an extension.
const RESERVED: usize = 20;
/// The same in every database, so they show that the header is not encrypted this far.
const FRACTIONS: (Range<usize>, [u8; 3]) = (21..24, [64, 32, 32]);
const COUNTER: usize = 24;
const PAGE_COUNT: usize = 28;
const COOKIE: usize = 40;
/// Zeros, unless the header is encrypted this far.
const UNUSED: Range<usize> = 72..92;
/// The page count is trusted only while this equals the counter.
const COUNTER_COPY: usize = 92;

pub(crate) fn is_header(page: &[u8]) -> bool {
    page.len() >= BYTES && page.starts_with(SQLITE_MAGIC) && page[FRACTIONS.0] == FRACTIONS.1
}

fn page_size(header: &[u8]) -> u32 {
    u32::from(header[PAGE_SIZE]) << 8 | u32::from(header[PAGE_SIZE + 1]) << 16
}

/// Whether no part of the header is encrypted. SQLCipher can leave just its start in the clear.
pub(crate) fn is_readable(page: &[u8]) -> bool {
    is_header(page)
        && (page[RESERVED] == 0 || page[UNUSED].iter().all(|&byte| byte == 0) || is_editable(page))
}

/// Whether the header can be changed with [`edit`], and the page still be accepted.
pub(crate) fn is_editable(page: &[u8]) -> bool {
    let has_blank_reserve = || {
        let whole = page.get(..page_size(page) as usize);
        whole.is_some_and(|whole| whole.iter().rev().take(page[RESERVED].into()).all(|&byte| byte == 0))
    };
    is_header(page) && (page[RESERVED] == 0 || has_blank_reserve() || has_checksum(page))
}

/// Whether `start`, the start of a database, has a page 1 with a valid checksum from `cksumvfs`.
pub(crate) fn has_checksum(start: &[u8]) -> bool {
    is_header(start)
        && usize::from(start[RESERVED]) == page_checksum::BYTES
        && start
            .get(..page_size(start) as usize)
            .is_some_and(|page| page.len() >= BYTES && page_checksum::is_valid(page))
}

#[cfg(feature = "cli")]
pub(crate) fn update_checksum(page: &mut [u8]) {
    page_checksum::update(page);
}

fn edit(page: &mut [u8], change: impl FnOnce(&mut [u8])) {
    let (had_checksum, len) = (has_checksum(page), page_size(page) as usize);
    change(page);
    if had_checksum {
        page_checksum::update(&mut page[..len]);
    }
}

pub(crate) fn get(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

fn put(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

/// A header that says only the page size.
pub(crate) fn bare(page_size: u32) -> [u8; BYTES] {
    let mut header = [0; BYTES];
    header[PAGE_SIZE..PAGE_SIZE + 2].copy_from_slice(&[(page_size >> 8) as u8, (page_size >> 16) as u8]);
    header
}

pub(crate) fn says_wal(page: &[u8]) -> bool {
    is_header(page) && page[JOURNAL_KIND] != [1, 1]
}

pub(crate) fn clear_wal(page: &mut [u8]) {
    if says_wal(page) {
        edit(page, |page| page[JOURNAL_KIND].fill(1));
    }
}

/// Makes page 1 that of a file that needs no other beside it. One that is not SQLite's is left alone.
#[cfg(feature = "cli")]
pub(crate) fn present_as_rollback_file(page: &mut [u8]) {
    clear_wal(page);
}

/// What the page 1 that a transaction last wrote says.
#[derive(Clone, Copy)]
pub(crate) struct Declared {
    pub page_size: u32,
    pub page_count: u32,
    /// The counter went up, as it does in a commit and not in a rollback.
    pub commits: bool,
}

#[derive(Default)]
pub(crate) struct Header {
    /// The `Snapshot::stamp` of the content that SQLite's page cache holds.
    stamp: Option<u64>,
    rewinds: u64,
    counter: u32,
    /// The cache check in the page 1 that SQLite last read or wrote, and whether its cache still holds.
    last_check: Option<[u8; 16]>,
    is_cache_current: bool,
    /// The last page 1 was passed on unedited, as when a cipher covers its header.
    is_verbatim: bool,
    cookie_offset: u32,
    highest_cookie: Option<u32>,
    /// The next cookie must be higher than any before.
    rewound: bool,
}

impl Header {
    /// Notes the content that a transaction starts on.
    pub fn begin(&mut self, stamp: u64, rewinds: u64) {
        if self.stamp != Some(stamp) {
            self.invalidate();
        }
        self.stamp = Some(stamp);
        self.rewound |= std::mem::replace(&mut self.rewinds, rewinds) != rewinds;
    }

    /// Notes that SQLite's cache is of the content at `stamp`, because it committed that itself.
    pub fn committed(&mut self, stamp: u64) {
        self.stamp = Some(stamp);
    }

    /// Notes that SQLite's page cache matches no snapshot, now or later, so SQLite must drop it.
    pub fn forget(&mut self) {
        self.stamp = None;
        self.invalidate();
    }

    pub fn is_of(&self, stamp: u64) -> bool {
        self.stamp == Some(stamp)
    }

    /// Makes SQLite drop its cache at its next transaction.
    pub fn invalidate(&mut self) {
        self.counter = self.counter.wrapping_add(1);
        self.is_cache_current = false;
    }

    /// The answer to SQLite's cache check. `None` if page 1 has to be read for it.
    pub fn cache_check(&self) -> Option<[u8; 16]> {
        // SQLite drops its cache if these bytes differ from those it last saw. The stored bytes can stay the
        // same when the content changes, so to force a drop, answer with the last ones inverted.
        self.last_check.map(|last| if self.is_cache_current { last } else { last.map(|byte| !byte) })
    }

    /// Whether SQLite may be holding the schema from before a restore, with no cookie to tell it so.
    pub fn must_forget_schema(&self) -> bool {
        self.rewound && self.is_verbatim
    }

    pub fn is_verbatim(&self) -> bool {
        self.is_verbatim
    }

    pub fn schema_forgotten(&mut self) {
        self.rewound = false;
    }

    /// Turns page 1 as it is stored into page 1 as this connection sees it.
    pub fn present(&mut self, page: &mut [u8]) {
        let is_editable = is_editable(page);
        clear_wal(page);
        if is_editable {
            let cookie = get(page, COOKIE);
            let count_is_valid = get(page, COUNTER) == get(page, COUNTER_COPY);
            if std::mem::take(&mut self.rewound) {
                self.cookie_offset =
                    self.highest_cookie.map_or(0, |highest| highest.wrapping_add(1).saturating_sub(cookie));
            }
            edit(page, |page| {
                put(page, COUNTER, self.counter);
                put(page, COUNTER_COPY, if count_is_valid { self.counter } else { !self.counter });
                put(page, COOKIE, cookie.wrapping_add(self.cookie_offset));
            });
        } else if self.last_check.is_none() {
            // SQLite has no schema yet.
            self.rewound = false;
        }
        self.note(page, is_editable);
    }

    /// Undoes [`Self::present`] on a page 1 that SQLite writes, and returns what its header declares.
    pub fn absorb(&mut self, page: &mut [u8]) -> Option<Declared> {
        if page.len() < BYTES {
            self.last_check = None;
            return None;
        }
        let (counter, is_editable) = (get(page, COUNTER), is_editable(page));
        let declared = is_readable(page).then(|| Declared {
            page_size: page_size(page),
            page_count: get(page, PAGE_COUNT),
            commits: counter == self.counter.wrapping_add(1),
        });
        self.note(page, is_editable);
        if is_editable {
            edit(page, |page| {
                put(page, COUNTER_COPY, u32::from(counter == get(page, COUNTER_COPY)));
                put(page, COUNTER, 1);
                put(page, COOKIE, get(page, COOKIE).wrapping_sub(self.cookie_offset));
            });
        }
        declared
    }

    /// Records page 1 as SQLite has it.
    fn note(&mut self, seen: &[u8], is_editable: bool) {
        self.last_check = seen[CACHE_CHECK].try_into().ok();
        self.is_cache_current = true;
        self.is_verbatim = !is_editable;
        self.counter = get(seen, COUNTER);
        if is_readable(seen) {
            self.highest_cookie = self.highest_cookie.max(Some(get(seen, COOKIE)));
        }
        if self.is_verbatim {
            self.cookie_offset = 0;
        }
    }
}

//! The content of a volume, as the model keeps it: for each block of 512 bytes, which transaction
//! wrote it. Blocks outlast a change of page size, and their bytes say who wrote them and where.

use std::ops::Range;

/// The transaction that wrote a block. Later ones are higher, and 0 stands for zeros.
pub(super) type Stamp = u32;

/// A block of a page that a reset could not save.
pub(super) const LOST: Stamp = Stamp::MAX;
const BLOCK_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Image {
    pub page_size: u32,
    pub blocks: Vec<Stamp>,
}

impl Image {
    pub fn empty(page_size: u32) -> Self {
        Self { page_size, blocks: Vec::new() }
    }

    fn blocks_per_page(&self) -> usize {
        self.page_size as usize / BLOCK_BYTES
    }

    fn span(&self, page: u32) -> Range<usize> {
        (page as usize - 1) * self.blocks_per_page()..page as usize * self.blocks_per_page()
    }

    pub fn page_count(&self) -> u32 {
        (self.blocks.len() / self.blocks_per_page()) as u32
    }

    pub fn page(&self, page: u32) -> &[Stamp] {
        &self.blocks[self.span(page)]
    }

    pub fn bytes(&self, page: u32) -> Vec<u8> {
        self.span(page).map(|block| block_bytes(block, self.blocks[block])).collect::<Vec<_>>().concat()
    }

    pub fn write(&mut self, page: u32, stamps: impl IntoIterator<Item = Stamp>) {
        self.set_page_count(self.page_count().max(page));
        self.span(page).zip(stamps).for_each(|(block, stamp)| self.blocks[block] = stamp);
    }

    pub fn set_page_count(&mut self, page_count: u32) {
        self.blocks.resize(page_count as usize * self.blocks_per_page(), 0);
    }

    pub fn set_page_size(&mut self, page_size: u32) {
        self.page_size = page_size;
        self.blocks.resize(self.blocks.len().next_multiple_of(self.blocks_per_page()), 0);
    }

    /// The last transaction, since each leaves at least one page of its own.
    pub fn last_stamp(&self) -> Stamp {
        self.blocks.iter().copied().filter(|&stamp| stamp != LOST).max().unwrap_or(0)
    }

    /// Whether this image equals `original`, except for `LOST` blocks whose original stamp
    /// `may_lose` accepts.
    pub fn saves(&self, original: &Self, may_lose: impl Fn(Stamp) -> bool) -> bool {
        let same = |(&ours, &theirs): (&Stamp, &Stamp)| ours == theirs || (ours == LOST && may_lose(theirs));
        (self.page_size, self.blocks.len()) == (original.page_size, original.blocks.len())
            && self.blocks.iter().zip(&original.blocks).all(same)
    }
}

fn block_bytes(block: usize, stamp: Stamp) -> Vec<u8> {
    let word = if stamp == 0 { 0 } else { (block as u64) << 32 | u64::from(stamp) };
    let mut bytes = word.to_le_bytes().repeat(BLOCK_BYTES / 8);
    // Blocks with even-numbered stamps differ in few bytes, so the log stores such a change as a patch.
    if stamp.is_multiple_of(2) {
        bytes[8..].fill(0);
    }
    bytes
}

/// Who wrote the blocks of `page`. Panics on bytes that no one wrote there.
pub(super) fn stamps(page: u32, bytes: &[u8]) -> Vec<Stamp> {
    let first = (page as usize - 1) * (bytes.len() / BLOCK_BYTES);
    let stamp = |(block, bytes): (usize, &[u8])| {
        let stamp = Stamp::from_le_bytes(std::array::from_fn(|at| bytes[at]));
        assert!(bytes == block_bytes(block, stamp), "page {page} holds bytes that no one wrote there");
        stamp
    };
    (first..).zip(bytes.chunks(BLOCK_BYTES)).map(stamp).collect()
}

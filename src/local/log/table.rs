//! The index of the page log: for each page, where its newest copy is.
//!
//! Cloning is cheap and changes are copy-on-write, which is what makes a snapshot. Blocks of a saved
//! table are used in place and checked on first use, so opening costs the same at any size.

use super::record::page_checksum;
use crate::format::{Decoded, Malformed, ensure, proto};
use bytes::Bytes;
use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

const BLOCK_PAGES: u32 = 1024;
const ENTRY_BYTES: usize = 16;
const BLOCK_BYTES: usize = BLOCK_PAGES as usize * ENTRY_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    /// In the log file, of the page or a patch for it; or [`Entry::ZEROS`].
    pub offset: u64,
    /// The local commit that wrote it.
    pub seq: u64,
    pub checksum: u32,
}

impl Entry {
    /// The offset of a page that the volume grew past without writing.
    pub const ZEROS: u64 = 1;
    pub const MAX_SEQ: u64 = Self::MASK;
    const MASK: u64 = (1 << 48) - 1;

    fn pack(entry: Option<Self>) -> [u8; ENTRY_BYTES] {
        let packed = |e: Self| u128::from(e.offset) | u128::from(e.seq) << 48 | u128::from(e.checksum) << 96;
        entry.map_or(0, packed).to_le_bytes()
    }

    fn unpack(bytes: &[u8; ENTRY_BYTES]) -> Option<Self> {
        let packed = u128::from_le_bytes(*bytes);
        let (offset, seq) = (packed as u64 & Self::MASK, (packed >> 48) as u64 & Self::MASK);
        (offset != 0).then_some(Self { offset, seq, checksum: (packed >> 96) as u32 })
    }
}

#[derive(Clone)]
struct Block {
    storage: Storage,
    entries: u32,
    /// No entry is from a later commit.
    newest_seq: u64,
}

#[derive(Clone)]
enum Storage {
    Owned(Vec<u8>),
    Saved { bytes: Bytes, checksum: u32, intact: OnceLock<bool> },
}

impl Block {
    fn bytes(&self) -> Decoded<&[u8]> {
        match &self.storage {
            Storage::Owned(bytes) => Ok(bytes),
            Storage::Saved { bytes, checksum, intact } => {
                let sound = || {
                    let present = bytes.as_chunks().0.iter().filter_map(Entry::unpack).count();
                    page_checksum(bytes) == *checksum && present == self.entries as usize
                };
                ensure(*intact.get_or_init(sound), "its page table fails its checksum")?;
                Ok(bytes)
            }
        }
    }

    fn slots(&self) -> Decoded<&[[u8; ENTRY_BYTES]]> {
        Ok(self.bytes()?.as_chunks().0)
    }
}

#[derive(Clone, Default)]
pub(super) struct Table {
    blocks: Vec<Option<Arc<Block>>>,
    len: u64,
}

impl Table {
    /// The number of pages that have an entry.
    pub fn len(&self) -> u64 {
        self.len
    }

    fn block(&self, number: u32) -> Option<&Arc<Block>> {
        self.blocks.get(number as usize)?.as_ref()
    }

    pub fn get(&self, page: u32) -> Decoded<Option<Entry>> {
        let Some(block) = self.block(page / BLOCK_PAGES) else { return Ok(None) };
        Ok(Entry::unpack(&block.slots()?[(page % BLOCK_PAGES) as usize]))
    }

    pub fn set(&mut self, page: u32, entry: Option<Entry>) -> Decoded<()> {
        let old = self.get(page)?;
        if old == entry {
            return Ok(());
        }
        let number = (page / BLOCK_PAGES) as usize;
        if self.blocks.len() <= number {
            self.blocks.resize(number + 1, None);
        }
        let empty = || Block { storage: Storage::Owned(vec![0; BLOCK_BYTES]), entries: 0, newest_seq: 0 };
        let block = Arc::make_mut(self.blocks[number].get_or_insert_with(|| Arc::new(empty())));
        if let Storage::Saved { bytes, .. } = &block.storage {
            block.storage = Storage::Owned(bytes.to_vec());
        }
        if let Storage::Owned(bytes) = &mut block.storage {
            bytes.as_chunks_mut().0[(page % BLOCK_PAGES) as usize] = Entry::pack(entry);
        }
        block.newest_seq = block.newest_seq.max(entry.map_or(0, |entry| entry.seq));
        block.entries = block.entries + u32::from(entry.is_some()) - u32::from(old.is_some());
        self.len = self.len + u64::from(entry.is_some()) - u64::from(old.is_some());
        if block.entries == 0 {
            self.blocks[number] = None;
        }
        Ok(())
    }

    pub fn clear(&mut self, pages: Range<u32>) -> Decoded<()> {
        let blocks = (self.blocks.len() as u32).min(pages.end.div_ceil(BLOCK_PAGES));
        for number in pages.start / BLOCK_PAGES..blocks {
            let first = number * BLOCK_PAGES;
            if self.block(number).is_some() {
                let within = pages.start.max(first)..pages.end.min(first.saturating_add(BLOCK_PAGES));
                within.into_iter().try_for_each(|page| self.set(page, None))?;
            }
        }
        Ok(())
    }

    /// The entries written after commit `seq`, in page order.
    pub fn after(&self, seq: u64) -> Decoded<impl Iterator<Item = (u32, Entry)> + '_> {
        let blocks = self.numbered().filter(|(_, block)| block.newest_seq > seq);
        let blocks =
            blocks.map(|(number, block)| Ok((number, block.slots()?))).collect::<Decoded<Vec<_>>>()?;
        Ok(blocks.into_iter().flat_map(move |(number, slots)| {
            slots.iter().enumerate().filter_map(move |(at, slot)| {
                Some((number * BLOCK_PAGES + at as u32, Entry::unpack(slot).filter(|entry| entry.seq > seq)?))
            })
        }))
    }

    /// The pages that may differ from `older`, an ancestor of this table.
    pub fn touched_since<'a>(&'a self, older: &'a Self) -> impl Iterator<Item = u32> + 'a {
        let blocks = 0..self.blocks.len().max(older.blocks.len()) as u32;
        blocks
            .filter(|&number| self.block(number).map(Arc::as_ptr) != older.block(number).map(Arc::as_ptr))
            .flat_map(|number| (0..BLOCK_PAGES).map(move |at| number * BLOCK_PAGES + at))
    }

    fn numbered(&self) -> impl Iterator<Item = (u32, &Block)> {
        (0..).zip(&self.blocks).filter_map(|(number, block)| Some((number, block.as_deref()?)))
    }

    /// A description of each block, and its bytes.
    pub fn save(&self) -> Decoded<(Vec<proto::Block>, Vec<&[u8]>)> {
        let saved = self.numbered().map(|(number, block)| {
            let (bytes, Block { entries, newest_seq, .. }) = (block.bytes()?, block);
            let checksum = page_checksum(bytes);
            Ok((proto::Block { number, entries: *entries, newest_seq: *newest_seq, checksum }, bytes))
        });
        saved.collect()
    }

    pub fn load(blocks: &[proto::Block], data: &Bytes, page_count: u32) -> Decoded<Self> {
        ensure(blocks.len() * BLOCK_BYTES == data.len(), "its page table has the wrong length")?;
        let mut table = Self::default();
        for (at, &proto::Block { number, entries, newest_seq, checksum }) in blocks.iter().enumerate() {
            if (number as usize) < table.blocks.len() || number > page_count / BLOCK_PAGES {
                return Err(Malformed::Damaged("its page table is out of order"));
            }
            let bytes = data.slice(at * BLOCK_BYTES..(at + 1) * BLOCK_BYTES);
            let storage = Storage::Saved { bytes, checksum, intact: OnceLock::new() };
            table.blocks.resize(number as usize, None);
            table.blocks.push(Some(Arc::new(Block { storage, entries, newest_seq })));
            table.len += u64::from(entries);
        }
        Ok(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};
    use std::collections::{BTreeMap, BTreeSet};

    const PAGES: u32 = 3 * BLOCK_PAGES + 3;

    #[derive(Clone, Debug)]
    enum Step {
        Set(u32, Option<Entry>),
        Clear(Range<u32>),
        SaveAndLoad,
        Snapshot,
    }

    /// Pages are close to the edges of blocks.
    fn step() -> impl Strategy<Value = Step> {
        let page = || (0..4_u32, 0..6_u32).prop_map(|(block, at)| (block * BLOCK_PAGES + at).max(4) - 3);
        let entry = (1..=Entry::MASK, 1..9_u64, any::<u32>());
        let entry = entry.prop_map(|(offset, seq, checksum)| Entry { offset, seq, checksum });
        prop_oneof![
            8 => (page(), prop::option::weighted(0.8, entry)).prop_map(|(page, entry)| Step::Set(page, entry)),
            1 => (page(), prop_oneof![page(), Just(u32::MAX)]).prop_map(|(start, end)| Step::Clear(start..end)),
            1 => Just(Step::SaveAndLoad),
            1 => Just(Step::Snapshot),
        ]
    }

    fn check(table: &Table, plain: &BTreeMap<u32, Entry>) {
        assert_eq!(table.len(), plain.len() as u64);
        assert!((1..=PAGES).all(|page| table.get(page) == Ok(plain.get(&page).copied())));
        for seq in [0, 4, 7] {
            let later = plain.clone().into_iter().filter(|(_, entry)| entry.seq > seq);
            assert!(table.after(seq).unwrap().eq(later));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_table_acts_as_a_map_and_its_snapshots_never_change(steps in prop::collection::vec(step(), 0..60)) {
            let (mut table, mut plain, mut snapshots) = (Table::default(), BTreeMap::new(), Vec::new());
            for step in steps {
                match step {
                    Step::Set(page, entry) => {
                        table.set(page, entry).unwrap();
                        plain.remove(&page);
                        plain.extend(entry.map(|entry| (page, entry)));
                    }
                    Step::Clear(pages) => {
                        plain.retain(|page, _| !pages.contains(page));
                        table.clear(pages).unwrap();
                    }
                    Step::SaveAndLoad => {
                        let (blocks, data) = table.save().unwrap();
                        table = Table::load(&blocks, &data.concat().into(), PAGES).unwrap();
                    }
                    Step::Snapshot => snapshots.push((table.clone(), plain.clone())),
                }
            }
            check(&table, &plain);
            for (older, was) in snapshots {
                check(&older, &was);
                let touched: BTreeSet<_> = table.touched_since(&older).collect();
                prop_assert!((1..=PAGES).all(|page| was.get(&page) == plain.get(&page) || touched.contains(&page)));
            }
        }
    }
}

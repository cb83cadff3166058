//! Fetched pages, shared by a database's processes.
//!
//! A tier is two files: slots that each hold a page, and a map from page number to slot. Readers
//! take no lock. They copy a slot out and check it against a checksum bound to the page's number
//! and origin, so a slot that was reused, torn or damaged is simply a miss. With a size limit, slots
//! are reused oldest first. Nothing here is needed to recover.

use crate::{
    Result,
    error::lock,
    format::Origin,
    local::{Lock, PageLog, log::page_log::PATIENCE},
    platform::{Dir, DiskFile, FileId, memory},
};
use bytes::{Buf, Bytes};
use std::sync::{Mutex, PoisonError, RwLock};

/// The size of an entry in the map. There is no page 0, so the first entry is a header: the page size, then
/// the next slot to reuse.
const ENTRY_BYTES: usize = 16;
/// A slot starts with its page's number.
const LABEL_BYTES: usize = 8;
const MASK: u64 = (1 << 48) - 1;
/// The map grows by this much at a time.
const MAP_STEP_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy)]
pub(crate) enum CacheTier {
    /// Pages of the base version.
    Current,
    /// Pages of other versions, kept apart so that reading history evicts nothing current.
    Past,
}

impl CacheTier {
    /// The names of its map and its slots.
    fn files(self) -> [&'static str; 2] {
        match self {
            Self::Current => ["cache-map", "cache"],
            Self::Past => ["cache-past-map", "cache-past"],
        }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    slot: u32,
    /// The low bits of the page's origin. The checksum covers the rest.
    origin: u64,
    checksum: u64,
}

impl Entry {
    fn pack(self) -> [u8; ENTRY_BYTES] {
        (u128::from(self.slot + 1) | u128::from(self.origin) << 32 | u128::from(self.checksum) << 80)
            .to_le_bytes()
    }

    fn unpack(bytes: [u8; ENTRY_BYTES]) -> Option<Self> {
        let packed = u128::from_le_bytes(bytes);
        let slot = (packed as u32).checked_sub(1)?;
        Some(Self { slot, origin: (packed >> 32) as u64 & MASK, checksum: (packed >> 80) as u64 })
    }
}

fn checksum(page: u32, origin: Origin, bytes: &[u8]) -> u64 {
    let label = (origin.0 ^ u64::from(page).rotate_right(16)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 16;
    (crc_fast::crc64_nvme(bytes) ^ label) & MASK
}

/// A view of a file that only grows. It reaches as far as the file did at the last [`Window::follow`].
#[derive(Default)]
struct Window {
    id: FileId,
    map: Bytes,
    /// In place of the map, where address space is scarce: a cache can be larger than all that there is.
    unmapped: Option<DiskFile>,
    len: usize,
}

impl Window {
    /// Returns false if the file has no such bytes.
    fn copy(&self, start: usize, into: &mut [u8]) -> bool {
        match &self.unmapped {
            _ if start + into.len() > self.len => return false,
            Some(file) => return file.read(start as u64, into).is_ok(),
            None => into.copy_from_slice(&self.map[start..start + into.len()]),
        }
        true
    }

    fn get<const LEN: usize>(&self, start: usize) -> Option<[u8; LEN]> {
        let mut bytes = [0; LEN];
        self.copy(start, &mut bytes).then_some(bytes)
    }

    fn follow(&mut self, file: &DiskFile) -> Result<()> {
        let (id, len) = (file.id()?, file.len()?);
        if id != self.id || (self.unmapped.is_none() && len > self.map.len() as u64) {
            (self.map, self.unmapped) = match memory::is_scarce() {
                true => (Bytes::new(), Some(file.try_clone()?)),
                false => (file.map(len)?, None),
            };
            self.id = id;
        }
        self.len = len as usize;
        Ok(())
    }
}

#[derive(Default)]
struct View {
    map: Window,
    slots: Window,
}

impl View {
    fn entry(&self, page: u32) -> Option<Entry> {
        Entry::unpack(self.map.get(page as usize * ENTRY_BYTES)?)
    }

    /// Where `slot` starts. A tier that is for another page size has none, since the next store will empty it.
    fn start_of(&self, slot: u32, page_size: usize) -> Option<usize> {
        let (start, stride) = (slot as usize * (LABEL_BYTES + page_size), LABEL_BYTES + page_size);
        self.header()
            .filter(|&(size, _)| size == page_size && start + stride <= self.slots.len)
            .map(|_| start)
    }

    /// The page that `slot` is labelled with.
    fn owner(&self, slot: u32, page_size: usize) -> Option<u32> {
        self.slots.get(self.start_of(slot, page_size)?).map(u32::from_le_bytes)
    }

    /// Copies a page into `into`. Returns false if it is absent, outdated or damaged.
    fn read(&self, page: u32, origin: Origin, into: &mut [u8]) -> bool {
        let Some(entry) = self.entry(page).filter(|entry| entry.origin == origin.0 & MASK) else {
            return false;
        };
        self.start_of(entry.slot, into.len()).is_some_and(|start| self.slots.copy(start + LABEL_BYTES, into))
            && checksum(page, origin, into) == entry.checksum
    }

    /// The page size, and the next slot to reuse.
    fn header(&self) -> Option<(usize, u32)> {
        let header: [u8; ENTRY_BYTES] = self.map.get(0)?;
        let mut fields = &header[..];
        Some((fields.get_u32_le() as usize, fields.get_u32_le()))
    }
}

#[derive(Default)]
pub(crate) struct Cache {
    tiers: RwLock<[View; 2]>,
    storing_unlocked: Mutex<()>,
}

impl Cache {
    /// Copies a page into `into`, if it was here at the last [`Cache::refresh`] or since.
    pub fn read(&self, page: u32, origin: Origin, into: &mut [u8]) -> bool {
        let tiers = self.tiers.read().unwrap_or_else(PoisonError::into_inner);
        tiers.iter().any(|tier| tier.read(page, origin, into))
    }

    /// Whether the map lists a page. Only reading it tells if it is sound.
    pub fn lists(&self, page: u32, origin: Origin) -> bool {
        let tiers = self.tiers.read().unwrap_or_else(PoisonError::into_inner);
        tiers.iter().any(|tier| tier.entry(page).is_some_and(|entry| entry.origin == origin.0 & MASK))
    }

    pub fn wait_for_mutex(&self) {
        drop(self.tiers.write());
    }

    /// Catches up with what other processes have added.
    pub fn refresh(&self, dir: &Dir) -> Result<()> {
        for tier in [CacheTier::Current, CacheTier::Past] {
            if let Some(files) = open(dir, tier)? {
                self.follow(tier, &files)?;
            }
        }
        Ok(())
    }

    fn follow(&self, tier: CacheTier, [map, slots]: &[DiskFile; 2]) -> Result<()> {
        let view = &mut self.tiers.write().unwrap_or_else(PoisonError::into_inner)[tier as usize];
        view.slots.follow(slots)?;
        view.map.follow(map)
    }

    /// Adds pages of one size, in ascending order, keeping the tier within `limit` bytes.
    pub fn store(
        &self,
        log: &PageLog,
        tier: CacheTier,
        pages: &[(u32, Origin, Bytes)],
        limit: Option<u64>,
    ) -> Result<()> {
        let Some((last_page, _, bytes)) = pages.last() else { return Ok(()) };
        let (page_size, stride) = (bytes.len(), (LABEL_BYTES + bytes.len()) as u64);
        let capacity = limit.map_or(u64::MAX, |limit| limit / stride).clamp(1, (u32::MAX - 1).into()) as u32;

        // Go on without a holder that is stopped. If it later writes over these pages, they are only misses.
        let is_stuck = || log.locks.stopped_holder(Lock::Cache).is_some();
        let guard = (!is_stuck()).then(|| log.locks.lock(Lock::Cache, PATIENCE)).transpose()?;
        let _alone = guard.is_none().then(|| lock(&self.storing_unlocked));
        log.check_in_place()?;
        let files = self.open_to_store(&log.dir, tier, page_size, u64::from(capacity) * stride)?;
        let [map, slots] = &files;
        let map_bytes = (u64::from(*last_page) + 1) * ENTRY_BYTES as u64;
        if map.len()? < map_bytes {
            map.allocate(map.len()?..map_bytes.next_multiple_of(MAP_STEP_BYTES))?;
        }
        self.follow(tier, &files)?;

        let tiers = self.tiers.read().unwrap_or_else(PoisonError::into_inner);
        let view = &tiers[tier as usize];
        let (mut used, mut oldest) =
            ((view.slots.len as u64 / stride) as u32, view.header().map_or(0, |h| h.1));
        let (mut placed, mut evicted) = (Vec::new(), Vec::new());
        for (page, origin, bytes) in pages.iter().take(capacity as usize) {
            // A page that is only outdated keeps its slot, so that without a limit there is one each.
            // After damage the map may give it another page's, so the slot's label must agree.
            let is_own = |&slot: &u32| view.owner(slot, page_size) == Some(*page);
            let own =
                view.entry(*page).map(|entry| entry.slot).filter(|slot| limit.is_none() && is_own(slot));
            let slot = own.unwrap_or_else(|| {
                if used < capacity {
                    used += 1;
                    return used - 1;
                }
                let slot = oldest % used;
                oldest = slot + 1;
                let owner = view.owner(slot, page_size).filter(|&owner| owner != 0);
                evicted
                    .extend(owner.filter(|&owner| view.entry(owner).is_some_and(|entry| entry.slot == slot)));
                slot
            });
            let entry = Entry { slot, origin: origin.0 & MASK, checksum: checksum(*page, *origin, bytes) };
            placed.push(Placed {
                page: *page,
                slot,
                label: u64::from(*page).to_le_bytes(),
                entry: entry.pack(),
                bytes,
            });
        }
        drop(tiers);

        for run in evicted.chunk_by(|a, b| a + 1 == *b) {
            map.write(u64::from(run[0]) * ENTRY_BYTES as u64, &[&vec![0; run.len() * ENTRY_BYTES]])?;
        }
        for run in placed.chunk_by(|a, b| a.slot + 1 == b.slot) {
            let parts: Vec<&[u8]> = run.iter().flat_map(|placed| [&placed.label[..], placed.bytes]).collect();
            slots.write(u64::from(run[0].slot) * stride, &parts)?;
        }
        for run in placed.chunk_by(|a, b| a.page + 1 == b.page) {
            let entries: Vec<u8> = run.iter().flat_map(|placed| placed.entry).collect();
            map.write(u64::from(run[0].page) * ENTRY_BYTES as u64, &[&entries])?;
        }
        map.write(4, &[&oldest.to_le_bytes()])?;
        self.follow(tier, &files)
    }

    /// Opens a tier, starting it afresh if it is for another page size or over the limit.
    fn open_to_store(
        &self,
        dir: &Dir,
        tier: CacheTier,
        page_size: usize,
        limit: u64,
    ) -> Result<[DiskFile; 2]> {
        if let Some(files) = open(dir, tier)? {
            self.follow(tier, &files)?;
            let view = &self.tiers.read().unwrap_or_else(PoisonError::into_inner)[tier as usize];
            if view.header().is_some_and(|(size, _)| size == page_size) && view.slots.len as u64 <= limit {
                return Ok(files);
            }
        }
        let [map, slots] = tier.files();
        let files = [dir.create(map)?, dir.create(slots)?];
        files[0].write(0, &[&(page_size as u128).to_le_bytes()])?;
        Ok(files)
    }

    /// Overwrites with zeros every slot but those whose page the database has now.
    pub fn erase_outdated(&self, log: &PageLog) -> Result<()> {
        for tier in [CacheTier::Current, CacheTier::Past] {
            let mut next = Some(0);
            while let Some(first) = next {
                next = self.erase_some(log, tier, first)?;
            }
            open(&log.dir, tier)?.iter().flatten().try_for_each(DiskFile::sync)?;
        }
        Ok(())
    }

    /// Does a few slots from `first` on, so that others are not kept from storing. Returns the next.
    fn erase_some(&self, log: &PageLog, tier: CacheTier, first: u32) -> Result<Option<u32>> {
        const SLOTS_AT_ONCE: u32 = 1024;
        let (_guard, state) = (log.locks.lock(Lock::Cache, PATIENCE)?, log.current()?);
        log.check_in_place()?;
        let files = open(&log.dir, tier)?;
        files.iter().try_for_each(|files| self.follow(tier, files))?;
        let view = &self.tiers.read().unwrap_or_else(PoisonError::into_inner)[tier as usize];
        let page_size = state.page_size as usize;
        let Some([map, slots]) = files.filter(|_| view.header().is_some_and(|(size, _)| size == page_size))
        else {
            // It is for another page size, or a crash has left half of it.
            return tier.files().into_iter().try_for_each(|name| log.dir.remove(name)).map(|()| None);
        };

        let (stride, base) = (LABEL_BYTES + page_size, state.base()?.map(|base| base.content()));
        let (mut bytes, zeros) = (vec![0; page_size], vec![0; page_size]);
        for slot in first..first.saturating_add(SLOTS_AT_ONCE) {
            let start = slot as usize * stride + LABEL_BYTES;
            // The last may have been cut short.
            let len = view.slots.len.saturating_sub(start).min(page_size);
            if len == 0 {
                return Ok(None);
            }
            let listed = view.owner(slot, page_size).filter(|&page| page != 0);
            let listed = listed.filter(|&page| view.entry(page).is_some_and(|entry| entry.slot == slot));
            if let Some(page) = listed {
                let origin = base.and_then(|base| base.map.find(page)).map(|extent| extent.origin);
                let is_current = page <= state.page_count && !state.is_unpushed(page)?;
                if is_current && origin.is_some_and(|origin| view.read(page, origin, &mut bytes)) {
                    continue;
                }
                // The page keeps its slot, for when it is fetched again.
                map.write(
                    u64::from(page) * ENTRY_BYTES as u64,
                    &[&Entry { slot, origin: 0, checksum: 0 }.pack()],
                )?;
            }
            if !view.slots.copy(start, &mut bytes[..len]) || bytes[..len] != zeros[..len] {
                slots.write(start as u64, &[&zeros[..len]])?;
            }
        }
        Ok(first.checked_add(SLOTS_AT_ONCE))
    }

    /// Makes the current tier survive a power cut.
    pub fn sync(dir: &Dir) -> Result<()> {
        open(dir, CacheTier::Current)?.iter().flatten().try_for_each(DiskFile::sync)?;
        dir.sync()
    }
}

struct Placed<'a> {
    page: u32,
    slot: u32,
    label: [u8; LABEL_BYTES],
    entry: [u8; ENTRY_BYTES],
    bytes: &'a [u8],
}

fn open(dir: &Dir, tier: CacheTier) -> Result<Option<[DiskFile; 2]>> {
    let [map, slots] = tier.files();
    let Some(map) = dir.open(map)? else { return Ok(None) };
    Ok(dir.open(slots)?.map(|slots| [map, slots]))
}

//! The pages of a write transaction before it commits.
//!
//! They gather in memory, and past a limit are spilled into the log as records that nothing points
//! at yet. The commit record lists them all, so a transaction of any size is one atomic record.

use super::{
    append::Appender,
    log_file::LogFile,
    notes::Note,
    patch,
    record::{CommitMeta, Kind, Written, page_checksum},
    state::MAX_SKIPPED_PAGES,
    table::{Entry, Table},
};
use crate::{
    Result,
    error::err,
    local::{PageLog, State},
};
use bytes::Bytes;
use std::{collections::BTreeMap, sync::Arc};

const SPILL_BYTES: usize = 1 << 20;
/// Spills are this small once a spilled page has been written again. Linux caches each write as one unit, and
/// overwriting a page costs more the larger that unit is.
const OVERWRITTEN_SPILL_BYTES: usize = 64 << 10;
/// SQLite writes a page each time its cache spills it, which in a large index is very often. So a spilled
/// page that is written again waits in memory, until there is this much of them.
const REWRITTEN_BYTES: usize = 16 << 20;
/// A commit of up to this much is worth comparing with the pages that it replaces.
const PATCHED_BYTES: usize = 256 << 10;

/// The caller holds the writer's lock for as long as a draft has pages.
pub(crate) struct Draft {
    pub page_size: u32,
    pub page_count: u32,
    /// The pages of the snapshot that no truncation has cut off.
    pub kept: u32,
    pub note: Note,
    buffer: Vec<u8>,
    /// The place in `buffer` and the checksum of each page there.
    buffered: BTreeMap<u32, (usize, u32)>,
    spilled: Option<Box<Spilled>>,
}

struct Spilled {
    log: Arc<LogFile>,
    map: Bytes,
    table: Table,
    /// Newer than what `table` points at, each with its checksum.
    rewritten: BTreeMap<u32, (Box<[u8]>, u32)>,
    overwritten: bool,
}

impl Draft {
    pub fn new(page_size: u32, page_count: u32) -> Self {
        Self {
            page_size,
            page_count,
            kept: page_count,
            note: Note::default(),
            buffer: Vec::new(),
            buffered: BTreeMap::new(),
            spilled: None,
        }
    }

    /// Whether committing it on `state` would change anything.
    pub fn changes(&self, state: &State) -> bool {
        self.len() > 0 || self.kept != state.page_count || self.page_count != state.page_count
    }

    /// Copies `page` into `into`. Returns false if it is as the snapshot has it.
    pub fn read(&self, page: u32, into: &mut [u8]) -> Result<bool> {
        if let Some(&(at, _)) = self.buffered.get(&page) {
            into.copy_from_slice(&self.buffer[at..at + into.len()]);
        } else if let Some((bytes, _)) =
            self.spilled.as_ref().and_then(|spilled| spilled.rewritten.get(&page))
        {
            into.copy_from_slice(bytes);
        } else if let Some(spilled) = &self.spilled
            && let Ok(Some(entry)) = spilled.table.get(page)
        {
            into.copy_from_slice(&spilled.map[entry.offset as usize..][..into.len()]);
            if page_checksum(into) != entry.checksum {
                return Err(spilled.log.damaged(format_args!("page {page} fails its checksum")));
            }
        } else if page > self.kept {
            into.fill(0);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub fn write(&mut self, log: &PageLog, snapshot: &State, page: u32, bytes: &[u8]) -> Result<()> {
        let checksum = page_checksum(bytes);
        // A page put back as it was, as by a rollback, costs nothing and cannot fail on a full disk.
        let same = |entry: &Entry| entry.checksum == checksum && entry.offset != Entry::ZEROS;
        if page <= self.kept
            && let Some(entry) = snapshot.entry(page)?.filter(same)
            && snapshot.bytes_of(entry) == bytes
        {
            self.buffered.remove(&page);
            self.forget_spilled(page..page + 1);
            return Ok(());
        }
        self.put(log, page, bytes, checksum)
    }

    /// Like [`Self::write`], for a draft that will be committed on some other state than the present one.
    #[cfg(feature = "cli")]
    pub fn put_page(&mut self, log: &PageLog, page: u32, bytes: &[u8]) -> Result<()> {
        self.put(log, page, bytes, page_checksum(bytes))
    }

    fn put(&mut self, log: &PageLog, page: u32, bytes: &[u8], checksum: u32) -> Result<()> {
        if let Some((at, old)) = self.buffered.get_mut(&page) {
            self.buffer[*at..*at + bytes.len()].copy_from_slice(bytes);
            *old = checksum;
            return Ok(());
        }
        if let Some(spilled) = &mut self.spilled
            && let Ok(Some(_)) = spilled.table.get(page)
        {
            spilled.overwritten = true;
            let has_room = spilled.rewritten.len() * bytes.len() <= log.platform.threshold(REWRITTEN_BYTES);
            if has_room || spilled.rewritten.contains_key(&page) {
                spilled.rewritten.insert(page, (bytes.into(), checksum));
                return Ok(());
            }
            self.write_back(log)?;
            self.spill_if_full(log)?;
            return self.put(log, page, bytes, checksum);
        }
        self.spill_if_full(log)?;
        self.buffered.insert(page, (self.buffer.len(), checksum));
        self.buffer.extend_from_slice(bytes);
        self.forget_spilled(page..page + 1);
        self.page_count = self.page_count.max(page);
        Ok(())
    }

    /// Shrinks or grows the volume. Pages cut off stay gone if it grows again.
    pub fn resize(&mut self, page_count: u32) {
        if page_count < self.page_count {
            self.buffered.split_off(&(page_count + 1));
            self.forget_spilled(page_count + 1..self.page_count + 1);
        }
        (self.kept, self.page_count) = (self.kept.min(page_count), page_count);
    }

    fn forget_spilled(&mut self, pages: std::ops::Range<u32>) {
        if let Some(spilled) = &mut self.spilled {
            spilled.rewritten.extract_if(pages.clone(), |_, _| true).for_each(drop);
            // A table built in memory has no checksum to fail.
            let _ = spilled.table.clear(pages);
        }
    }

    /// The pages written, in order.
    pub fn pages(&self) -> Vec<u32> {
        let mut pages: Vec<_> = self.written(0).map(|written| written.page).collect();
        pages.sort_unstable();
        pages
    }

    /// The pages that differ from the snapshot, in order, each with whether it was only skipped over, and is zeros.
    pub fn changed_pages(&self) -> impl Iterator<Item = (u32, bool)> {
        let written = self.pages();
        let kept: Vec<_> = written.iter().copied().take_while(|&page| page <= self.kept).collect();
        let pages = kept.into_iter().chain(self.kept + 1..self.page_count + 1);
        pages.map(move |page| (page, written.binary_search(&page).is_err()))
    }

    /// Every page written, given where the buffer will be. A rewritten page is listed as it was spilled.
    fn written(&self, buffer_at: u64) -> impl Iterator<Item = Written> + '_ {
        let spilled = self.spilled.iter().flat_map(|spilled| spilled.table.after(0)).flatten();
        let spilled =
            spilled.map(|(page, entry)| Written { page, checksum: entry.checksum, offset: entry.offset });
        let buffered = self.buffered.iter();
        spilled.chain(buffered.map(move |(&page, &(at, checksum))| Written {
            page,
            checksum,
            offset: buffer_at + at as u64,
        }))
    }

    fn spill_if_full(&mut self, log: &PageLog) -> Result<()> {
        let overwritten = self.spilled.as_ref().is_some_and(|spilled| spilled.overwritten);
        if self.buffer.len()
            < log.platform.threshold(if overwritten { OVERWRITTEN_SPILL_BYTES } else { SPILL_BYTES })
        {
            return Ok(());
        }
        let appender = self.appender(log)?;
        let state = appender.state()?;
        let start = appender.append(Kind::Pages, &self.buffer, |_| Bytes::new(), false)?;
        let end = start + self.buffer.len() as u64;
        let fresh = || Spilled {
            log: state.log.clone(),
            map: state.map.clone(),
            table: Table::default(),
            rewritten: BTreeMap::new(),
            overwritten: false,
        };
        let spilled = self.spilled.get_or_insert_with(|| Box::new(fresh()));
        if (spilled.map.len() as u64) < end {
            spilled.map = spilled.log.file.map(end)?;
        }
        for (page, (at, checksum)) in std::mem::take(&mut self.buffered) {
            state.checked(
                spilled.table.set(page, Some(Entry { offset: start + at as u64, seq: 1, checksum })),
            )?;
        }
        self.buffer.clear();
        Ok(())
    }

    /// Puts each rewritten page over its spilled copy, or in the buffer if it is too late for that.
    fn write_back(&mut self, log: &PageLog) -> Result<()> {
        let appender = self.appender(log)?;
        let Some(spilled) = &mut self.spilled else { return Ok(()) };
        while let Some((&page, &(ref bytes, checksum))) = spilled.rewritten.first_key_value() {
            let entry = match spilled.table.get(page) {
                Ok(Some(entry)) if appender.overwrite(&spilled.log, entry.offset, bytes)? => {
                    Some(Entry { checksum, ..entry })
                }
                _ => {
                    self.buffered.insert(page, (self.buffer.len(), checksum));
                    self.buffer.extend_from_slice(bytes);
                    None
                }
            };
            let _ = spilled.table.set(page, entry);
            spilled.rewritten.pop_first();
        }
        Ok(())
    }

    /// The right to append to the generation that holds the spilled pages. If compaction has
    /// replaced it, they are first copied across.
    fn appender<'a>(&mut self, log: &'a PageLog) -> Result<Appender<'a>> {
        loop {
            let appender = log.appender()?;
            let generation = log.shared.published.generation();
            if self.spilled.as_ref().is_none_or(|spilled| spilled.log.generation == generation) {
                return Ok(appender);
            }
            drop(appender);
            let mut moved = Self {
                kept: self.kept,
                note: self.note.clone(),
                ..Self::new(self.page_size, self.page_count)
            };
            let mut bytes = vec![0; self.page_size as usize];
            for written in self.written(0) {
                self.read(written.page, &mut bytes)?;
                moved.put(log, written.page, &bytes, page_checksum(&bytes))?;
            }
            *self = moved;
        }
    }

    /// Does now what could fail in the commit for want of room.
    pub fn prepare(&mut self, log: &PageLog, sync: bool) -> Result<()> {
        /// For the record's header, and for a push's record that may come between.
        const MARGIN_BYTES: u64 = 4096;
        if self.spilled.is_some() {
            self.write_back(log)?;
        }
        let bytes = self.buffer.len() as u64 + self.len() * CommitMeta::PAGE_BYTES as u64 + MARGIN_BYTES;
        let headroom = log.current()?.headroom(self.len(), self.page_size);
        log.reserve(bytes, headroom, sync)
    }

    #[cfg(test)]
    pub(super) fn pages_in_memory(&self) -> usize {
        self.buffered.len() + self.spilled.as_ref().map_or(0, |spilled| spilled.rewritten.len())
    }

    /// The number of pages written.
    fn len(&self) -> u64 {
        self.buffered.len() as u64 + self.spilled.as_ref().map_or(0, |spilled| spilled.table.len())
    }

    /// Puts a patch in place of each buffered page that differs little from its copy in `state`.
    fn pack(&mut self, state: &State) -> Result<()> {
        let mut packed = Vec::with_capacity(self.buffer.len());
        for (&page, (at, _)) in &mut self.buffered {
            let bytes = &self.buffer[*at..][..self.page_size as usize];
            let before = state.entry(page)?.filter(|entry| page <= self.kept && entry.offset != Entry::ZEROS);
            *at = packed.len();
            match before
                .is_some_and(|before| patch::write(state.published(), before.offset, bytes, &mut packed))
            {
                true => *at |= patch::FLAG as usize,
                false => packed.extend_from_slice(bytes),
            }
        }
        self.buffer = packed;
        Ok(())
    }

    /// Commits on top of local commit `seq`. With `sync`, it is durable before it is visible.
    pub fn commit(mut self, log: &PageLog, seq: u64, sync: bool) -> Result<()> {
        let Self { page_size, page_count, kept, .. } = self;

        if u64::from(page_count - kept).saturating_sub(self.len()) > MAX_SKIPPED_PAGES.into() {
            return Err(err!(
                Invalid,
                "a transaction may grow past at most {MAX_SKIPPED_PAGES} unwritten pages"
            ));
        }
        self.prepare(log, sync)?;
        let appender = self.appender(log)?;
        let state = appender.state()?;
        if state.seq != seq {
            return Err(err!(Stale, "the database changed under this transaction"));
        }
        // Only now is it certain which generation holds the pages that patches will point at.
        if self.buffer.len() <= PATCHED_BYTES {
            self.pack(&state)?;
        }
        drop(state);
        let (note, time_ms) = (self.note.encode(), log.platform.clock.now_ms());
        self.buffer.extend_from_slice(&note);
        let meta =
            CommitMeta { seq: seq + 1, time_ms, page_size, page_count, kept, note_bytes: note.len() as u32 };
        appender.append(Kind::Commit, &self.buffer, |at| meta.encode(self.written(at)), sync).map(drop)
    }
}

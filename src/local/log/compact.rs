//! Keeping the log small and quick to open: compaction, and the saved index.
//!
//! Compaction copies the live pages into a new file while writers carry on, and stops them only to
//! copy the last few and switch. Readers of the old file keep it mapped, so they notice nothing.

use super::{
    log_file::{self, LogFile},
    page_log::PATIENCE,
    record::{Kind, Record},
    state::INDEX,
    table::{Entry, Table},
};
use crate::{
    Result,
    local::{Guard, Lock, PageLog, State},
};
use bytes::Bytes;
use std::{
    borrow::Cow,
    sync::{Arc, atomic::Ordering},
};

const MB: u64 = 1 << 20;
/// Catching up with writers stops at this much left to copy, or after this many rounds.
const CAUGHT_UP_BYTES: u64 = MB;
const CATCH_UP_ROUNDS: usize = 3;
/// When the log is compacted. Saving the index takes two syncs and time in step with its size, which a
/// process that is leaving anyway can best afford, and which one that only read should seldom pay.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    Running,
    WriterCloses,
    ReaderCloses,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pressure {
    None,
    /// Compact in the background.
    Due,
    /// The background has not kept up, so the writer must wait for it.
    Urgent,
}

impl PageLog {
    /// How much the log needs compacting. Cheap enough to ask after each commit.
    pub fn pressure(&self, state: &State) -> Pressure {
        match self.bloat(state) {
            Pressure::None if self.index_is_due(state, Occasion::Running) => Pressure::Due,
            bloat => bloat,
        }
    }

    fn bloat(&self, state: &State) -> Pressure {
        let live = state.table.len() * u64::from(state.page_size);
        match state.tail {
            size if size < self.compact_from.load(Ordering::Relaxed) => Pressure::None,
            size if size > live * 9 / 4 + self.platform.threshold(32 * MB) => Pressure::Urgent,
            size if size > live * 7 / 4 + self.platform.threshold(16 * MB) => Pressure::Due,
            _ => Pressure::None,
        }
    }

    fn index_is_due(&self, state: &State, occasion: Occasion) -> bool {
        let (least, table_share) = match occasion {
            Occasion::Running => (1 << 17, 2),
            Occasion::WriterCloses => (1 << 10, 512),
            Occasion::ReaderCloses => (1 << 14, 32),
        };
        self.shared.unindexed.get() > self.platform.threshold(least).max(state.table.len() / table_share)
    }

    /// Compacts the log or saves its index, if either is due. With `pushed_limit`, pages that the
    /// remote has are dropped once they take more than that many bytes.
    pub fn compact_if_due(&self, pushed_limit: Option<u64>, occasion: Occasion) -> Result<()> {
        if let Occasion::ReaderCloses = occasion {
            return self.save_overdue_index();
        }
        let due = |state: &State| -> Result<(bool, bool)> {
            let unpushed = |_| state.unpushed_pages().map(|pages| pages.count() as u64);
            let pushed = pushed_limit.map(unpushed).transpose()?.map(|unpushed| state.table.len() - unpushed);
            let evict = pushed.map(|pages| pages * u64::from(state.page_size)) > pushed_limit;
            Ok((evict || self.bloat(state) > Pressure::None, self.index_is_due(state, occasion)))
        };
        if due(&*self.current()?)? == (false, false) {
            return Ok(());
        }
        // Each commit would otherwise wait again for a compaction that is stuck.
        let put_off =
            |_: &_| self.compact_from.store(self.shared.published.tail() + 16 * MB, Ordering::Relaxed);
        let (_guard, state) = self.begin_compaction().inspect_err(put_off)?;
        match due(&state)? {
            (true, _) => {
                // Once diverged, the remote may let go of the base, so its pages stay.
                let evict = pushed_limit.is_some() && state.replica.diverged.is_none();
                self.compact_or_clean_up(state, evict)
            }
            (false, true) => self.save_index(&state),
            (false, false) => Ok(()),
        }
    }

    /// Compacts the log whatever its size, which leaves it with no outdated page.
    pub fn compact_now(&self) -> Result<()> {
        let (_guard, state) = self.begin_compaction()?;
        self.compact_or_clean_up(state, false)
    }

    fn begin_compaction(&self) -> Result<(Guard, Arc<State>)> {
        let guard = self.locks.lock(Lock::Compact, PATIENCE)?;
        self.check_in_place()?;
        // Taking the `Append` lock finishes any switch of files that an earlier compaction left undone.
        // Otherwise this one would use the same generation number again.
        Ok((guard, self.appender()?.state()?))
    }

    fn compact_or_clean_up(&self, state: Arc<State>, evict: bool) -> Result<()> {
        let retry_from = state.tail + 16 * MB;
        let compacted = self.compact(state, evict);
        self.compact_from.store(if compacted.is_ok() { 0 } else { retry_from }, Ordering::Relaxed);
        compacted.inspect_err(|_| _ = self.dir.remove(log_file::NEXT))
    }

    /// For when a writer has gone without closing, or the log has grown only by pulls. It waits for no
    /// compaction.
    fn save_overdue_index(&self) -> Result<()> {
        if !self.index_is_due(&*self.current()?, Occasion::ReaderCloses) {
            return Ok(());
        }
        let Some(_guard) = self.locks.try_lock(Lock::Compact)? else { return Ok(()) };
        self.check_in_place()?;
        self.save_index(&*self.current()?)
    }

    /// `unindexed` goes down only after the attempt, so a writer that closes meanwhile still finds the index
    /// due, and waits for it.
    fn save_index(&self, state: &State) -> Result<()> {
        let covered = self.shared.unindexed.get();
        let saved = self.write_index(state);
        self.shared.unindexed.set(self.shared.unindexed.get().saturating_sub(covered));
        saved
    }

    fn write_index(&self, state: &State) -> Result<()> {
        const NEXT: &str = "index.new";
        // Recovery trusts the log as far as the index covers it.
        self.sync()?;
        let (meta, table) = state.image(&state.table)?;
        let file = self.dir.create(NEXT)?;
        let mut record =
            Record::new(Kind::Image, 0, table.iter().map(|block| block.len() as u64).sum(), meta);
        let saved =
            record.encode(state.log.salt, &table, |parts| file.write(0, parts)).and_then(|()| file.sync());
        saved.and_then(|()| self.dir.rename(NEXT, INDEX)).inspect_err(|_| _ = self.dir.remove(NEXT))
    }

    /// The caller holds the `Compact` lock.
    pub(super) fn compact(&self, mut state: Arc<State>, evict: bool) -> Result<()> {
        let file =
            LogFile::create(&self.dir, state.log.generation.wrapping_add(1), self.platform.random.u64())?;
        let mut copy =
            Copy { file, end: log_file::HEADER_BYTES, table: Table::default(), of: Table::default(), evict };
        for _ in 0..CATCH_UP_ROUNDS {
            if copy.catch_up(&state)? < CAUGHT_UP_BYTES {
                break;
            }
            copy.file.file.sync()?;
            state = self.current()?;
        }

        let appender = self.appender()?;
        let state = appender.state()?;
        copy.catch_up(&state)?;
        let (meta, table) = state.image(&copy.table)?;
        copy.file.finish(copy.end, meta, &table)?;
        self.check_in_place()?;
        // From here on, whoever next takes the lock finishes the switch if this process cannot.
        self.shared.switching.set(true);
        self.dir.rename(log_file::NEXT, log_file::NAME)?;
        appender.finish_switch()?;
        drop(appender);
        self.dir.remove(INDEX)
    }
}

/// The next generation, in the making.
struct Copy {
    file: LogFile,
    end: u64,
    table: Table,
    /// The table of the old generation that it matches so far.
    of: Table,
    evict: bool,
}

impl Copy {
    /// Copies what has changed. Returns how many bytes that was.
    fn catch_up(&mut self, state: &State) -> Result<u64> {
        let (start, older) = (self.end, std::mem::replace(&mut self.of, state.table.clone()));
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        for page in state.table.touched_since(&older) {
            let mut entry = state.entry(page)?;
            if entry == state.checked(older.get(page))? {
                continue;
            }
            entry.take_if(|entry| self.evict && entry.seq <= state.replica.pushed);
            // A damaged page is copied with the checksum that exposes it.
            if let Some(entry) = entry.as_mut().filter(|entry| entry.offset != Entry::ZEROS) {
                batch.push(state.bytes_of(*entry));
                entry.offset = self.end + super::record::HEADER_BYTES + batch_bytes;
                batch_bytes += u64::from(state.page_size);
            }
            state.checked(self.table.set(page, entry))?;
            if batch_bytes >= MB {
                self.write(&std::mem::take(&mut batch), std::mem::take(&mut batch_bytes))?;
            }
        }
        if batch_bytes > 0 {
            self.write(&batch, batch_bytes)?;
        }
        Ok(self.end - start)
    }

    fn write(&mut self, pages: &[Cow<'_, [u8]>], bytes: u64) -> Result<()> {
        let mut record = Record::new(Kind::Pages, self.end, bytes, Bytes::new());
        self.file.write(&mut record, &pages.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        self.end = record.end();
        Ok(())
    }
}

//! Adding records to the page log, and making them durable.

use super::{
    log_file::{self, LogFile},
    page_log::PATIENCE,
    record::{HEADER_BYTES, Kind, Record},
    recover::pages_are_intact,
    replica::Update,
};
use crate::{
    Error, ErrorKind, Result,
    error::{err, lock},
    format::segment::INLINE_BYTES,
    local::{Guard, Lock, PageLog, State},
};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
/// The most room that is made ahead of need.
const MAX_PADDING_BYTES: u64 = 1 << 20;

impl State {
    /// The room that is kept past the end of the log, so that a push can be recorded on a full disk. That takes
    /// two records, each with the base's commit and one with the new commit too. `more_pages` are about to be added.
    pub(super) fn headroom(&self, more_pages: u64, page_size: u32) -> u64 {
        /// For each page in the new commit's map, which may be a run of its own.
        const MAP_BYTES: u64 = 32;
        let pages = self.pages_held() + more_pages;
        let inline_bytes = (pages * u64::from(page_size)).min(INLINE_BYTES as u64);
        (16 << 10)
            + 2 * self.notes.bytes() as u64
            + 4 * self.replica.commit.len() as u64
            + pages * MAP_BYTES
            + inline_bytes
    }
}

/// The right to add to the log. While it is held, the log does not change.
pub(super) struct Appender<'a> {
    log: &'a PageLog,
    _guard: Guard,
}

impl PageLog {
    pub(super) fn appender(&self) -> Result<Appender<'_>> {
        self.take_over(self.locks.lock(Lock::Append, PATIENCE)?)
    }

    /// Deals with whatever the last holder of the `Append` lock left unfinished.
    fn take_over(&self, guard: Guard) -> Result<Appender<'_>> {
        let appender = Appender { log: self, _guard: guard };
        if self.shared.switching.get() {
            appender.finish_switch()?;
        }
        if self.shared.moving.get() {
            self.shared.moving.set(false);
        }
        if self.has_unpublished() {
            appender.drop_unpublished()?;
        }
        Ok(appender)
    }

    /// Whether a record is being added, or was left unpublished.
    pub fn has_unpublished(&self) -> bool {
        self.shared.unpublished.get()
    }

    /// Removes a record that was left unpublished. Without `wait`, that is left to whoever has the lock.
    pub fn drop_unpublished(&self, wait: bool) -> Result<()> {
        if wait {
            self.appender()?;
        } else if let Some(guard) = self.locks.try_lock(Lock::Append)? {
            self.take_over(guard)?;
        }
        Ok(())
    }

    /// Adds a record of what `change` does to the newest replica state, unless that is nothing. It is not synced.
    ///
    /// A change that moves the content needs the writer's lock. Without `writer`, it is taken for the moment,
    /// or the call fails as busy.
    pub fn update_replica_state<T>(
        &self,
        writer: Option<&Guard>,
        change: impl FnOnce(&mut Update) -> Result<T>,
    ) -> Result<T> {
        let appender = self.appender()?;
        let before = appender.state()?;
        let mut update = Update::new(&before);
        let answer = change(&mut update)?;
        let Some(record) = update.into_record() else { return Ok(answer) };
        #[cfg(test)]
        super::replica::check_transition(&before, &record);
        // With no other reference to the state, the record changes it in place.
        drop(before);
        let append = || appender.append(Kind::Replica, &[], |_| record.encode_to_vec().into(), false);
        if record.r#move.is_none() || writer.is_some() {
            append()?;
        } else {
            let busy = || err!(Busy, "cannot move to another version while a write transaction is open");
            appender.as_writer(append)?.ok_or_else(busy)??;
        }
        Ok(answer)
    }

    /// Makes everything published so far durable. Writers are not held up meanwhile.
    pub fn sync(&self) -> Result<()> {
        let state = self.current()?;
        let (log, tail) = (state.log.clone(), state.tail);
        drop(state);
        if self.shared.durable.get(log.salt) >= tail {
            return Ok(());
        }
        // Sync through a separate descriptor. Linux reports a write failure once to each open file, and a
        // concurrent commit must still get the report on its own.
        let own = self.dir.open(log_file::NAME)?.filter(|own| own.id().ok() == log.file.id().ok());
        let synced =
            own.as_ref().unwrap_or(&log.file).sync().inspect_err(|_| self.shared.sync_failed.set(true));
        let appender = self.appender()?;
        if self.shared.published.generation() != log.generation {
            // The next generation has the same content, and was synced whole.
            return Ok(());
        }
        synced?;
        if self.shared.sync_failed.get() {
            appender.sync(&log, self.shared.end.get().max(self.shared.published.tail()))?;
        }
        self.shared.durable.set(log.salt, tail.max(self.shared.durable.get(log.salt)));
        Ok(())
    }

    /// Makes sure of room for `bytes` more, so that a commit that has been prepared cannot fail for it, and for
    /// `headroom` past that.
    pub(super) fn reserve(&self, bytes: u64, headroom: u64, sync: bool) -> Result<()> {
        let wanted = || self.shared.end.get().max(self.shared.published.tail()) + bytes + headroom;
        if wanted() <= self.shared.allocated.get() {
            return Ok(());
        }
        let appender = self.appender()?;
        let (log, wanted) = (appender.state()?.log.clone(), wanted());
        let from = self.shared.allocated.get().max(wanted - bytes - headroom).min(wanted - 1);
        let mut to = (wanted + (wanted / 4).min(MAX_PADDING_BYTES)).next_multiple_of(ZEROS.len() as u64);
        // Before a small synced commit, pad with written zeros. Syncing blocks that were written before needs
        // no file system journal commit, which is most of the cost. Write the zeros in small pieces: Linux
        // caches each write as one unit, and a sync costs more the larger that unit is.
        let padded = if sync && bytes <= ZEROS.len() as u64 {
            let piece = |at: u64| log.file.write(at.max(from), &[&ZEROS[from.saturating_sub(at) as usize..]]);
            (from - from % ZEROS.len() as u64..to).step_by(ZEROS.len()).try_for_each(piece)
        } else {
            log.file.allocate(from..to)
        };
        if padded.is_err() {
            to = wanted;
            log.file.allocate(from..to)?;
        }
        self.shared.allocated.set(to);
        Ok(())
    }

    /// Whether there is room to record a push, or it can be had.
    pub fn has_headroom(&self) -> bool {
        self.current().and_then(|state| self.reserve(0, state.headroom(0, state.page_size), false)).is_ok()
    }

    /// Takes back the room for a push after the file has been cut, if the disk has it. No one else may be appending.
    pub(super) fn restore_headroom(&self, state: &State) {
        let (from, to) =
            (self.shared.allocated.get(), self.shared.end.get() + state.headroom(0, state.page_size));
        if state.unpushed() > 0 && from < to && state.log.file.allocate(from..to).is_ok() {
            self.shared.allocated.set(to);
        }
    }

    /// Gives back the room taken by pages that were spilled and never committed. The caller holds
    /// the writer's lock and has no use for them.
    pub fn drop_spilled(&self) {
        if self.shared.end.get() <= self.shared.published.tail() {
            return;
        }
        let cut = || {
            let guard = self.locks.lock(Lock::Append, PATIENCE)?;
            // Give up the spilled pages first. `take_over` syncs the log if it removes an unpublished commit,
            // and would otherwise write them all to disk.
            self.shared.end.set(self.shared.published.tail());
            let appender = self.take_over(guard)?;
            let state = appender.state()?;
            appender.cut(&state.log, state.tail).inspect(|()| self.restore_headroom(&state))
        };
        // Left in place they are harmless, and compaction drops them.
        let _ = cut();
    }
}

impl Appender<'_> {
    pub fn state(&self) -> Result<Arc<State>> {
        let replaced =
            || err!(Damaged, "the log in {} was replaced while open", self.log.dir.path().display());
        self.log.catch_up()?.ok_or_else(replaced)
    }

    /// Publishes the file at `log`, if a compaction got as far as putting it there.
    pub fn finish_switch(&self) -> Result<()> {
        self.log.check_in_place()?;
        if LogFile::open(&self.log.dir)?.generation != self.log.shared.published.generation() {
            return self.log.recover();
        }
        self.log.shared.switching.set(false);
        Ok(())
    }

    /// Does `work` under the writer's lock, if that is free. A writer waits for it, so it must be quick.
    fn as_writer<T>(&self, work: impl FnOnce() -> T) -> Result<Option<T>> {
        self.log.shared.moving.set(true);
        let done = self.log.locks.try_lock(Lock::Writer).map(|guard| guard.map(|_guard| work()));
        self.log.shared.moving.set(false);
        done
    }

    /// Durably cuts off a record that was written but never published. Otherwise recovery could bring it back
    /// after other processes had acted as if it did not exist.
    fn drop_unpublished(&self) -> Result<()> {
        #[cfg(test)]
        crate::testing::Race::UnpublishedRecordDropped.mark();
        let (shared, state) = (&self.log.shared, self.state()?);
        if shared.end.get() > state.tail {
            // A dead writer's spilled pages go too: they are slow to sync, and a failed sync may have lost some.
            self.as_writer(|| {
                shared.end.set(state.tail);
                shared.allocated.set(state.tail);
            })?;
        }
        let (end, room) = (shared.end.get().max(state.tail), shared.allocated.get());
        self.cut(&state.log, end)?;
        // A commit that has been prepared may be counting on the room.
        if room > end && state.log.file.allocate(end..room).is_ok() {
            shared.allocated.set(room);
        }
        // Only the cut must be durable, so what an earlier failure dropped is not written again here.
        state.log.file.sync().inspect_err(|_| shared.sync_failed.set(true))?;
        shared.unpublished.set(false);
        Ok(())
    }

    /// Writes one record with one call, and returns where its data starts. `meta` is given the same.
    ///
    /// An error means that the record is not in the log, unless its kind is `InDoubt`.
    pub fn append(
        &self,
        kind: Kind,
        data: &[u8],
        meta: impl FnOnce(u64) -> Bytes,
        sync: bool,
    ) -> Result<u64> {
        let (shared, state) = (&self.log.shared, self.state()?);
        let offset = shared.end.get().max(state.tail);
        let mut record = Record::new(kind, offset, data.len() as u64, meta(offset + HEADER_BYTES));
        (record.previous, record.durable) = (state.chain, shared.durable.get(state.log.salt));
        let end = record.end();

        shared.unpublished.set(kind != Kind::Pages);
        let failure = |error: Error, undone: bool| {
            shared.unpublished.set(!undone);
            if undone { error } else { err!(InDoubt, "{error}; the outcome is unknown") }
        };
        if let Err(error) = state.log.write(&mut record, &[data]) {
            // Unless the disk was full, the failed write may have left a whole record. So cut it off and
            // sync, or recovery after a power cut could bring it back.
            let cut = self.cut(&state.log, offset);
            let harmless = kind == Kind::Pages || error.kind() == ErrorKind::Full;
            #[cfg(test)]
            if !harmless {
                crate::testing::Race::FailedWriteMayBeWhole.mark();
            }
            let undone = harmless || cut.and_then(|()| self.sync(&state.log, offset)).is_ok();
            self.log.restore_headroom(&state);
            return Err(failure(error, undone));
        }
        shared.allocated.set(end.max(shared.allocated.get()));
        if sync && let Err(error) = self.sync(&state.log, end) {
            let undone = self.cut(&state.log, offset).and_then(|()| state.log.file.sync());
            return Err(failure(error, undone.is_ok()));
        }
        // Publish the record before `durable` and `end` include it. If this process dies before publishing,
        // the next to take the lock cuts the record off.
        let salt = state.log.salt;
        if kind != Kind::Pages {
            self.publish(state, &record);
            shared.unpublished.set(false);
            shared.unindexed.add(record.replay_cost());
        }
        if sync {
            shared.durable.set(salt, end);
        }
        shared.end.set(end);
        Ok(offset + HEADER_BYTES)
    }

    /// Replaces a spilled page where it lies. Returns false if a record has been published past it.
    pub fn overwrite(&self, log: &LogFile, offset: u64, page: &[u8]) -> Result<bool> {
        let (generation, tail) = self.log.shared.published.get();
        if generation != log.generation || offset < tail {
            return Ok(false);
        }
        log.file.write(offset, &[page]).map(|()| true)
    }

    /// Applies `record` straight from memory, in place unless a reader holds the state before it.
    fn publish(&self, before: Arc<State>, record: &Record) {
        let mut replayed = lock(&self.log.replayed);
        self.log.publish(&before, record.end());
        *replayed = None;
        let mut state = before;
        let next = Arc::make_mut(&mut state);
        // The record stands either way. If it cannot be applied, the next reader reports why.
        if next.map_through(record.end()).and_then(|()| next.apply(record)).is_ok() {
            *replayed = Some(state);
        }
    }

    /// `end` is how far the file has been written, spilled pages included.
    fn sync(&self, log: &LogFile, end: u64) -> Result<()> {
        let shared = &self.log.shared;
        if shared.sync_failed.get() {
            // After a failed sync, Linux marks the unwritten bytes as clean, so another sync would skip them.
            // Write them again.
            let (from, map) = (shared.durable.get(log.salt).min(end), log.file.map(end)?);
            let chunks = map[from as usize..end as usize].chunks(ZEROS.len());
            for (offset, chunk) in (from..).step_by(ZEROS.len()).zip(chunks) {
                log.file.write(offset, &[&Vec::from(chunk)])?;
            }
            // Linux may also have dropped those bytes from its cache and read old ones back from the disk, so
            // check each record.
            let mut at = from.max(log.start);
            while at < end {
                let record =
                    Record::read(&map, end, log.salt, at).filter(|record| pages_are_intact(&map, record));
                at = record
                    .ok_or_else(|| log.damaged(format_args!("a failed sync lost the bytes at {at}")))?
                    .end();
            }
        }
        let synced = log.file.sync();
        shared.sync_failed.set(synced.is_err());
        synced
    }

    fn cut(&self, log: &LogFile, len: u64) -> Result<()> {
        self.log.shared.end.set(len);
        self.log.shared.allocated.set(len);
        log.file.resize(len)
    }
}

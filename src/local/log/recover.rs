//! Finding the end of the log after a crash, and telling a torn tail from damage.
//!
//! A crash can only spoil bytes that were never synced. If the valid records stop before a point
//! that is known to have been synced, or written since the machine started, commits have been lost
//! some other way, and opening fails rather than drop them silently.

use super::{
    log_file::NEXT,
    record::{ALIGNMENT, CommitMeta, HEADER_BYTES, Kind, Record},
};
use crate::{
    Result,
    error::lock,
    format::is_page_size,
    local::{Lock, PageLog, State},
};
use std::sync::Arc;

impl PageLog {
    /// Publishes whatever the file at `log` holds. No one else may be appending.
    ///
    /// It only cuts what no reader could use, so a crash part-way changes nothing.
    pub(super) fn recover(&self) -> Result<()> {
        let (mut state, mut len) = self.load()?;
        let log = state.log.clone();
        let written = self.boot_salt(&state).map_or(0, |salt| self.shared.written.get(salt));
        // An index is saved only once the log it covers has been synced.
        let mut durable = self.shared.durable.get(log.salt).max(state.tail);
        let trusted = durable.max(written);

        let mut replayed = 0;
        while let Some(record) = state.next_record(len) {
            if record.end() > trusted && !pages_are_intact(&state.map, &record) {
                break;
            }
            state.apply(&record)?;
            durable = durable.max(if record.kind == Kind::Image { record.end() } else { record.durable });
            replayed += record.replay_cost();
        }
        let tail = state.tail;
        let crashed = written != tail;
        if tail < trusted || state.chain == 0 || (crashed && was_synced_past(&state, len)) {
            return Err(log.damaged(format_args!(
                "it has lost commits after byte {tail}. Put the folder back from a backup, or move it away to \
                 start again from what was pushed. If it is a copy taken during a write, delete the file \
                 `shared` in it to open it as far as it goes"
            )));
        }

        // Zeros are padding, and are kept. Anything else is what a crash left.
        let after = &state.map[tail as usize..len.min(tail + HEADER_BYTES) as usize];
        if len > tail && (crashed || after.iter().any(|&byte| byte != 0)) {
            log.file.resize(tail)?;
            len = tail;
        }
        if crashed || self.shared.switching.get() {
            // Whoever renamed this file into place may not have lived to make that durable.
            self.dir.sync()?;
            self.dir.parent().sync()?;
        }
        if self.dir.id_of(NEXT).is_some()
            && let Some(_no_compaction) = self.locks.try_lock(Lock::Compact)?
        {
            self.dir.remove(NEXT)?;
        }

        // A record that was never published may be one whose sync failed, and so be in memory only.
        if tail > trusted && (written > 0 || self.boot_salt(&state).is_none()) {
            #[cfg(test)]
            crate::testing::Race::RecoveredUnsyncedRecord.mark();
            self.shared.sync_failed.set(true);
        }
        self.shared.durable.set(log.salt, durable.min(tail));
        self.shared.end.set(tail);
        self.shared.allocated.set(len);
        self.restore_headroom(&state);
        self.shared.unindexed.set(replayed);
        self.shared.moving.set(false);
        // `Unpublished` stays: a record that was cut off without a sync may still be on the disk.
        let mut slot = lock(&self.replayed);
        self.publish(&state, tail);
        *slot = Some(Arc::new(state));
        self.shared.switching.set(false);
        Ok(())
    }

    /// Makes the log of `state` visible up to `tail`.
    pub(super) fn publish(&self, state: &State, tail: u64) {
        self.shared.published.set(state.log.generation, tail);
        if let Some(salt) = self.boot_salt(state) {
            self.shared.written.set(salt, tail);
        }
    }

    fn boot_salt(&self, state: &State) -> Option<u64> {
        self.platform.disk.boot_id().map(|boot| boot ^ state.log.salt)
    }
}

impl Record {
    /// Roughly how long it takes to replay, in page-table updates.
    pub(super) fn replay_cost(&self) -> u64 {
        if self.kind == Kind::Image { 0 } else { 16 + self.meta.len() as u64 / 16 }
    }
}

/// A power cut can keep a commit's header and lose its pages.
pub(super) fn pages_are_intact(log: &[u8], record: &Record) -> bool {
    let commit = CommitMeta::decode(&record.meta).filter(|_| record.kind == Kind::Commit);
    commit.is_none_or(|(commit, mut pages)| {
        let log = &log[..record.end() as usize];
        is_page_size(commit.page_size) && pages.all(|written| written.is_intact(log, commit.page_size))
    })
}

/// Whether a record beyond the valid ones was written after they had been followed by a sync.
fn was_synced_past(state: &State, len: u64) -> bool {
    let mut records = (state.tail..len).step_by(ALIGNMENT as usize);
    records
        .any(|at| Record::read(&state.map, len, state.log.salt, at).is_some_and(|r| r.durable > state.tail))
}

//! What the page log says at one record. A `State` behind an `Arc` is a snapshot: nothing written,
//! pulled or compacted later changes what it reads.
//!
//! A page with an entry in the table is in the log. Any other page is as the base version has it.

use super::{
    log_file::LogFile,
    notes::Notes,
    patch,
    record::{CommitMeta, Kind, Record, page_checksum},
    table::{Entry, Table},
};
use crate::{
    Result,
    format::{Checkpoint, Commit, Decoded, Lsn, MAX_PAGES, Malformed, Version, ensure, is_page_size, proto},
};
use bytes::Bytes;
use prost::Message;
use std::{
    borrow::Cow,
    ops::Range,
    sync::{Arc, OnceLock},
};

/// The most pages that one commit may grow past without writing. Each takes an entry in the table.
pub(super) const MAX_SKIPPED_PAGES: u32 = 1 << 20;

pub(super) const INDEX: &str = "index";

#[derive(Clone)]
pub(crate) struct State {
    pub(super) log: Arc<LogFile>,
    /// Reaches at least to `tail`.
    pub(super) map: Bytes,
    /// The offset, checksum and end of the last record applied.
    pub(super) last_record: u64,
    pub(super) chain: u64,
    pub(super) tail: u64,
    pub(super) table: Table,
    /// Whether the table came from the saved index.
    pub(super) indexed: bool,
    /// Counts changes of content: local commits, and moves to another version.
    pub seq: u64,
    /// When the last local commit was made.
    pub time_ms: i64,
    /// When the oldest unpushed commit was made. If that was during a push, when the push began.
    pub unpushed_since_ms: Option<i64>,
    pub notes: Arc<Notes>,
    pub page_size: u32,
    pub page_count: u32,
    pub replica: Arc<proto::ReplicaState>,
    checkpoint: Arc<(Bytes, OnceLock<Decoded<Arc<Checkpoint>>>)>,
    base: Arc<OnceLock<Decoded<Arc<Version>>>>,
}

impl State {
    /// Before the log's first record.
    pub(super) fn blank(log: Arc<LogFile>, map: Bytes) -> Self {
        Self {
            tail: log.start,
            log,
            map,
            last_record: 0,
            chain: 0,
            table: Table::default(),
            indexed: false,
            seq: 0,
            time_ms: 0,
            unpushed_since_ms: None,
            notes: Arc::default(),
            page_size: 0,
            page_count: 0,
            replica: Arc::default(),
            checkpoint: Arc::default(),
            base: Arc::default(),
        }
    }

    /// The number of local commits that the base lacks.
    pub fn unpushed(&self) -> u64 {
        self.seq - self.replica.pushed
    }

    /// The remote version under the log's pages.
    pub fn base(&self) -> Result<Option<&Arc<Version>>> {
        if self.replica.base == Lsn::NONE {
            return Ok(None);
        }
        let base = self.base.get_or_init(|| {
            let (object, decoded) = &*self.checkpoint;
            let decode = || decoded.get_or_init(|| Checkpoint::decode(object).map(Arc::new)).clone();
            let checkpoint = (!object.is_empty()).then(decode).transpose()?;
            Ok(Arc::new(Version::new(Arc::new(Commit::from_envelope(&self.replica.commit)?), checkpoint)))
        });
        base.as_ref().map(Some).map_err(|malformed| malformed.clone().in_object(self.log.file.path.display()))
    }

    /// The base's checkpoint as it is stored. Empty if it has none.
    pub(super) fn checkpoint_object(&self) -> &Bytes {
        &self.checkpoint.0
    }

    /// Fails if the volume uses a feature that only a later release may write.
    pub fn check_features(&self) -> Result<()> {
        self.base()?.map_or(Ok(()), |base| base.commit.check_writable())
    }

    pub fn has(&self, page: u32) -> Result<bool> {
        Ok(self.entry(page)?.is_some())
    }

    /// Whether the log has a copy of `page` that the base lacks.
    pub fn is_unpushed(&self, page: u32) -> Result<bool> {
        Ok(self.entry(page)?.is_some_and(|entry| entry.seq > self.replica.pushed))
    }

    /// A number that changes whenever the log's copy of `page` does. `None` if it has no copy.
    pub fn stamp_of(&self, page: u32) -> Result<Option<u64>> {
        Ok(self.entry(page)?.map(|entry| entry.seq.rotate_left(32) ^ u64::from(entry.checksum)))
    }

    /// Copies `page` into `into`. Returns false if it has to come from the base instead.
    pub fn read(&self, page: u32, into: &mut [u8]) -> Result<bool> {
        let Some(entry) = self.entry(page)? else { return Ok(false) };
        if entry.offset == Entry::ZEROS {
            into.fill(0);
            return Ok(true);
        }
        match patch::read(self.published(), entry.offset, into).is_some()
            && page_checksum(into) == entry.checksum
        {
            true => Ok(true),
            false if entry.seq <= self.replica.pushed => Ok(false),
            false => Err(self.log.damaged(format_args!("page {page}, not yet pushed, fails its checksum"))),
        }
    }

    /// The pages that the base lacks, in order, and whether each was only ever skipped over.
    pub fn unpushed_pages(&self) -> Result<impl Iterator<Item = (u32, bool)> + '_> {
        self.pages_after(self.replica.pushed)
    }

    /// Like [`Self::unpushed_pages`], for the pages written after the local commit `seq`.
    pub fn pages_after(&self, seq: u64) -> Result<impl Iterator<Item = (u32, bool)> + '_> {
        let entries = self.checked(self.table.after(seq))?;
        Ok(entries.map(|(page, entry)| (page, entry.offset == Entry::ZEROS)))
    }

    /// The number of pages that the log has.
    pub fn pages_held(&self) -> u64 {
        self.table.len()
    }

    pub(super) fn entry(&self, page: u32) -> Result<Option<Entry>> {
        self.checked(self.table.get(page))
    }

    pub(super) fn published(&self) -> &[u8] {
        &self.map[..self.tail as usize]
    }

    /// The page that `entry` points at, unverified. If it lies outside the log this gives zeros, which then
    /// fail the entry's checksum.
    pub(super) fn bytes_of(&self, entry: Entry) -> Cow<'_, [u8]> {
        let size = self.page_size as usize;
        patch::page_at(self.published(), entry.offset, size).unwrap_or_else(|| vec![0; size].into())
    }

    /// Names the file that a bad table came from. A saved index is removed, since the log can
    /// rebuild it.
    pub(super) fn checked<T>(&self, result: Decoded<T>) -> Result<T> {
        result.map_err(|malformed| {
            if !self.indexed {
                return malformed.in_object(self.log.file.path.display());
            }
            let index = self.log.file.path.with_file_name(INDEX);
            self.log.file.remove_neighbour(INDEX);
            malformed.in_object(index.display()).context("reopen the database to rebuild its index")
        })
    }

    pub(super) fn map_through(&mut self, end: u64) -> Result<()> {
        if (self.map.len() as u64) < end {
            self.map = self.log.file.map(end)?;
        }
        Ok(())
    }

    /// Applies the next record that is not `Pages`. After an error the state must be thrown away.
    pub(super) fn apply(&mut self, record: &Record) -> Result<()> {
        let applied = match record.kind {
            Kind::Pages => Ok(()),
            Kind::Commit | Kind::Replica if self.page_size == 0 => {
                Err(Malformed::Damaged("it starts with no image"))
            }
            Kind::Commit => self.apply_commit(record),
            Kind::Replica => self.apply_replica(record),
            Kind::Image => self.apply_image(record, &self.map.clone()).map(drop),
        };
        (self.last_record, self.chain, self.tail) = (record.offset, record.checksum, record.end());
        self.checked(applied)
    }

    fn apply_commit(&mut self, record: &Record) -> Decoded<()> {
        let (commit, pages) = CommitMeta::decode(&record.meta).ok_or(UNREADABLE)?;
        let CommitMeta { seq, time_ms, page_size, page_count, kept, note_bytes } = commit;
        ensure(seq == self.seq + 1 && seq <= Entry::MAX_SEQ, "a commit is out of sequence")?;
        ensure(kept <= page_count.min(self.page_count), "a commit keeps pages that were not there")?;
        ensure(kept == 0 || page_size == self.page_size, "a commit mixes page sizes")?;
        let skipped = u64::from(page_count - kept).saturating_sub(pages.len() as u64);
        ensure(skipped <= MAX_SKIPPED_PAGES.into(), "a commit skips too many pages")?;
        if kept < self.page_count {
            self.table.clear(kept + 1..self.page_count + 1)?;
        }
        self.reshape(page_size, page_count)?;
        for page in (kept..page_count).map(|before| before + 1) {
            self.table.set(page, Some(Entry { offset: Entry::ZEROS, seq, checksum: 0 }))?;
        }
        for written in pages {
            let placed = (1..=page_count).contains(&written.page)
                && (2..record.end()).contains(&(written.offset & !patch::FLAG));
            ensure(placed, "a commit names a page out of range")?;
            self.table
                .set(written.page, Some(Entry { offset: written.offset, seq, checksum: written.checksum }))?;
        }
        (self.seq, self.time_ms) = (seq, time_ms);
        self.unpushed_since_ms.get_or_insert(time_ms);
        if (1..=record.data_len).contains(&note_bytes.into()) {
            let end = record.data().end;
            Arc::make_mut(&mut self.notes).add(seq, &self.map[end - note_bytes as usize..end]);
        }
        Ok(())
    }

    fn apply_replica(&mut self, record: &Record) -> Decoded<()> {
        // Decoding from a slice copies, so that the replica state does not keep this file mapped.
        let stored = proto::ReplicaRecord::decode(&record.meta[..]).map_err(|_| UNREADABLE)?;
        if let Some(moved) = stored.r#move {
            for &[start, end] in moved.dropped.as_chunks().0 {
                self.table.clear(Range { start, end })?;
            }
            self.reshape(moved.page_size, moved.page_count)?;
            self.table.clear(moved.page_count + 1..u32::MAX)?;
            self.seq = self.seq.saturating_add(1);
        }
        let has_pushed = stored.replica.pushed != self.replica.pushed;
        if has_pushed {
            self.notes = Arc::new(self.notes.after(stored.replica.pushed));
        }
        let since_ms = if has_pushed { stored.replica.sent_as_of_ms } else { self.unpushed_since_ms };
        self.set_replica(stored.replica, stored.checkpoint, since_ms)
    }

    /// `map` is the file that holds the record: the log, or the saved index.
    pub(super) fn apply_image(&mut self, record: &Record, map: &Bytes) -> Decoded<()> {
        let image = proto::Image::decode(&record.meta[..]).map_err(|_| UNREADABLE)?;
        ensure(image.seq <= Entry::MAX_SEQ, "its count of commits is out of range")?;
        self.reshape(image.page_size, image.page_count)?;
        self.table = Table::load(&image.blocks, &map.slice(record.data()), image.page_count)?;
        (self.seq, self.time_ms) = (image.seq, image.time_ms);
        (self.last_record, self.chain, self.tail) = (image.last_record, image.chain, image.tail);
        self.notes = Arc::new(Notes { authors: image.authors, messages: image.messages });
        self.set_replica(image.replica, Some(image.checkpoint), image.unpushed_since_ms)
    }

    /// What an `Image` record of this state says, and its data. `table` may be a compacted copy.
    pub(super) fn image<'a>(&self, table: &'a Table) -> Result<(Bytes, Vec<&'a [u8]>)> {
        let Self { seq, time_ms, page_size, page_count, last_record, chain, tail, .. } = *self;
        let (blocks, data) = self.checked(table.save())?;
        let (replica, checkpoint) = ((*self.replica).clone(), self.checkpoint.0.clone());
        let image = proto::Image {
            replica,
            checkpoint,
            seq,
            time_ms,
            page_size,
            page_count,
            last_record,
            chain,
            tail,
            blocks,
            unpushed_since_ms: self.unpushed_since_ms,
            authors: self.notes.authors.clone(),
            messages: self.notes.messages.clone(),
        };
        Ok((image.encode_to_vec().into(), data))
    }

    fn reshape(&mut self, page_size: u32, page_count: u32) -> Decoded<()> {
        ensure(is_page_size(page_size) && page_count <= MAX_PAGES, "a page size or count is out of range")?;
        (self.page_size, self.page_count) = (page_size, page_count);
        Ok(())
    }

    fn set_replica(
        &mut self,
        replica: proto::ReplicaState,
        checkpoint: Option<Bytes>,
        unpushed_since_ms: Option<i64>,
    ) -> Decoded<()> {
        ensure(replica.pushed <= self.seq, "it claims a push of commits that it lacks")?;
        if checkpoint.is_some() || replica.commit != self.replica.commit {
            self.base = Arc::default();
        }
        if let Some(object) = checkpoint {
            self.checkpoint = Arc::new((object, OnceLock::new()));
        }
        // The first release records no such time.
        self.unpushed_since_ms =
            (replica.pushed < self.seq).then(|| unpushed_since_ms.unwrap_or(self.time_ms));
        self.replica = Arc::new(replica);
        Ok(())
    }
}

const UNREADABLE: Malformed = Malformed::Damaged("a record cannot be decoded");

//! Write transactions. There is one at a time across all processes, and readers never wait for it.

use super::remote_commit::commit_remotely;
use crate::{
    PageIdx, Result, SyncMode,
    error::err,
    format::{MAX_PAGES, is_page_size},
    kernel::{
        background::exit,
        context::{Session, Task},
        read::{Snapshot, snapshot::check_page},
        sync::{pull, turn::wait},
    },
    local::{Draft, Guard, Note},
};
use bytes::Bytes;
use std::sync::{Arc, atomic::Ordering};

/// The right to write. It can outlive a transaction, as SQLite's exclusive mode needs.
#[derive(Clone)]
pub(crate) struct WriteLock(Arc<Held>);

struct Held {
    session: Arc<Session>,
    guard: Guard,
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.session.runtime().check_process().is_ok() {
            self.session.db.log.drop_spilled();
        }
    }
}

impl WriteLock {
    pub(in crate::kernel) fn new(session: Arc<Session>, guard: Guard) -> Self {
        Self(Arc::new(Held { session, guard }))
    }

    pub(in crate::kernel) fn guard(&self) -> &Guard {
        &self.0.guard
    }

    /// Starts a transaction on the newest state. Any earlier one under this lock must have ended.
    pub fn begin(&self) -> Result<Writer> {
        self.0.session.db.log.drop_spilled();
        let snapshot = Snapshot::take(&self.0.session, None)?;
        let mut draft = Draft::new(snapshot.page_size(), snapshot.page_count());
        draft.note.author = self.0.session.config.author.clone();
        Ok(Writer { snapshot, draft, durable: true, prepared: false, lock: self.clone() })
    }
}

/// A write transaction. Dropping it rolls it back.
pub struct Writer {
    snapshot: Snapshot,
    draft: Draft,
    durable: bool,
    /// Its caller has been told that the commit will not be refused.
    prepared: bool,
    lock: WriteLock,
}

impl Writer {
    /// The volume as it was when the transaction began.
    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Rolls back, and keeps the snapshot.
    pub fn into_snapshot(self) -> Snapshot {
        self.snapshot
    }

    /// The size of each page in bytes. It is 4096 in a new volume.
    pub fn page_size(&self) -> u32 {
        self.draft.page_size
    }

    /// The number of pages, with this transaction's changes.
    pub fn page_count(&self) -> u32 {
        self.draft.page_count
    }

    /// Whether the commit is synced to disk before it returns. It is unless this says otherwise, and
    /// survives the death of the process either way.
    pub fn set_durable(&mut self, durable: bool) {
        self.durable = durable;
    }

    /// Attaches a message of up to 4096 bytes, which the history shows with the version that has this transaction.
    pub fn set_note(&mut self, message: &str) -> Result<()> {
        Note::check(message).map(|()| self.draft.note.message = Some(message.to_owned()))
    }

    /// Reads a page, with this transaction's changes.
    pub fn read_page(&self, page: PageIdx) -> Task<Bytes> {
        let mut bytes = vec![0; self.page_size() as usize];
        match self.read_drafted(page, &mut bytes) {
            Ok(false) => self.snapshot.read_page(page),
            found => Task::done(found.map(|_| bytes.into())),
        }
    }

    /// Reads a page into a buffer of its size, blocking if it has to be fetched.
    pub fn read_into(&self, page: PageIdx, into: &mut [u8]) -> Result<()> {
        if self.read_drafted(page, into)? { Ok(()) } else { self.snapshot.read_into(page, into) }
    }

    fn read_drafted(&self, page: PageIdx, into: &mut [u8]) -> Result<bool> {
        check_page(page, self.page_count(), into.len(), self.page_size())?;
        self.draft.read(page.get(), into)
    }

    /// Writes a whole page, growing the volume to reach it.
    pub fn write_page(&mut self, page: PageIdx, bytes: &[u8]) -> Result<()> {
        check_page(page, MAX_PAGES, bytes.len(), self.page_size())?;
        self.draft.write(&self.snapshot.session.db.log, &self.snapshot.state, page.get(), bytes)
    }

    /// Shrinks or grows the volume. Pages that are cut off read as zeros if it grows again.
    pub fn set_page_count(&mut self, page_count: u32) {
        self.draft.resize(page_count.min(MAX_PAGES));
    }

    /// Changes the size of the pages, to a power of two from 512 to 65536. The volume keeps its
    /// bytes, padded with zeros to a whole page, so every page is read, and may be fetched, and written.
    pub fn set_page_size(&mut self, page_size: u32) -> Result<()> {
        if !is_page_size(page_size) {
            return Err(err!(Invalid, "a page size is a power of two from 512 to 65536, not {page_size}"));
        }
        if page_size == self.page_size() {
            return Ok(());
        }
        let (old_size, new_size) = (self.page_size() as usize, page_size as usize);
        let mut buffer = vec![0; old_size.max(new_size)];
        let mut draft = Draft::new(page_size, 0);
        let mut old_pages = (1..=self.page_count()).filter_map(PageIdx::new).peekable();
        while old_pages.peek().is_some() {
            buffer.fill(0);
            buffer
                .chunks_mut(old_size)
                .zip(&mut old_pages)
                .try_for_each(|(into, page)| self.read_into(page, into))?;
            for bytes in buffer.chunks(new_size) {
                let page = PageIdx::new(draft.page_count + 1)
                    .ok_or_else(|| err!(Full, "the volume has too many pages"))?;
                draft.write(&self.snapshot.session.db.log, &self.snapshot.state, page.get(), bytes)?;
            }
        }
        draft.note = std::mem::take(&mut self.draft.note);
        self.draft = draft;
        Ok(())
    }

    /// Whether committing would change anything.
    pub fn is_dirty(&self) -> bool {
        self.draft.changes(&self.snapshot.state)
    }

    /// Does what it can of a commit without committing, so that little is left that can fail. With
    /// `promise`, news of another machine's commit will not stop it either.
    #[cfg(any(feature = "sqlite", feature = "extension"))]
    pub(crate) fn prepare(&mut self, promise: bool) -> Result<()> {
        self.prepared = promise;
        if self.is_dirty() { self.draft.prepare(&self.snapshot.session.db.log, self.durable) } else { Ok(()) }
    }

    /// Commits, on this thread unless `sync` is `commit`. After an error the transaction has not
    /// happened, unless the error's kind is [`InDoubt`](crate::ErrorKind::InDoubt).
    pub fn commit(self) -> Task<()> {
        if !self.is_dirty() {
            return Task::done(Ok(()));
        }
        let Self { snapshot, draft, durable, prepared, lock } = self;
        let (session, seq) = (snapshot.session.clone(), snapshot.state.seq);
        if !prepared && let Err(error) = wait::check_not_refused(&session) {
            return Task::done(Err(error));
        }
        session.db.wrote.store(true, Ordering::Relaxed);
        exit::note_commit();
        if session.config.sync == SyncMode::Commit {
            return session.run(async move |session| commit_remotely(&session, draft, lock.guard()).await);
        }
        // Committing on a version that is known to be overtaken could only diverge.
        if !prepared && session.config.pulls_unasked() && pull::catch_up(&session, lock.guard()) {
            return Task::done(Err(err!(
                Stale,
                "another machine committed first; try the transaction again"
            )));
        }
        // With no other reference to the state, the commit changes it in place.
        drop(snapshot);
        let log = &session.db.log;
        let committed = draft.commit(log, seq, durable);
        if let Ok(pressure) = log.current().map(|state| log.pressure(&state)) {
            session.apply_backpressure(pressure);
        }
        Task::done(committed)
    }
}

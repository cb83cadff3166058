//! One connection's database file: SQLite's locks and byte ranges, as transactions on a volume.
//!
//! Invariants:
//!
//! 1. From `SHARED` until the lock is dropped, reads come from one snapshot and this connection's
//!    own writes.
//! 2. A write starts only on the newest content, under the writer's lock.
//! 3. Writes become a commit only at SQLite's commit signal. Unlocking discards them.
//! 4. Whenever SQLite's page cache could differ from the content, its next transaction drops it.
//!
//! ```text
//!          SHARED            RESERVED             a commit fails
//!   Idle ---------> Reading ----------> Writing ----------------> Doomed
//!     ^               | ^                | | ^                      |
//!     '--- NONE ------' '---- SHARED ----' '-' a commit             |
//!                       '------------------ SHARED -----------------'
//! ```
//!
//! In exclusive mode SQLite never unlocks, so the file stays in `Writing` from commit to commit.

use super::pragmas::Settings;
use crate::{
    Error, ErrorKind, Handle, PageIdx, Result, Snapshot, Writer,
    error::err,
    format::is_page_size,
    kernel::{WriteLock, interruptible},
    sqlite::{
        codes,
        connection::User,
        file_format::header::{self, Declared, Header},
    },
};
use rusqlite::ffi;
use sqlite_plugin::flags::LockLevel;
use std::{ffi::c_int, path::PathBuf};

/// SQLite's own busy handler sleeps for at most 100 ms between tries.
const LONGEST_BUSY_SLEEP_MS: u64 = 250;

enum Phase {
    Idle,
    Reading(Snapshot),
    Writing(Transaction),
    /// SQLite is yet to roll back. Its writes are ignored, since nothing was changed.
    Doomed(Snapshot),
}

struct Transaction {
    writer: Writer,
    /// The file's length, while a `VACUUM` to another page size leaves it between two pages.
    ragged_len: Option<u64>,
    declared: Option<Declared>,
    /// The content before a commit that `first_phase` made early. It is kept until `second_phase`, in case
    /// SQLite rolls back in between.
    before_commit: Option<Box<Snapshot>>,
}

impl Transaction {
    fn new(writer: Writer) -> Self {
        Self { writer, ragged_len: None, declared: None, before_commit: None }
    }

    fn len(&self) -> u64 {
        self.ragged_len.unwrap_or(u64::from(self.writer.page_count()) * u64::from(self.writer.page_size()))
    }
}

pub(crate) struct DbFile {
    handle: Handle,
    path: PathBuf,
    phase: Phase,
    write_lock: Option<WriteLock>,
    pub header: Header,
    pub settings: Settings,
    pub user: User,
    /// Whether the commit under way is one of several.
    spans_databases: bool,
    /// The failure of a commit that SQLite called a success. The next transaction fails with it.
    unreported: Option<Error>,
    /// The stamp of the last error that went to SQLite's log.
    logged: u64,
    /// When a write last failed because it was another machine's turn, on the steady clock.
    turn_refused_ms: Option<u64>,
}

impl DbFile {
    pub fn new(handle: Handle, path: PathBuf) -> Self {
        let (header, settings) = (Header::default(), Settings::default());
        Self {
            handle,
            path,
            phase: Phase::Idle,
            write_lock: None,
            header,
            settings,
            user: User::default(),
            spans_databases: false,
            unreported: None,
            logged: 0,
            turn_refused_ms: None,
        }
    }

    pub fn is_read_only(&self) -> bool {
        self.handle.is_read_only()
    }

    pub fn is_locked(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    pub fn is_writing(&self) -> bool {
        self.write_lock.is_some()
    }

    /// An idle connection that came through `fork()` gets a handle of this process's own.
    pub fn handle(&mut self) -> Result<&Handle> {
        if self.handle.is_inherited() && !self.is_locked() {
            self.handle = self.handle.reopen(self.path.clone())?;
        }
        Ok(&self.handle)
    }

    /// Records a failure where the user can find its text, and returns its code.
    pub fn fail(&mut self, error: &Error, code: c_int) -> c_int {
        if !matches!(error.kind(), ErrorKind::Busy | ErrorKind::Stale | ErrorKind::Interrupted) {
            self.handle.report(error);
            self.handle.news(&mut self.logged);
            codes::log(code, &error.to_string());
        }
        code
    }

    /// Passes on what background work has met. SQLite's log may call into the host, so that is not
    /// done from Graft's own threads.
    pub fn log_news(&mut self) {
        if let Some(text) = self.handle.news(&mut self.logged) {
            codes::log(ffi::SQLITE_WARNING, &text);
        }
    }

    pub fn close(mut self) {
        (self.phase, self.write_lock) = (Phase::Idle, None);
        // Unpushed commits stay in the local log, so a failed push does not fail the close.
        if !self.handle.is_inherited()
            && let Err(error) = self.handle.close().wait()
        {
            codes::log(ffi::SQLITE_WARNING, &format!("commits are left for the next open to push: {error}"));
        }
    }

    pub fn lock(&mut self, level: LockLevel) -> Result<()> {
        if let Some(error) = self.unreported.take() {
            return Err(err!(Io, "the last transaction was not committed in this database: {error}"));
        }
        if !self.is_locked() {
            let snapshot = self.handle()?.snapshot().wait()?;
            self.log_news();
            // Exclusive mode keeps its first snapshot for good, so no one else may write after it.
            if self.settings.is_exclusive() && !self.is_read_only() {
                drop(snapshot);
                let lock = self.try_lock()?;
                self.restart(&lock)?;
                self.write_lock = Some(lock);
                return Ok(());
            }
            self.header.begin(snapshot.stamp(), snapshot.rewinds());
            self.phase = Phase::Reading(snapshot);
        }
        if level > LockLevel::Shared && self.write_lock.is_none() {
            let lock = self.try_lock()?;
            let writer = lock.begin()?;
            if !self.header.is_of(writer.snapshot().stamp()) {
                return Err(err!(Stale, "another connection has committed since this transaction began"));
            }
            (self.phase, self.write_lock) = (Phase::Writing(Transaction::new(writer)), Some(lock));
        }
        Ok(())
    }

    fn try_lock(&mut self) -> Result<WriteLock> {
        // SQLite's busy handler tries again and again, and `timeout` must not be spent on each try.
        let is_retry = |refused_ms| self.handle.steady_ms() < refused_ms + LONGEST_BUSY_SLEEP_MS;
        let mut has_waited = self.turn_refused_ms.is_some_and(is_retry);
        let lock = self.handle.lock_in_turn(&mut has_waited);
        self.turn_refused_ms = has_waited.then(|| self.handle.steady_ms());
        lock
    }

    /// Starts writing on the newest content, at a moment when SQLite checks its cache.
    fn restart(&mut self, lock: &WriteLock) -> Result<()> {
        let writer = lock.begin()?;
        self.header.begin(writer.snapshot().stamp(), writer.snapshot().rewinds());
        self.phase = Phase::Writing(Transaction::new(writer));
        Ok(())
    }

    pub fn unlock(&mut self, level: LockLevel) {
        self.notice_rollback();
        let snapshot = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle => None,
            Phase::Reading(snapshot) | Phase::Doomed(snapshot) => Some(snapshot),
            Phase::Writing(transaction) => {
                if transaction.writer.is_dirty() || transaction.declared.is_some() {
                    self.header.invalidate();
                }
                Some(transaction.writer.into_snapshot())
            }
        };
        self.phase = snapshot.filter(|_| level > LockLevel::Unlocked).map_or(Phase::Idle, Phase::Reading);
        if self.write_lock.take().is_some() && !self.handle.is_inherited() {
            // The note of a transaction that was rolled back.
            self.handle.take_note();
        }
    }

    pub fn len(&self) -> Result<u64> {
        match &self.phase {
            Phase::Idle => Ok(byte_len(&self.handle.peek()?)),
            Phase::Reading(snapshot) | Phase::Doomed(snapshot) => Ok(byte_len(snapshot)),
            Phase::Writing(transaction) => Ok(transaction.len()),
        }
    }

    /// Returns how many bytes there were.
    pub fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<usize> {
        if (offset, into.len()) == (header::CACHE_CHECK.start as u64, header::CACHE_CHECK.len()) {
            if let (Phase::Doomed(_), Some(lock)) = (&self.phase, self.write_lock.clone()) {
                self.restart(&lock)?;
            }
            if let Some(known) = self.header.cache_check() {
                into.copy_from_slice(&known);
                return Ok(into.len());
            }
        }
        let size = match &self.phase {
            Phase::Idle => return self.read_unlocked(offset, into),
            Phase::Reading(snapshot) | Phase::Doomed(snapshot) => snapshot.page_size(),
            Phase::Writing(transaction) => transaction.writer.page_size(),
        };
        read_range(offset, into, size, self.len()?, |page, into| self.read_page(page, into))
    }

    /// SQLite reads the header as it opens, only to learn the page size. That must not need the network.
    /// Any other read is an extension's, such as SQLCipher's integrity check, and gets the stored bytes.
    fn read_unlocked(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let snapshot = self.handle.peek()?;
        if offset != 0 || into.len() != header::BYTES {
            let read = |page, into: &mut [u8]| snapshot.read_into(page, into);
            return read_range(offset, into, snapshot.page_size(), byte_len(&snapshot), read);
        }
        into.copy_from_slice(&header::bare(snapshot.page_size()));
        Ok(if snapshot.page_count() == 0 { 0 } else { header::BYTES })
    }

    fn read_page(&mut self, page: PageIdx, into: &mut [u8]) -> Result<()> {
        match &self.phase {
            Phase::Idle => Err(err!(Invalid, "the database was read outside a transaction")),
            Phase::Reading(snapshot) | Phase::Doomed(snapshot) => snapshot.read_into(page, into),
            Phase::Writing(transaction) => transaction.writer.read_into(page, into),
        }?;
        if page == PageIdx::FIRST {
            self.header.present(into);
        }
        Ok(())
    }

    /// `None` while doomed.
    fn transaction(phase: &mut Phase) -> Result<Option<&mut Transaction>> {
        match phase {
            Phase::Writing(transaction) => Ok(Some(transaction)),
            Phase::Doomed(_) => Ok(None),
            Phase::Idle | Phase::Reading(_) => {
                Err(err!(Invalid, "the database was written without a lock; nolock=1 is not supported"))
            }
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.notice_rollback();
        let Some(transaction) = Self::transaction(&mut self.phase)? else { return Ok(()) };
        let mut bytes = std::borrow::Cow::from(bytes);
        if offset == 0 {
            transaction.declared = self.header.absorb(bytes.to_mut());
        }
        let writer = &mut transaction.writer;
        if writer.page_count() == 0 && is_page_size(bytes.len() as u32) {
            writer.set_page_size(bytes.len() as u32)?;
        }
        let size = writer.page_size();
        for (page, within, part) in pieces(offset, bytes.len(), size) {
            let page = page?;
            if part.len() == size as usize {
                writer.write_page(page, &bytes[part])?;
            } else {
                let mut whole = vec![0; size as usize];
                if page.get() <= writer.page_count() {
                    writer.read_into(page, &mut whole)?;
                }
                whole[within..within + part.len()].copy_from_slice(&bytes[part]);
                writer.write_page(page, &whole)?;
            }
        }
        transaction.ragged_len = transaction.ragged_len.map(|len| len.max(offset + bytes.len() as u64));
        Ok(())
    }

    pub fn truncate(&mut self, len: u64) -> Result<()> {
        if len != self.len()? {
            self.notice_rollback();
        }
        let Some(transaction) = Self::transaction(&mut self.phase)? else { return Ok(()) };
        let size = u64::from(transaction.writer.page_size());
        transaction.writer.set_page_count(len.div_ceil(size).try_into().unwrap_or(u32::MAX));
        transaction.ragged_len = (!len.is_multiple_of(size)).then_some(len);
        if len == 0 {
            transaction.declared = None;
            self.header.invalidate();
        }
        Ok(())
    }

    /// SQLite has written every page of a commit, or of a rollback.
    ///
    /// Usually the commit is only prepared here: only the second phase tells a commit from a rollback, and
    /// another database in the transaction may yet fail. But a commit that another machine may beat to the
    /// remote is made now, because only in this phase does "busy" make SQLite roll back.
    pub fn first_phase(&mut self, spans_databases: bool) -> Result<()> {
        self.spans_databases = spans_databases;
        match &mut self.phase {
            Phase::Writing(transaction) => {
                let commits = transaction.declared.is_some_and(|declared| declared.commits);
                if (spans_databases || commits && !self.settings.is_exclusive())
                    && self.handle.may_lose_race()
                {
                    // SQLite would cut the file after this phase.
                    if let Some(Declared { page_size, page_count, .. }) = transaction.declared {
                        let len = transaction.len().min(u64::from(page_size) * u64::from(page_count));
                        self.truncate(len)?;
                    }
                    // An interrupt could stop one database's commit when another's has been made.
                    return match spans_databases {
                        true => interruptible(&|| false, || self.commit(true)),
                        false => self.commit(true),
                    };
                }
                transaction.writer.set_durable(self.settings.durable);
                // For one database in exclusive mode, `may_lose_race` was not asked above. Without the
                // promise, the second phase checks whether another machine has committed first.
                let promise = spans_databases || !self.settings.is_exclusive();
                if spans_databases || commits { transaction.writer.prepare(promise) } else { Ok(()) }
            }
            // A failed commit has been rolled back. If no one else has moved the content, all is as before.
            Phase::Doomed(_) if !spans_databases => {
                let writer = self.write_lock.as_ref().map(WriteLock::begin).transpose()?;
                if let Some(writer) = writer.filter(|writer| self.header.is_of(writer.snapshot().stamp())) {
                    self.phase = Phase::Writing(Transaction::new(writer));
                }
                Ok(())
            }
            Phase::Doomed(_) => Err(doomed()),
            Phase::Idle | Phase::Reading(_) => Ok(()),
        }
    }

    pub fn second_phase(&mut self) -> Result<()> {
        let committed = match &self.phase {
            Phase::Writing(_) => self.commit(false),
            Phase::Doomed(_) => Err(doomed()),
            Phase::Idle | Phase::Reading(_) => Ok(()),
        };
        // SQLite ignores this phase's errors in a transaction that spans databases.
        self.unreported = committed.clone().err().filter(|_| self.spans_databases);
        committed
    }

    /// `early` is for the first phase, after which SQLite may yet roll back and go on reading.
    fn commit(&mut self, early: bool) -> Result<()> {
        let (Phase::Writing(transaction), Some(lock)) = (&mut self.phase, self.write_lock.clone()) else {
            return Ok(());
        };
        let before = early.then(|| transaction.writer.snapshot().clone());
        let committed = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Writing(transaction) => {
                finish(transaction, self.settings.durable, self.handle.take_note())
            }
            _ => Ok(()),
        };
        let next = lock.begin();
        match (committed, next) {
            (Ok(()), Ok(writer)) => {
                self.header.committed(writer.snapshot().stamp());
                self.phase = Phase::Writing(Transaction {
                    before_commit: before.map(Box::new),
                    ..Transaction::new(writer)
                });
                Ok(())
            }
            (committed, next) => {
                self.header.invalidate();
                let after = next.map(Writer::into_snapshot);
                let unread = after
                    .as_ref()
                    .err()
                    .map(|error| err!(InDoubt, "the commit was made, but cannot be read back: {error}"));
                self.phase = before.or(after.ok()).map_or(Phase::Idle, Phase::Doomed);
                committed.and(unread.map_or(Ok(()), Err))
            }
        }
    }

    /// A change after a commit made at the first phase is SQLite rolling back, because another
    /// database has failed. The commit stands, as it would in WAL mode.
    fn notice_rollback(&mut self) {
        if let Phase::Writing(transaction) = &mut self.phase
            && let Some(before) = transaction.before_commit.take()
        {
            self.phase = Phase::Doomed(*before);
            self.header.forget();
            self.fail(
                &err!(InDoubt, "a transaction failed in another database, but is committed in this one"),
                ffi::SQLITE_WARNING,
            );
        }
    }
}

fn finish(transaction: Transaction, durable: bool, note: Option<String>) -> Result<()> {
    let (len, Transaction { mut writer, declared, .. }) = (transaction.len(), transaction);
    // A `VACUUM` to another page size writes the new file through pages of the old size.
    if let Some(Declared { page_size, .. }) =
        declared.filter(|declared| declared.page_size != writer.page_size())
    {
        writer.set_page_size(page_size)?;
        writer.set_page_count(len.div_ceil(page_size.into()).try_into().unwrap_or(u32::MAX));
    }
    writer.set_durable(durable);
    note.iter().try_for_each(|note| writer.set_note(note))?;
    writer.commit().wait()
}

fn doomed() -> Error {
    err!(Io, "the transaction followed a failed commit, and was rolled back")
}

fn byte_len(snapshot: &Snapshot) -> u64 {
    u64::from(snapshot.page_count()) * u64::from(snapshot.page_size())
}

/// Fills `into` from `offset` of a file of `file_len` bytes, page by page. Returns how many bytes there were.
fn read_range(
    offset: u64,
    into: &mut [u8],
    page_size: u32,
    file_len: u64,
    mut read_page: impl FnMut(PageIdx, &mut [u8]) -> Result<()>,
) -> Result<usize> {
    let len = file_len.saturating_sub(offset).min(into.len() as u64) as usize;
    for (page, within, part) in pieces(offset, len, page_size) {
        if part.len() == page_size as usize {
            read_page(page?, &mut into[part])?;
        } else {
            let mut whole = vec![0; page_size as usize];
            read_page(page?, &mut whole)?;
            into[part.clone()].copy_from_slice(&whole[within..within + part.len()]);
        }
    }
    Ok(len)
}

/// Splits `len` bytes at `offset` by page: the page, the offset within it, and which of the bytes.
fn pieces(
    offset: u64,
    len: usize,
    page_size: u32,
) -> impl Iterator<Item = (Result<PageIdx>, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = (done < len).then_some(offset + done as u64)?;
        let within = (at & u64::from(page_size - 1)) as usize;
        let page = u32::try_from((at >> page_size.trailing_zeros()) + 1).ok().and_then(PageIdx::new);
        let part = done..len.min(done + page_size as usize - within);
        done = part.end;
        Some((page.ok_or_else(|| err!(Full, "the database has too many pages")), within, part))
    })
}

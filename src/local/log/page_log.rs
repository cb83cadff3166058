//! The page log that a database's processes share.
//!
//! Invariants:
//!
//! 1. Bytes before the published tail never change, and the file is never cut below it.
//! 2. A record is published only once it is whole, and synced if its writer asked for that.
//! 3. Records are added only under the `Append` lock. Those that change content also need `Writer`.
//! 4. A reader learns of new records from one word of shared memory, and takes no file lock.
//! 5. A new generation replaces the file only when it is synced and says all that the old one did.
//!
//! ```text
//!  header | Pages.. Image | Commit | Replica | Pages | Commit | Pages  Pages | zeros
//!                   ^start           ^durable                 ^tail          ^end  ^allocated
//! ```

use super::{
    log_file::{self, LogFile},
    record::{Kind, Record},
    state::INDEX,
};
use crate::{
    Error, Result,
    error::{err, lock},
    format::proto,
    local::{
        Guard, Lock, State,
        locks::Locks,
        marker,
        shared::{self, Shared},
    },
    platform::{Dir, FileId, Platform, shared_memory::SharedMemory},
};
use prost::Message;
use std::{
    path::Path,
    sync::{Arc, Mutex, atomic::AtomicU64},
    time::Duration,
};

/// How long to wait for a lock that is only ever held across local work.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// The page size of a volume that has no pages yet.
const DEFAULT_PAGE_SIZE: u32 = 4096;

pub(crate) struct PageLog {
    pub dir: Dir,
    pub shared: Arc<SharedMemory<Shared>>,
    pub locks: Arc<Locks>,
    pub platform: Platform,
    /// The newest state that this process has replayed.
    pub(super) replayed: Mutex<Option<Arc<State>>>,
    /// After a failed compaction, the tail from which to try again.
    pub(super) compact_from: AtomicU64,
}

impl PageLog {
    /// Whether `dir` holds a log, or did and has lost it.
    pub fn exists(dir: &Dir) -> Result<bool> {
        Ok(dir.has(log_file::NAME)? || dir.has_data_in(shared::NAME))
    }

    /// Identifies the database in `dir`, however its path is spelt.
    pub fn id_in(dir: &Dir) -> Option<FileId> {
        dir.id_of(shared::NAME)
    }

    /// Opens the log, recovering it if no other process has it open. If there is none, makes one
    /// that starts as `image`.
    pub fn open(dir: Dir, platform: Platform, image: Option<Box<proto::Image>>) -> Result<Self> {
        // A marker that is there already, or an empty file in its place, shows whose database it is.
        dir.make(marker::path_of(dir.path()))?;
        let locks = Locks::open(dir.join(shared::NAME))?;
        let _gate = locks.lock(Lock::Gate, PATIENCE)?;
        if let Some(mut image) = image
            && !Self::exists(&dir)?
        {
            if image.page_size == 0 {
                image.page_size = DEFAULT_PAGE_SIZE;
            }
            let first = LogFile::create(&dir, 0, platform.random.u64())?;
            first.finish(log_file::HEADER_BYTES, image.encode_to_vec().into(), &[])?;
            dir.rename(log_file::NEXT, log_file::NAME)?;
        }
        let shared = dir.open(shared::NAME)?.ok_or_else(|| moved(&dir))?;
        if shared.len()? == 0 && shared.id()? == locks.file.id {
            dir.share_ownership_unless_linked(&shared)?;
        }
        let shared = Arc::new(SharedMemory::map(&shared)?);
        let log = Self {
            dir,
            shared,
            locks,
            platform,
            replayed: Mutex::default(),
            compact_from: AtomicU64::new(0),
        };
        if log.locks.join()? {
            log.recover().inspect_err(|_| log.locks.leave())?;
        }
        // Not before recovery has made the log's name durable: anything in `shared` is evidence that there is a log.
        let turn_owner = log.platform.disk.boot_id().unwrap_or(0) ^ log.locks.file.id.as_number();
        if log.shared.turn_owner.get() != turn_owner {
            log.shared.turn.clear();
            log.shared.turn_owner.set(turn_owner);
        }
        log.locks.register_in(log.shared.clone());
        Ok(log)
    }

    /// Stops anyone from opening the log in `folder` while the guard lives. Fails if anyone has it open.
    #[cfg(feature = "cli")]
    pub fn keep_out(folder: &Path) -> Result<Guard> {
        let locks = Locks::open(folder.join(shared::NAME))?;
        let gate = locks.lock(Lock::Gate, PATIENCE)?;
        if locks.join()? {
            Ok(gate)
        } else {
            Err(err!(Busy, "{} is in use; stop the application first", folder.display()))
        }
    }

    /// Puts the marker at `path`, unless another process has just done so.
    pub fn mark(&self, path: &Path) -> Result<()> {
        let _gate = self.locks.lock(Lock::Gate, PATIENCE)?;
        if marker::exists(path)? { Ok(()) } else { marker::write(path, &self.dir) }
    }

    /// The newest published state. It makes no system call unless the log has been replaced.
    pub fn current(&self) -> Result<Arc<State>> {
        match self.catch_up()? {
            Some(state) => Ok(state),
            // The file is being replaced. Taking the lock waits for that, or finishes it.
            None => self.appender()?.state(),
        }
    }

    /// Tells this machine from any other, even one that was given a copy of this folder or of the whole disk. So it
    /// changes when the machine restarts.
    pub fn machine_id(&self, state: &State) -> u64 {
        // A simulation must run the same whichever inodes its files get.
        state.replica.writer ^ if self.platform.is_simulated { 0 } else { self.shared.turn_owner.get() }
    }

    pub fn wait_for_mutex(&self) {
        drop(lock(&self.replayed));
    }

    /// `None` if the file at `log` is not the published generation.
    pub(super) fn catch_up(&self) -> Result<Option<Arc<State>>> {
        let mut replayed = lock(&self.replayed);
        loop {
            let (generation, tail) = self.shared.published.get();
            // Taken out, so that an error or a panic cannot leave a half-applied state behind.
            match replayed.take().filter(|state| state.log.generation == generation) {
                Some(mut state) => {
                    if state.tail < tail {
                        Arc::make_mut(&mut state).replay(tail)?;
                    }
                    return Ok(Some(replayed.insert(state).clone()));
                }
                None => {
                    let (state, len) = self.load()?;
                    if state.log.generation != generation {
                        return Ok(None);
                    }
                    if len < tail {
                        return Err(state.log.damaged("it has been cut short"));
                    }
                    *replayed = Some(Arc::new(state));
                }
            }
        }
    }

    /// Opens the file at `log`. Returns the state to replay from, and the file's length.
    pub(super) fn load(&self) -> Result<(State, u64)> {
        self.check_in_place()?;
        let log = Arc::new(LogFile::open(&self.dir)?);
        let len = log.file.len()?;
        let blank = State::blank(log.clone(), log.file.map(len)?);
        Ok((self.load_index(&blank, len).unwrap_or(blank), len))
    }

    /// `None` if the saved index is absent, damaged, or not of this log.
    fn load_index(&self, blank: &State, log_len: u64) -> Option<State> {
        let index = self.dir.open(INDEX).ok()??;
        let len = index.len().ok()?;
        let map = index.map(len).ok()?;
        let record =
            Record::read(&map, len, blank.log.salt, 0).filter(|record| record.kind == Kind::Image)?;
        let mut state = blank.clone();
        state.indexed = true;
        state.apply_image(&record, &map).ok()?;
        let covers_this_log =
            Record::peek_checksum(&state.map, log_len, state.last_record) == Some(state.chain);
        (covers_this_log && state.tail <= log_len).then_some(state)
    }

    /// Fails if the folder has been moved or replaced, so that its path now leads somewhere else.
    pub fn check_in_place(&self) -> Result<()> {
        if self.locks.file.is_in_place() { Ok(()) } else { Err(moved(&self.dir)) }
    }

    /// Takes the writer's lock if it is free.
    pub fn try_write(&self) -> Result<Option<Guard>> {
        // A commit to a folder that has been deleted would be acknowledged and lost.
        self.check_in_place()?;
        // A lock that is held for a moment only, as by a pull, is no reason to tell a writer "busy".
        for _ in 0..100 {
            let moving = self.shared.moving.get();
            if let Some(guard) = self.locks.try_lock(Lock::Writer)? {
                self.drop_spilled();
                return Ok(Some(guard));
            }
            if !moving && !self.shared.moving.get() {
                return Ok(None);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        // If its holder is stopped, SQLite's busy handler would only wait out its whole timeout.
        self.locks.stopped_holder(Lock::Append).map_or(Ok(None), |error| Err(err!(Io, "{error}")))
    }
}

fn moved(dir: &Dir) -> Error {
    err!(Io, "{} was moved or deleted while the database was open", dir.path().display())
}

impl State {
    /// Applies the published records up to `tail`.
    fn replay(&mut self, tail: u64) -> Result<()> {
        self.map_through(tail)?;
        while self.tail < tail {
            match self.next_record(tail) {
                Some(record) => self.apply(&record)?,
                None => {
                    return Err(self.log.damaged(format_args!("a record after byte {} is bad", self.tail)));
                }
            }
        }
        Ok(())
    }

    /// The record that continues this state, if one ends by `limit`.
    pub(super) fn next_record(&self, limit: u64) -> Option<Record> {
        let mut offset = self.tail;
        loop {
            let record = Record::read(&self.map, limit, self.log.salt, offset)?;
            if record.kind != Kind::Pages {
                return (record.previous == self.chain).then_some(record);
            }
            offset = record.end();
        }
    }
}

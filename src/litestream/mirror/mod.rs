//! The volume that a database is copied to. Each view of the database becomes one local commit, of
//! just the pages that differ, so every version that is pushed is a state that the database had.
//!
//! `admission` decides whether a file may continue a volume that already has versions, and `first_copy` starts
//! one that has none from a large file.

pub(super) mod admission;
mod first_copy;
pub(super) mod hashes;
pub(super) mod lineage;
pub(super) mod state;

use super::{
    config::database::Database,
    log::{Level, log},
    paths::sidecar,
    source::{Source, View},
};
use crate::{
    ErrorKind, Handle, PageIdx, Point, Result, Snapshot, Task, Writer, error::err, kernel::Mirrored,
    platform::files::free_bytes,
};
use admission::{Admission, Standing, diverged};
use hashes::{Hash, Hashes};
use lineage::{Fingerprint, Lineage};
use state::State;
use std::{
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

/// How many bytes of pages with no known hash are fetched and compared at once.
const COMPARED_BYTES: usize = 8 << 20;

/// A large copy stops when it would leave less than this free.
const SPARED_BYTES: u64 = 16 << 20;

/// A changed part of a restored file that is no larger than this is uploaded whole, rather than compared.
const UNCOMPARED_PART_BYTES: usize = 32 << 10;

/// What to do with a file that has no right to its volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfUnrelated {
    Fail,
    Rescue,
    /// Make it the volume's next version all the same.
    TakeOver,
}

pub(crate) struct Mirror {
    pub handle: Handle,
    path: PathBuf,
    hashes: Hashes,
    seat: Seat,
    standing: Standing,
    if_unrelated: IfUnrelated,
    /// Of the file as it was restored, until that has been compared with how it is now.
    fingerprint: Option<Fingerprint>,
    /// Whether there may be commits that no push has started on.
    pub dirty: bool,
    /// Whether the next whole view is copied page for page, with none compared.
    pub must_copy: bool,
}

/// The right to follow a database, among the replicators of a machine.
pub(crate) struct Seat {
    state: State,
    running: Option<File>,
    lock: File,
}

impl Seat {
    /// `None` if another replicator has it.
    fn take(database: &Database, path: &Path) -> Result<Option<Self>> {
        let state = State::open(path, database.meta_path.as_deref())?;
        let Some(lock) = state.lock(&database.replica.location.to_string())? else { return Ok(None) };
        Ok(Some(Self { running: state.mark_running()?, state, lock }))
    }

    /// False if the state folder has been deleted.
    fn is_in_place(&self) -> bool {
        self.state.has_lock(&self.lock)
    }
}

impl Mirror {
    /// `path` is the database's, with its links resolved. `kept` is from [`Self::close`]. `None` if another replicator
    /// is following the database.
    pub fn open(
        database: &Database,
        path: &Path,
        if_unrelated: IfUnrelated,
        kept: Option<Seat>,
    ) -> Result<Option<Self>> {
        let (seat, level) = match kept.filter(Seat::is_in_place) {
            Some(seat) => (Some(seat), Level::Debug),
            None => (Seat::take(database, path)?, Level::Info),
        };
        let Some(seat) = seat else { return Ok(None) };
        let Admission { handle, standing, lineage } =
            admission::admit(database, path, &seat.state, if_unrelated == IfUnrelated::TakeOver)?;
        let status = handle.status()?;
        log(level, path, format_args!("replicating to the volume {} in {}", status.name, status.remote));
        let hashes = Hashes::open(seat.state.hashes(), status.volume)?;
        let fingerprint = lineage.and_then(|lineage| lineage.content);
        let path = path.to_owned();
        Ok(Some(Self {
            handle,
            path,
            hashes,
            seat,
            standing,
            if_unrelated,
            fingerprint,
            dirty: true,
            must_copy: false,
        }))
    }

    /// Lets go of all but the right to follow the database.
    pub fn close(self) -> Seat {
        self.seat
    }

    /// Whether the replicator that is following `path` has yet to make its last capture.
    pub fn is_followed(database: &Database, path: &Path) -> Result<bool> {
        State::open(path, database.meta_path.as_deref())?.is_followed()
    }

    /// Says that the next capture is the last.
    pub fn begin_shutdown(&mut self) {
        self.seat.running = None;
    }

    /// Notes that all that was written to the database before `time_ms` is in the volume's local side.
    pub fn note_read(&self, time_ms: i64) {
        self.seat.state.set_read_at(UNIX_EPOCH + Duration::from_millis(time_ms.try_into().unwrap_or(0)));
    }

    /// Whether the WAL has been written since the time that was last given to [`Self::note_read`].
    pub fn has_unread_wal(&self) -> bool {
        let wal = sidecar(&self.path, "-wal").metadata().ok().filter(|wal| wal.len() > 0);
        wal.and_then(|wal| wal.modified().ok()) > self.seat.state.read_at()
    }

    /// False if the state folder has been deleted.
    pub fn is_in_place(&self) -> bool {
        self.seat.is_in_place()
    }

    /// Closes it, and has the next open look at the replica afresh.
    pub fn forget(self) -> Result<()> {
        self.seat.state.discard_volume()
    }

    /// Fails if the first version, made of `source`, would bury the backup of another database.
    pub fn admit(&self, source: &Source) -> Result<()> {
        if self.standing == Standing::Successor && !source.is_known_to_litestream()? {
            return Err(diverged("the replica has a backup by Litestream, which never followed this file"));
        }
        Ok(())
    }

    pub fn push(&self, asks: bool) -> Task<Mirrored> {
        if self.standing == Standing::Outcast {
            self.handle.rescue_mirror()
        } else {
            self.handle.push_mirror(asks)
        }
    }

    /// Makes the volume equal to `view`. Unless `view.whole` is set, the volume must match the previous view.
    /// A first copy, which may take hours, is given up once it `is_overdue`.
    pub fn apply(&mut self, view: &View, is_overdue: &dyn Fn() -> bool) -> Result<()> {
        if view.whole && self.stream_if_first(view, is_overdue)? {
            return Ok(());
        }
        if let Some(fingerprint) = self.fingerprint.take() {
            self.learn_hashes(&fingerprint, view)?;
        }
        let mut writer = self.handle.writer().wait()?;
        let is_half_rebased = self.handle.is_half_rebased()?;
        if is_half_rebased {
            // They are of pages that the takeover has dropped.
            self.hashes.unsealed.clear();
            if !view.whole {
                return Err(err!(Stale, "a takeover was left unfinished, so the file is compared afresh"));
            }
        }
        // The database itself is the durable copy, and a push syncs first.
        writer.set_durable(false);
        if writer.page_size() != view.page_size() || (view.whole && self.must_copy) {
            writer.set_page_count(0);
            writer.set_page_size(view.page_size())?;
        }
        let kept = writer.page_count().min(view.page_count());
        writer.set_page_count(view.page_count());
        let mut written = self.copy(view, kept, &mut writer)?;
        let is_told_to_take_over =
            self.if_unrelated == IfUnrelated::TakeOver && self.standing == Standing::Entitled;
        if (is_told_to_take_over || is_half_rebased) && !writer.is_dirty() {
            // A takeover always makes a version. That tells a restore that this file, and no rescue fork, is in use.
            let mut first = vec![0; view.page_size() as usize];
            view.read(1, &mut first)?;
            writer.write_page(PageIdx::FIRST, &first)?;
            written.insert(1, hashes::hash(&first));
        }
        view.confirm()?;

        if self.standing == Standing::Stranger && writer.is_dirty() {
            let version = writer.snapshot().version();
            if self.if_unrelated != IfUnrelated::Rescue {
                return Err(diverged(format_args!(
                    "the file is not version {version}, and was not restored from it"
                )));
            }
            self.standing = Standing::Outcast;
        }
        self.adopt()?;
        if view.whole && writer.is_dirty() {
            self.handle.announce_replacement()?;
        }
        self.dirty |= writer.is_dirty();
        // If the commit fails, the hashes of unpushed pages are dropped. That is safe, since a page with no
        // known hash is compared or written again.
        let mut unsealed = std::mem::take(&mut self.hashes.unsealed);
        writer.commit().wait()?;
        self.must_copy &= !view.whole;
        unsealed.split_off(&(kept + 1));
        match unsealed.is_empty() {
            true => std::mem::swap(&mut unsealed, &mut written),
            false => unsealed.extend(written),
        }
        self.hashes.unsealed = unsealed;
        Ok(())
    }

    /// Records that the volume is this file's history, unless the file has been refused.
    fn adopt(&mut self) -> Result<()> {
        if !matches!(self.standing, Standing::Adopted | Standing::Outcast) {
            self.seat.state.adopt()?;
            // The volume's local side has the file's right now. Left on the file, it could be used a second time.
            let _ = Lineage::remove_from(&self.path);
            self.standing = Standing::Adopted;
        }
        Ok(())
    }

    /// Learns the hashes of the volume's pages from the parts of a restored file that have not changed.
    fn learn_hashes(&mut self, fingerprint: &Fingerprint, view: &View) -> Result<()> {
        // If that version has been collected, the pages are downloaded and compared instead.
        let Ok(restored) = self.handle.snapshot_at(Point::Version(fingerprint.version)).wait() else {
            return Ok(());
        };
        let read = |page, into: &mut [u8]| view.read(page, into);
        fingerprint.compare(view.page_size(), view.page_count(), read, |pages, hashes| {
            if let Some(hashes) = hashes {
                return pages
                    .zip(hashes)
                    .try_for_each(|(page, hash)| self.hashes.seal(&restored, page, hash).map(drop));
            }
            if pages.len() * view.page_size() as usize <= UNCOMPARED_PART_BYTES {
                // No page has this hash, so each of these counts as changed.
                self.hashes.unsealed.extend(pages.map(|page| (page, Hash::default())));
            }
            Ok(())
        })
    }

    /// Writes the pages that differ, and gives their hashes. The volume's first `kept` pages are intact.
    fn copy(&self, view: &View, kept: u32, writer: &mut Writer) -> Result<BTreeMap<u32, Hash>> {
        let (before, mut bytes) = (writer.snapshot().clone(), vec![0; view.page_size() as usize]);
        let (mut written, mut unknown) = (BTreeMap::new(), Vec::new());
        let mut write = |page: u32, bytes: &[u8], hash| {
            written.insert(page, hash);
            self.check_room(written.len() as u64 * bytes.len() as u64)?;
            writer.write_page(PageIdx::new(page).ok_or_else(|| err!(Full, "it has too many pages"))?, bytes)
        };
        let mut pages = view.pages(kept).peekable();
        while let Some(page) = pages.next() {
            view.read(page, &mut bytes)?;
            let hash = hashes::hash(&bytes);
            match if page <= kept { self.hashes.get(&before, page)? } else { None } {
                Some(known) if known == hash => {}
                None if view.whole && page <= kept => unknown.push((page, hash)),
                _ => write(page, &bytes, hash)?,
            }
            if unknown.len() * bytes.len() >= COMPARED_BYTES || pages.peek().is_none() {
                for (page, hash) in self.differing(&before, std::mem::take(&mut unknown))? {
                    view.read(page, &mut bytes)?;
                    write(page, &bytes, hash)?;
                }
            }
        }
        Ok(written)
    }

    /// Fails if a copy that has taken `bytes` so far is about to fill the disk, which the application needs too.
    fn check_room(&self, bytes: u64) -> Result<()> {
        if bytes.is_multiple_of(1 << 20) && free_bytes(&self.seat.state.hashes()) < bytes.min(SPARED_BYTES) {
            return Err(err!(
                Full,
                "the disk has no room for a copy of the changed pages, which are over {} MB",
                bytes >> 20
            ));
        }
        Ok(())
    }

    /// Those of `pages` that have another hash in the volume, found by reading them from it.
    fn differing(&self, volume: &Snapshot, pages: Vec<(u32, Hash)>) -> Result<Vec<(u32, Hash)>> {
        if pages.is_empty() {
            return Ok(pages);
        }
        let stored = match volume.read_pages(pages.iter().map(|&(page, _)| page).collect()).wait() {
            // Sending them again mends the volume.
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok(pages),
            stored => stored?,
        };
        let mut differing = Vec::new();
        for ((page, hash), bytes) in pages.into_iter().zip(stored.chunks(volume.page_size() as usize)) {
            if hashes::hash(bytes) == hash {
                self.hashes.seal(volume, page, hash)?;
            } else {
                differing.push((page, hash));
            }
        }
        Ok(differing)
    }

    /// Records what a push has made known.
    pub fn note_pushed(&mut self) -> Result<()> {
        admission::remember_writer(&self.path, &self.handle)?;
        self.hashes.seal_pushed(&self.handle.snapshot().wait()?)
    }
}

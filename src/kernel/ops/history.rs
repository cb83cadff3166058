//! Walking a volume's log backwards. Each commit is checked against the hash that its child has for it.

use crate::{
    Error, Result,
    format::{
        Cipher, Commit, Decoded, Lsn, PageSet, keys,
        proto::{Floor, Label},
    },
    kernel::{
        context::{Session, Task},
        report::LogEntry,
        sync::find,
    },
    local::Catalog,
    platform::threads,
    point::format_time,
    volume::{Volume, resolve},
};
use bytes::Bytes;
use futures::future::try_join_all;
use std::{ops::RangeInclusive, sync::Arc};
use tokio::sync::Mutex;

const LARGEST_BATCH: u64 = 32;

/// A volume's retained versions, newest first.
pub struct History {
    session: Arc<Session>,
    walk: Arc<Mutex<Walk>>,
}

/// A part of a history: the versions whose number and time are both within these, and perhaps a few older ones.
#[derive(Clone)]
pub(crate) struct Span {
    pub versions: RangeInclusive<i64>,
    pub times_ms: RangeInclusive<i64>,
}

impl Span {
    pub const ALL: Self = Self { versions: 0..=i64::MAX, times_ms: i64::MIN..=i64::MAX };
}

struct Walk {
    volume: Volume,
    floor: Floor,
    catalog: Option<Catalog>,
    newest: Lsn,
    next: Lsn,
    /// The hash that `next` must have, once it is known.
    expected: Option<Bytes>,
    /// The walk ends before a version that is older than either.
    last: Lsn,
    earliest_ms: i64,
    given: u64,
}

impl History {
    pub(in crate::kernel) async fn open(session: Arc<Session>, span: Span) -> Result<Self> {
        let volume = find::volume(&session).await?;
        let (newest, floor) = volume.newest_with_floor(&session.state()?.replica.floor.clone()).await?;
        let mut walk = Walk {
            floor: volume.alive(floor)?,
            volume,
            catalog: None,
            newest: newest.map_or(Lsn::NONE, Lsn),
            next: Lsn::NONE,
            expected: None,
            last: Lsn::NONE,
            earliest_ms: 0,
            given: 0,
        };
        walk.start(&session, span).await?;
        Ok(Self { session, walk: Arc::new(Mutex::new(walk)) })
    }

    /// Starts again, on another part of the history as it was when this was opened.
    pub(crate) fn restart(&mut self, span: Span) -> Task<()> {
        let walk = self.walk.clone();
        self.session.run(async move |session| walk.lock().await.start(&session, span).await)
    }

    /// The next few versions, or none once the oldest has been given. Batches start at one and
    /// grow, so a reader that stops early has fetched little that it did not use.
    pub fn next_batch(&mut self) -> Task<Vec<LogEntry>> {
        let walk = self.walk.clone();
        self.session.run(async move |_| walk.lock().await.batch().await)
    }
}

impl Drop for History {
    fn drop(&mut self) {
        // In a forked child the catalog is still the parent's, and closing it waits for a thread that is gone.
        if self.session.runtime().check_process().is_err() {
            std::mem::forget((self.session.clone(), self.walk.clone()));
        } else if let Some(catalog) = self.walk.try_lock().ok().and_then(|mut walk| walk.catalog.take())
            && tokio::runtime::Handle::try_current().is_err()
        {
            // Closing the catalog takes more stack than the host's thread may have, so use one of Graft's. A
            // tokio thread closes it in place: it has enough stack, and must not block on another task.
            let _ = self.session.runtime().start(|| threads::blocking(|| drop(catalog))).wait();
        }
    }
}

impl Walk {
    fn oldest(&self) -> Lsn {
        self.volume.oldest(&self.floor).max(self.last)
    }

    async fn start(&mut self, session: &Session, span: Span) -> Result<()> {
        let lsn = |number: i64| Lsn(number.max(0) as u64);
        self.next = self.newest;
        self.expected = None;
        self.last = lsn(*span.versions.start());
        self.earliest_ms = *span.times_ms.start();
        self.given = 0;
        self.skip_to(lsn(*span.versions.end()), *span.times_ms.end()).await?;
        // Opening the catalog costs more than one request.
        if self.catalog.is_none() && self.next > self.oldest() && !session.runtime().platform.is_simulated {
            let db = session.db.clone();
            self.catalog = session.runtime().platform.blocking(move || Ok(Catalog::open(&db.log))).await?;
        }
        Ok(())
    }

    /// Passes over the versions that are newer than `lsn` or than `time_ms`, without reading each.
    async fn skip_to(&mut self, mut lsn: Lsn, time_ms: i64) -> Result<()> {
        if time_ms < self.earliest_ms {
            lsn = Lsn::NONE;
        } else if time_ms < i64::MAX && lsn > self.oldest() {
            let found = resolve::at_time(&self.volume, &mut self.floor, time_ms).await?;
            lsn = lsn.min(found.map_or(Lsn::NONE, |head| head.version.commit.lsn));
        }
        if lsn < self.next {
            self.next = lsn;
            if lsn >= self.oldest() {
                // No later commit has given this one's hash, so take it from the slot. Then read the floor,
                // since a stale writer may have refilled a slot that garbage collection emptied.
                self.expected = self.volume.commit_hash(lsn).await?;
                self.floor = self.volume.alive(self.volume.floor_after(&self.floor).await?)?;
            }
        }
        Ok(())
    }

    async fn batch(&mut self) -> Result<Vec<LogEntry>> {
        let (mut entries, size) = (Vec::new(), (self.given / 4).clamp(1, LARGEST_BATCH));
        while self.next >= self.oldest() && entries.len() < size as usize {
            let known = self.catalog.as_ref().and_then(|catalog| catalog.get(self.volume.id(), self.next));
            match known.filter(|commit| Some(commit.hash()) == self.expected) {
                Some(commit) => entries.push(self.take(&commit)?),
                None => return self.fetch(size - entries.len() as u64, entries).await,
            }
        }
        Ok(entries)
    }

    async fn fetch(&mut self, most: u64, mut entries: Vec<LogEntry>) -> Result<Vec<LogEntry>> {
        let lsns = (self.oldest().0..=self.next.0).rev().take(most as usize);
        for found in try_join_all(lsns.map(|lsn| self.volume.commit(Lsn(lsn)))).await? {
            match found {
                Some((commit, _))
                    if self.expected.as_ref().is_none_or(|expected| *expected == commit.hash()) =>
                {
                    entries.push(self.take(&commit)?);
                    self.catalog.iter().for_each(|catalog| catalog.put(&commit));
                }
                other => {
                    self.floor = self.volume.alive(self.volume.floor_after(&self.floor).await?)?;
                    let (remote, key) = (&self.volume.remote, keys::commit(self.volume.id(), self.next));
                    return match other {
                        _ if self.next < self.floor.lsn => Ok(entries),
                        Some(_) => Err(Error::damaged(
                            remote.describe(&key),
                            "it is not the parent of the next commit",
                        )),
                        None => Err(remote.missing(&key)),
                    };
                }
            }
        }
        Ok(entries)
    }

    fn take(&mut self, commit: &Commit) -> Result<LogEntry> {
        (self.next, self.expected, self.given) =
            (Lsn(commit.lsn.0 - 1), Some(commit.parent_hash.clone()), self.given + 1);
        if commit.time_ms < self.earliest_ms {
            // Times never go down, so no earlier version is wanted either.
            self.last = commit.lsn;
        }
        let object = || self.volume.remote.describe(&keys::commit(commit.volume, commit.lsn));
        LogEntry::of(commit, &self.volume.cipher).map_err(|malformed| malformed.in_object(object()))
    }
}

impl LogEntry {
    pub(crate) fn of(commit: &Commit, cipher: &Cipher) -> Decoded<Self> {
        let Label { author, message } = commit.label(cipher);
        Ok(Self {
            version: commit.lsn.0,
            time: format_time(commit.time_ms),
            transactions: commit.transactions,
            pages_changed: PageSet::count(&commit.changed, commit.page_count)?,
            bytes: commit.bytes,
            restored_from: commit.restored_from.map(|lsn| lsn.0),
            author,
            message,
        })
    }
}

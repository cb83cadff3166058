//! Reading one volume's metadata in a remote.
//!
//! Garbage collection empties slots below the floor, and a stale writer can then fill one again. So
//! whatever is read from a numbered slot counts only once the floor has been read *after* it, and
//! found not to have passed it.

use crate::{
    Error, Key, Result,
    error::err,
    format::{
        Checkpoint, Cipher, Commit, Decoded, Lsn, Version, VolumeId, envelope,
        keys::{self, Folder},
        proto::{Control, Floor},
    },
    platform::memory,
    store::Remote,
};
use bytes::Bytes;
use futures::{
    StreamExt, TryFutureExt, TryStreamExt,
    future::{join3, try_join},
    stream,
};
use std::sync::Arc;

/// How often a read starts again because garbage collection moved things under it.
const RESTARTS: usize = 8;
const PARALLEL_READS: usize = 8;
/// A page map takes up to this many times its stored size as it is decoded. For a large one, that is
/// asked for first.
const DECODED_BYTES_PER_BYTE: usize = 16;
const SMALL_OBJECT_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(crate) struct Volume {
    pub remote: Remote,
    pub control: Arc<Control>,
    /// Without the volume's key, its metadata is read unauthenticated.
    pub cipher: Cipher,
}

/// A version, the floor that it was confirmed against, and its commit's inline frames.
pub(crate) struct Head {
    pub version: Arc<Version>,
    pub floor: Floor,
    pub frames: Bytes,
}

impl Remote {
    pub(super) async fn decode<T>(
        &self,
        key: &str,
        decode: impl FnOnce(&Bytes) -> Decoded<T>,
    ) -> Result<Option<T>> {
        let Some(object) = self.get(key).await? else { return Ok(None) };
        if object.len() > SMALL_OBJECT_BYTES {
            memory::require(object.len() * DECODED_BYTES_PER_BYTE)?;
        }
        decode(&object).map(Some).map_err(|malformed| malformed.in_object(self.describe(key)))
    }

    /// Reads the objects in a folder, a few at a time, and shows `visit` each in key order with its key. One
    /// that has been deleted since the listing is left out.
    pub(super) async fn read_each<T, F: Future<Output = Result<Option<T>>>>(
        &self,
        folder: &str,
        read: impl Fn(String) -> F,
        mut visit: impl FnMut(String, T),
    ) -> Result<()> {
        let keys = self.list(folder).await?.into_iter().map(|object| format!("{folder}/{}", object.leaf));
        let reads = keys.map(|key| read(key.clone()).map_ok(|found| (key, found)));
        let mut reads = stream::iter(reads).buffered(PARALLEL_READS);
        while let Some((key, found)) = reads.try_next().await? {
            if let Some(found) = found {
                visit(key, found);
            }
        }
        Ok(())
    }

    pub(super) fn placed<T>(
        &self,
        key: &str,
        object: Option<T>,
        belongs: impl FnOnce(&T) -> bool,
    ) -> Result<Option<T>> {
        match object {
            Some(object) if !belongs(&object) => {
                Err(Error::damaged(self.describe(key), "it belongs at another key"))
            }
            object => Ok(object),
        }
    }
}

impl Volume {
    pub fn new(remote: Remote, control: Control, key: Option<&Key>) -> Self {
        Self {
            remote,
            cipher: Cipher::for_volume(&control, key).unwrap_or_default(),
            control: Arc::new(control),
        }
    }

    pub fn id(&self) -> VolumeId {
        self.control.volume
    }

    /// The oldest version that `floor` retains.
    pub fn oldest(&self, floor: &Floor) -> Lsn {
        floor.lsn.max(self.control.first)
    }

    pub(super) fn authentic<T>(
        &self,
        decode: fn(&Bytes) -> Decoded<T>,
    ) -> impl Fn(&Bytes) -> Decoded<T> + Copy {
        move |object| decode(object).and_then(|decoded| self.cipher.authenticate(object).map(|()| decoded))
    }

    /// `time_ms`, or the store's own time if that is much earlier. One machine with a wrong clock must
    /// not date commits in the future, or take the whole history for old.
    pub async fn no_later_than_now(&self, time_ms: i64) -> Result<i64> {
        const SLACK_MS: i64 = 60_000;
        let (remote, leaf) = (&self.remote, format!("{:016x}", self.remote.random.u64()));
        let key = Folder::Clock.key(self.id(), &leaf);
        remote.create(&key, &Bytes::from_static(b"What time is it?\n")).await?;
        let listed = remote.list(&Folder::Clock.of(self.id())).await;
        // If it stays, the next collection removes it.
        let _ = remote.delete(&key).await;
        let now_ms =
            listed?.into_iter().find(|object| object.leaf == leaf).and_then(|object| object.modified_ms);
        Ok(now_ms.filter(|now_ms| now_ms.saturating_add(SLACK_MS) < time_ms).unwrap_or(time_ms))
    }

    /// Whatever is in a slot of the log, with its inline frames.
    pub async fn commit(&self, lsn: Lsn) -> Result<Option<(Commit, Bytes)>> {
        let key = keys::commit(self.id(), lsn);
        let decode = |object: &Bytes| {
            let (commit, frames) = Commit::decode(object)?;
            self.cipher.authenticate(&commit.envelope).map(|()| (commit, frames))
        };
        let found = self.remote.decode(&key, decode).await?;
        self.remote.placed(&key, found, |(commit, _)| (commit.volume, commit.lsn) == (self.id(), lsn))
    }

    /// The hash that a slot of the log claims, for the price of its header.
    pub async fn commit_hash(&self, lsn: Lsn) -> Result<Option<Bytes>> {
        let range = envelope::CHECKSUM.start as u64..envelope::CHECKSUM.end as u64;
        self.remote.get_range(&keys::commit(self.id(), lsn), range).await
    }

    pub async fn checkpoint(&self, number: u64) -> Result<Option<Arc<Checkpoint>>> {
        let key = Folder::Checkpoints.slot(self.id(), number);
        let found = self.remote.decode(&key, self.authentic(Checkpoint::decode)).await?.map(Arc::new);
        self.remote
            .placed(&key, found, |checkpoint| (checkpoint.volume, checkpoint.number) == (self.id(), number))
    }

    pub(super) async fn floor_at(&self, number: u64) -> Result<Option<Floor>> {
        let key = Folder::Floor.slot(self.id(), number);
        self.remote
            .placed(&key, self.remote.decode(&key, envelope::open).await?, |f: &Floor| f.number == number)
    }

    pub async fn is_deleted(&self) -> Result<bool> {
        Ok(self.floor(&Floor::default()).await?.deleted)
    }

    /// Fails if `floor` says that the volume was deleted.
    pub fn alive(&self, floor: Floor) -> Result<Floor> {
        if floor.deleted {
            return Err(err!(
                NotFound,
                "the volume {:?} was deleted from {}",
                self.control.name,
                self.remote.location
            ));
        }
        Ok(floor)
    }

    /// The newest version, in three round trips whatever the length of the history, if the store lists
    /// in order. `None` if there is no commit yet. `known` saves fetching its checkpoint again.
    pub async fn head(&self, known: Option<&Version>) -> Result<Option<Head>> {
        self.head_through(None, known).await
    }

    /// Like [`Self::head`], but tries the checkpoint `at_least` or a later one. A listing that is out of
    /// order may otherwise give an older checkpoint, which has the same content but in more segments.
    pub async fn head_through(&self, at_least: Option<u64>, known: Option<&Version>) -> Result<Option<Head>> {
        let known =
            known.and_then(|version| version.checkpoint.clone()).filter(|known| known.volume == self.id());
        let mut missing = Lsn::NONE;
        for _ in 0..RESTARTS {
            let (listed, number, is_conclusive) = match missing {
                Lsn::NONE => {
                    let (log, checkpoints) =
                        try_join(self.first_page(Folder::Log), self.first_page(Folder::Checkpoints)).await?;
                    (log.highest(), checkpoints.highest(), log.is_conclusive)
                }
                // Find the newest checkpoint before the newest commit. Otherwise a busy writer could make the
                // checkpoint newer than the commit at every try.
                _ => {
                    let number = self.newest(Folder::Checkpoints, &Floor::default()).await?;
                    (self.newest(Folder::Log, &Floor::default()).await?, number, true)
                }
            };
            let Some(mut lsn) = listed.map(Lsn) else {
                let floor = self.alive(self.floor(&Floor::default()).await?)?;
                missing = floor.lsn;
                if floor.number == 0 {
                    return Ok(None);
                }
                continue;
            };
            // If a checkpoint is needed and cannot be had, `assemble` says so.
            let fetch = async |wanted: Option<u64>| self.checkpoint(wanted?).await.ok().flatten();
            let is_unknown = |&number: &u64| known.as_ref().is_none_or(|known| known.number != number);
            let mut number = number.max(at_least);
            let search =
                async { if is_conclusive { Ok(lsn.0) } else { self.search_from(Folder::Log, lsn.0).await } };
            let (mut commit, mut checkpoint, last) =
                join3(self.commit(lsn), fetch(number.filter(is_unknown)), search).await;
            if last.clone()? > lsn.0 {
                // The store lists out of order, or a writer has been busy. Either may hide a checkpoint too.
                lsn = Lsn(last?);
                commit = self.commit(lsn).await;
                let named = commit.iter().flatten().find_map(|(commit, _)| commit.checkpoint.as_ref());
                if let Some(start) = number.max(named.map(|named| named.number)) {
                    let newest = Some(self.search_from(Folder::Checkpoints, start).await?);
                    if std::mem::replace(&mut number, newest) != newest {
                        checkpoint = fetch(number.filter(is_unknown)).await;
                    }
                }
            }
            missing = lsn;
            let Some((commit, frames)) = commit? else { continue };
            if number.filter(is_unknown).is_none() {
                // Reuse the caller's checkpoint only if the commit names it: one with the same number may
                // come from another history.
                checkpoint = match known.clone().filter(|known| commit.checkpoint == Some(known.reference()))
                {
                    None => fetch(number).await,
                    named => named,
                };
            }
            // Either the log has grown since it was listed, or it has lost its end.
            if let Some(ahead) = checkpoint.as_ref().filter(|checkpoint| checkpoint.content.lsn > lsn) {
                missing = ahead.content.lsn;
                continue;
            }
            let floor = self.alive(self.floor_after(&commit.floor).await?)?;
            if let Some((version, floor)) = self.assemble(commit, floor, checkpoint).await? {
                return Ok(Some(Head { version, floor, frames }));
            }
        }
        // Removing a volume deletes its commits in any order, so rule that out before reporting damage.
        self.alive(self.floor(&Floor::default()).await?)?;
        Err(self.remote.missing(&keys::commit(self.id(), missing)))
    }

    /// The version at `lsn`, which must not be past the newest. `None` if it is not retained.
    pub async fn version(
        &self,
        lsn: Lsn,
        known_floor: &Floor,
        known: Option<&Version>,
    ) -> Result<Option<Head>> {
        let commit = self.commit(lsn).await?;
        let floor = self.alive(self.floor_after(known_floor).await?)?;
        if lsn < self.oldest(&floor) {
            return Ok(None);
        }
        let (commit, frames) = commit.ok_or_else(|| self.remote.missing(&keys::commit(self.id(), lsn)))?;
        let known = known.and_then(|version| version.checkpoint.clone());
        let known = known.filter(|known| Version::required(&commit, &floor) == Some(&known.reference()));
        Ok(self.assemble(commit, floor, known).await?.map(|(version, floor)| Head { version, floor, frames }))
    }

    /// Joins a commit to a checkpoint that `floor` has kept whole. Both it and `offered` were read
    /// before `floor`. `None` if the floor has passed the commit.
    pub async fn assemble(
        &self,
        commit: Commit,
        mut floor: Floor,
        offered: Option<Arc<Checkpoint>>,
    ) -> Result<Option<(Arc<Version>, Floor)>> {
        while commit.lsn >= floor.lsn {
            let required = Version::required(&commit, &floor).cloned();
            let least = required.iter().chain(&floor.checkpoint).map(|checkpoint| checkpoint.number).max();
            let mut checkpoint =
                offered.clone().filter(|c| Some(c.number) >= least && Version::fits(&commit, c));
            if let (None, Some(required)) = (&checkpoint, required) {
                checkpoint =
                    self.checkpoint(required.number).await?.filter(|found| found.reference() == required);
                if checkpoint.is_none() {
                    let now = self.alive(self.floor_after(&floor).await?)?;
                    if now.number == floor.number {
                        return Err(self
                            .remote
                            .missing(&Folder::Checkpoints.slot(self.id(), required.number)));
                    }
                    floor = now;
                    continue;
                }
            }
            return Ok(Some((Arc::new(Version::new(Arc::new(commit), checkpoint)), floor)));
        }
        Ok(None)
    }
}

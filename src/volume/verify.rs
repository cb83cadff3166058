//! Reading everything that a retained version or tag needs, from the remote and never a cache, and
//! checking every hash.

use super::Volume;
use crate::{
    Error, ErrorKind, Result,
    error::err,
    format::{
        Checkpoint, Cipher, Commit, Decoded, Lsn, PageMap, Segment, SegmentId, Version,
        keys::{self, Folder},
        proto::Floor,
        segment::Digest,
    },
    platform::Platform,
};
use futures::{StreamExt, stream};
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

const PARALLEL_COMMITS: usize = 16;
const PARALLEL_SEGMENTS: usize = 4;
const MAX_NAMED: usize = 200;
/// How often it starts again because garbage collection ran meanwhile.
const TRIES: usize = 4;

/// What a verification that found nothing wrong has read.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// Always true: a problem is an error.
    pub ok: bool,
    /// Retained versions.
    pub versions: u64,
    /// Segments of pages.
    pub segments: u64,
    /// Their size.
    pub bytes: u64,
}

/// `known_newest` and `known_floor` are the highest version and floor that the caller has seen, which expose a
/// history that has lost its end.
pub(crate) async fn verify(
    volume: &Volume,
    platform: &Platform,
    known_newest: Lsn,
    known_floor: u64,
) -> Result<Verified> {
    let mut floor = volume.alive(volume.floor(&Floor::default()).await?)?;
    for _ in 0..TRIES {
        let mut check = Check {
            platform,
            volume,
            problems: BTreeSet::new(),
            seen: BTreeSet::new(),
            totals: Verified::default(),
        };
        check.run(&floor, known_newest, known_floor).await?;
        let now = volume.alive(volume.floor_after(&floor).await?)?;
        if check.problems.is_empty() {
            return Ok(Verified { ok: true, ..check.totals });
        }
        if std::mem::replace(&mut floor, now).number == floor.number {
            let named: Vec<_> = check.problems.iter().take(MAX_NAMED).map(String::as_str).collect();
            return Err(err!(
                Damaged,
                "verify found {} problem(s): {}",
                check.problems.len(),
                named.join("; ")
            ));
        }
    }
    Err(err!(Busy, "garbage collection keeps changing the volume; verify again when it is done"))
}

struct Check<'a> {
    platform: &'a Platform,
    volume: &'a Volume,
    problems: BTreeSet<String>,
    seen: BTreeSet<SegmentId>,
    totals: Verified,
}

impl Check<'_> {
    /// Notes an object that is damaged or missing. Any other failure ends the check.
    fn found<T>(&mut self, key: &str, read: Result<Option<T>>) -> Result<Option<T>> {
        let problem = match read {
            Ok(Some(object)) => return Ok(Some(object)),
            Ok(None) => self.volume.remote.missing(key),
            // `Invalid` is a format version that cannot be read, which a flipped bit can also give.
            Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid) => error,
            Err(error) => return Err(error),
        };
        self.problems.insert(problem.to_string());
        Ok(None)
    }

    fn wrong(&mut self, key: &str, why: &str) {
        self.problems.insert(Error::damaged(self.volume.remote.describe(key), why).to_string());
    }

    /// By a whole listing, since a search would take a missing object for the end.
    async fn highest_listed(&self, folder: Folder) -> Result<Option<u64>> {
        let listed = self.volume.remote.list(&folder.of(self.volume.id())).await?;
        Ok(listed.iter().find_map(|object| keys::parse_cbe64(&object.leaf)))
    }

    async fn run(&mut self, floor: &Floor, known_newest: Lsn, known_floor: u64) -> Result<()> {
        let (volume, id) = (self.volume, self.volume.id());
        let newest = self.highest_listed(Folder::Log).await?.map_or(Lsn::NONE, Lsn);
        let newest = newest.max(known_newest).max(floor.lsn);
        if newest == Lsn::NONE {
            return Ok(());
        }
        let (name, remote) = (keys::name(&volume.control.name), &volume.remote);
        let mut reads = vec![(name, remote.named(&volume.control.name).await)];
        // A fork gets its control last: from its maker, or else its first writer or a collection.
        let may_lack_control = volume.control.parent.is_some() && newest == volume.control.first;
        match remote.control(id).await {
            Ok(None) if may_lack_control => {}
            Ok(Some(control)) if may_lack_control && control.abandoned && control.volume == id => {
                return Err(volume.given_up());
            }
            read => reads.push((keys::control(id), read)),
        }
        for (key, read) in reads {
            if self.found(&key, read)?.is_some_and(|control| control != *volume.control) {
                self.wrong(&key, "it describes another volume");
            }
        }
        if known_floor > floor.number {
            self.found::<()>(&Folder::Floor.slot(id, known_floor), Ok(None))?;
        }
        self.versions(floor, newest).await?;

        let own_pin = volume.control.parent.iter().map(|parent| Folder::Forks.key(parent.volume, id));
        let mut pins: Vec<_> = own_pin.map(|key| (key, None)).collect();
        for folder in [Folder::Tags, Folder::Forks] {
            pins.extend(
                remote
                    .list(&folder.of(id))
                    .await?
                    .into_iter()
                    .map(|object| (folder.key(id, object.leaf), Some(folder))),
            );
        }
        for (key, listed_in) in pins {
            match if listed_in == Some(Folder::Tags) {
                volume.tag(&key).await
            } else {
                volume.pin(&key).await
            } {
                // Removed since the listing.
                Ok(None) if listed_in.is_some() => {}
                read => {
                    if let Some(pin) = self.found(&key, read)?.filter(|_| listed_in == Some(Folder::Tags)) {
                        self.segments(&pin.content.map).await?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn versions(&mut self, floor: &Floor, newest: Lsn) -> Result<()> {
        let (volume, id) = (self.volume, self.volume.id());
        let reads = (volume.oldest(floor).0..=newest.0)
            .map(|lsn| async move { (Lsn(lsn), volume.commit(Lsn(lsn)).await) });
        let mut commits = stream::iter(reads).buffered(PARALLEL_COMMITS);
        let (mut parent, mut checkpoint): (Option<Arc<Commit>>, Option<Arc<Checkpoint>>) = (None, None);
        while let Some((lsn, read)) = commits.next().await {
            let key = keys::commit(id, lsn);
            let Some((commit, frames)) = self.found(&key, read)? else {
                parent = None;
                continue;
            };
            let commit = Arc::new(commit);
            self.totals.versions += 1;
            if parent.replace(commit.clone()).is_some_and(|parent| parent.hash() != commit.parent_hash) {
                self.wrong(&key, "it does not follow the commit before it");
            }
            let mut digests = BTreeMap::new();
            if let Some(inline) = commit.inline_segment() {
                self.count(inline);
                let checked = digests_of(inline, &self.volume.cipher, &frames, None)
                    .map_err(|malformed| malformed.in_object(volume.remote.describe(&key)));
                digests.extend(self.found(&key, checked.map(Some))?.map(|frames| (inline.id, frames)));
            }
            let required = Version::required(&commit, floor).cloned();
            let changed = checkpoint.as_ref().map(|checkpoint| checkpoint.reference()) != required;
            if changed {
                checkpoint = None;
                if let Some(required) = required {
                    let key = Folder::Checkpoints.slot(id, required.number);
                    checkpoint = self.found(&key, volume.checkpoint(required.number).await)?;
                    if checkpoint.take_if(|checkpoint| checkpoint.reference() != required).is_some() {
                        self.wrong(&key, "it is not the checkpoint that a commit names");
                    }
                    if checkpoint.is_none() {
                        continue;
                    }
                }
            }
            // Check the whole page map only for the first version that uses a checkpoint. Later versions need
            // no more of that checkpoint, so only their changes are checked.
            let version = Version::new(commit, checkpoint.clone());
            let map = if changed { version.content().map.clone() } else { version.changes() };
            digests.extend(self.segments(&map).await?);
            self.pages_hash(&key, &version.commit, &digests);
        }

        // A new reader takes the newest checkpoint, even before any commit names it.
        if let (Some(commit), Some(number)) = (parent, self.highest_listed(Folder::Checkpoints).await?) {
            let newest =
                self.found(&Folder::Checkpoints.slot(id, number), volume.checkpoint(number).await)?;
            if let Some(newest) = newest.filter(|newest| Version::fits(&commit, newest)) {
                self.segments(&Version::new(commit, Some(newest)).content().map).await?;
            }
        }
        Ok(())
    }

    /// Checks a commit's hash of its pages, unless compaction has replaced their segments.
    fn pages_hash(&mut self, key: &str, commit: &Commit, digests: &BTreeMap<SegmentId, Vec<Digest>>) {
        let written = commit.changes.extents().iter().filter(|extent| extent.origin == commit.origin());
        let mut own: Vec<_> = written.filter_map(|extent| Some(extent.segment()?.id)).collect();
        own.dedup();
        let frames = own.iter().map(|id| digests.get(id).cloned()).collect::<Option<Vec<_>>>();
        if frames.is_some_and(|frames| {
            Commit::hash_pages(commit, &self.volume.cipher, &frames.concat()) != commit.pages_hash
        }) {
            self.wrong(key, "its pages do not match its hash");
        }
    }

    /// Returns whether `segment` is met for the first time.
    fn count(&mut self, segment: &Segment) -> bool {
        let fresh = self.seen.insert(segment.id);
        self.totals.segments += u64::from(fresh);
        self.totals.bytes += if fresh { segment.stored_bytes() } else { 0 };
        fresh
    }

    /// Reads the segments of `map` that have not been read yet. Returns the digests of the sound ones.
    async fn segments(&mut self, map: &PageMap) -> Result<BTreeMap<SegmentId, Vec<Digest>>> {
        let fresh =
            map.segments().into_values().map(|(segment, _)| segment).filter(|segment| self.count(segment));
        let fresh: Vec<_> = fresh.collect();
        let read = |segment: &Arc<Segment>| {
            read_segment(self.volume, self.platform, segment.clone(), self.readable_frames(segment, map))
        };
        let reads: Vec<_> = fresh.iter().map(read).collect();
        let reads: Vec<_> = stream::iter(reads).buffered(PARALLEL_SEGMENTS).collect().await;
        let mut digests = BTreeMap::new();
        for (segment, read) in fresh.iter().zip(reads) {
            digests.extend(self.found(&segment.key(), read)?.map(|frames| (segment.id, frames)));
        }
        Ok(digests)
    }

    /// The frames of `segment` to check, or `None` for all. Of an ancestor's segment, a proxy serves only the
    /// frames that this volume inherits.
    fn readable_frames(&self, segment: &Segment, map: &PageMap) -> Option<BTreeSet<u32>> {
        if segment.volume == self.volume.id()
            || !self.volume.remote.store.capabilities().checks_access_by_name
        {
            return None;
        }
        let used = map.frame_runs().into_iter().filter(|(used, _)| used.id == segment.id);
        Some(used.flat_map(|(_, frames)| frames).collect())
    }
}

async fn read_segment(
    volume: &Volume,
    platform: &Platform,
    segment: Arc<Segment>,
    only: Option<BTreeSet<u32>>,
) -> Result<Option<Vec<Digest>>> {
    let frames = 0..segment.frames();
    let object = volume.remote.describe(&segment.key());
    let cipher = volume.cipher.clone();
    let Some(stored) = volume.remote.get_range(&segment.key(), segment.byte_range(frames)).await? else {
        return Ok(None);
    };
    let check = move || {
        digests_of(&segment, &cipher, &stored, only)
            .map(Some)
            .map_err(|malformed| malformed.in_object(object))
    };
    platform.blocking(check).await
}

fn digests_of(
    segment: &Segment,
    cipher: &Cipher,
    stored: &[u8],
    only: Option<BTreeSet<u32>>,
) -> Decoded<Vec<Digest>> {
    let frames = (0..).zip(segment.decode(cipher, 0..segment.frames(), stored));
    let wanted = frames.filter(|(number, _)| only.as_ref().is_none_or(|only| only.contains(number)));
    wanted.map(|(_, frame)| Ok(frame?.digest(cipher))).collect()
}

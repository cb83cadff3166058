//! Looking for objects that something other than Graft has deleted, such as a bucket's lifecycle rule.
//!
//! Unlike `verify`, it reads no pages. It asks for one byte of each segment, or of a sample of them.

use super::{Head, MAX_RESTARTS, Volume, kept_changing};
use crate::{
    Result,
    format::{Lsn, PageMap, Segment, Version, envelope, keys, keys::Folder, proto::Floor},
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::try_join, stream};
use std::sync::Arc;

/// A sample has this many of the oldest segments, which a lifecycle rule takes first, and as many of the others.
const SAMPLED: usize = 64;
const PARALLEL_READS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Sample,
    Everything,
}

/// The newest version as a new machine would find it, and those of its segments that are gone.
pub(crate) struct Audit {
    pub head: Head,
    pub lost: Vec<Arc<Segment>>,
}

impl Volume {
    /// `None` if there is no version yet.
    pub async fn audit(&self, scope: Scope) -> Result<Option<Audit>> {
        let volume = self.uncached();
        for _ in 0..MAX_RESTARTS {
            let Some(head) = volume.head(None).await? else {
                return volume.check_never_written().await.map(|()| None);
            };
            let lost = volume.lost_segments(&head.version.content().map, scope).await?;
            if lost.is_empty() || !volume.has_collected_since(&head.floor).await? {
                return Ok(Some(Audit { head, lost }));
            }
        }
        Err(kept_changing("the oldest retained version"))
    }

    /// Fails as damaged if the oldest retained version, which is the first to suffer, lacks an object.
    pub async fn audit_history(&self, newest: &Head) -> Result<()> {
        let (volume, lsn) = (self.uncached(), self.oldest(&newest.floor));
        let Some(oldest) = volume.version(lsn, &newest.floor, None).await? else { return Ok(()) };
        // Segments that the newest version has too have been looked for already.
        let known = newest.version.content().map.segments();
        let map = &oldest.version.content().map;
        let others =
            map.filter(|extent| extent.segment().is_some_and(|segment| !known.contains_key(&segment.id)));
        match volume.lost_segments(&others, Scope::Sample).await?.first() {
            Some(lost) if !volume.has_collected_since(&oldest.floor).await? => {
                Err(self.remote.missing(&lost.key()))
            }
            _ => Ok(()),
        }
    }

    /// Fails if a volume that was found to have no commit must have had one, and so is not just new.
    pub async fn check_never_written(&self) -> Result<()> {
        let (control, segments) = (&self.control, Folder::Segments.of(self.id()));
        let (checkpoints, segments) =
            try_join(self.first_page(Folder::Checkpoints), self.remote.first_few(&segments)).await?;
        let is_later =
            |leaf: &str| keys::parse_segment(leaf).is_some_and(|(_, slot, _)| slot > control.first.0);
        // A fork gets its name only after its first commit.
        let has_had_commits = control.parent.is_some()
            || control.first > Lsn::FIRST
            || checkpoints.highest().is_some()
            || segments.objects.iter().any(|segment| is_later(&segment.leaf));
        if has_had_commits && self.head(None).await?.is_none() {
            return Err(self.remote.missing(&keys::commit(self.id(), control.first)));
        }
        Ok(())
    }

    /// Stores again whichever of the name, the control, `floor` and the checkpoint of `base` are gone, with the bytes
    /// that they had. Returns their keys.
    pub async fn put_back(&self, base: &Version, floor: &Floor) -> Result<Vec<String>> {
        let (id, control) = (self.id(), envelope::seal(&*self.control));
        let remote = self.uncached().remote;
        let mut objects =
            vec![(keys::control(id), control.clone(), None), (keys::name(&self.control.name), control, None)];
        if floor.number > 0 {
            objects.push((Folder::Floor.slot(id, floor.number), envelope::seal(floor), None));
        }
        if let Some(checkpoint) = &base.checkpoint {
            let key = Folder::Checkpoints.slot(id, checkpoint.number);
            objects.push((key, checkpoint.object.clone(), Some(checkpoint.number)));
        }
        let mut absent: Vec<(String, Bytes, Option<u64>)> = Vec::new();
        for object in objects {
            if remote.get_range(&object.0, 0..1).await?.is_none() {
                absent.push(object);
            }
        }
        // Without the base, the remote has been emptied or swapped, which is a poll's to find.
        if absent.is_empty() || !self.uncached().has_base(Some(base)).await? {
            return Ok(Vec::new());
        }
        // Whatever Graft itself has deleted, it first published a floor for.
        let floor = self.alive(self.floor_after(floor).await?)?;
        let oldest_checkpoint = floor.checkpoint.as_ref().map_or(0, |oldest| oldest.number);
        absent.retain(|(_, _, checkpoint)| checkpoint.is_none_or(|number| number >= oldest_checkpoint));
        for (key, object, _) in &absent {
            remote.claim(key, object).await?;
        }
        if absent.iter().any(|(key, ..)| key.starts_with(keys::NAMES)) {
            // The name will now outlast the commits. A floor as new as it shows that there were some.
            let same = Floor { number: floor.number + 1, ..floor };
            let _ = remote.claim(&Folder::Floor.slot(id, same.number), &envelope::seal(&same)).await;
        }
        Ok(absent.into_iter().map(|(key, ..)| key).collect())
    }

    /// The same volume, read past a proxy's cache.
    fn uncached(&self) -> Self {
        let mut volume = self.clone();
        volume.remote.amend_caller(|caller| {
            (caller.uncached, caller.reader) = (true, Some(self.control.name.clone()))
        });
        volume
    }

    /// Whether garbage collection may have deleted what was needed while `floor` was in force.
    async fn has_collected_since(&self, floor: &Floor) -> Result<bool> {
        Ok(self.alive(self.floor_after(floor).await?)?.number != floor.number)
    }

    async fn lost_segments(&self, map: &PageMap, scope: Scope) -> Result<Vec<Arc<Segment>>> {
        // In the order of their ids, and so of their age.
        let mut runs = map.frame_runs();
        runs.dedup_by_key(|(segment, _)| segment.id);
        if scope == Scope::Sample && runs.len() > 2 * SAMPLED {
            runs[SAMPLED..].sort_by_cached_key(|_| self.remote.random.u64());
            runs.truncate(2 * SAMPLED);
        }
        let look = |(segment, frames): (Arc<Segment>, _)| async move {
            // A proxy gives a fork only the frames that it uses.
            let start = segment.byte_range(frames).start;
            let found = self.remote.get_range(&segment.key(), start..start + 1).await?;
            Ok(found.is_none_or(|byte| byte.is_empty()).then_some(segment))
        };
        let looks: Vec<_> = runs.into_iter().map(look).collect();
        let found: Result<Vec<_>> = stream::iter(looks).buffered(PARALLEL_READS).try_collect().await;
        Ok(found?.into_iter().flatten().collect())
    }
}

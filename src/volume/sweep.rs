//! Deleting what a floor has let go.
//!
//! Versions after the oldest need only what it needs, what was made for later slots, and what a
//! restore brought back. So marking reads the oldest version, the restores and the pins, and never
//! the whole history. `docs/internals/garbage-collection.md` has the argument.

use super::{MAX_RESTARTS, kept_changing, read::Volume};
use crate::{
    Result,
    error::err,
    format::{
        Lsn, PageMap, Pin,
        keys::{self, Folder},
        proto::Floor,
        segment::SegmentKind,
    },
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use std::collections::BTreeMap;

const PARALLEL_DELETES: usize = 16;
const MAX_LISTED_KEYS: usize = 1000;
/// How often marking starts again because another collection raised the floor.
const TRIES: usize = 8;

const RETAINED: &str = "the retained history needs them";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sweep {
    /// Keeps the segments of commits and checkpoints that lost their slot, until the floor passes that slot.
    Routine,
    /// Also deletes a segment if the commit or checkpoint that won its slot does not use it.
    Thorough,
    DryRun,
}

/// What garbage collection deleted, or in a dry run would delete.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Collected {
    /// How many objects.
    pub deleted_objects: u64,
    /// Their size.
    pub freed_bytes: u64,
    /// The oldest version that is still retained.
    pub oldest_version: u64,
    /// Whether nothing was really changed.
    pub dry_run: bool,
    /// Their keys, up to a thousand.
    pub objects: Vec<String>,
    /// Why the rest stays.
    pub kept: Vec<Kept>,
    /// If `retain` was zero and deleted rows may remain all the same: why, and what to do.
    pub warning: Option<String>,
}

/// Objects that stay for one reason.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Kept {
    /// In words.
    pub reason: String,
    /// How many objects.
    pub objects: u64,
    /// Their size.
    pub bytes: u64,
}

/// Keys with their sizes: to delete, and to keep, by reason.
#[derive(Default)]
struct Plan {
    garbage: Vec<(String, u64)>,
    kept: BTreeMap<String, (u64, u64)>,
}

/// The keys that are needed, each with the first reason found.
struct Marks<'a> {
    volume: &'a Volume,
    needed: BTreeMap<String, String>,
    /// Holds that have done their job.
    lapsed: BTreeMap<String, u64>,
    newest: Lsn,
    /// The number of the turn that the oldest version was written in. No one reads an earlier one.
    oldest_turn: u64,
}

/// The holds (temporary pins) of restores. Each lapses once the log reaches a given version. They are kept
/// here until the newest version is known, which is read only after all the pins.
#[derive(Default)]
struct RestoreHolds {
    /// The key and the size of each, and that version.
    objects: Vec<(String, u64, Lsn)>,
    /// The key of each segment that they hold, and the version at which the last of its holds lapses.
    segments: BTreeMap<String, Lsn>,
}

impl RestoreHolds {
    fn add(&mut self, volume: &Volume, key: String, hold: &Pin, until: Lsn) {
        self.objects.push((key, hold.encode(&volume.cipher).len() as u64, until));
        for segment in own_segments(volume, &hold.content.map) {
            let latest = self.segments.entry(segment).or_insert(until);
            *latest = until.max(*latest);
        }
    }
}

/// The keys of the segments in `map` that are in `volume`, and not in an ancestor.
fn own_segments(volume: &Volume, map: &PageMap) -> Vec<String> {
    let segments = map.segments().into_values().filter(|(segment, _)| segment.volume == volume.id());
    segments.map(|(segment, _)| segment.key()).collect()
}

impl Marks<'_> {
    fn mark(&mut self, map: &PageMap, reason: &str) {
        for key in own_segments(self.volume, map) {
            self.needed.entry(key).or_insert_with(|| reason.to_owned());
        }
    }

    /// Marks the oldest version of `floor`, which may not be published yet. False if it has been passed.
    async fn mark_oldest(&mut self, published: &Floor, floor: &Floor) -> Result<bool> {
        let volume = self.volume;
        let Some(oldest) = volume.version(volume.oldest(floor), published, None).await? else {
            return Ok(false);
        };
        let mut version = oldest.version;
        self.oldest_turn = version.commit.turn.as_ref().map_or(0, |note| note.number);
        if let Some(kept) = floor.checkpoint.as_ref().filter(|_| floor != published) {
            version =
                crate::format::Version::new(version.commit.clone(), volume.checkpoint(kept.number).await?)
                    .into();
        }
        self.mark(&version.content().map, RETAINED);
        Ok(true)
    }

    /// Makes one pass over the pins, and then the restores. Pages can pass from one pin to another, as from a
    /// hold to its tag, and the new pin is written before the old one is deleted. So reading the old kind
    /// before the new kind finds at least one of the two.
    async fn mark_pins(&mut self, floor: &Floor) -> Result<bool> {
        let volume = self.volume;
        let mut holds = RestoreHolds::default();
        for folder in [Folder::Holds, Folder::Tags, Folder::Forks, Folder::Holds] {
            let visit = |key, pin: Pin| {
                let reason = match (folder, pin.until) {
                    (Folder::Forks, _) => format!("the fork {:?} needs them", pin.name),
                    _ if floor.deleted => {
                        self.lapsed.insert(key, pin.encode(&volume.cipher).len() as u64);
                        return;
                    }
                    (Folder::Tags, _) => format!("the tag {:?} needs them", pin.name),
                    (_, None) => format!("an unfinished tag {:?} holds them; untag releases it", pin.name),
                    (_, Some(until)) => return holds.add(volume, key, &pin, until),
                };
                self.mark(&pin.content.map, &reason);
            };
            match folder {
                Folder::Tags if !floor.deleted => volume.each_tag(visit).await?,
                _ => volume.each_pin(folder, visit).await?,
            }
        }
        if floor.deleted {
            return Ok(true);
        }

        let Some(head) = volume.head(None).await? else { return Ok(false) };
        let (mut restore, newest) = (head.version.commit.last_restore(), head.version.commit.lsn);
        while let Some(lsn) = restore.filter(|&lsn| lsn > volume.oldest(floor)) {
            let Some((commit, _)) = volume.commit(lsn).await? else { return Ok(false) };
            self.mark(&commit.changes, RETAINED);
            restore = commit.earlier_restore;
        }
        let lapsed = holds.objects.into_iter().filter(|&(_, _, until)| until <= newest);
        self.lapsed.extend(lapsed.map(|(key, bytes, _)| (key, bytes)));
        for (key, _) in holds.segments.into_iter().filter(|&(_, until)| until > newest) {
            self.needed.entry(key).or_insert_with(|| "an unfinished restore holds them".into());
        }
        self.newest = newest;
        Ok(true)
    }
}

/// `None` if something that it had to read was gone.
async fn plan(volume: &Volume, published: &Floor, floor: &Floor, how: Sweep) -> Result<Option<Plan>> {
    let mut marks =
        Marks { volume, needed: BTreeMap::new(), lapsed: BTreeMap::new(), newest: Lsn::NONE, oldest_turn: 0 };
    if !floor.deleted && !marks.mark_oldest(published, floor).await? {
        return Ok(None);
    }
    // A pin can be copied behind the reader's back, so read them all again until a pass finds nothing new.
    let mut marked = None;
    for pass in 0.. {
        if pass == MAX_RESTARTS {
            return Err(kept_changing("the set of tags and forks"));
        }
        if !marks.mark_pins(floor).await? {
            return Ok(None);
        }
        if marked.replace(marks.needed.len()) == Some(marks.needed.len()) {
            break;
        }
    }

    let id = volume.id();
    let (oldest, oldest_checkpoint) =
        (volume.oldest(floor).0, floor.checkpoint.as_ref().map_or(0, |c| c.number));
    let checkpoints = volume.remote.list(&Folder::Checkpoints.of(id)).await?;
    let newest_checkpoint =
        checkpoints.iter().find_map(|object| keys::parse_cbe64(&object.leaf)).unwrap_or(0);
    let mut plan = Plan { garbage: marks.lapsed.into_iter().collect(), ..Plan::default() };
    let mut sort = |key: String, bytes: u64, reason: Option<&str>| match marks
        .needed
        .get(&key)
        .map(String::as_str)
        .or(reason.filter(|_| !floor.deleted))
    {
        None => plan.garbage.push((key, bytes)),
        Some(reason) => {
            let kept = plan.kept.entry(reason.to_owned()).or_default();
            *kept = (kept.0 + 1, kept.1 + bytes);
        }
    };

    // The last commit or checkpoint that was read, and the segments that it uses. The listing groups segments
    // by slot, so remembering one is enough.
    let mut referred = (None, BTreeMap::new());
    for object in volume.remote.list(&Folder::Segments.of(id)).await? {
        let Some((kind, slot, _)) = keys::parse_segment(&object.leaf) else { continue };
        let key = Folder::Segments.key(id, &object.leaf);
        let (passed, newest) = if kind == SegmentKind::Push {
            (oldest, marks.newest.0)
        } else {
            (oldest_checkpoint, newest_checkpoint)
        };
        // A segment is an orphan only once something else holds the slot that it was made for.
        let reason = if slot > newest {
            Some("an unfinished push or checkpoint may need them")
        } else if slot <= passed || floor.deleted {
            None
        } else if how == Sweep::Routine {
            Some(RETAINED)
        } else {
            if referred.0 != Some((kind, slot)) {
                let map = match kind {
                    SegmentKind::Push => {
                        volume.commit(Lsn(slot)).await?.map(|(commit, _)| commit.changes.segments())
                    }
                    _ => volume.checkpoint(slot).await?.map(|checkpoint| checkpoint.content.map.segments()),
                };
                let Some(map) = map else { return Ok(None) };
                referred = (Some((kind, slot)), map);
            }
            referred.1.values().any(|(segment, _)| segment.key() == key).then_some(RETAINED)
        };
        sort(key, object.bytes, reason);
    }
    for object in volume.remote.list(&Folder::Clock.of(id)).await? {
        sort(Folder::Clock.key(id, &object.leaf), object.bytes, None);
    }
    if floor.deleted {
        for folder in [Folder::Untagged, Folder::Protection] {
            for object in volume.remote.list(&folder.of(id)).await? {
                sort(folder.key(id, &object.leaf), object.bytes, None);
            }
        }
    }
    let log = volume.remote.list(&Folder::Log.of(id)).await?;
    let has_old_turns = marks.oldest_turn > 1 || floor.deleted;
    let mut turns = if has_old_turns { volume.remote.list(&Folder::Turns.of(id)).await? } else { Vec::new() };
    turns.retain(|turn| floor.deleted || keys::parse_cbe64(&turn.leaf) < Some(marks.oldest_turn));
    for (folder, objects, oldest) in [
        (Folder::Turns, turns, marks.oldest_turn),
        (Folder::Checkpoints, checkpoints, oldest_checkpoint),
        (Folder::Log, log, oldest),
    ] {
        for object in objects.into_iter().rev() {
            if let Some(slot) = keys::parse_cbe64(&object.leaf) {
                sort(folder.key(id, &object.leaf), object.bytes, (slot >= oldest).then_some(RETAINED));
            }
        }
    }
    Ok(Some(plan))
}

impl Plan {
    fn report(self, oldest: Lsn, dry_run: bool) -> Collected {
        Collected {
            deleted_objects: self.garbage.len() as u64,
            freed_bytes: self.garbage.iter().map(|(_, bytes)| bytes).sum(),
            oldest_version: oldest.0,
            dry_run,
            objects: self.garbage.into_iter().take(MAX_LISTED_KEYS).map(|(key, _)| key).collect(),
            kept: self
                .kept
                .into_iter()
                .map(|(reason, (objects, bytes))| Kept { reason, objects, bytes })
                .collect(),
            warning: None,
        }
    }
}

/// What raising `published` to `raised` would let go, before any compaction.
pub(crate) async fn dry_run(volume: &Volume, published: &Floor, raised: Option<Floor>) -> Result<Collected> {
    let floor = raised.as_ref().unwrap_or(published);
    match plan(volume, published, floor, Sweep::DryRun).await? {
        Some(plan) => Ok(plan.report(volume.oldest(floor), true)),
        None if volume.floor_after(published).await?.number == published.number => Err(unsettled(volume)),
        None => Err(contended(volume)),
    }
}

/// Deletes what the published `floor` has let go.
pub(crate) async fn sweep(volume: &Volume, mut floor: Floor, how: Sweep) -> Result<Collected> {
    for _ in 0..TRIES {
        let plan = plan(volume, &floor, &floor, how).await?;
        // Trust the plan only if the floor has not moved, since another collection may have emptied slots
        // while they were being read.
        let now = volume.floor_after(&floor).await?;
        if now.number == floor.number {
            let plan = plan.ok_or_else(|| unsettled(volume))?;
            let deletes: Vec<_> = plan.garbage.iter().map(|(key, _)| volume.remote.delete(key)).collect();
            stream::iter(deletes).buffer_unordered(PARALLEL_DELETES).try_collect::<()>().await?;
            for folder in [Folder::Segments, Folder::Log] {
                volume.remote.remove_partial(&folder.of(volume.id())).await;
            }
            return Ok(plan.report(volume.oldest(&floor), false));
        }
        floor = now;
    }
    Err(contended(volume))
}

fn contended(volume: &Volume) -> crate::Error {
    err!(Busy, "other clients are collecting {:?}; try again", volume.control.name)
}

fn unsettled(volume: &Volume) -> crate::Error {
    err!(
        Damaged,
        "part of the history of {:?} is missing, so nothing was deleted; `verify` names it",
        volume.control.name
    )
}

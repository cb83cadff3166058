//! Copying a volume's objects to another remote, as they are, each after those that it refers to.
//!
//! The volume, or one of its ancestors, may be in use there already. Then the copy only ever extends
//! the same history, and relies on nothing that a collection there may be deleting.

use super::{Progress, Volume, poll::descends};
use crate::{
    Error, Key, Result,
    error::err,
    format::{
        Lsn, Pin, PinLabel, Version, envelope,
        keys::{self, Folder},
        proto::{Control, Floor},
    },
    store::{Listed, Remote},
};
use futures::{StreamExt, TryStreamExt, stream};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

const PARALLEL_COPIES: usize = 8;

/// Copies what `to` lacks of the volume, less its forks, and of its ancestors what it needs. Returns
/// the number of objects copied. `is_history_lost` is as for [`descends`].
pub(crate) async fn copy_volume(
    ours: &Volume,
    to: &Remote,
    key: Option<&Key>,
    is_history_lost: bool,
    progress: &dyn Progress,
) -> Result<u64> {
    let theirs = Volume { remote: to.clone(), ..ours.clone() };
    let copy = Copy { ours, theirs, key, progress };
    // Without its name, what is there is only a copy that was interrupted.
    match to.named(&ours.control.name).await? {
        Some(_) => copy.extend(is_history_lost).await,
        None => copy.afresh().await,
    }
}

/// A tag of `ours` that `theirs` neither has nor has removed.
pub(crate) async fn lacking_tag(ours: &Volume, theirs: &Volume) -> Result<Option<PinLabel>> {
    for (key, tag) in ours.tags().await? {
        let held = theirs.pin(&key).await?.is_some_and(|held| held.tag_id == tag.tag_id);
        if !held && !theirs.is_void(tag.tag_id).await? {
            return Ok(Some(tag));
        }
    }
    Ok(None)
}

struct Copy<'a> {
    ours: &'a Volume,
    theirs: Volume,
    key: Option<&'a Key>,
    progress: &'a dyn Progress,
}

impl Copy<'_> {
    async fn afresh(&self) -> Result<u64> {
        // A tag may have been made again since it was copied.
        for (key, copy) in self.theirs.pins(Folder::Tags).await? {
            if self.ours.pin(&key).await?.is_none_or(|tag| tag.tag_id != copy.tag_id) {
                self.theirs.remote.delete(&key).await?;
            }
        }
        // List the folders in the reverse of the copying order. Then, even while a writer adds objects,
        // whatever a listed object refers to is listed too.
        let mut absent = Vec::new();
        for folder in [
            Folder::Floor,
            Folder::Tags,
            Folder::Untagged,
            Folder::Checkpoints,
            Folder::Log,
            Folder::Segments,
        ] {
            absent.push((folder, self.absent(folder).await?));
        }
        self.control().await?;
        let (key, text) = (keys::copying(self.ours.id()), "This copy is not finished.\n".into());
        self.theirs.remote.claim(&key, &text).await?;
        let mut copied = self.ancestry().await?;
        for (folder, objects) in absent.into_iter().rev() {
            copied += self.folder(folder, objects).await?;
        }
        Ok(copied)
    }

    /// Adds to a volume that is in use. It takes commits and checkpoints in the order that they were
    /// made, to be whole at every step and to let a writer there win or lose each slot.
    async fn extend(&self, is_history_lost: bool) -> Result<u64> {
        // List before comparing the two histories. A commit that the destination gains after that then makes
        // the copy of its slot fail, instead of being skipped as already there.
        let checkpoints = self.absent(Folder::Checkpoints).await?;
        let (log, segments) = (self.absent(Folder::Log).await?, self.absent(Folder::Segments).await?);
        let extensible = can_extend(&self.theirs, self.ours, is_history_lost).await?;
        self.check_tags().await?;
        if !extensible {
            return Ok(0);
        }
        self.control().await?;
        let (mut copied, mut placed) = (self.folder(Folder::Segments, segments).await?, BTreeMap::new());
        let numbered = |object: Listed| Some((keys::parse_cbe64(&object.leaf)?, object));
        for (lsn, object) in log.into_iter().filter_map(numbered) {
            placed.insert((lsn, 0), (Folder::Log, object));
        }
        for (number, object) in checkpoints.into_iter().filter_map(numbered) {
            let gone = || self.ours.remote.missing(&Folder::Checkpoints.slot(self.ours.id(), number));
            let lsn = self.ours.checkpoint(number).await?.ok_or_else(gone)?.content.lsn;
            placed.insert((lsn.0, number), (Folder::Checkpoints, object));
        }
        for (folder, object) in placed.into_values() {
            copied += self.folder(folder, vec![object]).await?;
        }
        Ok(copied)
    }

    /// A tag cannot be copied into a volume in use, since a collection could take its pages as they arrive.
    async fn check_tags(&self) -> Result<()> {
        let Some(tag) = lacking_tag(self.ours, &self.theirs).await? else { return Ok(()) };
        let advice = match self.theirs.floor(&Floor::default()).await?.lsn > tag.lsn {
            true => "it has collected that version, so choose another prefix",
            false => "untag it, move, and tag again",
        };
        let place = &self.theirs.remote.location;
        Err(err!(Invalid, "{place} has this volume without the tag {:?}; {advice}", tag.name))
    }

    async fn control(&self) -> Result<()> {
        let (key, control) = (keys::control(self.ours.id()), envelope::seal(&*self.ours.control));
        self.theirs.remote.create(&key, &control).await?;
        self.theirs.remote.prove_conditional(&key, &control).await
    }

    /// Copies the pin and the control in each ancestor, and then the pages that the volume inherits.
    async fn ancestry(&self) -> Result<u64> {
        let (from, to) = (&self.ours.remote, &self.theirs.remote);
        let (mut fork, mut inherited, mut copied) = (Control::clone(&self.ours.control), None, 0);
        while let Some(parent) = fork.parent.take() {
            let (key, control) =
                (Folder::Forks.key(parent.volume, fork.volume), keys::control(parent.volume));
            let pin = self.ours.pin(&key).await?.ok_or_else(|| from.missing(&key))?;
            let parent = from.control(parent.volume).await?.ok_or_else(|| from.missing(&control))?;
            let parent = Volume::new(to.clone(), parent, self.key);
            let pinned_before = to.get(&key).await?.is_some();
            copied += self.objects([(key.clone(), 0), (control, 0)]).await?;
            if !is_named(to, &fork).await? && !holds(&parent, &pin).await? {
                if !pinned_before {
                    to.delete(&key).await?;
                }
                let (place, name, lsn) = (&to.location, &parent.control.name, pin.content.lsn);
                return Err(err!(
                    Invalid,
                    "{place} has {name:?} without the version {lsn} that {:?} was forked from; choose another \
                     prefix, and move forks before their parents",
                    fork.name
                ));
            }
            inherited.get_or_insert(pin);
            fork = Control::clone(&parent.control);
        }
        let segments = inherited.iter().flat_map(segment_keys);
        Ok(copied + self.objects(segments.map(|key| (key, 0)).collect::<Vec<_>>()).await?)
    }

    /// What `folder` has here and not there.
    async fn absent(&self, folder: Folder) -> Result<Vec<Listed>> {
        let folder = folder.of(self.ours.id());
        let present = self.theirs.remote.list(&folder).await?;
        let present: BTreeSet<_> = present.into_iter().map(|object| object.leaf).collect();
        let mut objects = self.ours.remote.list(&folder).await?;
        objects.retain(|object| !present.contains(&object.leaf));
        Ok(objects)
    }

    async fn folder(&self, folder: Folder, objects: Vec<Listed>) -> Result<u64> {
        self.progress.expect(objects.iter().map(|object| object.bytes).sum());
        let keyed = objects.into_iter().map(|object| (folder.key(self.ours.id(), object.leaf), object.bytes));
        self.objects(keyed.collect::<Vec<_>>()).await
    }

    /// Takes keys with their sizes. An object that has been collected meanwhile is passed over.
    async fn objects(&self, objects: impl IntoIterator<Item = (String, u64)>) -> Result<u64> {
        let copies = objects.into_iter().map(|(key, bytes)| async move {
            let Some(object) = self.ours.remote.get(&key).await? else { return Ok(0) };
            self.theirs.remote.create(&key, &object).await?;
            self.progress.advance(bytes);
            Ok::<_, Error>(1)
        });
        stream::iter(copies)
            .buffer_unordered(PARALLEL_COPIES)
            .try_fold(0, async |all, one| Ok(all + one))
            .await
    }
}

async fn is_named(remote: &Remote, control: &Control) -> Result<bool> {
    Ok(remote.named(&control.name).await?.is_some_and(|named| named.volume == control.volume))
}

fn segment_keys(pin: &Pin) -> BTreeSet<String> {
    pin.content.map.segments().values().map(|(segment, _)| segment.key()).collect()
}

/// Whether `pin`, just written in `parent`, is safe there. If `parent` is in use, it is only while a
/// retained version needs the same segments: a collection that has not seen the pin may delete any other.
async fn holds(parent: &Volume, pin: &Pin) -> Result<bool> {
    let (floor, lsn) = (parent.floor(&Floor::default()).await?, pin.content.lsn);
    if floor.deleted {
        return Ok(false);
    }
    if !is_named(&parent.remote, &parent.control).await? {
        return Ok(true);
    }
    if !parent.has_reached(lsn.0, &floor).await? {
        return Ok(false);
    }
    let retained = parent.version(lsn, &floor, None).await?.map(|head| head.version.content().map.segments());
    Ok(retained.is_some_and(|kept| pin.content.map.segments().keys().all(|id| kept.contains_key(id))))
}

/// Whether there may be anything of `ours` to add to `theirs`, the same volume where a machine has moved
/// it before. Fails if the two have gone different ways, since they must never be mixed.
async fn can_extend(theirs: &Volume, ours: &Volume, is_history_lost: bool) -> Result<bool> {
    let their_newest = theirs.newest(Folder::Log, &Floor::default()).await?;
    let (Some(lsn), Some(head)) = (their_newest.map(Lsn), ours.head(None).await?) else {
        return Ok(true);
    };
    let (location, name) = (&theirs.remote.location, &ours.control.name);
    let mixed = || {
        err!(
            Invalid,
            "{location} has another history of {name:?}; nothing was copied, so choose another prefix"
        )
    };
    if lsn > head.version.commit.lsn {
        let longer = theirs.head(None).await?.ok_or_else(mixed)?;
        return if descends(theirs, &longer, &head.version, is_history_lost).await? {
            Ok(false)
        } else {
            Err(mixed())
        };
    }
    let (last, _) = theirs.commit(lsn).await?.ok_or_else(mixed)?;
    if !descends(ours, &head, &Version::new(Arc::new(last), None), is_history_lost).await? {
        return Err(mixed());
    }
    // Each remote numbers its own checkpoints and floors, so theirs must be ones that we have too. And
    // what we have collected since would leave a gap in their log.
    let mut agrees = theirs.floor(&Default::default()).await? == head.floor;
    if let Some(number) = theirs.newest(Folder::Checkpoints, &Floor::default()).await? {
        let key = Folder::Checkpoints.slot(ours.id(), number);
        agrees &= theirs.remote.get(&key).await? == ours.remote.get(&key).await?;
    }
    if agrees || lsn == head.version.commit.lsn { Ok(agrees) } else { Err(mixed()) }
}

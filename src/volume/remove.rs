//! Deleting whole volumes: one that a user removes, and forks whose making or removal was interrupted.
//!
//! A deleted volume keeps the segments that its forks need, and lets go of its parent only when it has no
//! fork left. So removing one volume can finish the removal of others, up and down the tree.

use super::{
    floor::raise,
    read::Volume,
    sweep::{Collected, Sweep, sweep},
};
use crate::{
    ErrorKind, Result,
    error::err,
    format::{
        PinLabel, VolumeId, envelope,
        keys::{self, Folder},
        proto::{self, Control, Floor},
    },
    store::{Access, Remote},
};

/// Removes the volume called `name`. The name goes last, so that running this again finishes the job.
pub(crate) async fn remove(remote: &Remote, name: &str) -> Result<Collected> {
    crate::options::check_name(name)?;
    let control = remote.named(name).await?;
    let control =
        control.ok_or_else(|| err!(NotFound, "there is no volume named {name:?} in {}", remote.location))?;
    remove_named(remote, control).await
}

pub(crate) async fn remove_named(remote: &Remote, control: Control) -> Result<Collected> {
    let (volume, name) = (Volume::new(remote.clone(), control.clone(), None), &control.name.clone());
    volume.check_removable().await?;
    let collected = destroy(volume).await?;
    // Another removal may have finished meanwhile, and the name been taken again.
    if remote.named(name).await? == Some(control) {
        remote.delete(&keys::name(name)).await?;
    }
    Ok(collected)
}

/// Marks a volume deleted, and frees all of it that no fork needs. Once none does, it lets go of its
/// parent, and so on up through any ancestors that were deleted before it.
pub(crate) async fn destroy(mut volume: Volume) -> Result<Collected> {
    let (remote, floor) = (volume.remote.clone(), volume.floor(&Floor::default()).await?);
    let mut floor = raise(&volume, floor, |floor| Floor { deleted: true, ..floor.clone() }).await?;
    let (mut total, mut freed) = (Collected::default(), Vec::new());
    loop {
        // Give up all unfinished forks now, however new. No later collection runs on a deleted volume, and no
        // new fork of one can succeed.
        Box::pin(clean_up_forks(&volume, i64::MAX)).await?;
        let has_forks = !remote.list(&Folder::Forks.of(volume.id())).await?.is_empty();
        let collected = sweep(&volume, floor, Sweep::Routine).await?;
        total.deleted_objects += collected.deleted_objects;
        total.freed_bytes += collected.freed_bytes;
        total.kept.extend(collected.kept);
        if has_forks {
            break;
        }
        // An abandoned fork's control is kept, so that a slow client that is still making the fork fails.
        freed.extend(
            remote
                .control(volume.id())
                .await?
                .filter(|control| !control.abandoned)
                .map(|control| control.volume),
        );
        let Some(parent) = &volume.control.parent else { break };
        remote.delete(&Folder::Forks.key(parent.volume, volume.id())).await?;
        if !remote.may(Access::Admin, &parent.name) {
            break;
        }
        let Some(parent) = remote.control(parent.volume).await? else { break };
        volume = Volume::new(remote.clone(), parent, None);
        floor = volume.floor(&Floor::default()).await?;
        if !floor.deleted {
            break;
        }
    }
    // Delete the ancestors' controls first. Each control names its parent, so after a crash the rest can
    // still be found.
    for volume in freed.into_iter().rev() {
        remote.delete(&keys::control(volume)).await?;
    }
    Ok(total)
}

/// Finishes or undoes the forks of `parent` whose making or removal was interrupted. One with no name
/// yet is given up if it was begun before `begun_before_ms`: only how soon its pin goes depends on that.
pub(crate) async fn clean_up_forks(parent: &Volume, begun_before_ms: i64) -> Result<()> {
    for (key, pin) in parent.pins(Folder::Forks).await? {
        let Some(Ok(id)) = key.rsplit('/').next().map(str::parse) else { continue };
        if !parent.remote.may(Access::Admin, &pin.name) {
            continue;
        }
        match clean_up_fork(parent, id, &pin, begun_before_ms).await {
            // Skip a damaged fork. Its pin still protects its pages, and it must not block the parent's
            // collection.
            Err(error) if error.kind() == ErrorKind::Damaged => tracing::warn!("{error}"),
            cleaned => cleaned?,
        }
    }
    Ok(())
}

async fn clean_up_fork(parent: &Volume, id: VolumeId, pin: &PinLabel, begun_before_ms: i64) -> Result<()> {
    let remote = &parent.remote;
    let mut control = remote.control(id).await?;
    if control.is_none() {
        let parent_of =
            proto::Parent { volume: parent.id(), name: parent.control.name.clone(), lsn: pin.lsn };
        let abandoned = Control {
            volume: id,
            name: pin.name.clone(),
            parent: Some(parent_of),
            abandoned: true,
            ..Control::default()
        };
        let decided = match remote.named(&pin.name).await? {
            Some(named) if named.volume == id => named,
            None if pin.created_ms >= begun_before_ms => return Ok(()),
            _ => abandoned,
        };
        remote.claim(&keys::control(id), &envelope::seal(&decided)).await?;
        control = remote.control(id).await?;
    }
    if let Some(fork) = control.map(|control| Volume::new(remote.clone(), control, None))
        && (fork.control.abandoned || fork.floor(&proto::Floor::default()).await?.deleted)
    {
        destroy(fork).await?;
    }
    Ok(())
}

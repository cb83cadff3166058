//! Publishing a fork: a new volume whose first commit points at its parent's pages.
//!
//! The order is pin, first commit, name, control. The pin comes first so that the pages are safe, and
//! the name after the commit so that no one opens half a fork. Creating the control decides between
//! the maker and a collection that has given up waiting for it.

use super::{read::Volume, remove};
use crate::{
    Result,
    error::err,
    format::{
        Lsn, VolumeId, envelope, keys,
        proto::{Control, Parent},
    },
    platform::Platform,
    store::{Claim, Remote},
};
use bytes::Bytes;

/// The control of a fork of `parent`. `pinned` is the version that it shares pages with, if any.
pub(crate) fn control(
    volume: VolumeId,
    name: &str,
    created_ms: i64,
    first: Lsn,
    parent: &Control,
    pinned: Option<Lsn>,
) -> Control {
    Control {
        volume,
        name: name.to_owned(),
        created_ms,
        first,
        parent: pinned.map(|lsn| Parent { volume: parent.volume, name: parent.name.clone(), lsn }),
        encryption: parent.encryption.clone(),
        abandoned: false,
    }
}

const RESCUE_INFIX: &str = "-diverged-";
/// How much of a volume's name the names of its rescue forks start with.
const MOST_NAME_BYTES: usize = 200;

/// A new name for a fork that saves a diverged copy of the volume `name`.
pub(crate) fn rescue_name(platform: &Platform, name: &str) -> String {
    let time = jiff::Timestamp::from_millisecond(platform.clock.now_ms()).unwrap_or_default();
    let (name, time) = (&name[..name.floor_char_boundary(MOST_NAME_BYTES)], time.strftime("%Y%m%d-%H%M%S"));
    format!("{name}{RESCUE_INFIX}{time}-{:04x}", platform.random.u64() as u16)
}

/// If `name` is a rescue fork's, the name of the volume that it diverged from, up to its first 200 bytes.
pub(crate) fn rescue_of(name: &str) -> Option<&str> {
    let (volume, rest) = name.rsplit_once(RESCUE_INFIX)?;
    let is_hex = |part: &str| part.bytes().all(|byte| byte.is_ascii_hexdigit());
    rest.split('-').map(|part| is_hex(part).then_some(part.len())).eq([8, 6, 4].map(Some)).then_some(volume)
}

/// The rescue forks of the volume `name`. Of the other volumes, it reads only those with very long names.
pub(crate) async fn rescue_controls(remote: &Remote, name: &str) -> Result<Vec<Control>> {
    let (name, mut forks) = (&name[..name.floor_char_boundary(MOST_NAME_BYTES)], Vec::new());
    let start = keys::escape(&format!("{name}{RESCUE_INFIX}"));
    for object in remote.list(keys::NAMES).await? {
        if object.leaf.starts_with(&start) || object.leaf.contains(keys::SHORTENED) {
            let key = format!("{}/{}", keys::NAMES, object.leaf);
            forks.extend(remote.decode::<Control>(&key, envelope::open).await?);
        }
    }
    forks.retain(|fork| rescue_of(&fork.name) == Some(name));
    Ok(forks)
}

/// The rescue forks of the volume `name`, each with the time of its last write.
#[cfg(feature = "cli")]
pub(crate) async fn rescue_forks(remote: &Remote, name: &str) -> Result<Vec<(String, i64)>> {
    let mut forks = Vec::new();
    for control in rescue_controls(remote, name).await? {
        let fork = Volume::new(remote.clone(), control, None);
        match fork.head(None).await {
            // It is being removed.
            Err(error) if error.kind() == crate::ErrorKind::NotFound => {}
            head => forks.extend(head?.map(|head| (fork.control.name.clone(), head.version.commit.time_ms))),
        }
    }
    Ok(forks)
}

/// Writes all that follows the pin.
pub(crate) async fn publish(remote: &Remote, control: &Control, commit: &Bytes) -> Result<()> {
    remote.create(&keys::commit(control.volume, control.first), commit).await?;
    if control.parent.is_none() {
        // Garbage collection finds an interrupted fork by its pin, and writes its control. This volume has no
        // pin, so write the control before the name.
        remote.create(&keys::control(control.volume), &envelope::seal(control)).await?;
    }
    if let Claim::Lost(_) = remote.claim(&keys::name(&control.name), &envelope::seal(control)).await? {
        remove::destroy(Volume::new(remote.clone(), control.clone(), None)).await?;
        return Err(taken(remote, &control.name));
    }
    confirm(remote, control).await
}

/// Writes the control of a fork that has its name, unless the fork has been given up.
pub(crate) async fn confirm(remote: &Remote, control: &Control) -> Result<()> {
    if let Claim::Lost(_) = remote.claim(&keys::control(control.volume), &envelope::seal(control)).await? {
        remove::remove_named(remote, control.clone()).await?;
        return Err(err!(Busy, "the fork was given up before it was finished; try again"));
    }
    Ok(())
}

pub(crate) fn taken(remote: &Remote, name: &str) -> crate::Error {
    err!(Invalid, "a volume named {name:?} already exists in {}; choose another name", remote.location)
}

//! Making and removing tags, which are pins with a name.

use super::pin::{pin, target};
use crate::{
    Point, Result,
    error::err,
    format::{
        Lsn, Pin, PinLabel,
        keys::{self, Folder},
    },
    kernel::{context::Session, report::Tag, sync::find},
    options::check_name,
    point::format_time,
    store::Claim,
    volume::Volume,
};
use std::sync::Arc;

pub(crate) fn describe(pin: &PinLabel) -> Tag {
    Tag { name: pin.name.clone(), version: pin.lsn.0, time: format_time(pin.time_ms) }
}

/// Writes a hold (a temporary pin) first, and the tag only once the hold is known to protect the pages. So a
/// fork or a restore may rely on any tag that it can see.
pub(crate) async fn tag(session: &Arc<Session>, name: String, point: Option<Point>) -> Result<Tag> {
    check_name(&name)?;
    if !matches!(name.parse(), Ok(Point::Tag(_))) {
        return Err(err!(Invalid, "{name:?} cannot be a tag, since it reads as a version or a time"));
    }
    let (point, ref session) = target(session, point).await?;
    let volume = find::volume(session).await?;
    let (remote, key) = (&volume.remote, keys::tag(volume.id(), &name));
    // Asking again is no error: a pragma may run twice.
    if let Some(existing) = volume.pin(&key).await? {
        return agree(&volume, &existing, &name, find::content(session, &point).await?.lsn).await;
    }
    let (id, pin) = pin(session, &volume, &point, Folder::Holds, &name, None).await?;
    let hold = Folder::Holds.key(volume.id(), id);

    if let Claim::Lost(theirs) = remote.claim(&key, &pin.encode(&volume.cipher)).await? {
        // If this fails, as through a proxy without admin access, `untag` releases the hold.
        let _ = volume.remove_pin(&hold, pin.tag_id).await;
        let theirs = Pin::decode(&theirs).map_err(|malformed| malformed.in_object(remote.describe(&key)))?;
        return agree(&volume, &theirs, &name, pin.content.lsn).await;
    }
    if volume.is_void(pin.tag_id).await? || volume.pin(&hold).await?.is_none() {
        // By now the key may hold someone else's.
        if volume.pin(&key).await?.is_some_and(|held| held.tag_id == pin.tag_id) {
            remote.delete(&key).await?;
        }
        return Err(err!(Busy, "the tag {name:?} was removed while it was being made"));
    }
    remote.delete(&hold).await?;
    session.confirm_unmoved().await.map(|()| describe(&pin.label()))
}

/// Succeeds if `existing` is already the tag on version `wanted`.
async fn agree(volume: &Volume, existing: &Pin, name: &str, wanted: Lsn) -> Result<Tag> {
    let (other, lsn) = (&existing.name, existing.content.lsn);
    if other != name {
        return Err(err!(
            Invalid,
            "this remote cannot tell {name:?} from the tag {other:?}; choose another name"
        ));
    }
    if volume.is_void(existing.tag_id).await? {
        return Err(err!(Invalid, "the removal of an earlier tag {name:?} is unfinished; untag it again"));
    }
    if lsn != wanted {
        return Err(err!(Invalid, "the tag {name:?} already exists, at version {lsn}; untag it first"));
    }
    Ok(describe(&existing.label()))
}

/// Also releases what an interrupted `tag` of that name left held.
pub(crate) async fn untag(session: &Arc<Session>, name: &str) -> Result<Tag> {
    check_name(name)?;
    let volume = find::volume(session).await?;
    let (key, mut removed) = (keys::tag(volume.id(), name), None);
    // Remove the holds before the tag. A concurrent `tag` then either sees the tombstone that this leaves,
    // and fails, or has already written its tag, which is removed below.
    for (hold, pin) in volume.pins(Folder::Holds).await? {
        if pin.until.is_none() && pin.name == name {
            volume.remove_pin(&hold, removed.insert(pin).tag_id).await?;
        }
    }
    match volume.pin(&key).await {
        // A damaged tag stops garbage collection, so it must be possible to remove one.
        Err(error) if error.kind() == crate::ErrorKind::Damaged => {
            volume.remote.delete(&key).await?;
            return Err(error.context("the tag has been removed, but its version is not known"));
        }
        // A file system that ignores case may give another tag.
        Ok(Some(tag)) if tag.name == name => {
            volume.remove_pin(&key, removed.insert(tag.label()).tag_id).await?
        }
        absent => drop(absent?),
    }
    session.confirm_unmoved().await?;
    removed.as_ref().map(describe).ok_or_else(|| err!(NotFound, "there is no tag {name:?}"))
}

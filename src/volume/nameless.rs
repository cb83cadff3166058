//! Finding volumes whose names have gone missing.
//!
//! A name is a volume's oldest object, and so the first that a lifecycle rule deletes. Without this search, the
//! volume would seem never to have existed, and an empty database would take its place.

use super::{Volume, fork::rescue_of};
use crate::{
    Error, ErrorKind, Result,
    error::err,
    format::{
        Commit, Lsn, VolumeId,
        keys::{self, Folder},
        proto::Control,
    },
    store::Remote,
};
use futures::{StreamExt, TryStreamExt, stream};

/// The search takes a request for each volume, so making a new database skips it in a remote with more than this.
pub(crate) const MOST_SEARCHED_TO_CREATE: usize = 32;
const PARALLEL_READS: usize = 16;

/// A volume that has had a name, has versions, and has not been deleted.
pub(crate) struct Nameless {
    pub id: VolumeId,
    /// It has gone too if this is `None`, and nothing then says what the name was.
    pub control: Option<Control>,
}

impl Nameless {
    pub fn error(&self, remote: &Remote) -> Error {
        let name = self.control.as_ref().map(|control| format!(" {:?}", control.name)).unwrap_or_default();
        err!(
            Damaged,
            "the folder {} in {} holds a volume whose name{name} has been deleted, as by a lifecycle rule",
            self.id,
            remote.location
        )
    }
}

impl Remote {
    /// The volume that `name` was bound to, given that it no longer is. It fails if that could be a volume that can
    /// no longer be identified. A remote with more than `most` volumes is not searched.
    pub async fn formerly_named(&self, name: &str, most: usize) -> Result<Option<Control>> {
        let mut found = self.nameless(Some(name), most).await?;
        if let Some(control) = found.iter_mut().rev().find_map(|nameless| nameless.control.take()) {
            return Ok(Some(control));
        }
        found.first().map_or(Ok(None), |nameless| {
            Err(err!(
                Damaged,
                "{}, and it may be {name:?}. Open it on the machine that wrote it, which mends it. To start anew \
                 instead, move that folder out of the remote",
                nameless.error(self)
            ))
        })
    }

    /// The volumes that have lost their names, oldest first. With `name`, only those that may have had that one.
    pub async fn nameless(&self, name: Option<&str>, most: usize) -> Result<Vec<Nameless>> {
        let folders = match self.folders("", most.saturating_add(1)).await {
            Err(error) if error.kind() == ErrorKind::Refused => None,
            listed => listed?,
        };
        let mut ids: Vec<VolumeId> =
            folders.iter().flatten().filter_map(|folder| folder.parse().ok()).collect();
        ids.sort_unstable();
        let looks: Vec<_> = ids.into_iter().map(|id| self.look_at(id, name)).collect();
        let found: Vec<_> = stream::iter(looks).buffered(PARALLEL_READS).try_collect().await?;
        let mut found: Vec<_> = found.into_iter().flatten().collect();
        if found.iter().any(|nameless| nameless.control.is_none()) {
            let named = self.controls().await?;
            found.retain(|nameless| named.iter().all(|control| control.volume != nameless.id));
        }
        Ok(found)
    }

    async fn look_at(&self, id: VolumeId, name: Option<&str>) -> Result<Option<Nameless>> {
        match self.examine(id, name).await {
            // It is another volume's trouble, or another release's, and says nothing of a name.
            Err(error) if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => Ok(None),
            examined => examined,
        }
    }

    async fn examine(&self, id: VolumeId, name: Option<&str>) -> Result<Option<Nameless>> {
        let control = self.control(id).await?;
        if let Some(control) = &control
            && (control.abandoned
                || name.is_some_and(|name| name != control.name)
                || self.named(&control.name).await?.is_some_and(|named| name.is_some() || named.volume == id))
        {
            return Ok(None);
        }
        let volume = Volume::new(self.clone(), Control { volume: id, ..Control::default() }, None);
        let Some(lsn) = volume.first_page(Folder::Log).await?.highest() else { return Ok(None) };
        // A fork gets its first commit before its name, and a rescue fork may get its control before its name too.
        let is_named_by_then = control.as_ref().is_some_and(|control| {
            control.parent.is_some() || rescue_of(&control.name).is_none() && control.first == Lsn::FIRST
        });
        let is_no_forks_first = |commit: &Commit| {
            !commit.parent_hash.is_empty() || commit.turn.is_some() || commit.last_replacement.is_some()
        };
        let has_had_name = (is_named_by_then
            || volume.commit(Lsn(lsn)).await?.is_some_and(|(commit, _)| is_no_forks_first(&commit)))
            && self.get(&keys::copying(id)).await?.is_none();
        // Read last, since a removal marks the floor before it deletes the name.
        let is_lost = has_had_name && !volume.is_deleted().await?;
        Ok(is_lost.then_some(Nameless { id, control }))
    }
}

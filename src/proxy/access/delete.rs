//! Deleting objects. It takes admin access, except where a writer clears up after itself.

use super::{Caller, denied, parse};
use crate::{
    format::{VolumeId, keys::Folder},
    proxy::{
        bucket::Key,
        refusal::{Answer, refuse},
    },
    store::{Access, Store, StoreError},
};

impl Caller {
    /// Succeeds if the object is already gone.
    pub async fn delete(&self, text: &str) -> Answer<()> {
        let key = parse(text)?;
        let exists = match key {
            Key::Head(_) => return Err(refuse!(Invalid, "a head can only be read")),
            _ if self.grants.are_everything() => true,
            _ => self.vet_deletion(key, text).await?,
        };
        if exists {
            match self.proxy.bucket.delete(text).await {
                Ok(()) | Err(StoreError::NotFound) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // Whatever else is deleted lies below the floor, which was announced when it was raised.
        if let Key::Name(_) = key {
            self.announce(key).await;
        }
        Ok(())
    }

    /// False if nothing is to be deleted.
    async fn vet_deletion(&self, key: Key<'_>, text: &str) -> Answer<bool> {
        match key {
            Key::Name(leaf) | Key::Head(leaf) => self.require_escaped(Access::Admin, leaf)?,
            Key::Probe => self.require_any(Access::Write)?,
            Key::Control(volume) => return self.vet_control_deletion(volume).await,
            Key::In(parent, Folder::Forks, fork) => return self.vet_unpinning(parent, fork, text).await,
            Key::In(volume, Folder::Holds, _) => return self.vet_release(volume, text).await,
            Key::In(volume, Folder::Clock, _) => _ = self.require_owner(Access::Write, volume).await?,
            Key::In(_, Folder::Floor, _) => return Err(refuse!(Forbidden, "a floor is never deleted")),
            Key::Intent(volume) | Key::In(volume, ..) => {
                _ = self.require_owner(Access::Admin, volume).await?
            }
        }
        Ok(true)
    }

    /// A hold does not say who made it, so a writer could be deleting someone else's. That is safe for a
    /// tag's hold, whose maker checks that it lasted. A restore makes no such check, so its hold (one with
    /// `until`) is deleted only for an admin, and is otherwise left to expire.
    async fn vet_release(&self, volume: VolumeId, key: &str) -> Answer<bool> {
        let owner = self.require_owner(Access::Write, volume).await?;
        Ok(self.grants.allow(Access::Admin, &owner.name)
            || self.proxy.lineage.pin(key).await?.is_some_and(|hold| hold.until.is_none()))
    }

    /// A writer may withdraw an empty volume that lost the race for its name.
    async fn vet_control_deletion(&self, volume: VolumeId) -> Answer<bool> {
        let Some(owner) = self.proxy.lineage.owner(volume).await? else { return Ok(false) };
        self.require(Access::Write, &owner.name)?;
        let allowed = self.grants.allow(Access::Admin, &owner.name)
            || (!owner.abandoned
                && self.proxy.lineage.is_empty(volume).await?
                && self.proxy.remote.named(&owner.name).await?.is_none_or(|named| named.volume != volume));
        if allowed { Ok(true) } else { Err(denied(Access::Admin)) }
    }

    /// A fork's pin is stored in the parent's folder, but access to it goes by the fork's name. A writer may
    /// delete it only while the fork has no control and no history.
    async fn vet_unpinning(&self, parent: VolumeId, fork: &str, key: &str) -> Answer<bool> {
        let (Some(pin), Ok(fork)) = (self.proxy.lineage.pin(key).await?, fork.parse()) else {
            return Ok(false);
        };
        if self.grants.allow(Access::Admin, &pin.name) {
            return Ok(true);
        }
        self.require(Access::Write, &pin.name)?;
        self.require_owner(Access::Write, parent).await?;
        if self.proxy.lineage.is_unused(fork).await? { Ok(true) } else { Err(denied(Access::Admin)) }
    }
}

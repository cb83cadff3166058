//! Protecting a volume from being removed, by an object that each removal looks for first.

use super::Volume;
use crate::{
    Result,
    error::err,
    format::{keys, proto::Floor},
};
use bytes::Bytes;

impl Volume {
    pub async fn protect(&self) -> Result<()> {
        let key = keys::protection(self.id());
        self.remote.claim(&key, &Bytes::from_static(b"This volume is protected from removal.\n")).await?;
        // A removal that has already looked for the object goes on. This tells of it, once it has raised the floor.
        self.alive(self.floor(&Floor::default()).await?).map(drop)
    }

    pub async fn unprotect(&self) -> Result<()> {
        self.remote.delete(&keys::protection(self.id())).await
    }

    pub async fn is_protected(&self) -> Result<bool> {
        let mut remote = self.remote.clone();
        remote.amend_caller(|caller| caller.uncached = true);
        Ok(unless_unknown_to_proxy(remote.get(&keys::protection(self.id())).await)?.is_some())
    }

    /// Fails if it is protected, unless its removal has begun and only has to be finished.
    pub async fn check_removable(&self) -> Result<()> {
        if self.is_protected().await? && !self.is_deleted().await? {
            let name = &self.control.name;
            return Err(err!(
                Invalid,
                "{name:?} is protected, so nothing was deleted; run `graft unprotect` first"
            ));
        }
        Ok(())
    }
}

/// A proxy of the first release refuses to look for a kind of object that it does not know. There is then none.
pub(super) fn unless_unknown_to_proxy<T: Default>(read: Result<T>) -> Result<T> {
    let is_unknown =
        |text: &str| text.contains("not the key of a Graft") || text.contains("not a folder of a Graft");
    read.or_else(|error| if is_unknown(&error.to_string()) { Ok(T::default()) } else { Err(error) })
}

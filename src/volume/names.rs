//! Names, and the volumes that they are bound to.
//!
//! A volume has a random id, and a *control* object that describes it. A name is bound to a volume by a copy
//! of that control. Creating the copy decides between two machines that both want the name.

use super::read::{Head, Volume};
use crate::{
    Error, ErrorKind, Key, Result,
    error::err,
    format::{
        Checkpoint, Commit, Malformed, Version, VolumeId, ensure, envelope, keys,
        proto::{Control, RolledUp},
    },
    store::{Claim, Remote, proxy::HEADS},
};
use prost::Message;
use std::sync::Arc;

impl Remote {
    /// The volume that `name` is bound to.
    pub async fn named(&self, name: &str) -> Result<Option<Control>> {
        let key = keys::name(name);
        self.placed(&key, self.decode(&key, envelope::open).await?, |control: &Control| control.name == name)
    }

    pub async fn control(&self, volume: VolumeId) -> Result<Option<Control>> {
        let key = keys::control(volume);
        self.placed(&key, self.decode(&key, envelope::open).await?, |control: &Control| {
            control.volume == volume
        })
    }

    /// Every named volume.
    pub async fn controls(&self) -> Result<Vec<Control>> {
        let mut controls = Vec::new();
        let read = |key: String| async move { self.decode(&key, envelope::open).await };
        self.read_each(keys::NAMES, read, |_, control| controls.push(control)).await?;
        Ok(controls)
    }

    /// Tells a proxy a new volume's name before its control can be written, since a proxy grants access by
    /// name. It does nothing for other stores.
    pub async fn introduce(&self, control: &Control) -> Result<()> {
        if !self.store.capabilities().checks_access_by_name {
            return Ok(());
        }
        self.create(&keys::intent(control.volume), &envelope::seal(control)).await
    }

    /// The volume that `name` is bound to, and its newest version if the same request can bring it.
    pub async fn named_with_head(
        &self,
        name: &str,
        key: Option<&Key>,
    ) -> Result<Option<(Control, Option<Head>)>> {
        if self.store.capabilities().serves_heads {
            let Some(answer) = self.get(&format!("{HEADS}/{}", keys::escape(name))).await? else {
                return Ok(None);
            };
            let mut rolled_up = RolledUp::decode(answer).unwrap_or_default();
            if let Some(control) = rolled_up.control.take().filter(|control| control.name == name) {
                let head = unroll(&Volume::new(self.clone(), control.clone(), key), rolled_up);
                return Ok(Some((control, head)));
            }
        }
        Ok(self.named(name).await?.map(|control| (control, None)))
    }
}

impl Volume {
    /// Stores a new volume's control, and binds its name. If another volume has the name by then, this one is
    /// removed again. Returns the control of the volume that has the name.
    ///
    /// `check_store` comes between the two, and must [check conditional writes](Volume::check_conditional_put).
    pub async fn create(&self, check_store: impl Future<Output = Result<()>>) -> Result<Control> {
        let (remote, object) = (&self.remote, envelope::seal(&*self.control));
        let control_key = keys::control(self.id());
        remote.create(&control_key, &object).await?;
        if let Err(error) = check_store.await {
            if error.kind() == ErrorKind::Refused {
                let _ = remote.delete(&control_key).await;
            }
            return Err(error);
        }
        let name_key = keys::name(&self.control.name);
        match remote.claim(&name_key, &object).await? {
            Claim::Won => Ok((*self.control).clone()),
            Claim::Lost(theirs) => {
                remote.delete(&control_key).await?;
                let damaged = |malformed: Malformed| malformed.in_object(remote.describe(&name_key));
                let theirs: Control = envelope::open(&theirs).map_err(damaged)?;
                // A file system that ignores case may give another name's.
                ensure(theirs.name == self.control.name, "it belongs at another key").map_err(damaged)?;
                Ok(theirs)
            }
        }
    }

    /// Makes sure that the store refuses to overwrite an object, by creating this volume's control again.
    pub async fn check_conditional_put(&self) -> Result<()> {
        self.remote.prove_conditional(&keys::control(self.id()), &envelope::seal(&*self.control)).await?;
        // If this is an unfinished fork, that write raced with garbage collection, which gives a fork up by
        // creating its control as abandoned. Read the control to see which won.
        if self.control.parent.is_some()
            && self.remote.control(self.id()).await?.is_none_or(|control| control.abandoned)
        {
            return Err(self.given_up());
        }
        Ok(())
    }

    /// The error for a fork that garbage collection has stopped waiting for.
    pub fn given_up(&self) -> Error {
        err!(NotFound, "the fork {:?} was given up before it was finished", self.control.name)
    }
}

/// The newest version, from a proxy's combined answer. `None` if any part is missing or bad: the caller then
/// reads the objects one by one, which gives a precise error.
fn unroll(volume: &Volume, rolled_up: RolledUp) -> Option<Head> {
    let RolledUp { commit, frames, checkpoint, floor, .. } = rolled_up;
    commit.iter().chain(&checkpoint).try_for_each(|object| {
        object.get(..envelope::HEADER_BYTES).and_then(|_| volume.cipher.authenticate(object).ok())
    })?;
    let commit = Commit::from_envelope(&commit?).ok().filter(|commit| commit.volume == volume.id())?;
    let checkpoint = checkpoint.as_ref().map(Checkpoint::decode).transpose().ok()?;
    let version = Arc::new(Version::new(Arc::new(commit), checkpoint.map(Arc::new)));
    let whole = version.checkpoint.is_some() || version.commit.checkpoint.is_none();
    whole.then_some(Head { version, floor: floor?, frames: frames? })
}

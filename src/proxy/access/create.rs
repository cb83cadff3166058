//! Creating objects. Whatever gives a volume a name, a parent or a page is decoded first.

use super::{Caller, history::Slot, parse};
use crate::{
    format::{
        Checkpoint, Commit, Decoded, Lsn, Pin, VolumeId, envelope,
        keys::{self, Folder},
        proto::Control,
    },
    options::check_name,
    proxy::{
        blocking,
        bucket::{Key, MAX_SEGMENT_BYTES},
        refusal::{Answer, Code, refuse, require},
    },
    store::{Access, Store, StoreError},
    volume::Volume,
};
use bytes::Bytes;
use tokio::sync::Semaphore;

/// For objects that hold no pages and no page map.
const MAX_SMALL_BYTES: u64 = 8 << 10;
/// A message can take forty times its size to decode, so large ones are limited, and take turns.
const MAX_MESSAGE_BYTES: u64 = 8 << 20;
const LARGE_MESSAGE_BYTES: u64 = 64 << 10;

impl Caller {
    /// Creates an object if it is absent.
    pub async fn create(&self, text: &str, object: Bytes) -> Answer<()> {
        let (key, bucket) = (parse(text)?, &self.proxy.bucket);
        let slot = match key {
            Key::Head(_) => return Err(refuse!(Invalid, "a head can only be read")),
            _ if self.grants.are_everything() => Slot::Open,
            _ => self.vet(key, text, &object).await?,
        };
        if slot == Slot::Collected {
            return Ok(());
        }
        let created = bucket.create(text, object).await;
        if !matches!(created, Err(StoreError::Exists | StoreError::Refused(_))) {
            self.announce(key).await;
        }
        if let (Key::Control(volume), Ok(())) = (key, &created)
            && bucket.get(&keys::intent(volume), None).await.is_ok()
        {
            // The intent only stands in for a missing control, so failing to delete it does no harm.
            let _ = bucket.delete(&keys::intent(volume)).await;
        }
        Ok(created?)
    }

    async fn vet(&self, key: Key<'_>, text: &str, object: &Bytes) -> Answer<Slot> {
        let most = match key {
            Key::In(_, Folder::Segments, _) => MAX_SEGMENT_BYTES,
            Key::In(_, folder, _)
                if !matches!(
                    folder,
                    Folder::Floor | Folder::Untagged | Folder::Clock | Folder::Turns | Folder::Protection
                ) =>
            {
                u64::MAX
            }
            _ => MAX_SMALL_BYTES,
        };
        if object.len() as u64 > most {
            return Err(refuse!(TooLarge, "an object of this kind has at most {most} bytes"));
        }
        match key {
            Key::Probe => self.require_any(Access::Write)?,
            Key::Name(leaf) | Key::Head(leaf) => {
                self.require_escaped(Access::Write, leaf)?;
                self.vet_name(text, decode(object, envelope::open).await?).await?;
            }
            Key::Control(volume) | Key::Intent(volume) => {
                self.vet_control(volume, decode(object, envelope::open).await?).await?;
            }
            Key::In(volume, Folder::Floor | Folder::Untagged | Folder::Protection, _) => {
                _ = self.require_owner(Access::Admin, volume).await?
            }
            Key::In(volume, folder, leaf) => {
                let owner = self.require_owner(Access::Write, volume).await?;
                let volume = Volume::new(self.proxy.remote.clone(), (*owner).clone(), None);
                return match self.vet_content(&volume, folder, leaf, object).await {
                    // The key is taken, by an earlier try or by another writer. Answer "exists", which the
                    // client knows how to handle, rather than "forbidden".
                    Err(refusal) if refusal.code == Code::Forbidden && self.exists(text).await? => {
                        Err(StoreError::Exists.into())
                    }
                    vetted => vetted,
                };
            }
        }
        Ok(Slot::Open)
    }

    async fn exists(&self, key: &str) -> Answer<bool> {
        Ok(self.proxy.remote.get_range(key, 0..1).await?.is_some())
    }

    async fn vet_name(&self, key: &str, control: Control) -> Answer<()> {
        require(keys::name(&control.name) == key, "the control has another name")?;
        let owner = self.require_owner(Access::Write, control.volume).await?;
        require(*owner == control, "the control is not the volume's own")
    }

    async fn vet_control(&self, volume: VolumeId, control: Control) -> Answer<()> {
        let (lineage, remote) = (&self.proxy.lineage, &self.proxy.remote);
        check_name(&control.name)?;
        // Giving a fork up is the first step of deleting it.
        self.require(if control.abandoned { Access::Admin } else { Access::Write }, &control.name)?;
        require(control.volume == volume, "the control is of another volume")?;
        if let Some(owner) = lineage.owner(volume).await? {
            self.require(Access::Write, &owner.name)?;
            let agrees = *owner == control
                || (control.abandoned && (&owner.name, &owner.parent) == (&control.name, &control.parent));
            return if agrees { Ok(()) } else { Err(StoreError::Exists.into()) };
        }
        // A direct client has named the fork, and not yet finished it.
        if remote.named(&control.name).await?.as_ref() == Some(&control) {
            return Ok(());
        }
        require(
            control.abandoned || (Lsn::FIRST..=Lsn::MAX).contains(&control.first),
            "its first version is out of range",
        )?;
        match &control.parent {
            None => require(lineage.is_empty(volume).await?, "the volume's id is taken"),
            Some(parent) => {
                let pin = lineage.pin(&Folder::Forks.key(parent.volume, volume)).await?;
                require(
                    pin.is_some_and(|pin| pin.name == control.name),
                    "the parent has no pin for this fork",
                )
            }
        }
    }

    async fn vet_content(&self, volume: &Volume, folder: Folder, leaf: &str, object: &Bytes) -> Answer<Slot> {
        const MISPLACED: &str = "it belongs at another key";
        let (proxy, owner, number) = (&self.proxy, &*volume.control, keys::parse_cbe64(leaf));
        let trusted = self.grants.allow(Access::Admin, &owner.name);
        match folder {
            Folder::Log => {
                let (commit, _) = decode(object, Commit::decode).await?;
                require((commit.volume, Some(commit.lsn.0)) == (owner.volume, number), MISPLACED)?;
                proxy.lineage.require_reach(owner, &commit.changes).await?;
                if !trusted {
                    return proxy.vet_commit(volume, &commit).await;
                }
            }
            Folder::Checkpoints => {
                let checkpoint = decode(object, Checkpoint::decode).await?;
                require((checkpoint.volume, Some(checkpoint.number)) == (owner.volume, number), MISPLACED)?;
                proxy.lineage.require_reach(owner, &checkpoint.content.map).await?;
                if !trusted {
                    return proxy.vet_checkpoint(volume, &checkpoint).await;
                }
            }
            Folder::Tags | Folder::Holds | Folder::Forks => {
                let pin = decode(object, Pin::decode).await?;
                proxy.lineage.require_reach(owner, &pin.content.map).await?;
                require(folder != Folder::Tags || keys::escape(&pin.name) == leaf, MISPLACED)?;
                match (folder, leaf.parse()) {
                    (Folder::Tags | Folder::Holds, _) if !trusted => proxy.vet_pin(volume, &pin).await?,
                    (Folder::Forks, Ok(fork)) => {
                        self.require(Access::Write, &pin.name)?;
                        require(proxy.lineage.is_unused(fork).await?, "the fork's id is taken")?;
                        proxy.vet_fork_pin(volume, &pin).await?;
                    }
                    _ => {}
                }
            }
            Folder::Segments
            | Folder::Clock
            | Folder::Turns
            | Folder::Floor
            | Folder::Untagged
            | Folder::Protection => {}
        }
        Ok(Slot::Open)
    }
}

async fn decode<T: Send + 'static>(object: &Bytes, decode: fn(&Bytes) -> Decoded<T>) -> Answer<T> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let (bytes, object) = (envelope::message_bytes(object), object.clone());
    if bytes > MAX_MESSAGE_BYTES {
        return Err(refuse!(
            TooLarge,
            "the page map is past the proxy's limit of 8 MiB; VACUUM the database, or use the bucket directly"
        ));
    }
    let turn = if bytes > LARGE_MESSAGE_BYTES { TURN.acquire().await.ok() } else { None };
    blocking(move || {
        let _turn = turn;
        decode(&object)
    })
    .await?
    .map_err(|malformed| refuse!(Invalid, "{}", malformed.in_object("the body")))
}

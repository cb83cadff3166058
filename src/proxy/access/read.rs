//! Reading and listing objects.

use super::{Caller, denied, parse};
use crate::{
    ErrorKind,
    format::{
        VolumeId, envelope,
        keys::{self, Folder},
        proto::{Control, Floor},
    },
    proxy::{
        bucket::{Key, parse_folder, part},
        refusal::{Answer, refuse},
    },
    store::{Access, Listed, Listing, Store, StoreError},
    volume::Volume,
};
use bytes::Bytes;
use std::{ops::Range, sync::Arc};

/// A request for an object.
pub(in crate::proxy) struct Wanted<'a> {
    pub key: &'a str,
    pub range: Option<Range<u64>>,
    /// The name of the fork that it is for, if the object is an ancestor's.
    pub reader: Option<&'a str>,
    pub uncached: bool,
}

impl Caller {
    pub async fn read(&self, wanted: Wanted<'_>) -> Answer<Bytes> {
        let (volume, folder) = match parse(wanted.key)? {
            Key::Name(leaf) => return Ok(cut(self.name(wanted.key, leaf).await?, wanted.range)),
            Key::Head(leaf) => return Ok(cut(self.head(leaf).await?, wanted.range)),
            Key::Probe => return self.fetch(&wanted).await,
            _ if self.grants.are_everything() => return self.fetch(&wanted).await,
            Key::Control(volume) | Key::Intent(volume) => (volume, None),
            Key::In(volume, folder, _) => (volume, Some(folder)),
        };
        let owner = self.proxy.lineage.owner(volume).await?;
        let may = |access| owner.as_ref().is_some_and(|owner| self.grants.allow(access, &owner.name));
        match (folder, &owner) {
            (Some(Folder::Forks), _) if !may(Access::Admin) => {
                let pin = self.proxy.lineage.pin(wanted.key).await?;
                match pin {
                    Some(pin) => self.require(Access::Read, &pin.name)?,
                    None if may(Access::Read) => return Err(StoreError::NotFound.into()),
                    None => return Err(denied(Access::Read)),
                }
            }
            _ if may(Access::Read) => {}
            // A floor is all that a deleted volume leaves, and is how its replicas find out.
            (Some(Folder::Floor), None) => {}
            (_, None) => return Err(StoreError::NotFound.into()),
            (Some(Folder::Segments | Folder::Log), _) => return self.inherited(&wanted).await,
            _ => return Err(denied(Access::Read)),
        }
        self.fetch(&wanted).await
    }

    async fn fetch(&self, wanted: &Wanted<'_>) -> Answer<Bytes> {
        if wanted.uncached {
            self.proxy.bucket.forget(wanted.key).await;
        }
        Ok(self.proxy.bucket.get(wanted.key, wanted.range.clone()).await?)
    }

    async fn name(&self, key: &str, leaf: &str) -> Answer<Bytes> {
        self.require_escaped(Access::Read, leaf)?;
        let object = self.proxy.bucket.get(key, None).await?;
        // If it is damaged, the client says how.
        if let Ok(control) = envelope::open::<Control>(&object) {
            self.require(Access::Read, &control.name)?;
            self.proxy.lineage.learn(Arc::new(control));
        }
        Ok(object)
    }

    async fn head(&self, leaf: &str) -> Answer<Bytes> {
        self.require_escaped(Access::Read, leaf)?;
        match self.proxy.heads.fresh_in_crowd(leaf).await {
            Ok(Some(named)) => {
                self.require(Access::Read, &named.volume.control.name)?;
                self.proxy.lineage.learn(named.volume.control.clone());
                Ok(named.rolled_up())
            }
            Ok(None) => Err(StoreError::NotFound.into()),
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Refused) => {
                Err(error.into())
            }
            // Given nothing, the client reads the objects itself, and finds what is wrong with them.
            Err(_) => Ok(Bytes::new()),
        }
    }

    /// A client reads ahead across frames that it does not need. Those that it does not inherit are
    /// zeros, which fail their checksums and are dropped.
    async fn inherited(&self, wanted: &Wanted<'_>) -> Answer<Bytes> {
        let (Some(reader), Some(range)) = (wanted.reader, &wanted.range) else {
            return Err(denied(Access::Read));
        };
        self.require(Access::Read, reader)?;
        let inherited = self.proxy.lineage.inherited(reader, wanted.key).await?;
        let overlaps = inherited.iter().map(|ours| ours.start.max(range.start)..ours.end.min(range.end));
        let overlaps: Vec<_> = overlaps.filter(|overlap| !overlap.is_empty()).collect();
        if overlaps.is_empty() {
            return Err(denied(Access::Read));
        }
        let stored = self.fetch(wanted).await?;
        let mut shown = vec![0; stored.len()];
        for overlap in overlaps {
            let at = (overlap.start - range.start).min(stored.len() as u64);
            let bytes = part(&stored, at..overlap.end - range.start);
            shown[at as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(shown.into())
    }

    pub async fn list(&self, folder: &str, first_few: bool, page: Option<String>) -> Answer<Listing> {
        if folder == keys::NAMES {
            return Ok(Listing::whole(self.names().await?));
        }
        let (volume, kind) =
            parse_folder(folder).ok_or_else(|| refuse!(Invalid, "that is not a folder of a Graft remote"))?;
        if !self.grants.are_everything() && !self.sees(volume, kind).await? {
            return Ok(Listing::whole(Vec::new()));
        }
        match self.proxy.bucket.list(folder, first_few, page).await {
            Err(StoreError::NotFound) => Ok(Listing::whole(Vec::new())),
            Ok(listing) if first_few && !listing.has_first && listing.next.is_none() => {
                self.with_newest(listing, volume, kind).await
            }
            listing => Ok(listing?),
        }
    }

    /// Adds the newest object to the first few of a numbered folder, if the bucket has left it out. A client
    /// of the first release takes the first that it is given for the newest.
    async fn with_newest(&self, mut listing: Listing, id: VolumeId, folder: Folder) -> Answer<Listing> {
        let volume =
            Volume::new(self.proxy.remote.clone(), Control { volume: id, ..Control::default() }, None);
        let listed = listing.objects.iter().filter_map(|object| keys::parse_cbe64(&object.leaf)).max();
        let newest = match (folder, listed) {
            (Folder::Floor, Some(listed)) => volume.search_from(folder, listed).await?,
            (Folder::Log | Folder::Checkpoints, Some(listed)) => {
                volume.search(folder, listed, &Floor::default()).await?.0
            }
            _ => return Ok(listing),
        };
        if Some(newest) != listed {
            listing.objects.insert(0, Listed { leaf: keys::cbe64(newest), bytes: 0, modified_ms: None });
        }
        Ok(Listing { has_first: true, ..listing })
    }

    /// False if the folder is to look empty.
    async fn sees(&self, volume: VolumeId, folder: Folder) -> Answer<bool> {
        let Some(owner) = self.proxy.lineage.owner(volume).await? else { return Ok(folder == Folder::Floor) };
        self.require(Access::Read, &owner.name)?;
        // Pins name their forks, so they are only for those who collect garbage, who must see them all.
        Ok(folder != Folder::Forks || self.grants.allow(Access::Admin, &owner.name))
    }

    /// The names that the caller may read. They come all at once, since the store's token for the next page
    /// could reveal a name that the caller may not see.
    pub async fn names(&self) -> Answer<Vec<Listed>> {
        let mut names = self.proxy.remote.list(keys::NAMES).await?;
        names.retain(|name| self.grants.allow_escaped(Access::Read, &name.leaf));
        Ok(names)
    }
}

fn cut(object: Bytes, range: Option<Range<u64>>) -> Bytes {
    range.map_or_else(|| object.clone(), |range| part(&object, range))
}

//! Making a commit for a client that has no Graft library.
//!
//! It follows the same protocol as any writer. The commit's id is a hash of the request, so a repeat finds
//! its own commit in the slot, whichever proxy it reaches, and is answered as a success.

use super::{
    Proxy,
    pages::require_plain,
    refusal::{Answer, refuse},
    turn::{self, WRITER},
};
use crate::{
    Result,
    format::{
        CommitOutcome, Content, Extent, Lsn, Origin, PageMap, Source, Version, VolumeId, keys,
        proto::{self, Control, Floor, TurnNote},
    },
    volume::{Encoded, NewCommit, Target, Uploaded, Volume, pages_per_segment, segment_kind_for},
};
use bytes::Bytes;
use std::sync::Arc;

/// Each page that a commit adds takes time to list, even one that is only zeros.
const MAX_GROWTH_PAGES: u32 = 1 << 20;

/// What a commit changes.
pub(super) struct Change {
    pub page_size: u32,
    pub page_count: u32,
    /// In ascending order.
    pub pages: Vec<u32>,
    /// Those pages, one after another.
    pub bytes: Bytes,
}

/// What a change applies to.
pub(super) struct Base {
    pub volume: Volume,
    pub content: Arc<Content>,
}

pub(super) struct Committed {
    pub version: Lsn,
    /// An earlier request made it.
    pub repeated: bool,
}

impl Proxy {
    /// Makes the commit that follows version `base`, unless request `id` has made it already. A base
    /// of 0 creates the volume.
    pub(super) async fn commit<F: Future<Output = Answer<Change>>>(
        &self,
        name: &str,
        base: Lsn,
        id: u64,
        change: impl FnOnce(Option<Base>) -> F,
    ) -> Answer<Committed> {
        let named = self.heads.fresh(&keys::escape(name)).await?;
        named.iter().try_for_each(|named| require_plain(&named.volume))?;
        let head = named.as_ref().and_then(|named| named.head.as_ref());
        let floor = head.map(|head| head.floor.clone()).unwrap_or_default();
        match &named {
            Some(named) if named.version() != base => {
                return self.outcome(&named.volume, &floor, base, id, true).await;
            }
            None if base != Lsn::NONE => return Err(refuse!(NotFound, "there is no volume named {name:?}")),
            _ => {}
        }
        let current = named.as_ref().zip(head).map(|(named, head)| Base {
            volume: named.volume.clone(),
            content: head.version.content().clone(),
        });
        let change = change(current).await?;
        if change.page_count.saturating_sub(head.map_or(0, |head| head.version.commit.page_count))
            > MAX_GROWTH_PAGES
        {
            return Err(refuse!(Invalid, "one write can add at most {MAX_GROWTH_PAGES} pages"));
        }
        let volume = match &named {
            Some(named) => named.volume.clone(),
            None => self.create_volume(name).await?,
        };
        self.check_conditional_put(&volume).await?;

        let version = head.map(|head| &*head.version);
        let mut fields = volume.next_commit(version, &floor)?;
        if fields.lsn != base.next() {
            // Only a fork that has lost its first commit has no version, and yet does not start at 1.
            return Err(volume.remote.missing(&keys::commit(volume.id(), fields.lsn)).into());
        }
        fields.id = id;
        fields.last_replacement = Some(fields.lsn);
        if !volume.has_base(version).await? {
            self.heads.touch(&keys::escape(name));
            return self.outcome(&volume, &floor, base, id, true).await;
        }
        let (volume, floor) = (&volume, &floor);
        let publish = async move |note: Option<TurnNote>| {
            fields.turn = note.or(fields.turn);
            let encoded = self.encode(volume, fields, version, change).await?;
            let is_in_slot = volume.publish(base.next(), &encoded.object).await;
            self.heads.touch(&keys::escape(name));
            Ok((self.outcome(volume, floor, base, id, !is_in_slot?).await?, encoded))
        };
        let (committed, encoded) = match version {
            None => publish(Some(turn::first_note())).await?,
            Some(_) => self.in_turn(volume, publish).await?,
        };
        match volume.checkpoint_if_due(&self.platform, &encoded.version(version)).await {
            Ok(Some(_)) => self.heads.touch(&keys::escape(name)),
            Ok(None) => {}
            Err(error) => tracing::warn!("cannot checkpoint: {error}"),
        }
        Ok(committed)
    }

    /// Whether the version after `base` is the commit `id`. It compares ids, since a repeated request encodes
    /// to different bytes.
    async fn outcome(
        &self,
        volume: &Volume,
        known: &Floor,
        base: Lsn,
        id: u64,
        repeated: bool,
    ) -> Answer<Committed> {
        let sent = proto::Receipt { writer: WRITER, lsn: base.next(), commit: id };
        let is_in_slot = volume.commit(sent.lsn).await?.map(|(commit, _)| commit.id == id);
        if let Some(resolved) = volume.resolve_commit(&sent, is_in_slot, known).await? {
            let (version, floor) = (sent.lsn, volume.alive(resolved.floor)?);
            if resolved.outcome == CommitOutcome::Won {
                return Ok(Committed { version, repeated });
            }
            if floor.lsn > version {
                return Err(refuse!(
                    InDoubt,
                    "version {version} has been collected, so an earlier try may have made it"
                ));
            }
        }
        Err(match volume.head(None).await?.map(|head| head.version.commit.lsn) {
            None => refuse!(Conflict, "the volume is at version 0"),
            Some(newest) => {
                refuse!(
                    Conflict,
                    "the volume has changed since version {base} was read, and is at version {newest}"
                )
            }
        })
    }

    /// Creates the volume and its name, or adopts the volume that has the name by then.
    async fn create_volume(&self, name: &str) -> Answer<Volume> {
        let (volume, created_ms) = (self.platform.id(VolumeId::new), self.now_ms());
        let control =
            Control { volume, name: name.to_owned(), created_ms, first: Lsn::FIRST, ..Default::default() };
        let ours = Volume::new(self.remote.clone(), control, None);
        let named =
            Volume::new(self.remote.clone(), ours.create(self.check_conditional_put(&ours)).await?, None);
        if named.control.first != Lsn::FIRST {
            return Err(refuse!(Conflict, "another writer created {name:?} first"));
        }
        require_plain(&named).map(|()| named)
    }

    /// Makes sure, once for each volume, that the bucket refuses to overwrite.
    async fn check_conditional_put(&self, volume: &Volume) -> Result<()> {
        if self.proven.get(&volume.id()).is_none() {
            volume.check_conditional_put().await?;
            self.proven.put(volume.id(), ());
        }
        Ok(())
    }

    /// Stores the pages of `change`, and encodes its commit.
    async fn encode(
        &self,
        volume: &Volume,
        mut fields: proto::Commit,
        base: Option<&Version>,
        change: Change,
    ) -> Result<Encoded> {
        let Change { page_size, page_count, pages, bytes } = change;
        let origin = Origin::new(fields.lsn, fields.id);
        let labels: Vec<_> = pages.iter().map(|&page| (page, origin)).collect();
        let kind = segment_kind_for(&self.platform, pages.len(), page_size);
        let target = Target {
            volume: volume.id(),
            kind,
            slot: fields.lsn.0,
            page_size,
            cipher: volume.cipher.clone(),
        };
        let (mut uploaded, step) = (Uploaded::default(), pages_per_segment(&self.platform, page_size));
        for (labels, plain) in labels.chunks(step).zip(bytes.chunks(step * page_size as usize)) {
            uploaded = uploaded.and(
                target.store(&self.remote, &self.platform, labels, bytes.slice_ref(plain), |_| ()).await?,
            );
        }

        fields.page_size = page_size;
        fields.page_count = page_count;
        fields.transactions = 1;
        volume.date(&mut fields, self.now_ms()).await?;
        let added = base.map_or(0, |base| base.commit.page_count) + 1..page_count + 1;
        let zeros = (!added.is_empty()).then_some(Extent { pages: added, origin, source: Source::Zeros });
        let inherited = &base.map(Version::changes).unwrap_or_default();
        NewCommit { fields, inherited, unstored: PageMap::from_iter(zeros), uploaded, writer: WRITER }
            .encode(&volume.cipher)
    }
}

//! Storing pages as segments, for a commit or a checkpoint to point at.

use crate::{
    Result,
    format::{
        Cipher, Extent, Origin, PageMap, Segment, SegmentId, Source, VolumeId,
        segment::{Digest, INLINE_BYTES, SEGMENT_BYTES, SegmentKind},
    },
    platform::Platform,
    store::Remote,
};
use bytes::Bytes;
use std::sync::Arc;

/// Where a commit's pages go: inside it if they are few.
pub(crate) fn segment_kind_for(platform: &Platform, pages: usize, page_size: u32) -> SegmentKind {
    let most = platform.threshold(INLINE_BYTES);
    if pages * page_size as usize <= most { SegmentKind::Inline } else { SegmentKind::Push }
}

pub(crate) fn pages_per_segment(platform: &Platform, page_size: u32) -> usize {
    platform.threshold(SEGMENT_BYTES).div_ceil(page_size) as usize
}

/// What segments are being made for.
pub(crate) struct Target {
    pub volume: VolumeId,
    pub kind: SegmentKind,
    /// The number of the commit or the checkpoint.
    pub slot: u64,
    pub page_size: u32,
    pub cipher: Cipher,
}

/// Pages that have been stored.
#[derive(Default)]
pub(crate) struct Uploaded {
    pub map: PageMap,
    /// Of every frame that this attempt has stored, in page order.
    pub digests: Vec<Digest>,
    pub bytes: u64,
    /// The frames that the commit must carry.
    pub inline: Bytes,
}

impl Uploaded {
    /// Adds a segment whose pages come after all of these.
    pub fn and(mut self, next: Self) -> Self {
        self.map.extend(next.map.extents().iter().cloned());
        self.digests.extend(next.digests);
        Self { bytes: self.bytes + next.bytes, inline: next.inline, ..self }
    }

    /// Adds pages that an earlier attempt stored.
    pub fn with_earlier(self, earlier: &PageMap) -> Self {
        let bytes: u64 = earlier.segments().values().map(|(segment, _)| segment.stored_bytes()).sum();
        Self { map: self.map.overlay(earlier), bytes: self.bytes + bytes, ..self }
    }
}

impl Target {
    /// Whether `segment` was made for it.
    pub fn owns(&self, segment: &Segment) -> bool {
        (segment.volume, segment.kind, segment.slot, segment.page_size)
            == (self.volume, self.kind, self.slot, self.page_size)
    }

    /// Stores one segment. `labels` has the number and the origin of each of `pages`, in ascending order.
    /// `before_sending` is shown where they will be.
    pub async fn store(
        &self,
        remote: &Remote,
        platform: &Platform,
        labels: &[(u32, Origin)],
        pages: Bytes,
        before_sending: impl FnOnce(&PageMap),
    ) -> Result<Uploaded> {
        let mut segment =
            Segment::new(self.volume, platform.id(SegmentId::new), self.kind, self.slot, self.page_size);
        let (cipher, owned) = (self.cipher.clone(), labels.to_vec());
        let encode = move || segment.fill(&cipher, &owned, &pages).map(|filled| (Arc::new(segment), filled));
        let (segment, (stored, digests)) = platform.blocking(encode).await?;
        let is_inline = self.kind == SegmentKind::Inline;
        let extent = |(position, &(page, origin)): (u32, &(u32, Origin))| Extent {
            pages: page..page + 1,
            origin,
            source: Source::Stored(segment.clone(), position),
        };
        let map = (0..).zip(labels).map(extent).collect();
        if !is_inline {
            before_sending(&map);
            remote.create(&segment.key(), &stored).await?;
        }
        Ok(Uploaded {
            map,
            digests,
            bytes: stored.len() as u64,
            inline: if is_inline { stored } else { Bytes::new() },
        })
    }
}

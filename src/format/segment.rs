//! Segments: pages in index order, as independent zstd frames that are read by byte range.
//!
//! A frame lists the index and origin of each page in it, and ends in a checksum bound to its place.
//! So it is verified alone, and a page map needs only its length.

use super::{
    Cipher, Decoded, Malformed, Origin, SegmentId, VolumeId, ensure, envelope, is_page_size, keys, proto,
};
use crate::{Result, error::err, platform::memory};
use bytes::{Buf, BufMut, Bytes};
use std::ops::Range;

pub(crate) use proto::segment::SegmentKind;

/// The most bytes of pages in a frame, before compression. A lookup downloads a frame for each page that it
/// misses, so pages that do not compress to half get frames of half this size.
pub(crate) const FRAME_BYTES: u32 = 128 << 10;
/// The most bytes of pages in a segment, before compression.
pub(crate) const SEGMENT_BYTES: u32 = 8 << 20;
/// A commit of up to this many bytes of pages carries them inside its own object.
pub(crate) const INLINE_BYTES: usize = 256 << 10;
/// No valid segment takes more, whatever its pages hold.
pub(crate) const MAX_STORED_SEGMENT_BYTES: u32 = 2 * SEGMENT_BYTES;

const LABEL_BYTES: usize = 12;
const CHECKSUM_BYTES: usize = 16;
const MAX_STORED_FRAME_BYTES: u32 = 2 * FRAME_BYTES;
/// Level 1 misses short repeats such as words, and level 3 is a quarter slower for little more.
const ZSTD_LEVEL: i32 = 2;
const ZSTD_HASH_LOG: u32 = 16;

/// Where a segment is stored, and how it divides into frames.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Segment {
    pub volume: VolumeId,
    pub id: SegmentId,
    pub kind: SegmentKind,
    pub slot: u64,
    pub page_size: u32,
    pub pages: u32,
    frame_pages: u32,
    /// Where each frame ends, counted from the start of the first.
    frame_ends: Vec<u32>,
}

impl Segment {
    /// A segment with no pages yet; [`Segment::fill`] gives it some.
    pub fn new(volume: VolumeId, id: SegmentId, kind: SegmentKind, slot: u64, page_size: u32) -> Self {
        Self {
            volume,
            id,
            kind,
            slot,
            page_size,
            pages: 0,
            frame_pages: FRAME_BYTES / page_size,
            frame_ends: Vec::new(),
        }
    }

    pub fn key(&self) -> String {
        keys::segment(self.volume, self.kind, self.slot, self.id)
    }

    pub fn frames(&self) -> u32 {
        self.frame_ends.len() as u32
    }

    pub fn pages_per_frame(&self) -> u32 {
        self.frame_pages
    }

    pub fn stored_bytes(&self) -> u64 {
        self.frame_start(self.frames())
    }

    /// Where `frames` lie in the object at [`Segment::key`].
    pub fn byte_range(&self, frames: Range<u32>) -> Range<u64> {
        let first = if self.kind == SegmentKind::Inline { envelope::HEADER_BYTES as u64 } else { 0 };
        first + self.frame_start(frames.start)..first + self.frame_start(frames.end)
    }

    fn frame_start(&self, frame: u32) -> u64 {
        frame.checked_sub(1).map_or(0, |before| self.frame_ends[before as usize].into())
    }

    /// Encodes `pages`, whose indexes and origins are `labels`. Returns the stored bytes, and a
    /// digest of each plain frame.
    pub fn fill(
        &mut self,
        cipher: &Cipher,
        labels: &[(u32, Origin)],
        pages: &[u8],
    ) -> Result<(Bytes, Vec<Digest>)> {
        let failed = || err!(Io, "cannot compress or encrypt a frame");
        let mut zstd = zstd::bulk::Compressor::new(ZSTD_LEVEL).map_err(|_| failed())?;
        zstd.set_parameter(zstd::zstd_safe::CParameter::HashLog(ZSTD_HASH_LOG)).map_err(|_| failed())?;
        let sample = &pages[pages.len().saturating_sub(FRAME_BYTES as usize) / 2..];
        let sample = &sample[..sample.len().min(FRAME_BYTES as usize)];
        let half = FRAME_BYTES as usize / 2;
        if sample.len() > half && zstd.compress(sample).map_err(|_| failed())?.len() > half {
            self.frame_pages /= 2;
        }
        // Mapped, since malloc would keep a freed buffer or two of this size for every thread.
        let most = labels.len().div_ceil(self.frame_pages as usize) * MAX_STORED_FRAME_BYTES as usize;
        let mut stored = memory::mapped_zeros(most).map_err(|_| failed())?;
        let (mut room, mut digests, mut plain) = (&mut stored[..], Vec::new(), Vec::new());
        let frames = labels
            .chunks(self.pages_per_frame() as usize)
            .zip(pages.chunks((self.frame_pages * self.page_size) as usize));
        for (frame, (labels, pages)) in (0..).zip(frames) {
            plain.clear();
            plain.put_slice(pages);
            for &(page, origin) in labels {
                plain.put_u32_le(page);
                plain.put_u64_le(origin.0);
            }
            digests.push(cipher.hasher().update(&plain).finalize());
            let packed = zstd.compress(&plain).map_err(|_| failed())?;
            let body = cipher.seal(self.id, frame, packed).ok_or_else(failed)?;
            room.put_slice(&body);
            room.put_slice(&frame_checksum(self.id, frame, &body));
            self.frame_ends.push((most - room.len()) as u32);
        }
        self.pages = labels.len() as u32;
        Ok((Bytes::from_owner(stored).slice(..self.stored_bytes() as usize), digests))
    }

    /// Decodes `frames` from their stored bytes, each on its own, so damage to one spares the rest.
    pub fn decode<'a>(
        &'a self,
        cipher: &'a Cipher,
        frames: Range<u32>,
        stored: &'a [u8],
    ) -> impl Iterator<Item = Decoded<Frame>> + 'a {
        let mut zstd = zstd::bulk::Decompressor::default();
        let first = self.frame_start(frames.start);
        frames.map(move |frame| {
            let range =
                (self.frame_start(frame) - first) as usize..(self.frame_start(frame + 1) - first) as usize;
            let stored = stored.get(range).ok_or(Malformed::Damaged("it is cut short"))?;
            let (body, checksum) = stored.split_at(stored.len() - CHECKSUM_BYTES);
            ensure(frame_checksum(self.id, frame, body) == checksum, "a frame's checksum does not match")?;
            let packed = cipher
                .open(self.id, frame, body)
                .ok_or(Malformed::Damaged("a frame fails authentication"))?;
            let pages = (self.pages - frame * self.pages_per_frame()).min(self.pages_per_frame()) as usize;
            let size = pages * (self.page_size as usize + LABEL_BYTES);
            let plain = zstd.decompress(&packed, size).ok().filter(|plain| plain.len() == size);
            let plain = plain.ok_or(Malformed::Damaged("a frame cannot be decompressed"))?;
            Ok(Frame { plain: plain.into(), page_size: self.page_size as usize })
        })
    }

    pub(super) fn to_proto(&self) -> proto::Segment {
        let sizes =
            (0..self.frames()).map(|frame| (self.frame_start(frame + 1) - self.frame_start(frame)) as u32);
        proto::Segment {
            volume: self.volume,
            id: self.id,
            kind: self.kind.into(),
            slot: self.slot,
            page_size: self.page_size,
            pages: self.pages,
            frame_pages: self.frame_pages,
            frame_bytes: sizes.collect(),
        }
    }

    pub(super) fn from_proto(stored: &proto::Segment) -> Decoded<Self> {
        let kind = SegmentKind::try_from(stored.kind)
            .map_err(|_| Malformed::Damaged("a segment has no known kind"))?;
        ensure(is_page_size(stored.page_size), "a segment has a bad page size")?;
        ensure(stored.pages <= SEGMENT_BYTES / stored.page_size, "a segment is too large")?;
        let mut segment = Self::new(stored.volume, stored.id, kind, stored.slot, stored.page_size);
        ensure((1..=segment.frame_pages).contains(&stored.frame_pages), "a segment's frames are too large")?;
        (segment.pages, segment.frame_pages) = (stored.pages, stored.frame_pages);
        let frames = stored.pages.div_ceil(segment.pages_per_frame());
        ensure(stored.frame_bytes.len() == frames as usize, "a segment has the wrong number of frames")?;
        for &size in &stored.frame_bytes {
            ensure(
                (CHECKSUM_BYTES as u32..=MAX_STORED_FRAME_BYTES).contains(&size),
                "a frame has a bad size",
            )?;
            let end = segment.stored_bytes() as u32 + size;
            ensure(end <= MAX_STORED_SEGMENT_BYTES, "a segment is too large")?;
            segment.frame_ends.push(end);
        }
        Ok(segment)
    }
}

fn frame_checksum(segment: SegmentId, frame: u32, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    // The segment id and frame number go last, since blake3 is fastest on input that starts at a chunk
    // boundary.
    let mut hasher = blake3::Hasher::new();
    let hash = hasher.update(body).update(&segment.to_bytes()).update(&frame.to_le_bytes()).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// Finds and verifies the frames of a whole segment without a page map, from the lengths that zstd records.
/// `None` if it does not start with a zstd frame, as when it is encrypted.
#[cfg(feature = "cli")]
pub(super) fn find_frames(id: SegmentId, stored: &[u8]) -> Decoded<Option<Vec<Range<usize>>>> {
    if !stored.starts_with(&zstd::zstd_safe::MAGICNUMBER.to_le_bytes()) {
        return Ok(None);
    }
    let mut frames = Vec::new();
    let mut start = 0;
    while start < stored.len() {
        let body_bytes = zstd::zstd_safe::find_frame_compressed_size(&stored[start..])
            .map_err(|_| Malformed::Damaged("a frame cannot be decompressed"))?;
        let end = start + body_bytes + CHECKSUM_BYTES;
        let frame = stored.get(start..end).ok_or(Malformed::Damaged("it is cut short"))?;
        let (body, checksum) = frame.split_at(body_bytes);
        ensure(
            frame_checksum(id, frames.len() as u32, body) == checksum,
            "a frame's checksum does not match",
        )?;
        frames.push(start..end);
        start = end;
    }
    Ok(Some(frames))
}

pub(crate) type Digest = blake3::Hash;

/// A verified frame.
#[derive(Clone)]
pub(crate) struct Frame {
    plain: Bytes,
    page_size: usize,
}

impl Frame {
    /// The index, origin and bytes of each page.
    pub fn pages(&self) -> impl Iterator<Item = (u32, Origin, Bytes)> + '_ {
        let count = self.plain.len() / (self.page_size + LABEL_BYTES);
        self.plain[count * self.page_size..].chunks(LABEL_BYTES).enumerate().map(|(at, mut label)| {
            let bytes = self.plain.slice(at * self.page_size..(at + 1) * self.page_size);
            (label.get_u32_le(), Origin(label.get_u64_le()), bytes)
        })
    }

    pub fn digest(&self, cipher: &Cipher) -> Digest {
        cipher.hasher().update(&self.plain).finalize()
    }
}

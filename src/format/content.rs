//! The whole page map of one version, and the two objects that store one: checkpoints and pins.

use super::{Cipher, Commit, Decoded, Lsn, PageMap, VolumeId, ensure, envelope, page::check_shape, proto};
use bytes::Bytes;
use std::{ops::Range, sync::Arc};

/// A version's shape, and where each of its pages is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Content {
    pub lsn: Lsn,
    pub time_ms: i64,
    pub page_size: u32,
    pub page_count: u32,
    pub map: PageMap,
}

impl Content {
    /// The pages of this version that `other` lacks, or has from another commit.
    pub fn changed_since(&self, other: &Self) -> Vec<Range<u32>> {
        self.map.shared_with(&other.map).gaps(self.page_count)
    }

    fn to_proto(&self) -> proto::Content {
        let Self { lsn, time_ms, page_size, page_count, .. } = *self;
        proto::Content { lsn, time_ms, page_size, page_count, map: self.map.to_proto() }
    }

    fn from_proto(stored: &proto::Content) -> Decoded<Self> {
        let proto::Content { lsn, time_ms, page_size, page_count, .. } = *stored;
        check_shape(lsn, page_size, page_count)?;
        let map = PageMap::from_proto(&stored.map, lsn, page_size, page_count)?;
        Ok(Self { lsn, time_ms, page_size, page_count, map })
    }
}

pub(crate) struct Checkpoint {
    pub volume: VolumeId,
    pub number: u64,
    pub content: Content,
    /// The commit that it was made of.
    pub commit: proto::Receipt,
    pub object: Bytes,
}

impl Checkpoint {
    /// `content` is that of `commit`.
    pub fn seal(commit: &Commit, number: u64, content: &Content, cipher: &Cipher) -> Bytes {
        let (volume, commit) = (commit.volume, commit.receipt());
        cipher.sign(envelope::seal(&proto::Checkpoint {
            volume,
            number,
            content: content.to_proto(),
            commit,
        }))
    }

    pub fn decode(object: &Bytes) -> Decoded<Self> {
        let proto::Checkpoint { volume, number, content, commit } = envelope::open(object)?;
        let content = Content::from_proto(&content)?;
        ensure(content.map.gaps(content.page_count).is_empty(), "it lacks pages")?;
        Ok(Self { volume, number, content, commit, object: object.clone() })
    }

    pub fn reference(&self) -> proto::CheckpointRef {
        let hash = self.object.slice(envelope::CHECKSUM);
        proto::CheckpointRef { number: self.number, lsn: self.content.lsn, hash }
    }
}

/// Keeps pages from garbage collection. It carries its own map, so it needs no commit or checkpoint.
#[derive(Clone)]
pub(crate) struct Pin {
    pub name: String,
    pub created_ms: i64,
    pub content: Arc<Content>,
    /// A restore's hold lapses once this slot of the log is filled.
    pub until: Option<Lsn>,
    /// In a tag and its hold. The tag is void once this id has a tombstone.
    pub tag_id: Option<u64>,
}

/// All of a pin but its page map, which is nearly all of its size.
pub(crate) struct PinLabel {
    pub name: String,
    pub created_ms: i64,
    /// The version that it keeps, and that version's time.
    pub lsn: Lsn,
    pub time_ms: i64,
    pub until: Option<Lsn>,
    pub tag_id: Option<u64>,
}

impl Pin {
    pub fn label(&self) -> PinLabel {
        let Self { created_ms, until, tag_id, .. } = *self;
        let Content { lsn, time_ms, .. } = *self.content;
        PinLabel { name: self.name.clone(), created_ms, lsn, time_ms, until, tag_id }
    }

    pub fn encode(&self, cipher: &Cipher) -> Bytes {
        let (name, content) = (self.name.clone(), self.content.to_proto());
        cipher.sign(envelope::seal(&proto::Pin {
            name,
            created_ms: self.created_ms,
            content,
            until: self.until,
            tag_id: self.tag_id,
        }))
    }

    pub fn decode(object: &Bytes) -> Decoded<Self> {
        let proto::Pin { name, created_ms, content, until, tag_id } = envelope::open(object)?;
        Ok(Self { name, created_ms, content: Arc::new(Content::from_proto(&content)?), until, tag_id })
    }
}

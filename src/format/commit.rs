//! One entry of a volume's remote log.

use super::{
    Cipher, Decoded, Lsn, Origin, PageMap, ensure,
    envelope::{self, Stored},
    page::check_shape,
    proto,
    segment::{Digest, Segment, SegmentKind},
};
use bytes::Bytes;
use prost::Message;

/// How many writers' last commits each commit remembers.
const MAX_RECEIPTS: usize = 32;

/// A decoded commit. It derefs to its stored fields.
pub(crate) struct Commit {
    fields: proto::Commit,
    /// The pages changed since the checkpoint that it names.
    pub changes: PageMap,
    /// The object without its inline frames.
    pub envelope: Bytes,
}

/// What became of a commit that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitOutcome {
    /// It took its slot, and is a version of the volume.
    Won,
    /// Another commit took its slot.
    Lost,
    /// Its slot has been collected, and its writer's receipt has gone too.
    Unknowable,
}

impl Commit {
    /// Encodes a commit by `writer`. The receipts in `fields` are the parent's.
    pub fn seal(mut fields: proto::Commit, changes: &PageMap, writer: u64, inline_frames: &[u8]) -> Bytes {
        fields.changes = changes.to_proto();
        let own = proto::Receipt { writer, lsn: fields.lsn, commit: fields.id };
        fields.receipts = Self::receipts_after(fields.receipts, own);
        envelope::seal_with_frames(&fields, inline_frames)
    }

    /// The receipts of a commit, from its parent's and its own.
    pub fn receipts_after(mut receipts: Vec<proto::Receipt>, own: proto::Receipt) -> Vec<proto::Receipt> {
        receipts.retain(|receipt| receipt.writer != own.writer);
        receipts.insert(0, own);
        receipts.truncate(MAX_RECEIPTS);
        receipts
    }

    /// Decodes a whole object into the commit and its inline frames.
    pub fn decode(object: &Bytes) -> Decoded<(Self, Bytes)> {
        let (envelope, frames) = envelope::detach(object)?;
        Ok((Self::from_envelope(&envelope)?, frames))
    }

    pub fn from_envelope(envelope: &Bytes) -> Decoded<Self> {
        Self::from_message(envelope::message_of(envelope, proto::Commit::TYPE)?, envelope)
    }

    /// A function of its own, so that its large stack frame does not add to that of the checksum. Both can run on a
    /// host's thread, whose stack may be small.
    #[inline(never)]
    fn from_message(message: Bytes, envelope: &Bytes) -> Decoded<Self> {
        let mut fields: proto::Commit = envelope::decode(message)?;
        let proto::Commit { lsn, page_size, page_count, since, .. } = fields;
        check_shape(lsn, page_size, page_count)?;
        let changes = PageMap::from_proto(&std::mem::take(&mut fields.changes), lsn, page_size, page_count)?;
        let based = match &fields.checkpoint {
            Some(checkpoint) => checkpoint.lsn == since && since < lsn,
            None => since <= lsn && changes.gaps(page_count).is_empty(),
        };
        ensure(based, "it does not account for every page")?;
        ensure(fields.earlier_restore < Some(lsn), "it names a later restore")?;
        ensure(fields.receipts.len() <= MAX_RECEIPTS, "it has too many receipts")?;
        Ok(Self { fields, changes, envelope: envelope.clone() })
    }

    pub fn hash(&self) -> Bytes {
        self.envelope.slice(envelope::CHECKSUM)
    }

    /// The origin of the pages that this commit wrote.
    pub fn origin(&self) -> Origin {
        Origin::new(self.lsn, self.id)
    }

    /// Puts `label` in a new commit's `fields`, whose volume and id are final.
    pub fn set_label(fields: &mut proto::Commit, label: &proto::Label, cipher: &Cipher) {
        fields.label = cipher.seal_label(fields.volume, fields.id, label.encode_to_vec()).map(Bytes::from);
    }

    /// Its author and its message. It has neither if it is encrypted and `cipher` lacks the key.
    pub fn label(&self, cipher: &Cipher) -> proto::Label {
        let is_encrypted = envelope::mac(&self.envelope).is_some_and(|mac| !mac.is_empty());
        let sealed = self.fields.label.as_ref().filter(|_| is_encrypted == cipher.has_key());
        let plain = sealed.and_then(|sealed| cipher.open_label(self.volume, self.id, sealed));
        plain.and_then(|plain| proto::Label::decode(&*plain).ok()).unwrap_or_default()
    }

    /// The segment that the commit's own object carries.
    pub fn inline_segment(&self) -> Option<&Segment> {
        let mut segments = self.changes.extents().iter().filter_map(|extent| Some(&**extent.segment()?));
        segments.find(|segment| {
            (segment.volume, segment.kind, segment.slot) == (self.volume, SegmentKind::Inline, self.lsn.0)
        })
    }

    /// The newest restore up to and including this commit.
    pub fn last_restore(&self) -> Option<Lsn> {
        self.restored_from.map(|_| self.lsn).or(self.earlier_restore)
    }

    pub fn receipt(&self) -> proto::Receipt {
        let writer = self.receipts.first().map_or(0, |receipt| receipt.writer);
        proto::Receipt { writer, lsn: self.lsn, commit: self.id }
    }

    /// False if the receipts show that `earlier` is not part of this commit's history.
    pub fn may_include(&self, earlier: &proto::Receipt) -> bool {
        match self.receipts.iter().find(|receipt| receipt.writer == earlier.writer) {
            Some(receipt) => receipt == earlier || receipt.lsn > earlier.lsn,
            None => self.receipts.get(MAX_RECEIPTS - 1).is_some_and(|oldest| oldest.lsn > earlier.lsn),
        }
    }

    /// What this later commit knows of `sent`.
    pub fn outcome_of(&self, sent: &proto::Receipt) -> CommitOutcome {
        match sent {
            receipt if self.receipts.contains(receipt) => CommitOutcome::Won,
            // The receipt may have been pushed out by those of newer writers, or replaced by a later commit
            // from a copy of the writer's folder, which has the same writer id.
            receipt if self.may_include(receipt) => CommitOutcome::Unknowable,
            _ => CommitOutcome::Lost,
        }
    }

    /// Fails if a later release has marked the volume as one that this one must not change.
    pub fn check_writable(&self) -> crate::Result<()> {
        match self.writer_features {
            None | Some(0) => Ok(()),
            Some(_) => Err(crate::error::err!(
                Invalid,
                "the volume uses features newer than this release, which can only read it; upgrade Graft"
            )),
        }
    }

    /// The hash of a commit's place and shape, and of the frames it wrote, in page order.
    pub fn hash_pages(fields: &proto::Commit, cipher: &Cipher, frames: &[Digest]) -> Bytes {
        let mut hasher = cipher.hasher();
        hasher.update(&fields.volume.to_bytes());
        hasher.update(&fields.lsn.0.to_le_bytes());
        hasher.update(&fields.page_count.to_le_bytes());
        for frame in frames {
            hasher.update(frame.as_bytes());
        }
        hasher.finalize().as_bytes().to_vec().into()
    }
}

impl std::ops::Deref for Commit {
    type Target = proto::Commit;

    fn deref(&self) -> &proto::Commit {
        &self.fields
    }
}

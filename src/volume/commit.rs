//! Adding a commit to a volume's log, so that of two writers on the same base exactly one succeeds.
//!
//! Every writer takes these steps:
//!
//! 1. [`Volume::next_commit`] gives the fields that follow from the base.
//! 2. [`Volume::has_base`] checks that the remote still has the history that the commit continues.
//! 3. The pages are stored, and [`NewCommit::encode`] makes the commit object.
//! 4. [`Volume::publish`] creates the next slot of the log, if it is absent.
//! 5. [`Volume::resolve_commit`] checks that garbage collection has not passed that slot. Collection deletes old
//!    commits, so a stale writer could otherwise create version 5 a second time and believe that it had won.

use super::{read::Volume, segments::Uploaded};
use crate::{
    Result,
    error::err,
    format::{
        Cipher, Commit, CommitOutcome, Lsn, PageMap, PageSet, Version, keys,
        proto::{self, Floor, Receipt},
    },
    store::Claim,
};
use bytes::Bytes;
use std::sync::Arc;

/// A commit whose pages have been stored.
pub(crate) struct NewCommit<'a> {
    /// With the page size and the page count. `changed` may be left empty, to be worked out here.
    pub fields: proto::Commit,
    /// The pages that it takes over from its base, and has to list.
    pub inherited: &'a PageMap,
    /// The pages that it sets without storing anything, such as zeros.
    pub unstored: PageMap,
    pub uploaded: Uploaded,
    /// Names its writer in receipts.
    pub writer: u64,
}

/// A commit that is ready to publish.
pub(crate) struct Encoded {
    pub object: Bytes,
    pub commit: Arc<Commit>,
}

impl Encoded {
    /// The version that it will be, if it follows `base`.
    pub fn version(&self, base: Option<&Version>) -> Version {
        Version::new(self.commit.clone(), base.and_then(|base| base.checkpoint.clone()))
    }
}

impl NewCommit<'_> {
    pub fn encode(self, cipher: &Cipher) -> Result<Encoded> {
        let Self { mut fields, inherited, unstored, uploaded, writer } = self;
        let written = unstored.overlay(&uploaded.map);
        fields.bytes = uploaded.bytes;
        if fields.changed.is_empty() {
            let pages = written.extents().iter().map(|extent| extent.pages.clone());
            fields.changed = PageSet::from_ranges(pages).encode();
        }
        fields.pages_hash = Commit::hash_pages(&fields, cipher, &uploaded.digests);
        let changes = inherited.truncated(fields.page_count).overlay(&written);
        let object = cipher.sign(Commit::seal(fields, &changes, writer, &uploaded.inline));
        // What cannot be read back must never reach the log.
        let (commit, _) =
            Commit::decode(&object).map_err(|malformed| malformed.in_object("the new commit"))?;
        Ok(Encoded { object, commit: Arc::new(commit) })
    }
}

/// What became of a commit, and what was learnt of the volume on the way.
pub(crate) struct Resolved {
    pub outcome: CommitOutcome,
    /// A version that the log has reached. [`Lsn::NONE`] if the volume has been deleted.
    pub newest: Lsn,
    pub floor: Floor,
}

impl Volume {
    /// The fields that the commit after `base` starts with. Without a base it is the volume's first.
    pub fn next_commit(&self, base: Option<&Version>, floor: &Floor) -> Result<proto::Commit> {
        base.iter().try_for_each(|base| base.commit.check_writable())?;
        let (volume, first) = (self.id(), self.control.first);
        let first = || proto::Commit { volume, lsn: first, since: first, ..Default::default() };
        let fields = base.map_or_else(first, Version::successor);
        if fields.lsn > Lsn::MAX {
            return Err(err!(
                Full,
                "the volume has run out of versions; export it, and import it as a new one"
            ));
        }
        Ok(proto::Commit { floor: floor.clone(), ..fields })
    }

    /// Whether the remote has `base`. If not, it was emptied or swapped, or has moved on and collected it.
    pub async fn has_base(&self, base: Option<&Version>) -> Result<bool> {
        let Some(base) = base else { return Ok(true) };
        Ok(self.commit_hash(base.commit.lsn).await? == Some(base.commit.hash()))
    }

    /// Dates a commit whose last transaction was at `time_ms`. A date is inherited by every later commit,
    /// so a long step forward is first checked against the store's clock.
    pub async fn date(&self, fields: &mut proto::Commit, mut time_ms: i64) -> Result<()> {
        const TRUSTED_STEP_MS: i64 = 3600 * 1000;
        if time_ms.saturating_sub(fields.time_ms) > TRUSTED_STEP_MS {
            time_ms = self.no_later_than_now(time_ms).await?;
        }
        fields.time_ms = fields.time_ms.max(time_ms);
        Ok(())
    }

    /// Puts `object` in the slot `lsn` if that is empty. Returns whether the slot now holds it, which is not
    /// yet success: see [`Volume::resolve_commit`].
    pub async fn publish(&self, lsn: Lsn, object: &Bytes) -> Result<bool> {
        Ok(matches!(self.remote.claim(&keys::commit(self.id(), lsn), object).await?, Claim::Won))
    }

    /// Decides what became of the commit `sent`. `is_in_slot` is whether its slot was just seen to hold it, or
    /// `None` if the slot was empty. The answer is `None` if the commit has not arrived, and still could.
    pub async fn resolve_commit(
        &self,
        sent: &Receipt,
        is_in_slot: Option<bool>,
        known: &Floor,
    ) -> Result<Option<Resolved>> {
        let floor = self.floor_after(known).await?;
        let (outcome, newest) = match is_in_slot {
            // The commit may have won before the volume was deleted, and may live on in a fork.
            _ if floor.deleted => (CommitOutcome::Unknowable, Lsn::NONE),
            // The slot proves nothing, so the receipts in the newest commit decide.
            _ if floor.lsn > sent.lsn => {
                let missing = || self.remote.missing(&keys::commit(self.id(), floor.lsn));
                let newest = self.head(None).await?.ok_or_else(missing)?.version.commit.clone();
                (newest.outcome_of(sent), newest.lsn)
            }
            Some(true) => (CommitOutcome::Won, sent.lsn),
            Some(false) => (CommitOutcome::Lost, sent.lsn),
            None => return Ok(None),
        };
        Ok(Some(Resolved { outcome, newest, floor }))
    }
}

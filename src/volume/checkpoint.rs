//! Checkpoints: the whole page map at one version, so that a commit need only carry what changed since.
//!
//! Each is built on the one before and takes the next number if it is free. So none can point at a
//! segment that a later one has let go. Making one also compacts: segments that are mostly live are
//! reused, and small or sparse ones are rewritten.

use super::read::{Head, Volume};
use crate::{
    Result,
    format::{
        Checkpoint, Content, PageMap, SegmentId, Version, VolumeId,
        keys::Folder,
        proto::Floor,
        segment::{SEGMENT_BYTES, SegmentKind},
    },
    platform::Platform,
    store::Claim,
};
use std::{collections::BTreeSet, sync::Arc};

/// A checkpoint is due after this many commits, or once a commit's metadata exceeds `COMMIT_BYTES`. Making
/// one takes two PUTs, and a cold reader may need a request for each commit since the last.
const EVERY_COMMITS: u64 = 32;
const COMMIT_BYTES: usize = 32 << 10;
/// Large checkpoints are made less often: there is at least one commit between them for each this many bytes
/// of checkpoint.
const SHARE_BYTES: u64 = 4 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compaction<'a> {
    /// Its cost follows what changed.
    Routine,
    /// Leaves no outdated page in any segment of the volume's own.
    Scrub,
    /// Rewrites only these segments, which the remote has lost.
    Replace(&'a BTreeSet<SegmentId>),
}

pub(crate) fn is_due(platform: &Platform, base: &Version) -> bool {
    let since = base.checkpoint.as_ref().map_or(base.commit.since, |checkpoint| checkpoint.content.lsn);
    let fresh = base.checkpoint.is_some() && since == base.commit.lsn;
    let large = base.commit.envelope.len() > platform.threshold(COMMIT_BYTES);
    let bytes = base.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.object.len() as u64);
    !fresh && (base.commit.lsn.0 - since.0 >= EVERY_COMMITS.max(bytes / SHARE_BYTES) || large)
}

impl Volume {
    /// The newest version, read through the checkpoint that the next must be built on, and the next one's
    /// number. `None` if the checkpoints changed meanwhile. `known` and `floor` only save requests.
    pub async fn next_checkpoint(
        &self,
        known: Option<&Version>,
        floor: &Floor,
    ) -> Result<Option<(Head, u64)>> {
        // Listed first, so that the version is read through this checkpoint or a later one.
        let listed = self.newest(Folder::Checkpoints, floor).await?;
        let head = self.head_through(listed, known).await?;
        let head = head.ok_or_else(|| self.remote.missing(&Folder::Log.of(self.id())))?;
        let newest = listed.unwrap_or(0);
        let used = head.version.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.number);
        // The version was not read through the newest checkpoint. That is right if the newest does not fit
        // it, as after a restore. If it does fit, or is missing, the caller must try again.
        if used < newest
            && self.checkpoint(newest).await?.is_none_or(|c| Version::fits(&head.version.commit, &c))
        {
            return Ok(None);
        }
        // The floor's checkpoint may have expired, and a number below it counts as collected.
        let oldest = head.floor.checkpoint.as_ref().map_or(0, |oldest| oldest.number);
        Ok(Some((head, newest.max(used).max(oldest) + 1)))
    }

    /// Stores checkpoint `number` of `head`, with the pages of `moved` at their new places. Returns `head` as
    /// read through it, or `None` if the number was taken.
    pub async fn publish_checkpoint(&self, head: Head, number: u64, moved: &PageMap) -> Result<Option<Head>> {
        let (commit, content) = (&head.version.commit, head.version.content());
        let content = Content { map: content.map.overlay(moved), ..**content };
        let checkpoint = Checkpoint::decode(&Checkpoint::seal(commit, number, &content, &self.cipher));
        let checkpoint = checkpoint.map_err(|malformed| malformed.in_object("the new checkpoint"))?;
        let claim =
            self.remote.claim(&Folder::Checkpoints.slot(self.id(), number), &checkpoint.object).await?;
        // As with a commit, the slot may only have been free because it had been collected.
        let floor = self.alive(self.floor_after(&head.floor).await?)?;
        let is_collected = floor.checkpoint.as_ref().is_some_and(|oldest| oldest.number > number);
        if is_collected || !matches!(claim, Claim::Won) {
            return Ok(None);
        }
        let version = Arc::new(Version::new(commit.clone(), Some(Arc::new(checkpoint))));
        Ok(Some(Head { version, floor, ..head }))
    }

    /// Keeps commits small for a writer that cannot compact, by a checkpoint that moves no pages. `newest` is the
    /// version that it has just made. Returns the newest version through the new checkpoint, if it made one.
    pub async fn checkpoint_if_due(&self, platform: &Platform, newest: &Version) -> Result<Option<Head>> {
        if is_due(platform, newest)
            && let Some((head, number)) = self.next_checkpoint(Some(newest), &newest.commit.floor).await?
            && is_due(platform, &head.version)
        {
            return self.publish_checkpoint(head, number, &PageMap::default()).await;
        }
        Ok(None)
    }
}

/// The segments to rewrite.
///
/// Small ones are merged as digits carry in a counter: a segment joins only if it is no more than
/// twice the size of those already chosen. Each page is then rewritten a logarithmic number of times.
pub(crate) fn choose(volume: VolumeId, map: &PageMap, compaction: Compaction) -> BTreeSet<SegmentId> {
    if let Compaction::Replace(lost) = compaction {
        return map.segments().into_keys().filter(|id| lost.contains(id)).collect();
    }
    let (mut chosen, mut pages, mut small) = (BTreeSet::new(), 0, Vec::new());
    for (id, (segment, live)) in map.segments() {
        // A parent's segment stays pinned whatever its fork does, so copying a large one frees nothing.
        let own = segment.volume == volume;
        let sparse = if compaction == Compaction::Scrub {
            live < segment.pages
        } else {
            live < segment.pages.div_ceil(2)
        };
        if segment.kind == SegmentKind::Inline || (own && sparse) {
            chosen.insert(id);
            pages += u64::from(live);
        } else if own && live < SEGMENT_BYTES / segment.page_size / 4 {
            small.push((u64::from(live), id));
        }
    }
    small.sort_unstable();
    // With nothing else to rewrite, one small segment alone is left as it is.
    let worthwhile = !chosen.is_empty() || small.get(1).is_some_and(|second| second.0 <= 2 * small[0].0);
    for (live, id) in small.into_iter().filter(|_| worthwhile) {
        if pages > 0 && live > 2 * pages {
            break;
        }
        chosen.insert(id);
        pages += live;
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Cipher, Extent, Lsn, Origin, Segment, Source};

    const PAGE_SIZE: u32 = 4096;
    /// With this many live pages, a segment is not small.
    const LARGE: u32 = SEGMENT_BYTES / PAGE_SIZE / 4;

    /// A segment: whether it is the volume's own, its kind, its pages, and how many of those are live.
    type Described = (bool, SegmentKind, u32, u32);

    /// The places in `segments` of those that are chosen.
    fn chosen(segments: &[Described], compaction: Compaction) -> Vec<u64> {
        let (own, parent) = (VolumeId::new(1, [0, 1]), VolumeId::new(1, [0, 2]));
        let (origin, mut map, mut next) = (Origin::new(Lsn::FIRST, 0), PageMap::default(), 1);
        for (place, &(is_own, kind, pages, live)) in (0..).zip(segments) {
            let id = SegmentId::new(place as i64, [0, 0]);
            let mut segment = Segment::new(if is_own { own } else { parent }, id, kind, place, PAGE_SIZE);
            let labels = vec![(1, origin); pages as usize];
            segment.fill(&Cipher::default(), &labels, &vec![0; (pages * PAGE_SIZE) as usize]).unwrap();
            map.push(Extent {
                pages: next..next + live,
                origin,
                source: Source::Stored(Arc::new(segment), 0),
            });
            next += live;
        }
        choose(own, &map, compaction).iter().map(|id| map.segments()[id].0.slot).collect()
    }

    #[test]
    fn a_segment_is_rewritten_once_under_half_of_it_is_live_or_to_scrub_any_old_page() {
        let segments = [LARGE * 2, LARGE * 2 - 1, LARGE, LARGE - 1]
            .map(|live| (true, SegmentKind::Push, LARGE * 2, live));
        assert_eq!(chosen(&segments, Compaction::Routine), [3]);
        assert_eq!(chosen(&segments, Compaction::Scrub), [1, 2, 3]);
    }

    #[test]
    fn of_a_parents_segments_only_those_inside_commits_are_copied() {
        let segments = [
            (false, SegmentKind::Push, LARGE, 1),
            (false, SegmentKind::Inline, 2, 2),
            (false, SegmentKind::Push, 2, 2),
        ];
        assert_eq!(chosen(&segments, Compaction::Scrub), [1]);
    }

    #[test]
    fn small_segments_merge_only_with_others_of_about_their_size() {
        let whole = |sizes: &[u32]| {
            sizes.iter().map(|&pages| (true, SegmentKind::Checkpoint, pages, pages)).collect::<Vec<_>>()
        };
        assert!(chosen(&whole(&[10]), Compaction::Routine).is_empty());
        assert!(chosen(&whole(&[10, 21]), Compaction::Routine).is_empty());
        assert_eq!(chosen(&whole(&[10, 20, 60, 181]), Compaction::Routine), [0, 1, 2]);
    }
}

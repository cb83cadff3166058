//! What keeps write access from amounting to deletion.
//!
//! A writer may put anything in a new version, since a restore undoes that. But readers and garbage
//! collection believe what commits, checkpoints and tags say of *earlier* versions, so each such claim
//! is checked against the bucket.

use crate::{
    Point, Retain,
    format::{
        Checkpoint, Commit, Content, Extent, Lsn, PageMap, Pin, Segment, Version, envelope, keys::Folder,
        proto::Floor, segment::SegmentKind,
    },
    proxy::{
        Proxy,
        refusal::{Answer, Code, Refusal, refuse, require},
    },
    store::StoreError,
    volume::{Volume, resolve::resolve},
};

/// How far ahead of this machine's clock a commit may be dated. Every later commit inherits its date.
const CLOCK_SLACK_MS: i64 = 24 * 3600 * 1000;
const COMPARED_BYTES: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Slot {
    Open,
    /// The floor has passed it. The object is acknowledged and not stored, as if it had been collected
    /// at once; its writer reads the floor next, and so learns the truth.
    Collected,
}

impl Proxy {
    pub(super) async fn vet_commit(&self, volume: &Volume, commit: &Commit) -> Answer<Slot> {
        let first = commit.lsn == volume.control.first;
        let parent =
            if first { None } else { volume.commit(Lsn(commit.lsn.0 - 1)).await?.map(|(parent, _)| parent) };
        let floor = volume.floor(&Floor::default()).await?;
        if floor.deleted || commit.lsn < floor.lsn {
            return Ok(Slot::Collected);
        }
        require(first || parent.is_some(), "it would leave a gap in the log")?;
        require(self.is_published(volume, &commit.floor, &floor).await?, "its floor was never published")?;
        let earliest_ms = parent.as_ref().map_or(i64::MIN, |parent| parent.time_ms);
        let latest_ms = earliest_ms.max(self.now_ms() + CLOCK_SLACK_MS);
        require(
            (earliest_ms..=latest_ms).contains(&commit.time_ms),
            "it is dated before its parent, or in the future",
        )?;
        require(commit.writer_features.is_none(), "it would shut other writers out")?;

        let parent = parent.as_ref();
        let receipts = parent.map(|parent| parent.receipts.clone()).unwrap_or_default();
        let continues = commit.parent_hash == parent.map(Commit::hash).unwrap_or_default()
            && commit.earlier_restore == parent.and_then(Commit::last_restore)
            && [Some(commit.lsn), parent.and_then(|parent| parent.last_replacement)]
                .contains(&commit.last_replacement)
            && commit.receipts == Commit::receipts_after(receipts, commit.receipt());
        require(continues, "it does not continue the commit before it")?;
        let retained = |commit: &Commit| Retain::from_ms(commit.retain_ms).to_ms();
        require(
            parent.is_none_or(|parent| retained(commit) >= retained(parent)),
            "shortening `retain` takes admin access; leave the option unset",
        )?;

        // A version that cannot be read could not be restored over either.
        if let Some(named) = &commit.checkpoint {
            let sound = match (Version::required(commit, &floor), parent) {
                (Some(required), _) if required != named => true,
                (_, Some(parent))
                    if parent.checkpoint.as_ref() == Some(named) && commit.since == parent.since =>
                {
                    true
                }
                _ => volume.checkpoint(named.number).await?.is_some_and(|held| held.reference() == *named),
            };
            require(sound, "it names a checkpoint that does not exist")?;
        }
        match (commit.restored_from, parent) {
            (Some(lsn), _) => {
                let whole = commit.checkpoint.is_none() && commit.since == commit.lsn;
                require(whole, "a restore carries its whole map")?;
                let (page_size, page_count, map) =
                    (commit.page_size, commit.page_count, commit.changes.clone());
                self.require_version(volume, &Content { lsn, time_ms: 0, page_size, page_count, map }, false)
                    .await?;
            }
            (None, Some(parent)) => {
                require(inherits(commit, parent), "it misstates the pages that it did not write")?
            }
            (None, None) => {}
        }
        Ok(Slot::Open)
    }

    async fn is_published(&self, volume: &Volume, claimed: &Floor, newest: &Floor) -> Answer<bool> {
        if claimed == newest || *claimed == Floor::default() {
            return Ok(true);
        }
        let held = self.remote.get(&Folder::Floor.slot(volume.id(), claimed.number)).await?;
        Ok(held.is_some_and(|held| envelope::open(&held).as_ref() == Ok(claimed)))
    }

    pub(super) async fn vet_checkpoint(&self, volume: &Volume, checkpoint: &Checkpoint) -> Answer<Slot> {
        let (number, content) = (checkpoint.number, &checkpoint.content);
        let newest = volume.newest(Folder::Checkpoints, &Floor::default()).await?.unwrap_or(0);
        let before = if newest == 0 { None } else { volume.checkpoint(newest).await? };
        let floor = volume.floor(&Floor::default()).await?;
        if floor.deleted || floor.checkpoint.as_ref().is_some_and(|oldest| oldest.number > number) {
            return Ok(Slot::Collected);
        }
        if number <= newest || (newest > 0 && before.is_none()) {
            return Err(StoreError::Exists.into());
        }
        let in_order =
            number == newest + 1 && before.as_ref().is_none_or(|before| before.content.lsn <= content.lsn);
        require(in_order, "it does not follow the newest checkpoint")?;

        let exists = volume.has_reached(content.lsn.0, &floor).await?;
        let head = if exists { volume.version(content.lsn, &floor, None).await? } else { None };
        let version = head.ok_or_else(unretained)?.version;
        require(version.commit.receipt() == checkpoint.commit, "it is of another commit")?;
        // Compare with the version as built on the previous checkpoint, so that the new checkpoint cannot
        // point back at a segment that the previous one stopped using.
        let before = before.filter(|before| Version::fits(&version.commit, before));
        let version = Version::new(version.commit.clone(), before.or(version.checkpoint.clone()));
        let moved = moved(version.content(), content)?;
        let rewritten = |extent: &Extent| {
            extent.segment().is_some_and(|to| {
                (to.volume, to.kind, to.slot) == (volume.id(), SegmentKind::Checkpoint, number)
            })
        };
        require(moved.extents().iter().all(rewritten), "it moves pages to segments that are not its own")?;
        self.require_same_pages(volume, version.content(), &moved).await.map(|()| Slot::Open)
    }

    /// Checks that a tag or hold matches its version, since it is believed once that version
    /// has been collected.
    pub(super) async fn vet_pin(&self, volume: &Volume, pin: &Pin) -> Answer<()> {
        self.require_version(volume, &pin.content, true).await
    }

    /// A fork must not pin commits that are still to come, since it could then read them.
    pub(super) async fn vet_fork_pin(&self, volume: &Volume, pin: &Pin) -> Answer<()> {
        let newest = volume.newest(Folder::Log, &Floor::default()).await?;
        let segments = pin.content.map.segments();
        let mut own =
            segments.values().map(|(segment, _)| segment).filter(|segment| segment.volume == volume.id());
        require(
            own.all(|segment| segment.kind == SegmentKind::Checkpoint || Some(segment.slot) <= newest),
            "it pins a version that does not exist yet",
        )
    }

    /// Requires `claimed` to have the pages of its version, and if it is `dated`, its time.
    async fn require_version(&self, volume: &Volume, claimed: &Content, dated: bool) -> Answer<()> {
        let moved_from = |truth: &Content| match dated {
            true => moved(truth, claimed),
            false => moved(truth, &Content { time_ms: truth.time_ms, ..claimed.clone() }),
        };
        // A matching hold or tag is proof enough: it was checked when it was made, and its version may since
        // have been collected.
        let mut is_vouched_for = false;
        let mut compare = |_, pin: Pin| {
            is_vouched_for |= moved_from(&pin.content).is_ok_and(|moved| moved.extents().is_empty());
        };
        volume.each_pin(Folder::Holds, &mut compare).await?;
        volume.each_tag(&mut compare).await?;
        if is_vouched_for {
            return Ok(());
        }
        let point = Point::Version(claimed.lsn.0);
        let found = resolve(volume, &point, None, Floor::default(), self.now_ms(), |_| ()).await;
        let truth = found
            .map_err(Refusal::from)
            .map_err(|why| if why.code == Code::NotFound { unretained() } else { why })?;
        self.require_same_pages(volume, &truth.content, &moved_from(&truth.content)?).await
    }

    /// Reads the pages of `moved` from both places.
    async fn require_same_pages(&self, volume: &Volume, truth: &Content, moved: &PageMap) -> Answer<()> {
        let stored = |extent: &Extent| extent.segment().is_some();
        let comparable = |extent: &Extent| {
            stored(extent) && truth.map.within(extent.pages.clone()).all(|old| stored(&old))
        };
        require(moved.extents().iter().all(comparable), CHANGES_CONTENT)?;
        require(
            moved.extents().is_empty() || volume.control.encryption.is_none(),
            "moving encrypted pages takes admin access, since the proxy cannot compare them",
        )?;
        let mut pages = moved.extents().iter().flat_map(|extent| extent.pages.clone());
        loop {
            let chunk: Vec<_> = pages.by_ref().take((COMPARED_BYTES / truth.page_size) as usize).collect();
            if chunk.is_empty() {
                return Ok(());
            }
            let of = |map: &PageMap| {
                chunk.iter().flat_map(|&page| map.within(page..page + 1)).collect::<PageMap>()
            };
            let old = self.read_map(volume, &of(&truth.map), truth.page_size).await?;
            require(old == self.read_map(volume, &of(moved), truth.page_size).await?, CHANGES_CONTENT)?;
        }
    }
}

const CHANGES_CONTENT: &str = "it would change the content of a version";

fn unretained() -> Refusal {
    refuse!(Forbidden, "its version is not retained")
}

/// Whether each page of `commit` was written by it, or is just where `parent` has it. Garbage collection
/// would not keep a page from anywhere else, and clients assume that a page with the same origin (the commit
/// that wrote it) has the same bytes.
fn inherits(commit: &Commit, parent: &Commit) -> bool {
    let is_own = |extent: &Extent| {
        let made_for_it = |to: &Segment| {
            to.volume == commit.volume && to.kind != SegmentKind::Checkpoint && to.slot == commit.lsn.0
        };
        // A push that was resumed has pages from its earlier attempts, which had other ids.
        extent.origin.lsn() == commit.lsn && extent.segment().is_none_or(|to| made_for_it(to))
    };
    let (own, carried) = (commit.changes.filter(is_own), commit.changes.filter(|extent| !is_own(extent)));
    let mut expected = parent.changes.truncated(commit.page_count);
    if commit.checkpoint.is_some() {
        expected = expected.filter(|extent| extent.origin.lsn() > commit.since);
    }
    let unwritten = own.gaps(commit.page_count);
    let regrown = unwritten.last().is_none_or(|gap| gap.end <= parent.page_count + 1);
    commit.since >= parent.since
        && regrown
        && (commit.page_size == parent.page_size || unwritten.is_empty())
        && carried.overlay(&own) == expected.overlay(&own)
}

/// The pages that `claimed` puts in other places than `truth` does. In all else the two must agree.
fn moved(truth: &Content, claimed: &Content) -> Answer<PageMap> {
    let shape = |content: &Content| (content.lsn, content.time_ms, content.page_size, content.page_count);
    require(shape(truth) == shape(claimed) && truth.changed_since(claimed).is_empty(), CHANGES_CONTENT)?;
    let elsewhere = truth.map.extents().iter().flat_map(|old| {
        let stays = |new: &Extent| truth.map.within(new.pages.clone()).all(|old| old.source == new.source);
        claimed.map.within(old.pages.clone()).filter(move |new| !stays(new))
    });
    Ok(elsewhere.collect())
}

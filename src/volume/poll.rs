//! Asking a remote whether it has anything newer than a reader's base, and still has the history of that base.

use super::read::{Head, Volume};
use crate::{
    ErrorKind, Result,
    format::{
        Lsn, Version, envelope,
        keys::{self, Folder},
        proto::Floor,
    },
    store::FEW,
};
use futures::future::{try_join, try_join3, try_join4};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PollDepth {
    /// Two GETs if nothing is new.
    Quick,
    /// Also checks that the remote still has the base, and so notices an emptied or swapped bucket.
    Thorough,
}

/// What a reader has learnt of a volume so far.
pub(crate) struct Known<'a> {
    pub base: Option<&'a Version>,
    pub floor: &'a Floor,
    /// The newest version that it has heard of.
    pub newest: Lsn,
    /// Whether it has ever found the history of `base` missing, and not found it since.
    pub is_history_lost: bool,
}

pub(crate) enum PollResult {
    /// The base is the newest version, and this is the floor.
    Nothing(Floor),
    Newer(Head),
    /// The remote does not have the base's history, for this reason.
    Broken(String),
}

impl Volume {
    /// With `may_write`, a thorough poll also puts the volume's name back if that has gone missing.
    pub async fn poll(&self, known: &Known<'_>, depth: PollDepth, may_write: bool) -> Result<PollResult> {
        let checks_name = depth == PollDepth::Thorough && known.base.is_some();
        let name = async { if checks_name { check_name(self, may_write).await } else { Ok(None) } };
        match try_join(ask(self, known, depth), name).await {
            Ok((news, renamed)) => Ok(renamed.unwrap_or(news)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(PollResult::Broken(error.to_string())),
            Err(error) => Err(error),
        }
    }

    /// In one round trip, whether the remote seems to have `base` and nothing newer. Only a poll is proof.
    pub async fn seems_current(&self, base: &Version, floor: &Floor) -> Result<bool> {
        let next = self.has(Folder::Log, base.commit.lsn.0 + 1);
        let next_floor = self.has(Folder::Floor, floor.number.saturating_add(1));
        let (has_base, has_next, has_next_floor) =
            try_join3(self.has_base(Some(base)), next, next_floor).await?;
        Ok(has_base && !has_next && !has_next_floor)
    }
}

/// Whether another machine would find this volume by its name. A name can go missing when the delayed
/// deletion of an earlier volume's name arrives after this one was made.
async fn check_name(volume: &Volume, may_write: bool) -> Result<Option<PollResult>> {
    let (remote, control) = (&volume.remote, &volume.control);
    match remote.named(&control.name).await? {
        Some(named) if named.volume != control.volume => {
            return Ok(Some(PollResult::Broken(format!(
                "its name in {} now belongs to another volume",
                remote.location
            ))));
        }
        None if may_write && remote.control(control.volume).await?.is_some() => {
            volume.alive(volume.floor(&Floor::default()).await?)?;
            remote.claim(&keys::name(&control.name), &envelope::seal(&**control)).await?;
        }
        _ => {}
    }
    Ok(None)
}

async fn ask(volume: &Volume, known: &Known<'_>, depth: PollDepth) -> Result<PollResult> {
    let Some(base) = known.base else {
        return Ok(volume
            .head(None)
            .await?
            .map_or_else(|| PollResult::Nothing(known.floor.clone()), PollResult::Newer));
    };
    let lsn = base.commit.lsn;
    if depth == PollDepth::Thorough {
        if let Some(floor) = confirm_newest(volume, known, base).await? {
            return Ok(PollResult::Nothing(volume.alive(floor)?));
        }
    } else if let Some(news) = follow(volume, known, base).await? {
        return Ok(news);
    }

    let location = &volume.remote.location;
    let Some(head) = volume.head(Some(base)).await? else {
        return Ok(PollResult::Broken(format!(
            "its history is missing from {location}, which may have been emptied or swapped"
        )));
    };
    let newest = &head.version.commit;
    if newest.lsn < lsn {
        return Ok(PollResult::Broken(format!(
            "version {lsn} is missing from {location}, which has gone back to version {}",
            newest.lsn
        )));
    }
    if !descends(volume, &head, base, known.is_history_lost).await? {
        return Ok(PollResult::Broken(format!(
            "version {lsn} in {location} is not the one that was there before"
        )));
    }
    Ok(if newest.lsn == lsn { PollResult::Nothing(head.floor) } else { PollResult::Newer(head) })
}

/// If the remote has the base and nothing newer, gives its floor. That is one round trip on a store that
/// lists in order.
async fn confirm_newest(volume: &Volume, known: &Known<'_>, base: &Version) -> Result<Option<Floor>> {
    let lsn = base.commit.lsn;
    // A log that fits in one page of a listing needs no more than that.
    let is_long = lsn.0.saturating_sub(volume.oldest(known.floor).0) >= FEW as u64;
    let next = async { if is_long { volume.has(Folder::Log, lsn.0 + 1).await.map(Some) } else { Ok(None) } };
    let (page, has_next, held, mut floor) = try_join4(
        volume.first_page(Folder::Log),
        next,
        volume.commit_hash(lsn),
        volume.floor_after(known.floor),
    )
    .await?;
    if held != Some(base.commit.hash()) || page.highest() > Some(lsn.0) {
        return Ok(None);
    }
    let lists_base_first = page.highest() == Some(lsn.0);
    if page.is_conclusive {
        return Ok(lists_base_first.then_some(floor));
    }
    if !(lists_base_first && page.looks_ordered(volume.oldest(&floor).0)) {
        // Only the empty slot says that the base is the newest, and it may be empty because it was collected.
        floor = volume.floor_after(&floor).await?;
    }
    Ok((has_next == Some(false) && floor.lsn <= lsn).then_some(floor))
}

/// Reads the log onwards from the base, which spares a replica that keeps up from listing: a LIST
/// costs as much as twelve GETs. `None` if it is far behind, or anything is amiss.
async fn follow(volume: &Volume, known: &Known<'_>, base: &Version) -> Result<Option<PollResult>> {
    const MOST_STEPS: u64 = 3;
    let (mut lsn, mut hash, mut last) = (base.commit.lsn, base.commit.hash(), None);
    while let Some((commit, frames)) = volume.commit(lsn.next()).await? {
        if commit.parent_hash != hash || commit.lsn.0 > base.commit.lsn.0 + MOST_STEPS {
            return Ok(None);
        }
        (lsn, hash) = (commit.lsn, commit.hash());
        last = Some((commit, frames));
    }
    // A slot is also empty once it has been collected, and may then have been filled again.
    let floor = volume.alive(volume.floor_after(known.floor).await?)?;
    if floor.lsn > base.commit.lsn || lsn < known.newest {
        return Ok(None);
    }
    let Some((commit, frames)) = last else { return Ok(Some(PollResult::Nothing(floor))) };
    let assembled = volume.assemble(commit, floor, base.checkpoint.clone()).await?;
    Ok(assembled.map(|(version, floor)| PollResult::Newer(Head { version, floor, frames })))
}

/// Whether `head` continues `base`.
///
/// Once `base` has been collected, only the receipts in `head` can show that, and they are weak evidence. So
/// they are not enough for a caller that has already found its history lost.
pub(crate) async fn descends(
    volume: &Volume,
    head: &Head,
    base: &Version,
    is_history_lost: bool,
) -> Result<bool> {
    let (newest, lsn, hash) = (&head.version.commit, base.commit.lsn, base.commit.hash());
    Ok(match newest.lsn {
        _ if newest.volume != base.commit.volume || newest.lsn < lsn => false,
        same if same == lsn => newest.hash() == hash,
        next if next == lsn.next() => newest.parent_hash == hash,
        _ if !base.commit.receipts.iter().all(|receipt| newest.may_include(receipt)) => false,
        _ if head.floor.lsn <= lsn && volume.commit_hash(lsn).await? == Some(hash) => true,
        _ => !is_history_lost && (head.floor.lsn > lsn || volume.floor_after(&head.floor).await?.lsn > lsn),
    })
}

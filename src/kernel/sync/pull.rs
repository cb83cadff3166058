//! Learning what the remote has, and moving to it.
//!
//! No lock is held across the network. What was learnt is applied as one log record, and only if
//! the log still allows it.

use super::slot;
use crate::{
    Error, ErrorKind, Result, SyncMode,
    error::{err, lock},
    format::{
        Frame, Lsn, Segment, Version, envelope,
        keys::{self, Folder},
        proto,
    },
    kernel::{
        context::Session,
        read::{Snapshot, fetch},
    },
    local::{Guard, Lock, State, SyncPhase},
    store::FEW,
    volume::{self, Head, MAX_RESTARTS, Volume},
};
use futures::future::{try_join, try_join4};
use std::{ops::ControlFlow, sync::Arc};

/// How often a pull starts again because a commit was sent meanwhile.
const TRIES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PollDepth {
    /// Two GETs if nothing is new.
    Quick,
    /// Also checks that the remote still has the base, and so notices an emptied or swapped bucket.
    Thorough,
}

/// Why the local commits cannot be pushed, if that is so.
pub(crate) fn divergence(state: &State) -> Option<Error> {
    let replica = &state.replica;
    let why = match state.sync_phase() {
        SyncPhase::HistoryLost(why) => why.to_owned(),
        SyncPhase::Conflicted => format!(
            "the remote is at version {}, and {} local transaction(s) were made on version {}",
            replica.newest,
            state.unpushed(),
            replica.base
        ),
        _ => return None,
    };
    Some(err!(
        Diverged,
        "{:?} has diverged: {why}. Nothing local is lost; `graft_reset` saves it to the remote and resumes",
        replica.control.name
    ))
}

/// Whether a transaction must ask the remote before it starts.
pub(crate) fn is_lagging(session: &Session) -> bool {
    if let Some(lag) = session.config.max_lag
        && session.db.log.shared.confirmed_at.age(session.db.now_ms()) >= lag
    {
        return true;
    }
    // Known news is taken up at once, since a commit made without it could only fail.
    session.config.sync == SyncMode::Commit
        && session.state().is_ok_and(|state| state.sync_phase() == SyncPhase::Behind)
}

/// The remote's newest version, if it is past the base.
pub(crate) async fn poll(session: &Arc<Session>, mut depth: PollDepth) -> Result<Option<Head>> {
    let mut session = session.clone();
    for _ in 0..MAX_RESTARTS {
        if let ControlFlow::Break(newer) = poll_once(&session, &mut depth).await? {
            return Ok(newer);
        }
        session = session.following()?;
    }
    Err(volume::kept_changing("the database"))
}

/// Breaks with the answer. Continues if the database was moved, reset or restored meanwhile, which may
/// have gone by older news than this. `depth` is raised if the database has diverged.
async fn poll_once(session: &Arc<Session>, depth: &mut PollDepth) -> Result<ControlFlow<Option<Head>>> {
    let started_ms = session.runtime().now_ms();
    // A transaction in doubt is settled here too, or a query would miss a row that arrives later.
    let in_doubt = session.state()?.replica.is_in_doubt();
    let turn =
        if in_doubt && !session.config.read_only { slot::try_turn(session, Lock::Sync)? } else { None };
    Box::pin(slot::resolve_pending(turn.as_ref().map_or(session, |(_, session)| session), turn.is_some()))
        .await?;
    drop(turn);
    let mut state = session.state()?;
    if state.replica.base == Lsn::NONE {
        let Some(control) = session.remote.named(&state.replica.control.name).await? else {
            session.db.log.shared.confirmed_at.set(started_ms);
            return Ok(ControlFlow::Break(None));
        };
        slot::adopt(session, control)?;
        state = session.state()?;
    }
    let (replica, base) = (state.replica.clone(), state.base()?.cloned());
    drop(state);
    if replica.diverged.is_some() {
        *depth = PollDepth::Thorough;
    }
    let depth = *depth;
    let volume = session.volume(&replica);
    let named = async {
        let checked = depth == PollDepth::Thorough && base.is_some();
        if checked { check_name(session, &volume).await } else { Ok(None) }
    };
    let asked = try_join(ask(&volume, &replica, base.as_deref(), depth), named).await;
    let news = match asked.map(|(news, renamed)| renamed.unwrap_or(news)) {
        Err(error) if error.kind() == ErrorKind::NotFound => PollResult::Broken(error.to_string()),
        news => news?,
    };

    let mut applied = false;
    session.db.amend_link(|now| {
        applied = (now.control.volume, now.rewinds, &now.remote)
            == (replica.control.volume, replica.rewinds, &session.remembered);
        match &news {
            _ if !applied => {}
            PollResult::Broken(why) if now.base == replica.base => now.lose_history(why.clone()),
            PollResult::Broken(_) => {}
            PollResult::Nothing(floor) => now.heard_from_remote(Lsn::NONE, floor),
            PollResult::Newer(head) => now.heard_from_remote(head.version.commit.lsn, &head.floor),
        }
    })?;
    if !applied {
        return Ok(ControlFlow::Continue(()));
    }
    let newer = match news {
        PollResult::Newer(head) => Some(head),
        PollResult::Broken(_) => divergence(&*session.state()?).map_or(Ok(None), Err)?,
        PollResult::Nothing(_) => {
            session.db.log.shared.confirmed_at.set(started_ms);
            None
        }
    };
    Ok(ControlFlow::Break(newer))
}

enum PollResult {
    Nothing(proto::Floor),
    Newer(Head),
    /// The remote does not have the base's history.
    Broken(String),
}

/// Whether another machine would find this volume by its name. A name that has merely gone missing,
/// as to a deletion that was delayed past its making, is put back.
async fn check_name(session: &Session, volume: &Volume) -> Result<Option<PollResult>> {
    let (remote, control) = (&volume.remote, &volume.control);
    match remote.named(&control.name).await? {
        Some(named) if named.volume != control.volume => {
            return Ok(Some(PollResult::Broken(format!(
                "its name in {} now belongs to another volume",
                remote.location
            ))));
        }
        None if !session.config.read_only && remote.control(control.volume).await?.is_some() => {
            volume.alive(volume.floor(&proto::Floor::default()).await?)?;
            remote.claim(&keys::name(&control.name), &envelope::seal(&**control)).await?;
        }
        _ => {}
    }
    Ok(None)
}

async fn ask(
    volume: &Volume,
    replica: &proto::ReplicaState,
    base: Option<&Version>,
    depth: PollDepth,
) -> Result<PollResult> {
    let Some(base) = base else {
        return Ok(volume
            .head(None)
            .await?
            .map_or_else(|| PollResult::Nothing(replica.floor.clone()), PollResult::Newer));
    };
    let lsn = base.commit.lsn;
    if depth == PollDepth::Thorough {
        if let Some(floor) = confirm_newest(volume, replica, base).await? {
            return Ok(PollResult::Nothing(volume.alive(floor)?));
        }
    } else if let Some(news) = follow(volume, replica, base).await? {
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
    if !descends(volume, &head, base, replica).await? {
        return Ok(PollResult::Broken(format!(
            "version {lsn} in {location} is not the one that was there before"
        )));
    }
    Ok(if newest.lsn == lsn { PollResult::Nothing(head.floor) } else { PollResult::Newer(head) })
}

/// If the remote has the base and nothing newer, gives its floor. That is one round trip on a store that
/// lists in order.
async fn confirm_newest(
    volume: &Volume,
    replica: &proto::ReplicaState,
    base: &Version,
) -> Result<Option<proto::Floor>> {
    let lsn = base.commit.lsn;
    // A log that fits in one page of a listing needs no more than that.
    let is_long = lsn.0.saturating_sub(volume.oldest(&replica.floor).0) >= FEW as u64;
    let next = async { if is_long { volume.has(Folder::Log, lsn.0 + 1).await.map(Some) } else { Ok(None) } };
    let (page, has_next, held, mut floor) = try_join4(
        volume.first_page(Folder::Log),
        next,
        volume.commit_hash(lsn),
        volume.floor_after(&replica.floor),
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
async fn follow(
    volume: &Volume,
    replica: &proto::ReplicaState,
    base: &Version,
) -> Result<Option<PollResult>> {
    const MOST_STEPS: u64 = 3;
    let (mut lsn, mut hash, mut last) = (base.commit.lsn, base.commit.hash(), None);
    while let Some((commit, frames)) = volume.commit(lsn.next()).await? {
        if commit.parent_hash != hash || commit.lsn.0 > replica.base.0 + MOST_STEPS {
            return Ok(None);
        }
        (lsn, hash) = (commit.lsn, commit.hash());
        last = Some((commit, frames));
    }
    // A slot is also empty once it has been collected, and may then have been filled again.
    let floor = volume.alive(volume.floor_after(&replica.floor).await?)?;
    if floor.lsn > replica.base || lsn < replica.newest {
        return Ok(None);
    }
    let Some((commit, frames)) = last else { return Ok(Some(PollResult::Nothing(floor))) };
    let assembled = volume.assemble(commit, floor, base.checkpoint.clone()).await?;
    Ok(assembled.map(|(version, floor)| PollResult::Newer(Head { version, floor, frames })))
}

/// Whether `head` continues `base`, the base of `replica`. Once that has been collected only receipts
/// can speak for it, and they are not enough to overturn a break that was seen before.
pub(crate) async fn descends(
    volume: &Volume,
    head: &Head,
    base: &Version,
    replica: &proto::ReplicaState,
) -> Result<bool> {
    let (newest, lsn, hash) = (&head.version.commit, base.commit.lsn, base.commit.hash());
    Ok(match newest.lsn {
        _ if newest.volume != base.commit.volume || newest.lsn < lsn => false,
        same if same == lsn => newest.hash() == hash,
        next if next == lsn.next() => newest.parent_hash == hash,
        _ if !base.commit.receipts.iter().all(|receipt| newest.may_include(receipt)) => false,
        _ if head.floor.lsn <= lsn && volume.commit_hash(lsn).await? == Some(hash) => true,
        _ => {
            replica.diverged.is_none()
                && (head.floor.lsn > lsn || volume.floor_after(&head.floor).await?.lsn > lsn)
        }
    })
}

pub(crate) async fn fetch(session: &Arc<Session>) -> Result<Lsn> {
    poll(session, PollDepth::Thorough).await?;
    Ok(session.state()?.replica.newest)
}

/// Moves to the remote's newest version. Without `writer`, it fails as busy if a write is open.
pub(crate) async fn pull(session: &Arc<Session>, how: PollDepth, writer: Option<&Guard>) -> Result<Lsn> {
    for _ in 0..TRIES {
        let (session, started_ms) = (&session.following()?, session.runtime().now_ms());
        let Some(head) = poll(session, how).await? else { return Ok(session.state()?.replica.base) };
        head.version.content();
        let replica = session.state()?.replica.clone();
        let advanced = advance(session, &head, writer);
        if advanced.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy) {
            *lock(&session.db.overtaking) = Some((head, replica));
        }
        if advanced? {
            session.db.log.shared.confirmed_at.set(started_ms);
            session.apply_backpressure(
                session.db.log.pressure(&*session.state()?).min(crate::local::Pressure::Due),
            );
            return Ok(session.state()?.replica.base);
        }
    }
    // The remote is past the slot of the pending commit, and yet that slot is empty.
    let replica = &session.state()?.replica;
    Err(session.remote.missing(&keys::commit(replica.control.volume, replica.base.next())))
}

/// Whether a pull has had to leave a version because a write was open, and that is still news.
pub(crate) fn is_overtaken(session: &Session) -> bool {
    let mut waiting = lock(&session.db.overtaking);
    waiting.take_if(|(head, then)| {
        !session.state().map(|state| state.replica.clone()).is_ok_and(|now| {
            (now.rewinds, &now.remote) == (then.rewinds, &then.remote) && now.base < head.version.commit.lsn
        })
    });
    waiting.is_some()
}

/// Moves to that version. Returns whether it did.
pub(crate) fn catch_up(session: &Arc<Session>, writer: &Guard) -> bool {
    let waiting = is_overtaken(session).then(|| lock(&session.db.overtaking).take());
    let Some((head, _)) = waiting.flatten() else { return false };
    let seq = || session.state().map(|state| state.seq).ok();
    let before = seq();
    session.following().and_then(|session| advance(&session, &head, Some(writer))).is_ok() && seq() != before
}

/// Pulls, waiting for an open write transaction if it has to.
pub(crate) async fn pull_patiently(session: &Arc<Session>) -> Result<Lsn> {
    match pull(&session.bounded(), PollDepth::Thorough, None).await {
        Err(error) if error.kind() == ErrorKind::Busy => {
            drop(session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?);
            pull(&session.bounded(), PollDepth::Quick, None).await
        }
        pulled => pulled,
    }
}

/// Makes `head` the base, unless the base is as new already. Returns false if a commit that was sent
/// meanwhile has to be settled first, or the database has left the remote that `head` came from.
pub(crate) fn advance(session: &Arc<Session>, head: &Head, writer: Option<&Guard>) -> Result<bool> {
    let (commit, mut settled) = (&head.version.commit, true);
    session.db.log.relink(writer, |state| {
        if state.replica.control.volume != commit.volume || state.replica.base >= commit.lsn {
            return Ok(None);
        }
        if state.replica.pending.is_some() || state.replica.remote != session.remembered {
            settled = false;
            return Ok(None);
        }
        if state.unpushed() > 0 {
            return Err(slot::overtaken(state));
        }
        let mut replica = (*state.replica).clone();
        if commit.last_restore().max(commit.last_replacement) > Some(replica.base) {
            replica.rewind();
        }
        move_to(state, replica, head).map(Some)
    })?;
    keep_inline_pages(session, head);
    Ok(settled)
}

/// The record that makes `head` the whole content. Local pages that it has too are kept.
pub(crate) fn move_to(
    state: &State,
    mut replica: proto::ReplicaState,
    head: &Head,
) -> Result<proto::ReplicaRecord> {
    let commit = &head.version.commit;
    let mut dropped = Vec::new();
    if state.pages_held() > 0 {
        let same =
            |base: &&Arc<Version>| base.commit.volume == commit.volume && state.page_size == commit.page_size;
        match state.base()?.filter(same) {
            Some(base) => dropped = head.version.content().changed_since(base.content()),
            None => dropped.push(1..u32::MAX),
        }
        dropped.extend(state.unpushed_pages()?.map(|(page, _)| page..page + 1));
    }
    let dropped = dropped.into_iter().flat_map(|pages| [pages.start, pages.end]).collect();
    replica.move_to_remote_version(state.seq + 1, &head.floor);
    let moved = proto::Move { page_size: commit.page_size, page_count: commit.page_count, dropped };
    Ok(proto::ReplicaRecord { r#move: Some(moved), ..state.relink(replica, Some(&head.version)) })
}

/// Caches the pages that came inside a commit. Any that this misses are fetched when they are read.
pub(crate) fn keep_inline_pages(session: &Arc<Session>, head: &Head) {
    let keep = |segment: &Segment| {
        let snapshot = Snapshot::take(session, None)?;
        let cipher = session.cipher(&snapshot.state.replica.control)?;
        let frames: Vec<_> = segment.decode(&cipher, 0..segment.frames(), &head.frames).flatten().collect();
        fetch::keep(&snapshot, head.version.content(), frames.iter().flat_map(Frame::pages))
    };
    let _ = head.version.commit.inline_segment().filter(|_| !head.frames.is_empty()).map(keep);
}

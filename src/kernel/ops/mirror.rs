//! What `graft litestream` needs of a database that only copies an ordinary file, and so must never pull.

use crate::{
    ErrorKind, Result,
    error::err,
    format::{Lsn, proto::Restoration},
    kernel::{
        context::Session,
        read::{Snapshot, fetch},
        sync::{poll::poll, push, rescue, save::count_lost, sole_writer},
    },
    local::{Draft, Guard, Lock, State},
    store::Location,
    volume::{Head, poll::PollDepth},
};
use std::{
    collections::BTreeSet,
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// How often a push replaces the newest version again because the other writer has made yet another.
const TRIES: usize = 8;
const PAGES_AT_ONCE: usize = 256;

/// Where a file's content went.
pub(crate) enum Mirrored {
    /// The volume has it as this version. `replaced` is another file's version that it took over from, if no tag
    /// keeps that yet.
    Pushed { version: u64, replaced: Option<u64> },
    /// It is this version, and has not changed since, but the volume has gone on to `newest`.
    Superseded { version: u64, newest: u64, may_take_over: bool },
    /// Another file has the volume, so it went to the rescue fork of this name.
    Rescued(String),
    /// The local side lacks some of the file's content. The file has to be compared whole or, if pages that it
    /// shared with the volume have been collected, copied whole.
    Incomplete { must_copy: bool },
    /// The remote no longer has the volume's history, and nothing was sent.
    HistoryLost { is_deleted: bool },
}

/// Pushes to the volume if this file has the right to, and else to a rescue fork. With `asks`, it finds out whether
/// the volume has moved on even if there is nothing to push.
pub(crate) async fn push(session: &Arc<Session>, asks: bool) -> Result<Mirrored> {
    if is_half_rebased(&*session.state()?) {
        return Ok(Mirrored::Incomplete { must_copy: false });
    }
    if session.db.lacks_lost_pages.swap(false, Relaxed) {
        return Ok(Mirrored::Incomplete { must_copy: true });
    }
    for _ in 0..TRIES {
        match push_and_ask(session, asks).await {
            Ok(version) => {
                let replica = session.state()?.replica.clone();
                let (version, newest) = (version.0, replica.newest.0);
                return Ok(match newest > version {
                    true => {
                        Mirrored::Superseded { version, newest, may_take_over: replica.restoration.is_some() }
                    }
                    false => Mirrored::Pushed { version, replaced: replica.replaced.map(|lsn| lsn.0) },
                });
            }
            Err(error) if error.kind() == ErrorKind::Diverged => {}
            // The file is whole, so a folder that has been deleted can simply be filled again.
            Err(_) if is_deleted_folder(&session.remote.location) => {
                return Ok(Mirrored::HistoryLost { is_deleted: false });
            }
            Err(error) => return Err(error),
        }
        let replica = session.state()?.replica.clone();
        if replica.diverged.is_some() {
            let is_deleted = session.volume(&replica).is_deleted().await?;
            return Ok(Mirrored::HistoryLost { is_deleted });
        }
        match take_over(session).await {
            Ok(true) => {}
            Ok(false) => return save_to_rescue_fork(session).await,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Mirrored::Incomplete { must_copy: true });
            }
            Err(error) => return Err(error),
        }
    }
    Err(err!(Busy, "another replicator keeps pushing first"))
}

/// Whether a takeover has moved the base, and then failed to put the file's content back on it.
pub(crate) fn is_half_rebased(state: &State) -> bool {
    state.replica.replaced == Some(state.replica.base) && state.unpushed() == 0
}

fn is_deleted_folder(location: &Location) -> bool {
    location.missing_folder().and_then(Path::parent).is_some_and(Path::is_dir)
}

async fn push_and_ask(session: &Arc<Session>, asks: bool) -> Result<Lsn> {
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    let version = push::push_locked(session).await?;
    if asks {
        poll(session, PollDepth::Thorough).await?;
    }
    Ok(version)
}

pub(crate) async fn save_to_rescue_fork(session: &Arc<Session>) -> Result<Mirrored> {
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    let (control, version) = rescue::save(session, rescue::IsAsked::No).await?;
    Ok(match count_lost(&version.content().map) {
        0 => Mirrored::Rescued(control.name.clone()),
        _ => Mirrored::Incomplete { must_copy: true },
    })
}

/// If this file was restored later than the one that wrote the newest version, makes that version the base, and this
/// file's whole difference from it a local commit. Returns whether it did.
async fn take_over(session: &Arc<Session>) -> Result<bool> {
    let Some(ours) = session.state()?.replica.restoration else { return Ok(false) };
    let writer = session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    let rank = |restoration: Restoration| (restoration.newest, restoration.time_ms);
    let head = poll(session, PollDepth::Thorough).await?;
    let Some(head) = head.filter(|head| head.version.commit.restoration.map(rank) < Some(rank(ours))) else {
        return Ok(false);
    };
    sole_writer::check_writer_of(session, &head.version.commit)?;
    rebase(session, &head, &writer).await.map(|()| true)
}

/// A failure or a crash part-way leaves the content as `head` has it. [`is_half_rebased`] tells, and
/// the file must then be compared whole.
async fn rebase(session: &Arc<Session>, head: &Head, writer: &Guard) -> Result<()> {
    let (ours, theirs) = (Snapshot::take(session, None)?, head.version.content());
    let mut pages: BTreeSet<u32> = ours.state.unpushed_pages()?.map(|(page, _)| page).collect();
    let is_same_size = theirs.page_size == ours.page_size();
    match ours.state.base()?.filter(|_| is_same_size) {
        Some(base) => pages.extend(base.content().changed_since(theirs).into_iter().flatten()),
        None => pages.extend(1..=ours.page_count()),
    }
    let pages: Vec<_> = pages.range(..=ours.page_count()).copied().collect();

    // Made before the base moves, so that a page that cannot be fetched changes nothing.
    let log = &session.db.log;
    let mut draft = Draft::new(ours.page_size(), if is_same_size { theirs.page_count } else { 0 });
    for pages in pages.chunks(PAGES_AT_ONCE) {
        let bytes = fetch::read_many(&ours, pages).await?;
        for (&page, bytes) in pages.iter().zip(bytes.chunks(ours.page_size() as usize)) {
            draft.put_page(log, page, bytes)?;
        }
    }
    draft.resize(ours.page_count());
    log.update_replica_state(Some(writer), |update| {
        update.rewind();
        update.set_replaced(Some(head.version.commit.lsn));
        update.move_to(&head.version, &head.floor)
    })?;
    session.db.update_replica_state(|update| update.announce_replacement())?;
    let seq = session.state()?.seq;
    draft.commit(log, seq, false)
}

//! The way out of divergence: keep the local content in a rescue fork, then follow the remote.
//!
//! The fork is complete before anything local changes, so a crash loses nothing.

use crate::{
    Result,
    error::err,
    kernel::{
        context::{Session, health, task},
        read::{Snapshot, download},
        report::Reset,
        sync::{
            divergence::divergence,
            join, pending, rescue,
            save::{Shares, count_lost, save_as},
        },
    },
    local::Lock,
    volume::{Volume, poll::descends},
};
use std::sync::Arc;

pub(crate) async fn reset(session: &Arc<Session>) -> Result<Reset> {
    let writer = session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    pending::check(session).await?;
    let snapshot = Snapshot::take(session, None)?;
    let (name, base) = (&snapshot.state.replica.control.name, snapshot.state.base()?);

    let (control, saved) = match session.remote.named(name).await? {
        Some(control) => (control, false),
        None if base.is_none() && divergence(&snapshot.state).is_none() => {
            return Err(err!(Invalid, "{} has no {name:?} to follow; push first", session.remote.location));
        }
        // The remote has lost the volume, so this is the only copy.
        None => {
            let commit_id = session.runtime().platform.random.u64();
            (save_as(&snapshot, name.clone(), commit_id, Shares::Nothing).await?.0, true)
        }
    };
    session.cipher(&control)?;
    let volume = Volume::new(session.remote.clone(), control.clone(), session.key.as_ref());
    let head = volume.head(base.map(|base| &**base)).await?;
    let head = head
        .ok_or_else(|| err!(NotFound, "{name:?} has no version in {} to follow", session.remote.location))?;
    join::check_conditional_put(&session.db, &volume).await?;

    // If the remote has lost the base, even pushed work now exists only here.
    let continued = match base {
        Some(base) => descends(&volume, &head, base, snapshot.state.replica.diverged.is_some()).await?,
        None => true,
    };
    let mut reset = Reset { saved_as: None, version: head.version.commit.lsn.0, lost_pages: 0 };
    if !saved && (snapshot.state.unpushed() > 0 || !continued) {
        let (fork, version) = Box::pin(rescue::save(session, rescue::IsAsked::Yes)).await?;
        reset.saved_as = Some(fork.name.clone());
        reset.lost_pages = count_lost(&version.content().map);
    }

    task::note_commit_sent();
    session.db.log.update_replica_state(Some(&writer), |update| {
        update.reset(control, head.floor.clone());
        update.move_to(&head.version, &head.floor)
    })?;
    session.db.log.shared.turn.revoke();
    session.db.sync_log().await?;
    download::cache_inline_pages(session, &head);
    session.db.log.shared.confirmed_at.set(session.db.now_ms());
    health::clear(&session.db.log);
    Ok(reset)
}

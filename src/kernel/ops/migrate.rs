//! Moving a database to another remote.
//!
//! Most of its volume is copied while writers carry on, and the last of it with pushes held. The replica state
//! changes only once the copy has been verified, and then refers to nothing that only the old remote has.

use super::verify;
use crate::{
    Error, Result,
    error::err,
    format::{
        Lsn, Version, envelope, keys,
        proto::{Floor, ReplicaState},
    },
    kernel::{
        context::Session,
        sync::{divergence::divergence, poll::poll, push, send},
    },
    local::{Lock, State},
    store::{Claim, Location, Remote},
    volume::{
        copy::{copy_volume, lacking_tag},
        poll::{PollDepth, descends},
    },
};
use std::sync::Arc;

/// Returns the number of objects copied.
pub(crate) async fn move_to(session: &Arc<Session>, location: Location) -> Result<u64> {
    let remembered = location.to_remembered(session.db.log.dir.parent().path())?;
    if remembered == session.remembered {
        return Ok(0);
    }
    let remote = Remote {
        patient: true,
        ..session.runtime().remote(location, &session.config, session.db.meter.clone())
    };
    let there = Arc::new(Session { remote, remembered, ..(**session).clone() });
    let control = session.state()?.replica.control.clone();
    session.state()?.check_features()?;
    if there.remote.named(&control.name).await?.is_some_and(|named| named != control) {
        return Err(taken(&there, &control.name));
    }

    let mut copied = copy(session, &there.remote).await?;
    let _guards = (session.lock(Lock::Sync).await?, session.lock(Lock::Maintenance).await?);
    session.check_unmoved(&*session.state()?)?;
    send::resolve_pending(session).await?;
    if let Some(head) = poll(session, PollDepth::Thorough).await? {
        head.version.commit.check_writable()?;
    }
    let state = session.state()?;
    if let Some(error) = divergence(&state) {
        return Err(error);
    }
    let mut rebased = (None, Floor::default());
    if state.replica.newest != Lsn::NONE {
        copied += copy(session, &there.remote).await?;
        let accepted = accept(&there, &state).await;
        check_still(&state.replica, &*session.state()?)?;
        rebased = accepted?;
        if session.volume(&state.replica).is_protected().await? {
            there.volume(&state.replica).protect().await?;
        }
    }
    switch(&there, &state.replica, rebased)?;
    session.db.sync_log().await?;
    push::push_locked(&there).await?;
    // Tagging takes no lock. A tag that is finished after this check fails, since its database has moved.
    if let Some(tag) = lacking_tag(&session.volume(&state.replica), &there.volume(&state.replica)).await? {
        let name = tag.name;
        return Err(err!(
            Busy,
            "the database has moved, but without the tag {name:?}, which is newer; tag it again"
        ));
    }
    Ok(copied)
}

fn taken(there: &Session, name: &str) -> Error {
    err!(Invalid, "{} already has another volume named {name:?}", there.remote.location)
}

/// Names the copy and checks it. Returns the base as the copy has it, unless that has collected it,
/// and the copy's floor. Each remote numbers its own checkpoints and floors.
async fn accept(there: &Arc<Session>, state: &State) -> Result<(Option<Arc<Version>>, Floor)> {
    let (replica, name) = (&state.replica, &state.replica.control.name);
    if let Claim::Lost(_) = there.remote.claim(&keys::name(name), &envelope::seal(&replica.control)).await? {
        return Err(taken(there, name));
    }
    there.remote.delete(&keys::copying(replica.control.volume)).await?;
    verify::verify(there)
        .await
        .map_err(|error| error.context("the copy is not sound, so the remote was not changed"))?;
    let volume = there.volume(replica);
    let head = volume.head(None).await?.ok_or_else(|| taken(there, name))?;
    let Some(base) = state.base()? else { return Ok((None, head.floor)) };
    if !descends(&volume, &head, base, replica.diverged.is_some()).await? {
        return Err(taken(there, name));
    }
    let theirs = volume.version(replica.base, &head.floor, None).await?;
    Ok((theirs.map(|theirs| theirs.version), head.floor))
}

/// Fails if a version has been seen since the copy was made, when the replica state was `copied`.
fn check_still(copied: &ReplicaState, now: &State) -> Result<()> {
    if (now.replica.base, now.replica.newest) != (copied.base, copied.newest) {
        return Err(err!(Busy, "another machine is writing to the old remote; stop it, and move again"));
    }
    Ok(())
}

fn switch(
    there: &Session,
    copied: &ReplicaState,
    (base, floor): (Option<Arc<Version>>, Floor),
) -> Result<()> {
    there.db.log.update_replica_state(None, |update| {
        check_still(copied, update.before)?;
        update.switch_remote(there.remembered.clone(), floor);
        base.iter().for_each(|base| update.rebase(base));
        Ok(())
    })
}

async fn copy(session: &Session, to: &Remote) -> Result<u64> {
    let replica = session.state()?.replica.clone();
    if replica.newest == Lsn::NONE {
        return Ok(0);
    }
    copy_volume(&session.volume(&replica), to, session.key.as_ref(), replica.diverged.is_some(), &*session.db)
        .await
}

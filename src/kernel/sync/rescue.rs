//! The rescue fork, which a database that has diverged replicates to until it is reset.
//!
//! The database stays on its base, and all its local commits stay unpushed. The fork gets a copy of them: the whole
//! content at first, and then a version for each save.
//!
//! Each commit's id is recorded and synced before it is sent. So after any crash, the fork's newest version says
//! which local commit it has reached. If that version is not one of those recorded, someone else has written to
//! the fork, or this folder is a copy, and a new fork is started. The caller holds the `Sync` lock.

use super::{
    build::{self, Changed},
    divergence::divergence,
    resume,
    save::{Shares, save_as},
};
use crate::{
    Error, ErrorKind, Result,
    error::{err, lock},
    format::{
        CommitOutcome, Version,
        proto::{Control, RescueCommit},
    },
    kernel::{
        context::{Session, health},
        read::Snapshot,
    },
    volume::{self, Volume, fork::rescue_name},
};
use std::sync::Arc;

/// How often a save starts again because the fork was not as it had seemed.
const TRIES: usize = 4;

/// A rescue fork, and its newest version.
pub(crate) type Rescued = (Arc<Control>, Arc<Version>);

/// Saves the local commits if any are unsaved. Gives the error that tells the user of the divergence, and where
/// the commits are now.
pub(super) async fn save_and_explain(session: &Arc<Session>) -> Result<Option<Error>> {
    let failure = match session.state()?.unsaved() {
        0 => None,
        _ => save_unasked(session).await.err(),
    };
    let diverged = divergence(&*session.state()?);
    let Some(failure) = failure else { return Ok(diverged) };
    health::note_failure(&session.db.log);
    Ok(diverged.map(|diverged| err!(Diverged, "{diverged}. Saving it to a rescue fork failed: {failure}")))
}

async fn save_unasked(session: &Arc<Session>) -> Result<()> {
    save(session, IsAsked::No).await?;
    session.db.log.shared.failures.set(0);
    Ok(())
}

/// Whether a person has asked for the content to be saved.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IsAsked {
    Yes,
    No,
}

async fn check_may_create(session: &Session) -> Result<()> {
    // This also fails for a directory that is missing. Making it again would stand in the way of putting it back.
    let volume = session.volume(&session.state()?.replica);
    if volume.is_deleted().await? {
        return Err(err!(NotFound, "a volume that was deleted is not brought back unasked"));
    }
    Ok(())
}

/// Makes sure that a rescue fork has the database's whole content.
pub(crate) async fn save(session: &Arc<Session>, is_asked: IsAsked) -> Result<Rescued> {
    for _ in 0..TRIES {
        let known = lock(&session.db.rescued).take();
        let saved = match find(session, known).await? {
            Some(fork) => extend(session, fork).await?,
            None => {
                if is_asked == IsAsked::No {
                    check_may_create(session).await?;
                }
                Some(create(session).await?)
            }
        };
        if let Some(saved) = saved {
            return Ok(lock(&session.db.rescued).insert(saved).clone());
        }
    }
    Err(err!(Busy, "another writer keeps changing the rescue fork; try again"))
}

/// The rescue fork, unless there is none that this database can continue. `known` saves requests if it is right.
async fn find(session: &Session, known: Option<Rescued>) -> Result<Option<Rescued>> {
    let state = session.state()?;
    let Some(rescue) = state.replica.rescue.clone() else { return Ok(None) };
    let has_more = state.unsaved() > 0;
    drop(state);
    // With more to save, sending it shows whether the fork is as it was.
    let is_newest = |(_, version): &Rescued| rescue.saved.is_some_and(|saved| saved.id == version.commit.id);
    if let Some(known) = known.filter(|known| has_more && rescue.sent.is_empty() && is_newest(known)) {
        return Ok(Some(known));
    }
    let Some(control) = session.remote.named(&rescue.name).await? else { return Ok(None) };
    let fork = Volume::new(session.remote.clone(), control, session.key.as_ref());
    let head = match fork.head(None).await {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Damaged) => None,
        head => head?,
    };
    let is_head =
        |commit: &RescueCommit| head.as_ref().is_some_and(|head| head.version.commit.id == commit.id);
    let reached = rescue.saved.iter().chain(&rescue.sent).copied().find(is_head);
    let (Some(reached), Some(head)) = (reached, head) else { return Ok(None) };
    if rescue.saved.is_none() {
        // Its maker may have died after naming it.
        volume::fork::confirm(&session.remote, &fork.control).await?;
    }
    session.db.update_replica_state(|update| update.finish_rescue_send(reached))?;
    Ok(Some((fork.control, head.version)))
}

async fn create(session: &Arc<Session>) -> Result<Rescued> {
    let snapshot = Snapshot::take(session, None)?;
    let replica = &snapshot.state.replica;
    // An earlier try may yet land, and with the same name only one of the two can.
    let unused = match replica.rescue.as_ref().filter(|rescue| rescue.saved.is_none()) {
        Some(rescue) if session.remote.named(&rescue.name).await?.is_none() => Some(rescue.name.clone()),
        _ => None,
    };
    let name =
        unused.clone().unwrap_or_else(|| rescue_name(&session.runtime().platform, &replica.control.name));
    if unused.is_none() {
        session.db.update_replica_state(|update| update.begin_rescue(name.clone()))?;
    }
    let commit = record_send(&snapshot).await?;
    let (control, version) = save_as(&snapshot, name, commit.id, Shares::WhatItCan).await?;
    session.db.update_replica_state(|update| update.finish_rescue_send(commit))?;
    Ok((Arc::new(control), Arc::new(version)))
}

/// Adds the unsaved commits to the fork. `None` if `base` is no longer its newest version.
async fn extend(session: &Arc<Session>, (control, base): Rescued) -> Result<Option<Rescued>> {
    let snapshot = Snapshot::take(session, None)?;
    let (state, platform) = (&snapshot.state, &session.runtime().platform);
    if state.unsaved() == 0 {
        return Ok(Some((control, base)));
    }
    let fork = Volume::new(session.remote.clone(), (*control).clone(), session.key.as_ref());
    if !fork.has_base(Some(&base)).await? {
        return Ok(None);
    }
    let commit = record_send(&snapshot).await?;
    let mut fields = fork.next_commit(Some(&base), &base.commit.floor)?;
    fields.id = commit.id;
    fields.transactions = state.unsaved();
    // Replicas of the fork must drop what they have cached if the content came from another file.
    if state.replica.replacement > Some(state.seq - state.unsaved()) {
        fields.last_replacement = Some(fields.lsn);
    }
    fork.date(&mut fields, state.time_ms).await?;
    let changed = Changed::new(state.pages_after(state.seq - state.unsaved())?, &fields);
    let encoded = build::encode(&snapshot, &control, fields, &base.changes(), changed).await?;
    drop(snapshot);

    let is_in_slot = fork.publish(encoded.commit.lsn, &encoded.object).await?;
    let resolved =
        fork.resolve_commit(&encoded.commit.receipt(), Some(is_in_slot), &base.commit.floor).await?;
    if resolved.is_none_or(|resolved| resolved.outcome != CommitOutcome::Won) {
        return Ok(None);
    }
    session.db.update_replica_state(|update| update.finish_rescue_send(commit))?;
    resume::tidy_after(session, &encoded.commit).await;
    let version = Arc::new(encoded.version(Some(&base)));
    let checkpointed = fork.checkpoint_if_due(platform, &version).await.ok().flatten();
    let checkpointed = checkpointed.map(|head| head.version).filter(|newest| newest.commit.id == commit.id);
    Ok(Some((control, checkpointed.unwrap_or(version))))
}

/// Chooses the id of the commit that will save `snapshot`, and makes both durable.
async fn record_send(snapshot: &Snapshot) -> Result<RescueCommit> {
    let db = &snapshot.session.db;
    let commit = RescueCommit { id: db.runtime.platform.random.u64(), seq: snapshot.state.seq };
    db.update_replica_state(|update| update.begin_rescue_send(commit))?;
    db.sync_log().await.map(|()| commit)
}

//! One exchange with the remote about the turn: look, answer or ask, catch up, and say what may be done until the
//! next. The caller has the ticket.

use super::lease;
use crate::{
    ErrorKind, Result,
    format::{Version, keys::Folder},
    kernel::{
        context::{Database, Session},
        sync::pull,
    },
    local::{Lock, State},
    volume::{
        Volume,
        poll::PollDepth,
        turn::{Contender, HOLD_MS, Needs, Timing},
    },
};
use futures::future::{Either, select};
use std::{pin::pin, sync::Arc, time::Duration};

/// How long one request may take before the remote counts as unreachable.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// A writer counts as waiting for this long after it last said so. It covers the sleeps of SQLite's busy handler.
pub(super) const WANTED_MS: u64 = 300;
/// However slow the remote, a step that finds the turn held leaves this long to start a transaction.
const SHORTEST_LEASE_MS: u64 = 250;

pub(super) async fn step(session: &Arc<Session>) {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    turn.stepped_at.set(db.steady_ms());
    let Err(error) = Box::pin(exchange(session)).await else { return };
    // These say that something changed on this machine meanwhile, which the next step will see.
    if matches!(error.kind(), ErrorKind::Busy | ErrorKind::Stale | ErrorKind::Diverged) {
        return;
    }
    // It is not reported, since the push that follows meets the same trouble, and backs off from it.
    tracing::debug!("cannot check whose turn it is to write: {error}");
    // A machine that has just been told to wait does not jump the queue at the first failure. Nor does one that
    // knows of another writer, if the remote may only be slow.
    let has_rival = lease::has_live_rival(db).unwrap_or(false);
    if has_rival && !db.is_within(&turn.stepped_at, PATIENCE.as_millis() as u64) {
        turn.is_contested.set(true);
    }
    let was_told_to_wait =
        turn.is_contested.get() && (has_rival || db.is_within(&turn.answered_at, Timing::LOCAL.silence_ms));
    turn.answered_at.set(turn.answered_at.get().min(db.steady_ms() - 1));
    turn.failed_at.set(db.steady_ms());
    if !was_told_to_wait {
        lease::grant_offline(db);
    }
}

async fn exchange(session: &Arc<Session>) -> Result<()> {
    let db = &session.db;
    if db.state()?.base()?.is_none() && check_new_volume(session).await? {
        return Ok(());
    }
    let attempts = if lease::is_offline(db) { 1 } else { 3 };
    let hasty = session.with_remote(|remote| {
        remote.timeout = remote.timeout.min(PATIENCE);
        remote.attempts = attempts;
    });
    let state = db.state()?;
    let volume = hasty.volume(&state.replica);
    let mut contender = lease::contender(db, &state)?;
    let was_held =
        contender.held_place().map(|place| place.joined).filter(|_| db.log.shared.turn.held_since.get() != 0);
    let negotiated = negotiate(session, &volume, &mut contender, was_held).await;

    let held = contender.held_place().map(|place| place.joined);
    if held.is_none() || held != was_held {
        db.log.shared.turn.revoke();
        db.log.shared.turn.held_since.set(0);
    }
    lease::store(db, &state, &contender)?;
    drop(state);
    let was_free = negotiated?;
    if held.is_some() && held != was_held {
        // The last holder's last commit may be newer than anything seen so far. If there was no holder, it is not.
        if !was_free && !seems_current(db, &volume, &contender).await? {
            catch_up(session, &mut contender).await?;
        }
        db.log.shared.turn.held_since.set(db.steady_ms());
    }
    grant(db, &contender);
    Ok(())
}

/// Turns begin with a volume's first commit, so until then it is enough to know that no other machine has made
/// one. Returns false if the volume may have a commit.
async fn check_new_volume(session: &Arc<Session>) -> Result<bool> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    let started_ms = db.steady_ms();
    let is_confirmed = db.log.shared.confirmed_at.age(db.clock()).as_millis() < Timing::LOCAL.lease_ms.into();
    if !is_confirmed && !db.state()?.has_unsent() {
        let hasty = session.with_remote(|remote| {
            remote.timeout = remote.timeout.min(PATIENCE);
            remote.attempts = 3;
        });
        pull::pull(&hasty, PollDepth::Quick, None).await?;
    }
    let state = db.state()?;
    if state.base()?.is_some() {
        return Ok(false);
    }
    let mut contender = lease::contender(db, &state)?;
    contender.times.safe_ms = started_ms;
    lease::store(db, &state, &contender)?;
    // The first commit may be about to give the turn up. Once it has been sent, only a new turn undoes that.
    if turn.leaving.get() == 1 {
        if db.log.locks.is_held(Lock::Sync) || !db.is_within(&turn.wanted_at, WANTED_MS) {
            return Ok(true);
        }
        if db.state()?.replica.pending.is_some() || db.state()?.base()?.is_some() {
            return Ok(false);
        }
        turn.leaving.set(0);
    }
    turn.is_contested.set(false);
    turn.is_direct.set(false);
    turn.held_since.set(started_ms);
    turn.answered_at.set(db.steady_ms());
    turn.held_until.set(started_ms + Timing::LOCAL.lease_ms);
    turn.writable_until.set(started_ms + Timing::LOCAL.lease_ms);
    Ok(true)
}

/// Reads the newest turn, and publishes whatever this machine has to say. Returns whether no one had the turn.
async fn negotiate(
    session: &Arc<Session>,
    volume: &Volume,
    contender: &mut Contender,
    was_held: Option<u64>,
) -> Result<bool> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    let is_leased = was_held.is_some() && db.steady_ms() < turn.held_until.get();
    let (state, is_waiting) = (db.state()?, contender.place().is_some() && contender.held_place().is_none());
    let check = async {
        match state.base()? {
            Some(base) if !is_leased => is_current(&state, base, volume, is_waiting).await,
            _ => Ok(true),
        }
    };
    let known = contender.turn.number;
    let is_current = if lease::is_offline(db) {
        contender.forget_silence(db.steady_ms());
        // One request is enough to find that the remote is still down.
        contender.refresh(volume, db.clock()).await?;
        turn.answered_at.set(db.steady_ms());
        check.await?
    } else {
        match select(pin!(contender.refresh(volume, db.clock())), pin!(check)).await {
            Either::Left((refreshed, check)) => {
                refreshed?;
                check.await?
            }
            // The search for the newest turn is far shorter from the newest commit, so it is left until then.
            Either::Right((Ok(false), _)) => false,
            Either::Right((is_current, refresh)) => {
                is_current?;
                if !is_leased {
                    turn.answered_at.set(db.steady_ms());
                }
                refresh.await.map(|()| true)?
            }
        }
    };
    drop(state);
    turn.answered_at.set(db.steady_ms());
    if !is_current {
        catch_up(session, contender).await?;
        contender.refresh(volume, db.clock()).await?;
    }
    let was_free = is_current && contender.turn.number == known && contender.turn.queue.is_empty();
    contender.act(volume, db.clock(), |contender| needs(session, contender, was_held)).await?;
    Ok(was_free && contender.turn.number == known.saturating_add(1))
}

async fn seems_current(db: &Database, volume: &Volume, contender: &Contender) -> Result<bool> {
    let state = db.state()?;
    let Some(base) = state.base()? else { return Ok(false) };
    is_current(&state, base, volume, contender.place().is_some()).await
}

/// `is_queued` says that this machine has been looking all along, so only a new commit can have escaped it.
async fn is_current(state: &State, base: &Version, volume: &Volume, is_queued: bool) -> Result<bool> {
    if state.replica.newest > state.replica.base {
        Ok(false)
    } else if is_queued {
        Ok(!volume.has(Folder::Log, base.commit.lsn.0 + 1).await?)
    } else {
        volume.seems_current(base, &state.replica.floor).await
    }
}

async fn catch_up(session: &Arc<Session>, contender: &mut Contender) -> Result<()> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    let base = db.state()?.replica.base;
    // A pull may have a large page map to download, and writers must not take that for an outage.
    turn.answered_at.set(db.steady_ms() + session.config.timeout.as_millis() as u64);
    let pulled = async {
        // If the quick kind finds nothing, what was amiss may be the base itself.
        if pull::pull(&session.bounded(), PollDepth::Quick, None).await? == base {
            pull::pull(&session.bounded(), PollDepth::Thorough, None).await?;
        }
        Ok::<_, crate::Error>(())
    };
    let pulled = pulled.await;
    turn.answered_at.set(db.steady_ms());
    pulled?;
    contender.learn_note(lease::note_of(&*db.state()?)?);
    Ok(())
}

fn needs(session: &Session, contender: &Contender, was_held: Option<u64>) -> Result<Needs> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    turn.answered_at.set(db.steady_ms());
    let is_same_hold = contender.held_place().is_some_and(|place| Some(place.joined) == was_held);
    let is_hold_over = is_same_hold && contender.is_awaited() && !db.is_within(&turn.held_since, HOLD_MS);
    if is_hold_over || !is_same_hold {
        turn.writable_until.set(0);
    }
    // In this order. A writer takes its lock and then reads the lease, so one that is not seen here will not start.
    let is_writing = db.log.locks.is_held(Lock::Writer);
    let state = db.state()?;
    Ok(Needs {
        wants_to_write: db.is_within(&turn.wanted_at, WANTED_MS),
        has_work: is_writing || state.has_unsent(),
        is_direct: lease::is_direct(session)
            && !db.is_within(&turn.wanted_locally_at, WANTED_MS)
            && state.unpushed() == 0,
        is_hold_over,
        has_given_up: is_leaving(db, contender),
        is_overdue: db.is_within(&turn.overdue_at, WANTED_MS),
        last_commit_ms: state.base()?.map_or(0, |base| base.commit.time_ms),
    })
}

fn is_leaving(db: &Database, contender: &Contender) -> bool {
    contender.has_given_up() || contender.place().is_some_and(|place| lease::is_leaving(db, place))
}

/// Says what may be done until the next step.
fn grant(db: &Database, contender: &Contender) {
    let (turn, now_ms) = (&db.log.shared.turn, db.steady_ms());
    turn.is_contested.set(contender.is_awaited() || contender.waits_for_a_live_machine());
    turn.answered_at.set(now_ms);
    let safe_ms = contender.times.safe_ms;
    // After a long pull, what the step saw before it is too old to act on.
    let Some(place) = contender.held_place().filter(|_| now_ms < safe_ms + Timing::LOCAL.lease_ms) else {
        return turn.revoke();
    };
    let until_ms = (safe_ms + Timing::of(place.is_direct).lease_ms).max(now_ms + SHORTEST_LEASE_MS);
    let hold_end_ms = if contender.is_awaited() { turn.held_since.get() + HOLD_MS } else { u64::MAX };
    turn.is_direct.set(place.is_direct);
    turn.held_until.set(until_ms);
    turn.writable_until.set(if is_leaving(db, contender) { 0 } else { until_ms.min(hold_end_ms) });
}

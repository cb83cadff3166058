//! The task that keeps the turn while this machine is writing, and asks for it while a writer waits.
//!
//! Each process that writes runs one for a database, and it ends when there is nothing to do, so an idle database
//! costs nothing. Times in shared memory and a [`Ticket`] see to it that only one of them takes each step.

use super::{
    lease,
    step::{WANTED_MS, step},
    ticket::Ticket,
};
use crate::{
    Result,
    kernel::{
        context::{Database, Session, Task, WeakSession},
        sync::push,
    },
    local::Lock,
};
use futures::FutureExt;
use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};
use tokio::time::timeout;

/// A holder keeps checking for this long after its last transaction, so that the next does not wait.
const BUSY_MS: u64 = 5000;
/// The pause between steps while the turn is changing hands, and while the remote does not answer.
const HANDOVER_STEP_MS: u64 = 150;
const OFFLINE_STEP_MS: u64 = 1000;
const SHORTEST_PAUSE_MS: u64 = 10;

/// Ends the lease if no one has been checking for requests, as between two connections of a short-lived kind. A
/// machine with a short `timeout` takes the turn sooner than a lease runs out.
pub(super) fn revoke_if_unkept(db: &Database) {
    const UNKEPT_MS: u64 = 1000;
    let turn = &db.log.shared.turn;
    if !db.turn_keeper.is_running.load(SeqCst)
        && !db.is_within(&turn.stepped_at, UNKEPT_MS)
        && !lease::is_offline(db)
    {
        turn.writable_until.set(0);
    }
}

/// Starts the task unless it is running.
pub(super) fn start(session: &Session) {
    let keeper = &session.db.turn_keeper;
    if !keeper.is_running.load(SeqCst) && !keeper.is_running.swap(true, SeqCst) {
        let running = Running(Some(session.downgrade()));
        drop(session.runtime().start(move || keep(running)));
    }
}

/// Clears `is_running` if the task is dropped unfinished, as when no thread could be started for it.
struct Running(Option<WeakSession>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(session) = self.0.take().and_then(|session| session.upgrade()) {
            session.db.turn_keeper.is_running.store(false, SeqCst);
        }
    }
}

async fn keep(mut running: Running) -> Result<()> {
    let mut push: Option<Task<()>> = None;
    while let Some(session) =
        running.0.as_ref().and_then(WeakSession::upgrade).map(|session| session.following())
    {
        let session = session?;
        let keeper = &session.db.turn_keeper;
        if !is_needed(&session)? {
            if !is_active(&session.db)? {
                // With no one checking, the lease must not be used.
                session.db.log.shared.turn.revoke();
            }
            keeper.is_running.store(false, SeqCst);
            // A transaction may have started just then, and found this task still running.
            if !is_needed(&session).unwrap_or(false) || keeper.is_running.swap(true, SeqCst) {
                running.0 = None;
                break;
            }
        }
        if ms_until_step(&session.db) == 0
            && let Some(ticket) = Ticket::try_take(&session.db)
            && ms_until_step(&session.db) == 0
        {
            ticket.keep_for(step(&session)).await;
        }
        push.take_if(|push| push.now_or_never().is_some());
        if push.is_none() && is_push_awaited(&session.db)? {
            push = Some(session.with_remote(|remote| remote.patient = true).run(push_for_others));
        }
        let (wake, pause_ms) = (keeper.wake.clone(), ms_until_step(&session.db).max(SHORTEST_PAUSE_MS));
        drop(session);
        let _ = timeout(Duration::from_millis(pause_ms), wake.notified()).await;
    }
    Ok(())
}

/// Whether this process should keep the turn. A last push goes on after its handle has closed.
fn is_needed(session: &Session) -> Result<bool> {
    let is_open = session.open.all().iter().any(|open| open.config.takes_turns());
    let is_closing =
        session.db.log.locks.is_held_here(Lock::Sync) || session.db.turn_keeper.pushes.load(SeqCst) > 0;
    Ok((is_open || is_closing) && is_active(&session.db)?)
}

/// Whether any process of this machine has a use for the turn.
fn is_active(db: &Database) -> Result<bool> {
    let turn = &db.log.shared.turn;
    let is_writing = db.log.locks.is_held(Lock::Writer);
    let state = db.state()?;
    let is_offline = lease::is_offline(db);
    let is_busy = db.is_within(&turn.written_at, BUSY_MS) && (is_offline || turn.held_since.get() != 0);
    let is_pushing = db.turn_keeper.pushes.load(SeqCst) > 0;
    // During an outage, a backlog alone is no reason to keep asking.
    let has_work = is_writing || is_pushing || (state.has_unsent() && !is_offline);
    Ok(!state.has_diverged() && (has_work || is_busy || db.is_within(&turn.wanted_at, WANTED_MS)))
}

fn ms_until_step(db: &Database) -> u64 {
    let (turn, now_ms) = (&db.log.shared.turn, db.steady_ms());
    let is_writable = now_ms < turn.writable_until.get();
    let must_slow_down = turn.is_direct.get() && db.is_within(&turn.wanted_locally_at, WANTED_MS);
    let is_pushing = db.turn_keeper.pushes.load(SeqCst) > 0;
    let period_ms = match () {
        () if lease::is_offline(db) && is_writable && !is_pushing => OFFLINE_STEP_MS,
        () if is_writable
            && !turn.is_contested.get()
            && !must_slow_down
            && now_ms < turn.held_until.get() =>
        {
            lease::timing(db).check_ms
        }
        () => HANDOVER_STEP_MS,
    };
    (turn.stepped_at.get() + period_ms).saturating_sub(now_ms)
}

/// Whether another machine is waiting for nothing but this one's push.
fn is_push_awaited(db: &Database) -> Result<bool> {
    let (turn, now_ms) = (&db.log.shared.turn, db.steady_ms());
    let is_yielding =
        turn.is_contested.get() && now_ms < turn.held_until.get() && now_ms >= turn.writable_until.get();
    // After a failure, the background's own push tries again at its own pace.
    Ok(is_yielding
        && db.log.shared.failures.get() == 0
        && !db.log.locks.is_held(Lock::Writer)
        && db.state()?.has_unsent())
}

async fn push_for_others(session: Arc<Session>) -> Result<()> {
    let Some((guard, session)) = session.try_lock(Lock::Sync)? else { return Ok(()) };
    push::push_locked(&session).await?;
    drop(guard);
    // The turn can be handed over now, without waiting for the next step.
    session.db.log.shared.turn.stepped_at.set(0);
    session.db.turn_keeper.wake.notify_one();
    Ok(())
}

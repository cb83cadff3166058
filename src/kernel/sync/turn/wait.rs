//! Waiting for the turn before a write or a push, and giving it up when a program is done.

use super::{
    keeper, lease,
    step::{self, step},
    ticket::Ticket,
};
use crate::{
    Error, Result,
    error::err,
    format::Lsn,
    kernel::{
        context::{
            Database, Session,
            health::{self, DOWN_PATIENCE},
        },
        sync::{divergence::divergence, push, sole_writer},
    },
    local::{Guard, Lock},
    options::OnDiverge,
    volume::turn::Timing,
};
use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};
use tokio::time::sleep;

const POLL_PAUSE: Duration = Duration::from_millis(2);
/// How often a writer waits again because the turn had passed by the time that it had the writer's lock.
pub(crate) const TRIES: usize = 8;

/// Whether a transaction may start under the writer's lock, which the caller has just taken. If not, the caller
/// must release that lock before it waits.
pub(crate) fn admit(session: &Session) -> Result<bool> {
    check_not_refused(session)?;
    if session.config.rescues() {
        sole_writer::check_base(session).inspect_err(|error| session.db.report_waiting(error))?;
    }
    if !session.config.takes_turns() {
        return Ok(true);
    }
    keeper::revoke_if_unkept(&session.db);
    let is_admitted = lease::may_write(session)?;
    if is_admitted {
        session.db.log.shared.turn.written_at.set(session.db.steady_ms());
        if !session.state()?.has_diverged() {
            keeper::start(session);
        }
    }
    Ok(is_admitted)
}

/// Fails if the database has diverged or is far behind with its pushes, and its options forbid writing then.
pub(crate) fn check_not_refused(session: &Session) -> Result<()> {
    if session.config.on_diverge == OnDiverge::Refuse
        && let Some(error) = divergence(&*session.state()?)
    {
        return Err(error.context("writes are refused, since on_diverge=refuse"));
    }
    if let Some(most) = session.config.max_unpushed
        && session.db.lag()? > Some(most)
    {
        return Err(err!(
            Io,
            "writes are refused, since a commit has waited longer than max_unpushed={most:?} to be pushed; `graft health` says why"
        ));
    }
    Ok(())
}

/// Takes the writer's lock, in this machine's turn.
pub(crate) async fn lock_writer(session: &Arc<Session>) -> Result<Guard> {
    for _ in 0..TRIES {
        let guard = session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?;
        if admit(session)? {
            return Ok(guard);
        }
        drop(guard);
        to_write(session).await?;
    }
    Err(not_our_turn(session))
}

/// Waits until a transaction may start, which it also may if the remote cannot be reached.
pub(crate) async fn to_write(session: &Arc<Session>) -> Result<()> {
    let is_ready = || {
        let is_ready = lease::may_write(session)?;
        if !is_ready {
            ask_to_write(session);
        }
        Ok(is_ready)
    };
    if !wait(session, is_ready).await? {
        lease::grant_offline(&session.db);
    }
    health::clear_waiting(&session.db.log);
    Ok(())
}

/// Has the turn asked for, without waiting.
pub(crate) fn ask_to_write(session: &Session) {
    let (turn, now_ms) = (&session.db.log.shared.turn, session.db.steady_ms());
    if !lease::is_direct(session) {
        turn.wanted_locally_at.set(now_ms);
    }
    turn.wanted_at.set(now_ms);
    keeper::start(session);
}

/// Waits until local commits can be pushed without making the machine that has the turn diverge. That takes time
/// only for commits that were made without the turn, as during an outage, or that a dead process left behind.
pub(crate) async fn to_push(session: &Arc<Session>) -> Result<()> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    let started_ms = db.steady_ms();
    let is_ready = || {
        let state = db.state()?;
        if state.unpushed() == 0 || state.has_diverged() {
            return Ok(true);
        }
        keeper::start(session);
        let has_failed = turn.failed_at.get() >= started_ms && !turn.is_contested.get();
        Ok(db.steady_ms() < turn.held_until.get() || state.replica.base == Lsn::NONE || has_failed)
    };
    if session.config.takes_turns() {
        let _counted = Pushing::new(db);
        wait(session, is_ready).await?;
    }
    Ok(())
}

/// Sees to it that requests are answered while there are commits to push, even if their writer has died.
pub(crate) fn keep_while_unsent(session: &Session) {
    if session.config.takes_turns() && !lease::is_offline(&session.db) {
        keeper::start(session);
    }
}

/// Counts as one of `TurnKeeper::pushes` while it lives.
struct Pushing<'a>(&'a Database);

impl<'a> Pushing<'a> {
    fn new(db: &'a Database) -> Self {
        db.turn_keeper.pushes.fetch_add(1, SeqCst);
        Self(db)
    }
}

impl Drop for Pushing<'_> {
    fn drop(&mut self) {
        self.0.turn_keeper.pushes.fetch_sub(1, SeqCst);
    }
}

/// Returns false if the remote has not answered in time. Fails if another machine keeps the turn past `timeout`.
async fn wait(session: &Session, is_ready: impl Fn() -> Result<bool>) -> Result<bool> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    let (started_ms, timeout_ms) = (db.steady_ms(), session.config.timeout.as_millis() as u64);
    let is_down = lease::is_offline(db) || health::is_known_down(&db.log);
    let patience_ms = if is_down { DOWN_PATIENCE } else { step::PATIENCE }.as_millis() as u64;
    let mut has_woken_keeper = false;
    while !is_ready()? {
        if !std::mem::replace(&mut has_woken_keeper, true) {
            db.turn_keeper.wake.notify_one();
        }
        let (answered_ms, now_ms) = (turn.answered_at.get(), db.steady_ms());
        let is_answered = answered_ms >= started_ms
            || (turn.is_contested.get() && !is_down && db.is_within(&turn.answered_at, step::WANTED_MS));
        let gives_up_ms = if is_answered {
            answered_ms + Timing::LOCAL.silence_ms
        } else {
            started_ms + patience_ms.min(timeout_ms)
        };
        if now_ms >= gives_up_ms {
            let may_hold_out = (!is_down || turn.is_contested.get()) && now_ms < started_ms + timeout_ms;
            if !(may_hold_out && lease::has_live_rival(db)?) {
                return Ok(false);
            }
        }
        if now_ms >= started_ms + timeout_ms {
            // A machine that is silent is taken over from shortly, since the write would have been safe.
            turn.overdue_at.set(now_ms);
            if turn.is_contested.get() || now_ms >= started_ms + timeout_ms + Timing::LOCAL.silence_ms {
                let error = not_our_turn(session);
                db.report_waiting(&error);
                return Err(error);
            }
        }
        sleep(POLL_PAUSE).await;
    }
    Ok(true)
}

pub(crate) fn not_our_turn(session: &Session) -> Error {
    let holder = session.state().and_then(|state| lease::holder(&state)).ok().flatten();
    err!(
        Busy,
        "it is not this machine's turn to write: {} has the turn, and did not finish within timeout={:?}",
        holder.as_deref().unwrap_or("another machine"),
        session.config.timeout
    )
}

/// Returns once every local commit made before the call is in the remote.
pub(crate) async fn push(session: &Arc<Session>) -> Result<Lsn> {
    to_push(session).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    if session.state()?.has_unsent() {
        // If the database is closing, this process stopped keeping the turn while another had the lock.
        keep_while_unsent(session);
    }
    push::push_locked(session).await
}

/// Like [`push`], for a program that is about to end.
pub(crate) async fn push_last(session: &Arc<Session>) -> Result<Lsn> {
    to_push(session).await?;
    if session.state()?.unpushed() > 0 {
        give_up_with_next_commit(session, None).await?;
    }
    push(session).await
}

/// Has this machine's next commit say that it gives up the turn, which spares the next machine from waiting to find
/// it silent. Nothing is done if others here may still write. `writer` is the caller's own lock, if it has that.
pub(crate) async fn give_up_with_next_commit(session: &Session, writer: Option<&Guard>) -> Result<()> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    if !session.config.takes_turns() || !db.log.locks.is_alone() || lease::is_offline(db) {
        return Ok(());
    }
    let Some(_ticket) = Ticket::take(db, DOWN_PATIENCE).await else { return Ok(()) };
    let state = db.state()?;
    let joined = match state.base()? {
        None => Some(0),
        Some(_) => lease::contender(db, &state)?.held_place().map(|place| place.joined),
    };
    turn.writable_until.set(0);
    if let Some(joined) = joined.filter(|_| writer.is_some() || !db.log.locks.is_held(Lock::Writer)) {
        turn.leaving.set(joined.saturating_add(1));
    }
    Ok(())
}

/// After the last push, hands the turn to a machine that is known to be waiting for it.
pub(crate) async fn hand_over(session: &Arc<Session>) -> Result<()> {
    let (db, turn) = (&session.db, &session.db.log.shared.turn);
    if !session.config.takes_turns() || !turn.is_contested.get() || turn.held_since.get() == 0 {
        return Ok(());
    }
    let Some(ticket) = Ticket::take(db, DOWN_PATIENCE).await else { return Ok(()) };
    let state = db.state()?;
    let contender = lease::contender(db, &state)?;
    if contender.held_place().is_some_and(|place| lease::is_leaving(db, place)) {
        // There is no point in holding it for its full time.
        turn.held_since.set(1);
    }
    if contender.is_awaited() && !state.has_diverged() {
        ticket.keep_for(step(session)).await;
    }
    Ok(())
}

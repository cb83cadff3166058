//! Syncing unasked: while a database is open, and when it closes.
//!
//! Every session that is not `manual` runs this loop. Times in shared memory and the push lock see to
//! it that one of them, in one process, does each round; so when a process dies, nothing has to
//! notice for another to take over.

use super::{
    subscription::Subscription,
    warning::{warn_of_divergence, warn_of_loss, warn_of_stopped_process, warn_of_unpushed},
};
use crate::{
    Error, ErrorKind, Result,
    kernel::{
        context::{
            Database, Session,
            health::{self, DOWN_PATIENCE},
        },
        ops::{checkpoint, gc, mend},
        sync::{divergence::divergence, pull, push, turn::wait},
    },
    local::{Lock, Number, Setbacks, SyncPhase, Time},
    store::Backoff,
    volume::{checkpoint::is_due as is_checkpoint_due, poll::PollDepth},
};
use std::{
    pin::pin,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};
use tokio::time::timeout;

/// A database counts as in use for this many intervals after a transaction.
const IN_USE_INTERVALS: u32 = 10;
/// How often an idle database polls the remote, which takes two GETs.
const IDLE_PERIOD: Duration = Duration::from_secs(61);
/// One poll in this many by a database in use is thorough.
const THOROUGH_EVERY: u64 = 64;
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

pub(crate) fn start(session: &Arc<Session>) {
    let (weak, tick) = (Arc::downgrade(session), session.config.interval / 4);
    drop(session.runtime().start(move || run(weak, tick)));
}

async fn run(session: Weak<Session>, tick: Duration) -> Result<()> {
    let mut subscription = Subscription::default();
    while let Some(session) = session.upgrade().filter(|session| session.open.contains(session)) {
        let announced = subscription.renew(&session, IDLE_PERIOD).unwrap_or(false);
        // As a task of its own, so that even a panic only costs one round.
        let _ = session.run(move |session| round(session, announced)).await;
        drop(session);
        subscription.sleep(tick).await;
    }
    Ok(())
}

/// `announced` is whether a proxy has told of a version that is not known here.
async fn round(session: Arc<Session>, announced: bool) -> Result<()> {
    let (db, shared, interval) = (&session.db, &session.db.log.shared, session.config.interval);
    if shared.used.get() {
        shared.used.set(false);
        shared.used_at.set(db.now_ms());
    }
    if session.config.pushes_unasked() {
        warn_of_divergence(db)?;
        warn_of_stopped_process(db)?;
    }
    let Setbacks { count, last_at } = &shared.sync_setbacks;
    if is_backing_off(&session, &shared.failures, &shared.failed_at)
        || is_backing_off(&session, count, last_at)
    {
        return Ok(());
    }
    let state = session.state()?;
    let (diverged, unsent) = (divergence(&state), state.has_unsent());
    // Keep polling a remote that has lost the history, since it may be put back. A conflict with another
    // writer lasts until a reset, so polling cannot help.
    let hopeless = state.sync_phase() == SyncPhase::Conflicted;
    let behind = state.replica.newest > state.replica.base;
    let needs_rescue = diverged.is_some() && state.unsaved() > 0 && session.config.pushes_unasked();
    drop(state);
    if hopeless && !needs_rescue {
        return diverged.filter(|error| db.last_error() != Some(error.to_string())).map_or(Ok(()), Err);
    }

    // The loop wakes every quarter of an interval, so a push that is due after three quarters starts within
    // one interval.
    let due = interval * 3 / 4;
    if needs_rescue || (unsent && diverged.is_none() && session.config.pushes_unasked()) {
        let is_ours = should_push_here(&session)?;
        let is_due = || is_ours && shared.pushed_at.age(db.clock()) >= due;
        if is_due() {
            wait::to_push(&session).await?;
        } else {
            wait::keep_while_unsent(&session);
        }
        if is_due()
            && let Some((guard, session)) = session.try_lock(Lock::Sync)?
        {
            shared.pushed_at.set(db.now_ms());
            let pushed = push::push_locked(&session.with_remote(|remote| remote.patient = true)).await;
            // Reported before the lock is released, for whoever is waiting for it.
            match pushed {
                Ok(_) => health::note_success(&db.log),
                Err(error) => note_setback(db, &error),
            }
            drop(guard);
            warn_of_divergence(db)?;
        }
    } else {
        let in_use = shared.used_at.age(db.clock()) < interval * IN_USE_INTERVALS;
        let period = if in_use && diverged.is_none() { interval * 7 / 8 } else { IDLE_PERIOD.max(interval) };
        // If another process saw the newer version first, pull here too, so that an open write transaction in
        // this process learns that its base is out of date.
        let unheard = behind && diverged.is_none() && !pull::is_overtaken(&session.db);
        if announced
            || unheard
            || shared.confirmed_at.age(db.clock()).min(shared.polled_at.age(db.clock())) >= period
        {
            shared.polled_at.set(db.now_ms());
            let thorough = in_use && db.runtime.platform.random.u64().is_multiple_of(THOROUGH_EVERY);
            match pull::pull(&session, if thorough { PollDepth::Thorough } else { PollDepth::Quick }, None)
                .await
            {
                Ok(_) => health::note_success(&db.log),
                // A write is open. The next poll will do, and it need not wait for the idle period.
                Err(error) if error.kind() == ErrorKind::Busy => shared.used.set(true),
                Err(error) => note_setback(db, &error),
            }
        }
    }
    let Setbacks { count, last_at } = &shared.maintenance_setbacks;
    let is_well = shared.failures.get() == 0 && !is_backing_off(&session, count, last_at);
    if session.config.pushes_unasked() && is_well && is_maintenance_due(&session)? {
        drop(session.with_remote(|remote| remote.patient = true).run(maintenance));
    }
    Ok(())
}

/// Whether to leave failing work alone for now. The pause doubles with each failure, with jitter.
fn is_backing_off(session: &Session, failures: &Number, last_at: &Time) -> bool {
    let interval = session.config.interval;
    let backoff = Backoff { first: interval, longest: interval.saturating_mul(32).min(LONGEST_BACKOFF) };
    // Taken from the time of the failure, so that it holds still from tick to tick.
    let jitter = (last_at.get().rem_euclid(64)) as f64 / 64.0;
    last_at.age(session.db.clock()) < backoff.pause(failures.get(), jitter)
}

fn note_setback(db: &Database, error: &Error) {
    db.report(error);
    // These come of another writer's work. A rescue that fails is counted where it does.
    if !matches!(error.kind(), ErrorKind::Diverged | ErrorKind::Stale | ErrorKind::Busy) {
        db.log.shared.sync_setbacks.add(db.now_ms());
    }
}

/// A process that only reads, such as a shell, may be stopped at any moment, and would hold up the push. So it
/// leaves that to the one that wrote, until that one is late.
fn should_push_here(session: &Session) -> Result<bool> {
    let db = &session.db;
    let is_late = db.lag()?.is_none_or(|lag| lag >= session.config.interval * 2);
    Ok(db.wrote.load(Relaxed) || is_late || db.log.locks.is_alone())
}

/// Only a client that has pushed maintains the volume.
fn is_maintenance_due(session: &Session) -> Result<bool> {
    let state = session.state()?;
    let Some(base) = state.base()? else { return Ok(false) };
    let pushed_here =
        base.commit.receipts.first().is_some_and(|receipt| receipt.writer == state.replica.writer);
    let tried = session.db.log.shared.maintained_version.get() == base.commit.lsn;
    Ok(pushed_here
        && ((is_checkpoint_due(&session.runtime().platform, base) && !tried)
            || gc::is_due(session, base)
            || mend::is_due(session)?))
}

/// Each job is tried even if another fails.
async fn maintenance(session: Arc<Session>) -> Result<()> {
    let outcomes =
        [mend_if_due(&session).await, checkpoint::if_due(&session).await, gc::if_due(&session).await];
    let failure = outcomes.into_iter().find_map(Result::err);
    let setbacks = &session.db.log.shared.maintenance_setbacks;
    if failure.is_none() {
        setbacks.count.set(0)
    } else {
        setbacks.add(session.db.now_ms())
    }
    failure.map_or(Ok(()), Err)
}

/// A loss is an error even once it has been made good, so that it stays in `last_error`.
pub(crate) async fn mend_if_due(session: &Arc<Session>) -> Result<()> {
    let loss =
        Box::pin(mend::if_due(session)).await.map_err(|error| error.context("cannot check the remote"))?;
    loss.inspect(|loss| warn_of_loss(&session.db, loss)).map_or(Ok(()), Err)
}

#[cfg(feature = "cli")]
pub(crate) async fn maintenance_if_due(session: Arc<Session>) -> Result<()> {
    if !is_maintenance_due(&session)? {
        return Ok(());
    }
    maintenance(session.with_remote(|remote| remote.patient = true)).await
}

/// The last push before closing. It waits at most `timeout`, and hardly at all for a remote that is down.
///
/// `is_last` says that this process is unlikely to write again, and so should give up its turn.
pub(crate) async fn flush(session: &Arc<Session>, is_last: bool) -> Result<()> {
    let state = session.state()?;
    let unsent = state.has_unsent();
    drop(state);
    let is_down = health::is_known_down(&session.db.log);
    let patience = if is_down { DOWN_PATIENCE.min(session.config.timeout) } else { session.config.timeout };
    let deadline = tokio::time::Instant::now() + patience;
    let pushed = if unsent { push_within(session, is_last, patience).await } else { Ok(()) };
    warn_of_divergence(&session.db)?;
    warn_of_unpushed(&session.db, pushed.as_ref().err())?;
    pushed?;
    let _ = tokio::time::timeout_at(deadline, wait::hand_over(session)).await;
    // Checkpoint and collect here too, or a program that only ever runs for a moment would never do so.
    if !health::is_known_down(&session.db.log)
        && is_maintenance_due(session)?
        && let Ok(Err(error)) = tokio::time::timeout_at(deadline, maintenance(session.clone())).await
    {
        session.db.report(&error);
    }
    Ok(())
}

/// A store that turns out to be only throttling gets the whole `timeout`, if this may be the last chance.
async fn push_within(session: &Arc<Session>, is_last: bool, patience: Duration) -> Result<()> {
    let hasty = session.with_remote(|remote| (remote.attempts, remote.waits_out_throttling) = (3, true));
    let mut push =
        pin!(async { if is_last { wait::push_last(&hasty).await } else { wait::push(&hasty).await } });
    let times_throttled = session.db.meter.times_throttled();
    let mut pushed = timeout(patience, &mut push).await;
    if pushed.is_err() && is_last && session.db.meter.times_throttled() > times_throttled {
        pushed = timeout(session.config.timeout - patience, push).await;
    }
    pushed.unwrap_or_else(|_| Err(session.remote.timed_out(None)))?;
    health::note_success(&session.db.log);
    Ok(())
}

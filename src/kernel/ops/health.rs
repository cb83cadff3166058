//! Asking the remote whether a database's data is safe.

use super::mend;
use crate::{
    ErrorKind, Result,
    format::Lsn,
    kernel::{
        context::Session,
        report::{Health, LastWrite, Problem, ProblemKind},
        sync::{divergence::divergence, poll::poll},
    },
    local::{State, SyncPhase},
    volume::{fork::rescue_controls, poll::PollDepth},
};
use futures::future::try_join;
use std::{sync::Arc, time::Duration};

/// Unless told otherwise, a commit may wait this long, or for this many intervals if that is longer.
pub(crate) const USUAL_MAX_LAG: Duration = Duration::from_secs(60);
const MAX_LAG_INTERVALS: u32 = 3;

/// What the remote has said so far.
#[derive(Default)]
struct Findings {
    newest: LastWrite,
    rescue_forks: Vec<String>,
    problems: Vec<Problem>,
}

/// It takes at most `timeout`. Trouble with the remote is a problem in the answer, and no error.
pub(crate) async fn check(session: &Arc<Session>, max_lag: Option<Duration>) -> Result<Health> {
    let (db, mut found) = (&session.db, Findings::default());
    let direct = session.bounded().with_remote(|remote| remote.amend_caller(|caller| caller.uncached = true));
    let asked = ask(&direct, &mut found).await;
    let Findings { newest, rescue_forks, mut problems } = found;
    problems.extend(asked.err().map(|error| Problem::of(&error, &session.remote.location)));
    if problems.iter().any(|problem| problem.kind == ProblemKind::Damaged) {
        mend::request(db);
    }

    let (state, lag) = (db.state()?, db.lag()?.unwrap_or_default());
    let has =
        |problems: &[Problem], kinds: &[_]| problems.iter().any(|problem| kinds.contains(&problem.kind));
    if !has(&problems, &[ProblemKind::Diverged, ProblemKind::Missing]) {
        problems.extend(divergence(&state).map(|error| Problem::new(ProblemKind::Diverged, error)));
    }
    if !has(
        &problems,
        &[ProblemKind::Unreachable, ProblemKind::Refused, ProblemKind::Missing, ProblemKind::Diverged],
    ) {
        problems.extend(failed_push(session, &state));
    }
    problems.extend(db.log.locks.any_stopped_holder().map(|error| Problem::new(ProblemKind::Stopped, error)));
    let usual = USUAL_MAX_LAG.max(session.config.interval.saturating_mul(MAX_LAG_INTERVALS));
    if lag > max_lag.unwrap_or(usual) {
        let (count, seconds) = (state.unpushed(), lag.as_secs_f64());
        let message =
            format!("{count} transaction(s) are not in the volume, and the oldest has waited {seconds:.1} s");
        problems.push(Problem::new(ProblemKind::Lagging, message));
    }
    Ok(Health {
        ok: problems.is_empty(),
        name: state.replica.control.name.clone(),
        lag_seconds: lag.as_secs_f64(),
        unpushed: state.unpushed(),
        newest,
        rescue_forks,
        conditional: session.remote.location.is_conditional(),
        problems,
    })
}

/// A store can serve reads and refuse writes, which only a push finds out.
fn failed_push(session: &Session, state: &State) -> Option<Problem> {
    let shared = &session.db.log.shared;
    let has_failed = state.has_unsent() && shared.failures.get() + shared.sync_setbacks.count.get() > 0;
    let why = || session.db.last_error().unwrap_or("the cause could not be recorded".into());
    has_failed.then(|| {
        Problem::new(
            ProblemKind::Failing,
            format_args!("the last push failed, and the latest error is: {}", why()),
        )
    })
}

async fn ask(session: &Arc<Session>, found: &mut Findings) -> Result<()> {
    match poll(session, PollDepth::Thorough).await {
        Err(error) if error.kind() != ErrorKind::Diverged => return Err(error),
        _ => {}
    }
    let state = session.state()?;
    let (volume, name) = (session.volume(&state.replica), &state.replica.control.name);
    let (named, forks) = try_join(session.remote.named(name), rescue_controls(&session.remote, name)).await?;
    found.rescue_forks = forks.into_iter().map(|fork| fork.name).collect();
    found.problems.extend(found.rescue_forks.iter().map(|fork| Problem::of_rescue_fork(fork)));
    if let SyncPhase::HistoryLost(why) = state.sync_phase() {
        if named.is_none() {
            found
                .problems
                .insert(0, Problem::new(ProblemKind::Missing, format_args!("{name:?} is gone: {why}")));
        }
        return Ok(());
    }
    if state.replica.newest == Lsn::NONE {
        return Ok(());
    }
    let (newest, problem) = volume.health().await?;
    found.newest = newest;
    found.problems.extend(problem);
    if named.is_none() {
        let message = format!("the name {name:?} has been deleted from {}", volume.remote.location);
        found.problems.push(Problem::new(ProblemKind::Damaged, message));
    }
    Ok(())
}

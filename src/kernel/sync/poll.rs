//! Learning what the remote has, and recording that in the replica state. The content stays as it is.
//!
//! No lock is held across the network. What was learnt is recorded only if the database still follows the same
//! history by then.

use super::{divergence::divergence, join, pending};
use crate::{
    Result,
    format::Lsn,
    kernel::context::Session,
    volume::{
        self, Head, MAX_RESTARTS,
        poll::{Known, PollDepth, PollResult},
    },
};
use std::{ops::ControlFlow, sync::Arc};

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

/// Breaks with the answer. Continues if the database was moved, reset or restored meanwhile, since the answer
/// is then about a history that it has left. `depth` is raised if the history has been lost.
async fn poll_once(session: &Session, depth: &mut PollDepth) -> Result<ControlFlow<Option<Head>>> {
    let db = &session.db;
    let started_ms = db.now_ms();
    Box::pin(pending::check(session)).await?;
    let mut state = db.state()?;
    if state.replica.base == Lsn::NONE {
        let Some(control) = session.remote.named(&state.replica.control.name).await? else {
            db.log.shared.confirmed_at.set(started_ms);
            return Ok(ControlFlow::Break(None));
        };
        join::adopt(session, control)?;
        state = db.state()?;
    }
    let (then, base) = (state.replica.clone(), state.base()?.cloned());
    drop(state);
    let is_history_lost = then.diverged.is_some();
    if is_history_lost {
        *depth = PollDepth::Thorough;
    }
    let known = Known { base: base.as_deref(), floor: &then.floor, newest: then.newest, is_history_lost };
    let news = session.volume(&then).poll(&known, *depth, !session.config.read_only).await?;

    let is_recorded = db.log.update_replica_state(None, |update| {
        let now = &update.before.replica;
        if (now.control.volume, now.rewinds, &now.remote)
            != (then.control.volume, then.rewinds, &session.remembered)
        {
            return Ok(false);
        }
        match &news {
            PollResult::Broken(why) if now.base == then.base => update.lose_history(why.clone()),
            PollResult::Broken(_) => {}
            PollResult::Nothing(floor) => update.heard_from_remote(Lsn::NONE, floor),
            PollResult::Newer(head) => update.heard_from_remote(head.version.commit.lsn, &head.floor),
        }
        Ok(true)
    })?;
    if !is_recorded {
        return Ok(ControlFlow::Continue(()));
    }
    let newer = match news {
        PollResult::Newer(head) => Some(head),
        PollResult::Broken(_) => divergence(&*db.state()?).map_or(Ok(None), Err)?,
        PollResult::Nothing(_) => {
            db.log.shared.confirmed_at.set(started_ms);
            None
        }
    };
    Ok(ControlFlow::Break(newer))
}

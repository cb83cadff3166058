//! Finding the version that a point means for an open database.

use super::join;
use crate::{
    Point, Result,
    error::err,
    format::{Content, Lsn},
    kernel::{context::Session, read::download},
    volume::{
        Head, Volume,
        resolve::{Found, resolve},
    },
};
use std::sync::Arc;

/// The database's volume in the remote, which may not have a commit yet.
pub(crate) async fn volume(session: &Session) -> Result<Volume> {
    let replica = session.state()?.replica.clone();
    if replica.base == Lsn::NONE
        && let Some(control) = session.remote.named(&replica.control.name).await?
    {
        join::adopt(session, control)?;
    }
    Ok(session.volume(&session.state()?.replica))
}

pub(crate) async fn content(session: &Arc<Session>, point: &Point) -> Result<Arc<Content>> {
    // The base is known here, so it opens offline.
    if let Some(base) = session.state()?.base()?.filter(|base| *point == Point::Version(base.commit.lsn.0)) {
        return Ok(base.content().clone());
    }
    Ok(find(session, &volume(session).await?, point).await?.content)
}

pub(crate) async fn find(session: &Arc<Session>, volume: &Volume, point: &Point) -> Result<Found> {
    let state = session.state()?;
    let (replica, base) = (state.replica.clone(), state.base()?.cloned());
    drop(state);
    if replica.control.volume != volume.id() {
        #[cfg(test)]
        crate::testing::Race::JoinedToVolumeMidCommand.mark();
        return Err(err!(Stale, "the database has just been joined to another volume; try again"));
    }
    let keep = |head: &Head| download::cache_inline_pages(session, head);
    resolve(volume, point, base.as_deref(), replica.floor.clone(), session.runtime().now_ms(), keep).await
}

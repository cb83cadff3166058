//! Pinning a point of a database, so that collection keeps it. Tags, forks and restores all start with this.

use crate::{
    Point, Result,
    error::err,
    format::{Lsn, Pin, VolumeId, keys::Folder},
    kernel::{
        context::Session,
        sync::{find, join, turn::wait},
    },
    volume::Volume,
};
use std::sync::Arc;

/// How often a pin is tried again because collection raised the floor meanwhile.
const TRIES: usize = 8;

/// What to pin, which is `point` or else the version that pushing gives, and the session to pin it through.
pub(crate) async fn target(session: &Arc<Session>, point: Option<Point>) -> Result<(Point, Arc<Session>)> {
    let point = match point {
        Some(point) => point,
        None => match wait::push(session).await? {
            Lsn::NONE => return Err(err!(NotFound, "the database is empty, so it has no version yet")),
            pushed => Point::Version(pushed.0),
        },
    };
    let session = session.following()?;
    session.confirm_unmoved().await?;
    Ok((point, session))
}

/// Pins what `point` means, under a new id in `folder`.
pub(crate) async fn pin(
    session: &Arc<Session>,
    volume: &Volume,
    point: &Point,
    folder: Folder,
    name: &str,
    until: Option<Lsn>,
) -> Result<(VolumeId, Pin)> {
    for _ in 0..TRIES {
        let found = find::find(session, volume, point).await?;
        join::check_conditional_put(&session.db, volume).await?;
        let pin = Pin {
            name: name.to_owned(),
            created_ms: session.runtime().now_ms(),
            content: found.content.clone(),
            until,
            tag_id: (folder == Folder::Holds && until.is_none())
                .then(|| session.runtime().platform.random.u64()),
        };
        if let Some(id) = volume.place_pin(&session.runtime().platform, folder, &pin, &found).await? {
            return Ok((id, pin));
        }
    }
    Err(err!(Busy, "garbage collection keeps passing {point}; try again"))
}

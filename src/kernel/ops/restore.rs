//! Restoring: a new version whose page map is an old one's. It moves no pages and removes nothing.

use super::pin;
use crate::{
    ErrorKind, Point, Result,
    error::err,
    format::{PageSet, Pin, keys::Folder},
    kernel::{
        context::Session,
        read::Snapshot,
        report::Restored,
        sync::{
            build::{self, Changed},
            divergence::overtaken,
            find, pull, push, send,
            turn::wait,
        },
    },
    local::{Guard, Lock},
    point::format_time,
    volume::poll::PollDepth,
};
use std::sync::Arc;

/// How often it starts again because another writer took the slot.
const TRIES: usize = 8;

pub(crate) async fn restore(session: &Arc<Session>, point: &Point) -> Result<Restored> {
    let writer = wait::lock_writer(session).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    push::push_locked(session).await?;
    for _ in 0..TRIES {
        pull::pull(session, PollDepth::Quick, Some(&writer)).await?;
        match restore_on_base(session, point, &writer).await {
            Err(error) if error.kind() == ErrorKind::Stale => {}
            restored => return restored,
        }
    }
    Err(err!(Busy, "other writers keep committing first; stop them, and restore again"))
}

async fn restore_on_base(session: &Arc<Session>, point: &Point, writer: &Guard) -> Result<Restored> {
    let volume = find::volume(session).await?;
    let Some(base) = session.state()?.base()?.cloned() else {
        return Err(err!(NotFound, "there is no {point} to restore: nothing has been pushed yet"));
    };
    // A hold (a temporary pin) keeps the old pages from garbage collection until the new commit refers to
    // them. The hold lapses once version `lsn` exists.
    let lsn = base.commit.lsn.next();
    let (id, Pin { content, .. }) = pin::pin(session, &volume, point, Folder::Holds, "", Some(lsn)).await?;
    let restored =
        |version| Restored { version, restored_from: content.lsn.0, time: format_time(content.time_ms) };
    // If the base is already this restore, add no second one: SQLite may run a pragma twice.
    if base.commit.restored_from == Some(content.lsn) {
        volume.remote.delete(&Folder::Holds.key(volume.id(), id)).await?;
        return Ok(restored(base.commit.lsn.0));
    }
    if content.lsn >= lsn {
        return Err(overtaken(&*session.state()?));
    }

    if session.config.is_one_command {
        wait::give_up_with_next_commit(session, Some(writer)).await?;
    }
    let mut fields = send::prepare(session, false).await?;
    volume.date(&mut fields, session.db.now_ms()).await?;
    (fields.since, fields.checkpoint, fields.restored_from) = (lsn, None, Some(content.lsn));
    fields.changed = PageSet::from_ranges(content.changed_since(base.content())).encode();
    let snapshot = Snapshot::take(session, Some(content.clone()))?;
    let changed = Changed::new(std::iter::empty(), &fields);
    let encoded = build::encode(&snapshot, &volume.control, fields, &content.map, changed).await?;
    let head = send::send(session, encoded, None).await?;
    pull::advance(session, &head, Some(writer))
        .map_err(|error| err!(InDoubt, "the restore is in the remote, but not yet visible here: {error}"))?;
    Ok(restored(lsn.0))
}

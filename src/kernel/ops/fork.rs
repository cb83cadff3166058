//! Forking an open database: pinning a version, and making the first commit of a volume that starts from it.

use super::pin;
use crate::{
    Point, Result,
    format::{PageSet, Pin, keys::Folder, proto::Control},
    kernel::{
        context::Session,
        read::Snapshot,
        report::Forked,
        sync::{
            build::{self, Changed},
            find,
        },
    },
    options::check_name,
    point::format_time,
    volume::{
        Volume,
        fork::{confirm, control, publish, taken},
    },
};
use std::sync::Arc;

pub(crate) async fn fork(session: &Arc<Session>, name: String, point: Option<Point>) -> Result<Forked> {
    check_name(&name)?;
    let (point, ref session) = pin::target(session, point).await?;
    let parent = find::volume(session).await?;
    let forked = |control: &Control, time_ms| Forked {
        name: name.clone(),
        volume: control.volume.to_string(),
        version: control.first.0,
        time: format_time(time_ms),
    };
    if let Some(existing) = session.remote.named(&name).await? {
        // Asking again for a fork that is still untouched is no error: a pragma may run twice.
        let content = find::content(session, &point).await?;
        let same = existing
            .parent
            .as_ref()
            .is_some_and(|from| (from.volume, from.lsn) == (parent.id(), content.lsn));
        let fork = Volume::new(session.remote.clone(), existing.clone(), session.key.as_ref());
        let head = if same { fork.head(None).await? } else { None };
        let untouched = head.is_some_and(|head| head.version.commit.lsn == content.lsn);
        return if untouched {
            confirm(&session.remote, &existing).await.map(|()| forked(&existing, content.time_ms))
        } else {
            Err(taken(&session.remote, &name))
        };
    }

    let base = session.state()?.base()?.cloned();
    if let Some(head) = parent.head(base.as_deref()).await? {
        head.version.commit.check_writable()?;
    }
    let (id, Pin { content, .. }) = pin::pin(session, &parent, &point, Folder::Forks, &name, None).await?;
    let control = control(id, &name, session.db.now_ms(), content.lsn, &parent.control, Some(content.lsn));
    session.remote.introduce(&control).await?;
    let mut fields = build::first_commit(session, &control, content.time_ms)?;
    fields.changed = PageSet::from_ranges([]).encode();
    let snapshot = Snapshot::take(session, Some(content.clone()))?;
    let changed = Changed::new(std::iter::empty(), &fields);
    let commit = build::encode(&snapshot, &control, fields, &content.map, changed).await?;
    publish(&session.remote, &control, &commit.object).await?;
    Ok(forked(&control, content.time_ms))
}

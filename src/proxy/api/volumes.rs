//! The routes that describe volumes and their history, in JSON. They need no key.

use super::extract::{Params, Subject};
use crate::{
    Point,
    format::{Content, Lsn, envelope, keys},
    options::duration,
    point::format_time,
    proxy::{
        access::Caller,
        connection::{Activity, Client},
        heads::Named,
        refusal::{Answer, Refusal, refuse},
    },
    report::{LogEntry, VolumeEntry},
    store::Access,
    volume::{Head, resolve::resolve},
};
use axum::{Extension, Json};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use std::{sync::Arc, time::Duration};

const PARALLEL_READS: usize = 8;
const DEFAULT_WAIT: Duration = Duration::from_secs(25);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const DEFAULT_COMMITS: usize = 100;
const MAX_COMMITS: usize = 1000;

fn absent(name: &str) -> Refusal {
    refuse!(NotFound, "there is no volume named {name:?}")
}

fn head_of(named: &Named) -> Answer<&Head> {
    named.head.as_ref().ok_or_else(|| refuse!(NotFound, "nothing has been pushed to the volume yet"))
}

impl Caller {
    /// The volume called `name`, as it is now.
    pub(super) async fn open(&self, name: &str) -> Answer<Arc<Named>> {
        self.require(Access::Read, name)?;
        self.proxy.heads.fresh(&keys::escape(name)).await?.ok_or_else(|| absent(name))
    }

    /// The version at a point, or else the newest.
    pub(super) async fn content(&self, named: &Named, point: Option<&str>) -> Answer<Arc<Content>> {
        let (point, head) = (point.map(str::parse::<Point>).transpose()?, head_of(named)?);
        let Some(point) = point.filter(|point| *point != Point::Version(named.version().0)) else {
            return Ok(head.version.content().clone());
        };
        let (base, now_ms) = (Some(&*head.version), self.proxy.now_ms());
        Ok(resolve(&named.volume, &point, base, head.floor.clone(), now_ms, |_| ()).await?.content)
    }
}

pub(super) async fn list(caller: Caller) -> Answer<Json<Vec<VolumeEntry>>> {
    let remote = &caller.proxy.remote;
    let reads = caller.names().await?.into_iter().map(|name| async move {
        let key = format!("{}/{}", keys::NAMES, name.leaf);
        let control = remote.get(&key).await?.as_ref().map(envelope::open).transpose();
        control.map_err(|malformed| malformed.in_object(remote.describe(&key)))
    });
    let controls: Vec<_> = stream::iter(reads).buffered(PARALLEL_READS).try_collect().await?;
    let volumes = controls.iter().flatten().map(VolumeEntry::of);
    Ok(Json(volumes.filter(|volume| caller.grants.allow(Access::Read, &volume.name)).collect()))
}

#[derive(Serialize)]
pub(super) struct Snapshot {
    name: String,
    volume: String,
    version: u64,
    time: String,
    page_size: u32,
    page_count: u32,
    encrypted: bool,
}

impl Snapshot {
    fn of(named: &Named, content: &Content) -> Self {
        let control = &named.volume.control;
        Self {
            name: control.name.clone(),
            volume: control.volume.to_string(),
            version: content.lsn.0,
            time: format_time(content.time_ms),
            page_size: content.page_size,
            page_count: content.page_count,
            encrypted: control.encryption.is_some(),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SnapshotParams {
    at: Option<String>,
    after: Option<u64>,
    wait: Option<String>,
}

pub(super) async fn snapshot(
    caller: Caller,
    Extension(client): Extension<Client>,
    Subject(name): Subject,
    Params(params): Params<SnapshotParams>,
) -> Answer<Json<Snapshot>> {
    let named = match &params {
        SnapshotParams { after: None, wait: None, .. } => caller.open(&name).await?,
        SnapshotParams { at: None, after: Some(after), wait } => {
            subscribe(&caller, &client, &name, Lsn(*after), wait.as_deref()).await?
        }
        _ => return Err(refuse!(Invalid, "`wait` needs `after`, and `after` excludes `at`")),
    };
    Ok(Json(Snapshot::of(&named, &*caller.content(&named, params.at.as_deref()).await?)))
}

async fn subscribe(
    caller: &Caller,
    client: &Client,
    name: &str,
    after: Lsn,
    wait: Option<&str>,
) -> Answer<Arc<Named>> {
    caller.require(Access::Read, name)?;
    let wait =
        wait.map_or(Ok(DEFAULT_WAIT), duration).map_err(|error| error.context("bad value for wait"))?;
    if wait > LONGEST_WAIT {
        return Err(refuse!(Invalid, "`wait` is at most {LONGEST_WAIT:?}"));
    }
    let proxy = &caller.proxy;
    let _subscribed = proxy.metrics.subscribers.hold();
    let _waiting = client.connection.begin(Activity::Subscribed);
    let patience = async { _ = tokio::time::timeout(wait, proxy.closing(&client.connection)).await };
    proxy.heads.wait(&keys::escape(name), after, patience).await?.ok_or_else(|| absent(name))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ChangesParams {
    from: String,
    at: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Changes {
    #[serde(flatten)]
    snapshot: Snapshot,
    from: u64,
    /// Runs of pages, as their first and last.
    changed: Vec<[u32; 2]>,
}

/// It compares two page maps, so its cost does not depend on the number of versions between them.
pub(super) async fn changes(
    caller: Caller,
    Subject(name): Subject,
    Params(params): Params<ChangesParams>,
) -> Answer<Json<Changes>> {
    let named = caller.open(&name).await?;
    let from =
        if params.from == "0" { Arc::default() } else { caller.content(&named, Some(&params.from)).await? };
    let content = caller.content(&named, params.at.as_deref()).await?;
    let changed = content.changed_since(&from).into_iter().map(|run| [run.start, run.end - 1]).collect();
    Ok(Json(Changes { snapshot: Snapshot::of(&named, &content), from: from.lsn.0, changed }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CommitsParams {
    before: Option<u64>,
    limit: Option<usize>,
}

pub(super) async fn commits(
    caller: Caller,
    Subject(name): Subject,
    Params(params): Params<CommitsParams>,
) -> Answer<Json<Vec<LogEntry>>> {
    let limit =
        Some(params.limit.unwrap_or(DEFAULT_COMMITS)).filter(|limit| (1..=MAX_COMMITS).contains(limit));
    let limit = limit.ok_or_else(|| refuse!(Invalid, "`limit` is from 1 to {MAX_COMMITS}"))?;
    let named = caller.open(&name).await?;
    let (volume, Some(head)) = (&named.volume, &named.head) else { return Ok(Json(Vec::new())) };
    let end = params.before.unwrap_or(u64::MAX).min(named.version().next().0);
    let reads = (volume.oldest(&head.floor).0..end).rev().take(limit).map(|lsn| async move {
        let key = keys::commit(volume.id(), Lsn(lsn));
        let entry = match volume.commit(Lsn(lsn)).await? {
            Some((commit, _)) => LogEntry::of(&commit, &volume.cipher)
                .map_err(|bad| bad.in_object(volume.remote.describe(&key))),
            None => Err(volume.remote.missing(&key)),
        };
        Answer::Ok((Lsn(lsn), entry))
    });
    let read: Vec<_> = stream::iter(reads).buffered(PARALLEL_READS).try_collect().await?;
    // Read the floor after the commits, and drop any below it. Garbage collection may have deleted those, and
    // a stale writer may have filled their slots again.
    let floor = volume.alive(volume.floor_after(&head.floor).await?)?;
    let retained = read.into_iter().filter(|(lsn, _)| *lsn >= floor.lsn);
    Ok(Json(retained.map(|(_, entry)| entry).collect::<crate::Result<_>>()?))
}

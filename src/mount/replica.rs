//! One volume as the mount holds it: a read-only replica in a folder that goes when it does.

use crate::{
    Error, Handle, Point, Result, Snapshot,
    error::lock,
    format::{VolumeId, proto::Control},
    local::marker,
    options::Config,
    platform::files::real_path,
};
use std::{
    fs,
    path::{Path, PathBuf},
    sync::Mutex,
    time::Duration,
};
use tempfile::TempDir;
use tokio::time::Instant;

/// SQLite looks a path up several times to open it once. Lookups this close together share what is
/// costly and hardly ever changes: a thorough look at the remote, and the search for a point.
const BURST: Duration = Duration::from_secs(1);

/// Says which bytes a file holds, without keeping its replica open.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version {
    pub name: String,
    volume: VolumeId,
    pub number: u64,
    /// Also tells apart two histories that reuse a number, as after a bucket is put back from a backup.
    pub time_ms: i64,
    pub bytes: u64,
}

pub(super) struct Replica {
    control: Control,
    handle: Handle,
    /// When the remote was last polled. Locked during a poll, so that those who wait share the next one.
    looked: tokio::sync::Mutex<Looked>,
    last_search: Mutex<Option<Search>>,
    state_folder: PathBuf,
    _folder: TempDir,
}

struct Looked {
    at_all: Instant,
    thoroughly: Instant,
}

#[derive(Clone)]
struct Search {
    point: Point,
    /// The newest version at the time.
    newest: u64,
    ended: Instant,
    found: Snapshot,
}

impl Replica {
    pub async fn open(control: Control, mut config: Config, cache: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(cache).map_err(|cause| Error::io("use", cache, &cause))?;
        let (path, started) = (real_path(&folder.path().join("volume"))?, Instant::now());
        // `catch_up` applies the user's `max_lag`. The handle's own is zero, so that it polls whenever asked.
        (config.name, config.max_lag) = (Some(control.name.clone()), Some(Duration::ZERO));
        Ok(Self {
            control,
            state_folder: marker::folder_of(&path),
            handle: Handle::open_with(path, config).await?,
            looked: Looked { at_all: started, thoroughly: started }.into(),
            last_search: Mutex::default(),
            _folder: folder,
        })
    }

    pub fn name(&self) -> &str {
        &self.control.name
    }

    /// Moves to a version that was the newest at most `max_lag` before `asked`. Fails as diverged if
    /// the name no longer leads to this history.
    pub async fn catch_up(&self, asked: Instant, max_lag: Duration) -> Result<()> {
        let mut looked = self.looked.lock().await;
        if asked.checked_duration_since(looked.at_all).is_none_or(|lag| lag < max_lag) {
            return Ok(());
        }
        let started = Instant::now();
        if looked.thoroughly.elapsed() < BURST {
            self.handle.snapshot().await?;
        } else {
            self.handle.pull().await?;
            looked.thoroughly = started;
        }
        looked.at_all = started;
        Ok(())
    }

    /// The version at `point`, or else the newest that it has caught up with.
    pub async fn find(&self, point: Option<Point>) -> Result<Version> {
        let newest = self.handle.peek()?;
        let Some(point) = point else { return self.describe(&newest) };
        // A tag can move while the newest version stands still.
        let still_holds = |search: &Search| {
            (&search.point, search.newest) == (&point, newest.version())
                && search.ended.elapsed() < BURST
                && !matches!(point, Point::Tag(_))
        };
        if let Some(search) = self.last_search().filter(still_holds) {
            return self.describe(&search.found);
        }
        let found = self.handle.snapshot_at(point.clone()).await?;
        let version = self.describe(&found);
        *lock(&self.last_search) =
            Some(Search { point, newest: newest.version(), ended: Instant::now(), found });
        version
    }

    /// The pages of `version`. `None` if it is of another history.
    pub async fn snapshot_of(&self, version: &Version) -> Result<Option<Snapshot>> {
        let at_hand = [Some(self.handle.peek()?), self.last_search().map(|search| search.found)];
        let snapshot = match at_hand.into_iter().flatten().find(|held| held.version() == version.number) {
            Some(snapshot) => snapshot,
            None => self.handle.snapshot_at(Point::Version(version.number)).await?,
        };
        Ok((self.describe(&snapshot)? == *version).then_some(snapshot))
    }

    pub fn disk_bytes(&self) -> u64 {
        let files = fs::read_dir(&self.state_folder).into_iter().flatten().flatten();
        files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
    }

    fn last_search(&self) -> Option<Search> {
        lock(&self.last_search).clone()
    }

    fn describe(&self, snapshot: &Snapshot) -> Result<Version> {
        Ok(Version {
            name: self.control.name.clone(),
            volume: self.control.volume,
            number: snapshot.version(),
            time_ms: snapshot.time_ms()?.unwrap_or(self.control.created_ms),
            bytes: u64::from(snapshot.page_count()) * u64::from(snapshot.page_size()),
        })
    }
}

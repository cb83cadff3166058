//! From a file name to a version, and the replicas that are kept open to answer that.
//!
//! A replica that no file is using is only a cache. The least recently used go first, once there are
//! too many or all together pass `cache_limit`.

use super::{
    names,
    open_file::OpenFile,
    replica::{Replica, Version},
};
use crate::{
    ErrorKind, Key, Point, Result, SyncMode,
    error::{err, lock},
    options::Config,
    store::Remote,
};
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};
use tokio::time::{Instant, timeout};

/// The temporary folder may be in memory.
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
/// Each holds a few file descriptors, and `ls -l` visits every volume.
const MAX_REPLICAS: usize = 32;

pub(super) struct Volumes {
    remote: Remote,
    config: Config,
    key: Option<Key>,
    cache: PathBuf,
    /// The names that have been found to be volumes.
    known: Mutex<BTreeSet<String>>,
    /// The least recently used first.
    replicas: Mutex<Vec<Arc<Replica>>>,
}

impl Volumes {
    pub fn new(remote: Remote, mut config: Config, cache: &Path) -> Result<Self> {
        config.remote = Some((*remote.location).clone());
        (config.sync, config.read_only, config.must_exist) = (SyncMode::Manual, true, true);
        config.cache_limit.get_or_insert(DEFAULT_CACHE_BYTES);
        Ok(Self {
            remote,
            key: config.load_key()?,
            config,
            cache: cache.to_owned(),
            known: Mutex::default(),
            replicas: Mutex::default(),
        })
    }

    /// The file name of every volume.
    pub async fn list(&self) -> Result<Vec<String>> {
        let listed: BTreeSet<_> =
            self.remote.controls().await?.into_iter().map(|control| control.name).collect();
        let mut known = lock(&self.known);
        known.extend(listed.iter().cloned());
        Ok(listed.iter().map(|volume| names::file_name(volume, &known)).collect())
    }

    /// What `file` stands for now. `None` if it names no volume.
    pub async fn look_up(&self, file: &str) -> Result<Option<Version>> {
        // SQLite asks for these at every transaction, which must work with the remote down.
        if names::is_companion(file, &lock(&self.known)) {
            return Ok(None);
        }
        let asked = Instant::now();
        for (name, point) in names::readings(file) {
            let Some(volume) = self.volume_called(name).await? else { continue };
            let Some(replica) = self.current_replica(&volume, asked).await? else { continue };
            return replica.find(point.map(parse_point).transpose()?).await.map(Some);
        }
        Ok(None)
    }

    /// `None` if the volume has been replaced since `version` was looked up.
    pub async fn open(&self, version: &Version) -> Result<Option<OpenFile>> {
        let replica = match self.held(&version.name) {
            None => self.open_replica(&version.name).await?,
            held => held,
        };
        let Some(replica) = replica else { return Ok(None) };
        Ok(replica.snapshot_of(version).await?.map(|snapshot| OpenFile::new(replica, snapshot)))
    }

    /// Closes unused replicas until the rest are within the limits.
    pub fn trim(&self) {
        let mut replicas = lock(&self.replicas);
        let (mut count, mut bytes) =
            (replicas.len(), replicas.iter().map(|held| held.disk_bytes()).sum::<u64>());
        let is_surplus = |replica: &mut Arc<Replica>| {
            // The last replica is never closed for its size, since its own cache already obeys `cache_limit`.
            let over = count > MAX_REPLICAS || (count > 1 && Some(bytes) > self.config.cache_limit);
            let surplus = over && Arc::strong_count(replica) == 1;
            if surplus {
                (count, bytes) = (count - 1, bytes.saturating_sub(replica.disk_bytes()));
            }
            surplus
        };
        let surplus: Vec<_> = replicas.extract_if(.., is_surplus).collect();
        // Their files are deleted with the lock released.
        drop(replicas);
        drop(surplus);
    }

    /// The volume that would have the file name `name`.
    async fn volume_called(&self, name: &str) -> Result<Option<String>> {
        if !names::is_shortened(name) {
            return Ok(names::unescape(name));
        }
        let find = || names::find(name, &lock(&self.known));
        if find().is_none() {
            self.list().await?;
        }
        Ok(find())
    }

    async fn current_replica(&self, name: &str, asked: Instant) -> Result<Option<Arc<Replica>>> {
        let Some(replica) = self.held(name) else { return self.open_replica(name).await };
        // Time for the look that is under way, and then for this one.
        let patience = self.config.timeout.saturating_mul(2);
        let caught_up =
            timeout(patience, replica.catch_up(asked, self.config.max_lag.unwrap_or_default())).await;
        match caught_up.unwrap_or_else(|_| Err(self.remote.timed_out(None))) {
            Ok(()) => Ok(Some(replica)),
            // The volume was deleted or replaced. Files that are open keep the old replica.
            Err(error) if error.kind() == ErrorKind::Diverged => {
                lock(&self.replicas).retain(|held| !Arc::ptr_eq(held, &replica));
                self.open_replica(name).await
            }
            Err(error) => Err(error),
        }
    }

    fn held(&self, name: &str) -> Option<Arc<Replica>> {
        let mut replicas = lock(&self.replicas);
        let at = replicas.iter().position(|held| held.name() == name)?;
        replicas[at..].rotate_left(1);
        replicas.last().cloned()
    }

    async fn open_replica(&self, name: &str) -> Result<Option<Arc<Replica>>> {
        let Some(control) = self.remote.named(name).await? else { return Ok(None) };
        lock(&self.known).insert(name.to_owned());
        // The kernel refuses a key for a volume that has none, and one remote may hold both kinds.
        let config = self.config.clone().with_key(self.key.clone().filter(|_| control.encryption.is_some()));
        let replica = Arc::new(Replica::open(control, config, &self.cache).await?);
        {
            let mut replicas = lock(&self.replicas);
            replicas.retain(|held| held.name() != name);
            replicas.push(replica.clone());
        }
        self.trim();
        Ok(Some(replica))
    }
}

/// Text that is no point names no file.
fn parse_point(text: &str) -> Result<Point> {
    let text = names::unescape(text).ok_or_else(|| err!(NotFound, "the point is not UTF-8"))?;
    text.parse().map_err(|error| err!(NotFound, "{error}"))
}

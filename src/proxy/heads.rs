//! Each volume's newest version, kept current for all who ask at the price of one.
//!
//! Finding a head takes six requests, and checking one that is remembered takes two. A caller that
//! needs the newest gets a check that began after it asked. Subscribers share one check each
//! interval, and one more whenever the volume is written through this proxy.

use crate::{
    Error, ErrorKind, Result,
    error::lock,
    format::{
        Lsn, envelope,
        keys::{self, Folder},
        proto::{Control, RolledUp},
    },
    store::Remote,
    volume::{Head, Volume},
};
use bytes::Bytes;
use prost::Message;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

/// How many volumes are remembered with no request waiting on them.
const MAX_IDLE: usize = 256;
/// A check does not notice a direct client's new checkpoint, so a head is found anew this often.
const RELOAD_PERIOD: Duration = Duration::from_secs(60);
/// First opens closer together than this may be a crowd.
const CROWD_GAP: Duration = Duration::from_millis(500);
const CROWD_STEP: Duration = Duration::from_millis(50);

/// A volume that has a name.
pub(super) struct Named {
    pub volume: Volume,
    /// `None` until its first commit.
    pub head: Option<Head>,
    loaded: Instant,
    rolled_up: OnceLock<Bytes>,
}

impl Named {
    pub fn version(&self) -> Lsn {
        self.head.as_ref().map_or(Lsn::NONE, |head| head.version.commit.lsn)
    }

    pub fn rolled_up(&self) -> Bytes {
        let encode = || {
            let head = self.head.as_ref();
            let rolled_up = RolledUp {
                control: Some((*self.volume.control).clone()),
                commit: head.map(|head| head.version.commit.envelope.clone()),
                frames: head.map(|head| head.frames.clone()),
                checkpoint: head.and_then(|head| Some(head.version.checkpoint.as_ref()?.object.clone())),
                floor: head.map(|head| head.floor.clone()),
            };
            rolled_up.encode_to_vec().into()
        };
        self.rolled_up.get_or_init(encode).clone()
    }

    /// Whether the log ends where it did, and the floor, read after it, is the same.
    async fn is_current(&self) -> Result<bool> {
        let (volume, Some(head)) = (&self.volume, &self.head) else { return Ok(false) };
        let (page, lsn) = (volume.first_page(Folder::Log).await?, self.version().0);
        let bytes = (head.version.commit.envelope.len() + head.frames.len()) as u64;
        let same = page.objects.first().is_some_and(|(number, slot)| (*number, slot.bytes) == (lsn, bytes))
            && (page.is_conclusive || !volume.has(Folder::Log, lsn + 1).await?);
        Ok(same && volume.floor_after(&head.floor).await?.number == head.floor.number)
    }
}

pub(super) type Lookup = Result<Option<Arc<Named>>>;

struct Watch {
    /// The last check, and when it began. It is locked during the next.
    checked: tokio::sync::Mutex<Option<(Instant, Lookup)>>,
    /// When the volume was last written through this proxy.
    written: watch::Sender<Instant>,
    /// When the latest group of first opens makes its check, and how many are in it.
    crowd: Mutex<(Instant, u32)>,
}

/// Volumes go by their escaped names, as in keys.
pub(super) struct Heads {
    remote: Remote,
    interval: Duration,
    watches: Mutex<HashMap<String, Arc<Watch>>>,
}

impl Heads {
    pub fn new(remote: Remote, interval: Duration) -> Self {
        Self { remote, interval, watches: Mutex::default() }
    }

    pub async fn fresh(&self, leaf: &str) -> Lookup {
        let asked = Instant::now();
        self.checked_after(leaf, &self.watch(leaf), asked).await.1
    }

    /// Like [`Self::fresh`], for a client's first open. When many come at once they wait in growing groups,
    /// for at most an interval, so that a fleet that starts together costs a few checks and not one each.
    pub async fn fresh_in_crowd(&self, leaf: &str) -> Lookup {
        let (asked, watch) = (Instant::now(), self.watch(leaf));
        let leaves = {
            let (leaves, size) = &mut *lock(&watch.crowd);
            if asked >= *leaves || *size == 0 {
                let before = if asked - *leaves < CROWD_GAP { *size } else { 0 };
                (*leaves, *size) = (asked + (CROWD_STEP * before.saturating_pow(2)).min(self.interval), 0);
            }
            *size += 1;
            *leaves
        };
        if leaves > asked {
            sleep_until(leaves).await;
        }
        self.checked_after(leaf, &watch, asked).await.1
    }

    /// Waits for a version past `after`, for the volume to go, or for `patience` to end.
    pub async fn wait(&self, leaf: &str, after: Lsn, patience: impl Future<Output = ()>) -> Lookup {
        let (asked, watch) = (Instant::now(), self.watch(leaf));
        let (mut written, mut patience) = (watch.written.subscribe(), std::pin::pin!(patience));
        let mut not_before = asked.checked_sub(self.interval).unwrap_or(asked);
        loop {
            not_before = not_before.max(*written.borrow_and_update());
            let (began, found) = self.checked_after(leaf, &watch, not_before).await;
            // A volume that is part way through being deleted has gone already.
            let found = found
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })?;
            match found.as_ref().map_or(Lsn::NONE, |named| named.version()) {
                version if version > after => return Ok(found),
                // The caller knows more than the last check did.
                version if version < after && began <= asked => not_before = asked,
                Lsn::NONE if after > Lsn::NONE => return Ok(found),
                _ => tokio::select! {
                    _ = written.changed() => {}
                    () = sleep_until(began + self.interval) => not_before = began,
                    () = &mut patience => return Ok(found),
                },
            }
        }
    }

    /// Wakes the subscribers of a volume that has been written.
    pub fn touch(&self, leaf: &str) {
        if let Some(watch) = lock(&self.watches).get(leaf) {
            watch.written.send_replace(Instant::now());
        }
    }

    fn watch(&self, leaf: &str) -> Arc<Watch> {
        let mut watches = lock(&self.watches);
        if let Some(watch) = watches.get(leaf) {
            return watch.clone();
        }
        let is_idle = |watch: &Arc<Watch>| Arc::strong_count(watch) == 1;
        if watches.values().filter(|watch| is_idle(watch)).count() >= MAX_IDLE {
            watches.retain(|_, watch| !is_idle(watch));
        }
        let now = Instant::now();
        let watch = Watch {
            checked: Default::default(),
            written: watch::Sender::new(now),
            crowd: Mutex::new((now, 0)),
        };
        watches.entry(leaf.to_owned()).or_insert(Arc::new(watch)).clone()
    }

    async fn checked_after(&self, leaf: &str, watch: &Watch, not_before: Instant) -> (Instant, Lookup) {
        let mut checked = watch.checked.lock().await;
        if let Some(check) = checked.as_ref().filter(|(began, _)| *began > not_before) {
            return check.clone();
        }
        let known = checked.as_ref().and_then(|(_, found)| found.clone().ok()?);
        let (began, written) = (Instant::now(), *watch.written.borrow());
        let check = async {
            if let Some(known) = &known
                && known.loaded > written
                && known.loaded.elapsed() < RELOAD_PERIOD
                && known.is_current().await?
            {
                return Ok(Some(known.clone()));
            }
            self.load(leaf, known.as_deref()).await
        };
        checked.insert((began, check.await)).clone()
    }

    async fn load(&self, leaf: &str, known: Option<&Named>) -> Lookup {
        let (loaded, key) = (Instant::now(), format!("{}/{leaf}", keys::NAMES));
        let Some(object) = self.remote.get(&key).await? else { return Ok(None) };
        let control: Control =
            envelope::open(&object).map_err(|bad| bad.in_object(self.remote.describe(&key)))?;
        // Where a file system ignores case, the key also leads to names that the caller has no right to.
        if keys::name(&control.name) != key {
            return Err(Error::damaged(self.remote.describe(&key), "it belongs at another key"));
        }
        let volume = Volume::new(self.remote.clone(), control, None);
        let head = volume.head(known.and_then(|known| Some(&*known.head.as_ref()?.version))).await?;
        Ok(Some(Arc::new(Named { volume, head, loaded, rolled_up: OnceLock::new() })))
    }
}

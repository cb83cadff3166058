//! Requests to a remote: kept under its prefix, counted, retried, and ended by `timeout`.

use super::{
    Access, Backoff, Hedge, Listed, Listing, Location, Meter, Store, StoreError,
    backend::{Attempt, Caller},
    backends::failure::NO_CONDITIONS,
    stall::unless_stalled,
};
use crate::{
    Error, Result,
    error::err,
    format::envelope,
    platform::{Random, memory},
};
use bytes::Bytes;
use futures::future::{Either, FutureExt, select};
use std::{ops::Range, pin::pin, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep, timeout_at};

/// The number of attempts ends the doubling long before this does.
const BACKOFF: Backoff = Backoff { first: Duration::from_millis(20), longest: Duration::from_secs(60) };
const LONGEST_THROTTLED_PAUSE: Duration = Duration::from_secs(1);
/// R2 and Google Cloud Storage take about one write to a key in this time.
const KEY_WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// Larger reads take time by their size, so they are neither timed nor hedged.
const SMALL_READ_BYTES: u64 = 256 << 10;
/// The slowest link that a large transfer is given time for, beyond `timeout`: with a statement
/// waiting for it, and without.
const SLOW_BYTES_PER_SECOND: u64 = 512 << 10;
const SLOWEST_BYTES_PER_SECOND: u64 = 16 << 10;

/// About what the buffers of a connection hold.
const BUFFERED_BYTES: u64 = 1 << 20;

/// How a create ended.
pub(crate) enum Claim {
    /// The object is ours.
    Won,
    /// This other object is there.
    Lost(Bytes),
}

impl Claim {
    fn of(held: Bytes, ours: &Bytes) -> Self {
        if held == *ours { Self::Won } else { Self::Lost(held) }
    }
}

#[derive(Clone)]
pub(crate) struct Remote {
    pub location: Arc<Location>,
    pub store: Arc<dyn Store>,
    pub meter: Arc<Meter>,
    pub random: Arc<dyn Random>,
    pub timeout: Duration,
    /// The most attempts at one request. The pauses between eight add up to about two seconds.
    pub attempts: u32,
    /// Set if a store that asks for fewer requests is tried until the deadline, whatever `attempts` says.
    pub waits_out_throttling: bool,
    pub hedge: Hedge,
    /// Set when no SQL statement is waiting, so that large transfers get longer and requests share no
    /// deadline.
    pub patient: bool,
    /// When all requests must be over, for work that is only a few small ones.
    pub deadline: Option<Instant>,
}

/// The attempts of one operation.
struct Attempts<'a> {
    remote: &'a Remote,
    deadline: Instant,
    /// Whether the deadline allows for the time that the bytes take.
    is_large: bool,
    failed: u32,
    last_failure: Option<String>,
}

impl Attempts<'_> {
    async fn run<T>(&self, attempt: impl Future<Output = Attempt<T>>) -> Result<Attempt<T>> {
        memory::check()?;
        // A directory cannot show its progress, and a second attempt would wait for the same disk.
        let is_watched = self.is_large && !matches!(*self.remote.location, Location::Directory(_));
        let attempt = async {
            if !is_watched {
                return attempt.await;
            }
            let stalled = || Err(StoreError::Unavailable("a transfer stalled".into()));
            // On a slow link, or at a gateway, bytes that have been handed over can take long to arrive. So
            // each later attempt allows for more of them.
            let buffered = Duration::from_secs(BUFFERED_BYTES / SLOWEST_BYTES_PER_SECOND);
            let patience = self.remote.timeout.saturating_add(buffered * self.failed);
            Box::pin(unless_stalled(patience, attempt)).await.unwrap_or_else(stalled)
        };
        timeout_at(self.deadline, attempt)
            .await
            .map_err(|_| self.remote.timed_out(self.last_failure.as_deref()))
    }

    /// Waits before the next attempt, or gives up.
    async fn back_off(&mut self, error: StoreError) -> Result<()> {
        let is_waited_out = self.remote.waits_out_throttling && matches!(error, StoreError::Throttled(_));
        let why = match error {
            StoreError::Refused(why) => {
                return Err(err!(Refused, "cannot use the remote {}: {why}", self.remote.location));
            }
            StoreError::Unavailable(why) => why,
            StoreError::Throttled(why) => {
                self.remote.meter.note_throttled();
                why
            }
            StoreError::Cut(_) => "the download broke off".into(),
            StoreError::Exists => "it keeps reporting a conflicting write".into(),
            StoreError::NotFound => "it answered \"not found\" to a write; check the bucket".into(),
        };
        self.failed += 1;
        let pause = BACKOFF.pause(self.failed.into(), self.remote.random.u64() as f64 / u64::MAX as f64);
        let pause = if is_waited_out { pause.min(LONGEST_THROTTLED_PAUSE) } else { pause };
        if (self.failed >= self.remote.attempts && !is_waited_out) || Instant::now() + pause >= self.deadline
        {
            return Err(err!(Unavailable, "cannot reach the remote {}: {why}", self.remote.location));
        }
        tracing::debug!(remote = %self.remote.location, why, "retrying");
        self.last_failure = Some(why);
        sleep(pause).await;
        Ok(())
    }
}

impl Remote {
    /// False if the caller's token shows that the store would refuse.
    pub fn may(&self, access: Access, name: &str) -> bool {
        let token = self.store.caller().and_then(|caller| caller.token.as_ref());
        token.and_then(|token| token.unverified_grants()).is_none_or(|grants| grants.allow(access, name))
    }

    /// Changes who is asking, for a store that checks.
    pub fn amend_caller(&mut self, change: impl FnOnce(&mut Caller)) {
        let mut caller = self.store.caller().cloned().unwrap_or_default();
        change(&mut caller);
        if let Some(store) = self.store.for_caller(caller) {
            self.store = store;
        }
    }

    /// From now on, its requests share one `timeout` among them, unless no statement is waiting.
    pub fn bounded(self) -> Self {
        let deadline = (!self.patient).then(|| Instant::now() + self.timeout);
        Self { deadline: self.deadline.or(deadline), ..self }
    }

    /// How errors name the object at `key`.
    pub fn describe(&self, key: &str) -> String {
        format!("object {key} in {}", self.location)
    }

    pub fn missing(&self, key: &str) -> Error {
        err!(Damaged, "{} is missing", self.describe(key))
    }

    pub fn timed_out(&self, last_failure: Option<&str>) -> Error {
        let cause = last_failure.map(|why| format!(" (last failure: {why})")).unwrap_or_default();
        err!(
            Unavailable,
            "cannot reach the remote {}: timed out, with timeout={:?}{cause}",
            self.location,
            self.timeout
        )
    }

    /// The key in the store, which has the prefix.
    pub fn full_key(&self, key: &str) -> String {
        match &*self.location {
            Location::Bucket { prefix, .. } if !prefix.is_empty() => format!("{prefix}/{key}"),
            _ => key.to_owned(),
        }
    }

    fn begin(&self, bytes: u64) -> Attempts<'_> {
        let allowance = bytes / if self.patient { SLOWEST_BYTES_PER_SECOND } else { SLOW_BYTES_PER_SECOND };
        let own = || Instant::now() + self.timeout + Duration::from_secs(allowance);
        let (deadline, is_large) =
            (self.deadline.unwrap_or_else(own), allowance > 0 && self.deadline.is_none());
        Attempts { remote: self, deadline, is_large, failed: 0, last_failure: None }
    }

    /// `None` if there is no such object.
    pub async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        self.read(key, None, &mut self.begin(0)).await
    }

    /// Gives fewer bytes if the object ends sooner.
    pub async fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.read(key, Some(range.clone()), &mut self.begin(range.end - range.start)).await
    }

    async fn read(
        &self,
        key: &str,
        range: Option<Range<u64>>,
        attempts: &mut Attempts<'_>,
    ) -> Result<Option<Bytes>> {
        let (key, mut received, mut restarted) = (self.full_key(key), Vec::new(), false);
        loop {
            // A download that broke off resumes where it stopped.
            let rest = match (&range, received.len() as u64) {
                (None, 0) => None,
                (None, have) => Some(have..i64::MAX as u64),
                (Some(range), have) => Some(range.start + have..range.end),
            };
            let small = range.as_ref().is_none_or(|range| range.end - range.start <= SMALL_READ_BYTES);
            let get = || {
                self.meter.count(|traffic| traffic.get += 1);
                self.store.get(&key, rest.clone())
            };
            let result =
                if small { attempts.run(self.hedged(get)).await? } else { attempts.run(get()).await? };
            tracing::trace!(key, ?rest, ok = result.is_ok(), "GET");
            if let Ok(bytes) | Err(StoreError::Cut(bytes)) = &result {
                self.meter.count(|traffic| traffic.bytes_down += bytes.len() as u64);
            }
            match result {
                Ok(bytes) if received.is_empty() => return Ok(Some(bytes)),
                Ok(bytes) => {
                    memory::append(&mut received, &bytes)?;
                    let joined = Bytes::from(std::mem::take(&mut received));
                    // A key that was deleted and made again meanwhile gives parts of two objects.
                    if range.is_some()
                        || std::mem::replace(&mut restarted, true)
                        || !envelope::is_torn(&joined)
                    {
                        return Ok(Some(joined));
                    }
                }
                Err(StoreError::NotFound) => return Ok(None),
                Err(StoreError::Cut(bytes)) if !bytes.is_empty() => {
                    memory::append(&mut received, &bytes)?;
                    if range.as_ref().is_some_and(|range| range.start + received.len() as u64 >= range.end) {
                        return Ok(Some(received.into()));
                    }
                }
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }

    /// Sends a read, and a second if the first is slow. The first answer wins.
    async fn hedged<T, F: Future<Output = Attempt<T>>>(&self, send: impl Fn() -> F) -> Attempt<T> {
        let started = Instant::now();
        let second = async {
            let delay = self
                .meter
                .hedge_delay(self.hedge)
                .filter(|_| matches!(*self.location, Location::Bucket { .. }));
            if let Some(delay) = delay {
                sleep(delay).await;
                if self.meter.afford_hedge() {
                    return send().await;
                }
            }
            std::future::pending().await
        };
        let (Either::Left((result, _)) | Either::Right((result, _))) =
            select(pin!(send()), pin!(second)).await;
        if !matches!(result, Err(StoreError::Unavailable(_) | StoreError::Throttled(_))) {
            self.meter.time(started.elapsed());
        }
        result
    }

    async fn put(&self, key: &str, object: &Bytes) -> Attempt<()> {
        self.meter.count(|traffic| {
            (traffic.put, traffic.bytes_up) = (traffic.put + 1, traffic.bytes_up + object.len() as u64)
        });
        let result = self.store.create(&self.full_key(key), object.clone()).await;
        tracing::trace!(key, bytes = object.len(), ok = result.is_ok(), "PUT");
        result
    }

    /// Creates an object unless another is there. After any doubt it reads the key back, so only
    /// different bytes count as a loss.
    ///
    /// With `conditional=off` it looks before it writes, and again afterwards. Two that claim at the same moment may
    /// then both win, and the store keeps the later object.
    ///
    /// After an error of kind `Refused`, this call wrote nothing. After any other, it may have.
    pub async fn claim(&self, key: &str, object: &Bytes) -> Result<Claim> {
        match self.put_if_absent(key, object).await? {
            Claim::Won if !self.location.is_conditional() => {
                let held = self.read(key, None, &mut self.begin(object.len() as u64)).await;
                let held = held.map_err(|error| err!(Unavailable, "{error}"))?;
                Ok(held.map_or(Claim::Won, |held| Claim::of(held, object)))
            }
            claim => Ok(claim),
        }
    }

    async fn put_if_absent(&self, key: &str, object: &Bytes) -> Result<Claim> {
        let mut attempts = self.begin(object.len() as u64);
        let mut doubt = false;
        let claim = async {
            loop {
                if !self.location.is_conditional()
                    && let Some(held) = self.read(key, None, &mut attempts).await?
                {
                    return Ok(Claim::of(held, object));
                }
                let error = match attempts.run(self.put(key, object)).await? {
                    Ok(()) => return Ok(Claim::Won),
                    Err(error) => error,
                };
                if !matches!(error, StoreError::Refused(_)) {
                    doubt = true;
                    if let Some(held) = self.read(key, None, &mut attempts).await? {
                        return Ok(Claim::of(held, object));
                    }
                }
                attempts.back_off(error).await?;
            }
        };
        claim.await.map_err(|error: Error| if doubt { err!(Unavailable, "{error}") } else { error })
    }

    /// Creates an object whose key no one else can have chosen.
    pub async fn create(&self, key: &str, object: &Bytes) -> Result<()> {
        match self.put_if_absent(key, object).await? {
            Claim::Won => Ok(()),
            Claim::Lost(_) => Err(Error::damaged(self.describe(key), "it is not what was written")),
        }
    }

    /// Proves that the store refuses to overwrite, by creating an object that is already there. A
    /// store that fails the test is left with the same bytes. With `conditional=off` there is nothing to prove.
    pub async fn prove_conditional(&self, key: &str, existing: &Bytes) -> Result<()> {
        if !self.location.is_conditional() {
            return Ok(());
        }
        let (mut attempts, mut written) = (self.begin(0), false);
        loop {
            match attempts.run(self.put(key, existing)).await? {
                Err(StoreError::Exists) => return Ok(()),
                // The object may have gone missing, so one success proves nothing.
                Ok(()) if !written => written = true,
                Ok(()) => attempts.back_off(StoreError::Refused(NO_CONDITIONS.into())).await?,
                Err(error @ StoreError::Throttled(_)) => {
                    attempts.back_off(error).await?;
                    attempts.run(sleep(KEY_WRITE_INTERVAL).map(Ok)).await?.ok();
                }
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }

    /// Does the same with an object of its own, and tries to delete that. Gives the outcome of each.
    #[cfg(feature = "cli")]
    pub async fn probe(&self) -> Result<Result<()>> {
        let key = format!("doctor/{:016x}", self.random.u64());
        let object = Bytes::from_static(b"A test of this store by Graft. It can be deleted.\n");
        self.create(&key, &object).await?;
        let proven = self.prove_conditional(&key, &object).await;
        let deleted = self.delete(&key).await;
        proven.map(|()| deleted)
    }

    /// Succeeds if the object is already gone.
    pub async fn delete(&self, key: &str) -> Result<()> {
        let (key, mut attempts) = (self.full_key(key), self.begin(0));
        loop {
            self.meter.count(|traffic| traffic.delete += 1);
            match attempts.run(self.store.delete(&key)).await? {
                Ok(()) | Err(StoreError::NotFound) => return Ok(()),
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }

    pub async fn remove_partial(&self, folder: &str) {
        self.store.remove_partial(&self.full_key(folder)).await;
    }

    /// Every object in a folder, in key order.
    pub async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        Ok(self.listing(folder, false).await?.objects)
    }

    /// Whether there is any object under a folder, at any depth.
    #[cfg(feature = "cli")]
    pub async fn is_occupied(&self, folder: &str) -> Result<bool> {
        let (folder, mut attempts) = (self.full_key(folder), self.begin(0));
        loop {
            self.meter.count(|traffic| traffic.list += 1);
            match attempts.run(self.store.is_occupied(&folder)).await? {
                Ok(occupied) => return Ok(occupied),
                Err(StoreError::NotFound) => return Ok(false),
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }

    /// The names of the folders directly under `prefix`, which is empty or ends in a slash. `None` if there are more
    /// than `most`.
    pub async fn folders(&self, prefix: &str, most: usize) -> Result<Option<Vec<String>>> {
        let (prefix, mut attempts) = (self.full_key(prefix), self.begin(0));
        let (mut folders, mut token) = (Vec::new(), None);
        loop {
            self.meter.count(|traffic| traffic.list += 1);
            match attempts.run(self.store.folders(&prefix, token.clone())).await? {
                Ok((page, next)) => {
                    folders.extend(page);
                    if next.is_none() || folders.len() > most {
                        return Ok((folders.len() <= most).then_some(folders));
                    }
                    (token, attempts) = (next, self.begin(0));
                }
                Err(StoreError::NotFound) => return Ok(Some(folders)),
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }

    /// A few of the objects in a folder, in key order. In most stores they are those that sort first.
    pub async fn first_few(&self, folder: &str) -> Result<Listing> {
        self.listing(folder, true).await
    }

    async fn listing(&self, folder: &str, first_few: bool) -> Result<Listing> {
        let (folder, mut attempts) = (self.full_key(folder), self.begin(0));
        let (mut listed, mut token) = (Vec::new(), None);
        loop {
            let list = || {
                self.meter.count(|traffic| traffic.list += 1);
                self.store.list(&folder, first_few, token.clone())
            };
            match if first_few {
                attempts.run(self.hedged(list)).await?
            } else {
                attempts.run(list()).await?
            } {
                Ok(Listing { objects, next, has_first }) => {
                    listed.extend(objects);
                    if next.is_none() {
                        listed.sort_unstable();
                        let has_first = has_first || listed.is_empty();
                        return Ok(Listing { objects: listed, next, has_first });
                    }
                    (token, attempts) = (next, self.begin(0));
                }
                Err(StoreError::NotFound) => return Ok(Listing::whole(Vec::new())),
                Err(error) => attempts.back_off(error).await?,
            }
        }
    }
}

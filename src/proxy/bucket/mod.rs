//! The store behind the proxy, with a cache in front of it and identical reads merged.
//!
//! | object | can it change? | so it is |
//! | --- | --- | --- |
//! | segment | its key is never used twice | cached in blocks |
//! | commit, checkpoint | a collected slot can be filled again | cached, and its checksum read each time |
//! | frames inside a commit | the same, but they verify themselves | the same, at most once a minute |
//! | anything else, a listing, an absence | yes | asked for after the caller asked |

mod cache;
mod key;
mod merge;

pub(super) use key::{Key, parse_folder};

use super::{Settings, blocking, metrics::Metrics, recent::Recent};
use crate::{
    Result,
    format::{envelope, keys::Folder, segment::MAX_STORED_SEGMENT_BYTES},
    store::{Attempt, Listing, Remote, Store, StoreError},
};
use async_trait::async_trait;
use bytes::Bytes;
use cache::Cache;
use merge::{Lanes, Merged};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};
use tokio::time::timeout;

/// Readers' ranges overlap without being equal, so segments are cached by aligned blocks.
const BLOCK_BYTES: u64 = 64 << 10;
pub(super) const MAX_SEGMENT_BYTES: u64 = MAX_STORED_SEGMENT_BYTES as u64;
const CONFIRMED_FOR: Duration = Duration::from_secs(60);

type Span = Option<Range<u64>>;

pub(super) struct Bucket {
    behind: Remote,
    cache: Arc<Cache>,
    /// The slots whose cached copy was lately seen to be the bucket's.
    confirmed: Recent<String, ()>,
    /// A block is locked while it is fetched.
    filling: Lanes<(String, u32), ()>,
    reads: Merged<(String, Span), Attempt<Bytes>>,
    listings: Merged<(String, bool, Option<String>), Attempt<Listing>>,
    metrics: Arc<Metrics>,
}

impl Bucket {
    pub fn new(behind: Remote, settings: &Settings, metrics: Arc<Metrics>) -> Result<Self> {
        Ok(Self {
            behind,
            cache: Arc::new(Cache::create(&settings.cache_dir, settings.cache_limit, metrics.clone())?),
            confirmed: Recent::new(16_384, CONFIRMED_FOR),
            filling: Lanes::new(Duration::from_secs(10)),
            reads: Merged::new(Duration::from_secs(1)),
            listings: Merged::new(Duration::from_secs(1)),
            metrics,
        })
    }

    /// Makes the next read of an object go to the bucket.
    pub async fn forget(&self, key: &str) {
        self.with_cache(key, Cache::forget).await;
    }

    async fn with_cache<T: Default + Send + 'static>(
        &self,
        key: &str,
        work: impl FnOnce(&Cache, &str) -> T + Send + 'static,
    ) -> T {
        let (cache, key) = (self.cache.clone(), key.to_owned());
        blocking(move || work(&cache, &key)).await.unwrap_or_default()
    }

    /// One attempt. A failure says that it is the bucket's, since a client cannot tell.
    async fn ask<T>(&self, request: impl Future<Output = Attempt<T>>) -> Attempt<T> {
        let answer = timeout(self.behind.timeout, request).await;
        let failure = match answer.unwrap_or_else(|_| Err(StoreError::Unavailable("timed out".into()))) {
            Err(StoreError::Refused(why)) => {
                StoreError::Refused(format!("the proxy's bucket refused: {why}"))
            }
            Err(StoreError::Unavailable(why) | StoreError::Throttled(why)) => {
                StoreError::Unavailable(format!("the proxy's bucket failed: {why}"))
            }
            Err(StoreError::Cut(_)) => {
                StoreError::Unavailable("a download from the proxy's bucket broke off".into())
            }
            answer => return answer,
        };
        self.metrics.bucket_failures.add(1);
        Err(failure)
    }

    async fn download(&self, key: &str, range: Span) -> Attempt<Bytes> {
        self.metrics.bucket_reads.add(1);
        let bytes = self.ask(self.behind.store.get(&self.behind.full_key(key), range)).await?;
        self.metrics.bucket_read_bytes.add(bytes.len() as u64);
        Ok(bytes)
    }

    async fn fresh(&self, key: &str, range: Span) -> Attempt<Bytes> {
        self.reads.fresh((key.to_owned(), range.clone()), self.download(key, range)).await
    }

    /// A whole commit or checkpoint, as the bucket has it now.
    async fn slot(&self, key: &str) -> Attempt<Bytes> {
        let read = async {
            let mut cached = self.with_cache(key, |cache, key| cache.get(key, 0)).await;
            if cached.is_some() {
                let checksum = envelope::CHECKSUM.start as u64..envelope::CHECKSUM.end as u64;
                let checksum = self.download(key, Some(checksum)).await?;
                cached.take_if(|cached| cached.get(envelope::CHECKSUM) != Some(&checksum));
            }
            let object = match cached {
                Some(cached) => self.hit(cached),
                None => {
                    let object = self.download(key, None).await?;
                    self.keep(key, vec![(0, object.clone())]).await;
                    object
                }
            };
            self.confirmed.put(key.to_owned(), ());
            Ok(object)
        };
        self.reads.fresh((key.to_owned(), None), read).await
    }

    async fn inline_frames(&self, key: &str, range: Range<u64>) -> Attempt<Bytes> {
        let _turn = self.filling.enter((key.to_owned(), 0)).await;
        if self.confirmed.get(&key.to_owned()).is_some()
            && let Some(cached) = self.with_cache(key, |cache, key| cache.get(key, 0)).await
        {
            return Ok(part(&self.hit(cached), range));
        }
        Ok(part(&self.slot(key).await?, range))
    }

    async fn segment(&self, key: &str, range: Range<u64>) -> Attempt<Bytes> {
        let end = range.end.min(MAX_SEGMENT_BYTES);
        if range.start >= end {
            return Ok(Bytes::new());
        }
        let wanted = (range.start / BLOCK_BYTES) as u32..end.div_ceil(BLOCK_BYTES) as u32;
        let mut blocks = self.cached(key, wanted.clone().collect()).await;
        let missing =
            |blocks: &BTreeMap<_, _>| wanted.clone().filter(|b| !blocks.contains_key(b)).collect::<Vec<_>>();
        // In ascending order, so that readers of overlapping ranges cannot wait for each other.
        let mut turns = Vec::new();
        for block in missing(&blocks) {
            turns.push(self.filling.enter((key.to_owned(), block)).await);
        }
        if !turns.is_empty() {
            blocks.extend(self.cached(key, missing(&blocks)).await);
        }
        let absent = missing(&blocks);
        self.metrics.cache_hits.add(absent.is_empty().into());
        for run in absent.chunk_by(|a, b| a + 1 == *b) {
            let (start, length) = (u64::from(run[0]) * BLOCK_BYTES, run.len() as u64 * BLOCK_BYTES);
            let bytes = self.download(key, Some(start..start + length)).await?;
            // A block past the end is kept as an empty one.
            let split = (0..).map(|at| part(&bytes, at * BLOCK_BYTES..(at + 1) * BLOCK_BYTES));
            let fetched: Vec<_> = run.iter().copied().zip(split).collect();
            blocks.extend(fetched.clone());
            self.keep(key, fetched).await;
        }
        let start = u64::from(wanted.start) * BLOCK_BYTES;
        Ok(part(&blocks.into_values().collect::<Vec<_>>().concat().into(), range.start - start..end - start))
    }

    async fn cached(&self, key: &str, blocks: Vec<u32>) -> BTreeMap<u32, Bytes> {
        self.with_cache(key, |cache, key| {
            blocks.into_iter().filter_map(|b| Some((b, cache.get(key, b)?))).collect()
        })
        .await
    }

    async fn keep(&self, key: &str, blocks: Vec<(u32, Bytes)>) {
        self.metrics.cache_misses.add(1);
        self.with_cache(key, move |cache, key| {
            blocks.iter().for_each(|(at, bytes)| cache.put(key, *at, bytes))
        })
        .await;
    }

    fn hit(&self, cached: Bytes) -> Bytes {
        self.metrics.cache_hits.add(1);
        cached
    }
}

/// What there is of `range`.
pub(super) fn part(bytes: &Bytes, range: Range<u64>) -> Bytes {
    let within = |at: u64| at.min(bytes.len() as u64) as usize;
    bytes.slice(within(range.start)..within(range.end))
}

#[async_trait]
impl Store for Bucket {
    async fn get(&self, key: &str, range: Span) -> Attempt<Bytes> {
        match (Key::parse(key), range) {
            (Some(Key::In(_, Folder::Segments, _)), Some(range)) => self.segment(key, range).await,
            (Some(Key::In(_, Folder::Log | Folder::Checkpoints, _)), None) => self.slot(key).await,
            (Some(Key::In(_, Folder::Log, _)), Some(range))
                if range.start >= envelope::HEADER_BYTES as u64 =>
            {
                self.inline_frames(key, range).await
            }
            (_, range) => self.fresh(key, range).await,
        }
    }

    async fn create(&self, key: &str, object: Bytes) -> Attempt<()> {
        self.metrics.bucket_writes.add(1);
        self.ask(self.behind.store.create(&self.behind.full_key(key), object)).await
    }

    async fn delete(&self, key: &str) -> Attempt<()> {
        self.metrics.bucket_writes.add(1);
        let deleted = self.ask(self.behind.store.delete(&self.behind.full_key(key))).await;
        self.forget(key).await;
        deleted
    }

    async fn list(&self, folder: &str, first_few: bool, page: Option<String>) -> Attempt<Listing> {
        let request = async {
            self.metrics.bucket_reads.add(1);
            self.ask(self.behind.store.list(&self.behind.full_key(folder), first_few, page.clone())).await
        };
        self.listings.fresh((folder.to_owned(), first_few, page.clone()), request).await
    }
}

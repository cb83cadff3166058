//! The network between a machine and the bucket, with everything that can go wrong on it.
//!
//! A write is a task of its own, so it can land after its client has given up or died.

use super::{bucket, machine::Machine, world::World};
use crate::{
    error::lock,
    store::{Connector, Listed, Listing, Location, Store, StoreError},
};
use async_trait::async_trait;
use bytes::Bytes;
use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::time::sleep;

pub(super) const REMOTE: &str = "s3://simulated/tenant";
/// No request is in flight for longer.
pub(super) const LONGEST_FLIGHT: Duration = Duration::from_millis(LONGEST_STALL_MS as u64 * 2);
const LONGEST_STALL_MS: u32 = 1500;
/// Long enough for another machine to do anything, and shorter than the usual timeout.
const PAUSE: Duration = Duration::from_secs(10);

/// One request in this many meets each fault. 0 is never.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Weather {
    pub stalls: u32,
    pub failures: u32,
    /// Listings come in pages of a few objects.
    pub paged: bool,
    /// The pages of a listing are not in key order.
    pub unordered: bool,
    /// The store has no conditional writes. No write then lands after its client has given up, which is a promise
    /// that `conditional=off` does without.
    pub overwrites: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    /// It never arrives.
    Dropped,
    /// It is applied, and the reply is lost.
    Unanswered,
    /// The client is told that it failed, and then it is applied.
    Late,
    /// A create gets a 409 with nothing landed, and a body breaks off.
    Garbled,
    /// It takes [`PAUSE`] to arrive.
    Paused,
}

#[derive(Clone)]
pub(super) struct Network(pub Arc<Machine>);

impl Connector for Network {
    fn connect(&self, _: &Location) -> Arc<dyn Store> {
        Arc::new(self.clone())
    }
}

fn inside(key: &str) -> &str {
    key.strip_prefix("tenant/").expect("a request left the prefix")
}

fn unavailable<T>() -> Result<T, StoreError> {
    Err(StoreError::Unavailable("a simulated fault".into()))
}

impl Network {
    fn world(&self) -> &World {
        &self.0.world
    }

    fn fault(&self) -> Fault {
        let world = self.world();
        match () {
            () if self.0.pause_countdown.fetch_sub(1, Ordering::Relaxed) == 1 => {
                self.0.paused.notify_one();
                Fault::Paused
            }
            () if self.0.is_offline() => Fault::Dropped,
            () if !world.dice.one_in(world.weather().failures) => Fault::None,
            () => world.dice.pick(&[Fault::Dropped, Fault::Unanswered, Fault::Late, Fault::Garbled]),
        }
    }

    async fn travel(&self) {
        let (dice, stalls) = (&self.world().dice, self.world().weather().stalls);
        sleep(dice.millis(if dice.one_in(stalls) { 20..LONGEST_STALL_MS } else { 1..4 })).await;
    }

    async fn read<T>(
        &self,
        fault: Fault,
        read: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.travel().await;
        if fault == Fault::Paused {
            sleep(PAUSE).await;
        }
        let answer = if matches!(fault, Fault::None | Fault::Garbled | Fault::Paused) {
            read()
        } else {
            unavailable()
        };
        self.travel().await;
        answer
    }

    async fn write(
        &self,
        fault: Fault,
        write: impl FnOnce(&Self) -> Result<(), StoreError> + Send + 'static,
    ) -> Result<(), StoreError> {
        let (network, lands_in_time) = (self.clone(), self.world().climate.overwrites);
        let fault = if lands_in_time && fault == Fault::Late { Fault::Unanswered } else { fault };
        let flight = async move {
            network.travel().await;
            match fault {
                Fault::Late => sleep(network.world().dice.millis(1..LONGEST_STALL_MS)).await,
                Fault::Paused => sleep(PAUSE).await,
                _ => {}
            }
            if fault == Fault::Dropped { unavailable() } else { write(&network) }
        };
        let answer = if lands_in_time {
            flight.await
        } else {
            let flight = tokio::spawn(flight);
            if fault == Fault::Late { unavailable() } else { flight.await.or(unavailable())? }
        };
        self.travel().await;
        if fault == Fault::Unanswered { unavailable() } else { answer }
    }
}

#[async_trait]
impl Store for Network {
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        let (key, fault) = (inside(key), self.fault());
        let get = || {
            let object = lock(&self.world().bucket).objects.get(key).cloned();
            self.0.note(format_args!("GET {key} {fault:?} found={}", object.is_some()));
            let object = object.ok_or(StoreError::NotFound)?;
            let clamp = |at: u64| at.min(object.len() as u64) as usize;
            let body =
                range.map_or(object.clone(), |range| object.slice(clamp(range.start)..clamp(range.end)));
            if fault == Fault::Garbled && !body.is_empty() {
                return Err(StoreError::Cut(
                    body.slice(..self.world().dice.roll(0..body.len() as u32) as usize),
                ));
            }
            Ok(body)
        };
        self.read(fault, get).await
    }

    async fn create(&self, key: &str, object: Bytes) -> Result<(), StoreError> {
        let upload_time = *lock(&self.0.upload_time);
        if key.contains("/segments/") && !upload_time.is_zero() {
            sleep(upload_time).await;
        }
        let (key, fault) = (inside(key).to_owned(), self.fault());
        let create = move |network: &Self| {
            let world = network.world();
            let mut bucket = lock(&world.bucket);
            if let Some(held) = bucket.objects.get(&key).filter(|_| world.climate.overwrites) {
                assert!(*held == object, "{key} is overwritten");
                return Ok(());
            }
            let reopened = bucket.archive.contains_key(&key);
            let created = fault != Fault::Garbled
                && !world.is_being_removed(&key)
                && bucket.create(&mut lock(&world.model), &key, &object);
            if created && key.contains("-diverged-") {
                world.reach("a rescue fork");
            }
            let checksum = crc_fast::crc32_iscsi(&object);
            network.0.note(format_args!("PUT {key} {checksum:08x} {fault:?} created={created}"));
            match bucket::place(&key).filter(|_| created) {
                Some((_, "log")) if reopened => world.reach("a reopened log slot"),
                Some((_, "checkpoints")) if reopened => world.reach("a reopened checkpoint slot"),
                Some((_, "checkpoints")) => world.reach("a checkpoint"),
                Some((_, "segments")) if key.contains("segments/L") => world.reach("a pushed segment"),
                Some((_, "turns")) => world.reach("a turn"),
                _ => {}
            }
            if created { Ok(()) } else { Err(StoreError::Exists) }
        };
        self.write(fault, create).await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        let (key, fault) = (inside(key).to_owned(), self.fault());
        let delete = move |network: &Self| {
            network.0.note(format_args!("DELETE {key} {fault:?}"));
            lock(&network.world().bucket).delete(&key);
            Ok(())
        };
        self.write(fault, delete).await
    }

    async fn list(&self, folder: &str, first_few: bool, page: Option<String>) -> Result<Listing, StoreError> {
        let (folder, fault, world) = (inside(folder), self.fault(), self.world());
        let Weather { paged, unordered, .. } = world.climate;
        let rank = |leaf: &str| {
            (if unordered { crc_fast::crc32_iscsi(leaf.as_bytes()) } else { 0 }, leaf.to_owned())
        };
        let list = || {
            let listed = |(key, object): (&String, &Bytes)| Listed {
                leaf: key[folder.len() + 1..].to_owned(),
                bytes: object.len() as u64,
                // It is only ever asked of an object that has just been written.
                modified_ms: Some(world.now_ms()),
            };
            let mut objects: Vec<_> = lock(&world.bucket).within(folder).map(listed).collect();
            objects.retain(|object| page.as_ref().is_none_or(|after| rank(&object.leaf) > rank(after)));
            objects.sort_by_cached_key(|object| rank(&object.leaf));
            let most = if paged { world.dice.roll(1..6) as usize } else { usize::MAX };
            let has_first = objects.len() <= most;
            let more = !has_first && !first_few;
            objects.truncate(most);
            let next = objects.last().filter(|_| more).map(|last| last.leaf.clone());
            world.dice.shuffle(&mut objects);
            self.0.note(format_args!("LIST {folder} found={} more={more}", objects.len()));
            Ok(Listing { objects, next, has_first })
        };
        self.read(fault, list).await
    }
}

//! The bound on a process's large transfers, which keeps its memory flat however many databases it has.
//!
//! Transfers to a store that hangs keep their places for a long time. So each remote also has one spare place, which
//! is used only while the shared ones are not being given back.

use crate::{error::lock, platform::memory, store::Location};
use futures::future::{Either, select};
use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until},
};

const STUCK_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct TransferPool {
    places: Arc<Semaphore>,
    /// When one of them was last taken.
    moved_at: Mutex<Option<Instant>>,
    spares: Mutex<BTreeMap<String, Arc<Semaphore>>>,
}

impl TransferPool {
    pub fn new(places: usize) -> Self {
        Self {
            places: Arc::new(Semaphore::new(places)),
            moved_at: Mutex::default(),
            spares: Mutex::default(),
        }
    }

    /// Waits for a place for a transfer to or from `remote`. It is kept until the result is dropped.
    pub async fn enter(&self, remote: &Location) -> Option<OwnedSemaphorePermit> {
        let shared = self.places.clone().acquire_many_owned(memory::transfer_weight());
        match select(pin!(shared), pin!(self.spare_once_stuck(remote))).await {
            Either::Left((permit, _)) => {
                *lock(&self.moved_at) = Some(Instant::now());
                permit.ok()
            }
            Either::Right((permit, _)) => permit,
        }
    }

    async fn spare_once_stuck(&self, remote: &Location) -> Option<OwnedSemaphorePermit> {
        let spare = {
            let mut spares = lock(&self.spares);
            spares.retain(|_, spare| Arc::strong_count(spare) > 1);
            spares.entry(remote.to_string()).or_insert_with(|| Arc::new(Semaphore::new(1))).clone()
        };
        let (permit, mut seen) = (spare.acquire_owned().await.ok(), None);
        loop {
            let moved_at = *lock(&self.moved_at);
            match moved_at.filter(|_| moved_at != seen) {
                Some(moved_at) => sleep_until(moved_at + STUCK_AFTER).await,
                None => return permit,
            }
            seen = moved_at;
        }
    }
}

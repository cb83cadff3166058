//! The bound on a process's large transfers, which keeps its memory flat however many databases it has.
//!
//! Transfers to a store that hangs keep their places for a long time. So each database also has one place of its
//! own, which it uses only while the shared ones are not being given back.

use crate::{error::lock, platform::memory};
use futures::future::{Either, select};
use std::{pin::pin, sync::Mutex, time::Duration};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep_until},
};

const STUCK_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct TransferPool {
    places: Semaphore,
    /// When a place was last taken.
    moved_at: Mutex<Option<Instant>>,
}

/// One database's own place.
pub(crate) struct SparePlace(Semaphore);

impl Default for SparePlace {
    fn default() -> Self {
        Self(Semaphore::new(1))
    }
}

impl TransferPool {
    pub fn new(places: usize) -> Self {
        Self { places: Semaphore::new(places), moved_at: Mutex::default() }
    }

    /// Waits for a place, which is kept until the result is dropped.
    pub async fn enter<'a>(&'a self, spare: &'a SparePlace) -> Option<SemaphorePermit<'a>> {
        let spare_if_stuck = async {
            let permit = spare.0.acquire().await;
            let mut seen = None;
            loop {
                let moved_at = *lock(&self.moved_at);
                match moved_at.filter(|_| moved_at != seen) {
                    Some(moved_at) => sleep_until(moved_at + STUCK_AFTER).await,
                    None => return permit,
                }
                seen = moved_at;
            }
        };
        match select(pin!(self.places.acquire_many(memory::transfer_weight())), pin!(spare_if_stuck)).await {
            Either::Left((permit, _)) => {
                *lock(&self.moved_at) = Some(Instant::now());
                permit.ok()
            }
            Either::Right((permit, _)) => permit.ok(),
        }
    }
}

//! What a follower can be told: to sync now, and to end.

use crate::Result;
use std::{
    sync::{
        Arc, OnceLock,
        mpsc::{self, Receiver, Sender},
    },
    time::Duration,
};
use tokio::{sync::oneshot, time::Instant};

pub(super) struct SyncRequest {
    /// Whether to answer only once the replica has what was read.
    pub waits: bool,
    pub reply: oneshot::Sender<Result<Synced>>,
}

#[derive(Clone, Copy)]
pub(super) struct Synced {
    /// The version that has all that has been read, or will have.
    pub local: u64,
    pub pushed: u64,
}

impl Synced {
    /// Leaves out what has been read since the push began.
    pub fn as_pushed(self) -> Self {
        Self { local: self.pushed, ..self }
    }
}

/// Dropping it tells the follower to end.
pub(super) struct Orders {
    pub requests: Sender<SyncRequest>,
    ended_at: Arc<OnceLock<Instant>>,
}

pub(super) struct Inbox {
    pub requests: Receiver<SyncRequest>,
    ended_at: Arc<OnceLock<Instant>>,
}

pub(super) fn channel() -> (Orders, Inbox) {
    let ((sender, receiver), ended_at) = (mpsc::channel(), Arc::<OnceLock<_>>::default());
    (Orders { requests: sender, ended_at: ended_at.clone() }, Inbox { requests: receiver, ended_at })
}

impl Drop for Orders {
    fn drop(&mut self) {
        self.ended_at.get_or_init(Instant::now);
    }
}

impl Inbox {
    pub fn is_ended(&self) -> bool {
        self.ended_at.get().is_some()
    }

    /// Whether the follower was told to end longer ago than `patience`. Zero is no limit.
    pub fn is_overdue(&self, patience: Duration) -> bool {
        !patience.is_zero() && self.ended_at.get().is_some_and(|ended_at| ended_at.elapsed() > patience)
    }
}

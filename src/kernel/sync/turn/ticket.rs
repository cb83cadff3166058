//! The right to deal with the turn for this machine, which one task of one process has at a time.
//!
//! It is not a lock, since a process that is stopped would keep that, and the others could then neither write nor
//! answer. It is a time in shared memory that its owner keeps renewing, and that anyone may take once it is old.

use crate::kernel::context::Database;
use futures::future::{Either, select};
use std::{pin::pin, time::Duration};
use tokio::time::{Instant, sleep};

const RENEW_EVERY: Duration = Duration::from_millis(200);
const ABANDONED_MS: u64 = 1000;

pub(super) struct Ticket<'a> {
    db: &'a Database,
    renewed_ms: u64,
}

impl<'a> Ticket<'a> {
    pub fn try_take(db: &'a Database) -> Option<Self> {
        let (word, now_ms) = (&db.log.shared.turn.ticket, db.steady_ms());
        let renewed_ms = word.get();
        let is_free = renewed_ms == 0 || now_ms.saturating_sub(renewed_ms) >= ABANDONED_MS;
        (is_free && word.replace(renewed_ms, now_ms)).then(|| Self { db, renewed_ms: now_ms })
    }

    pub async fn take(db: &'a Database, patience: Duration) -> Option<Self> {
        let deadline = Instant::now() + patience;
        loop {
            match Self::try_take(db) {
                None if Instant::now() < deadline => sleep(Duration::from_millis(1)).await,
                ticket => return ticket,
            }
        }
    }

    /// Does `work`, but drops it unfinished if another takes the ticket. That is checked each time that it resumes.
    pub async fn keep_for(mut self, work: impl Future<Output = ()>) {
        let mut work = pin!(work);
        loop {
            let checked = std::future::poll_fn(|context| match self.renew() {
                true => work.as_mut().poll(context),
                false => std::task::Poll::Ready(()),
            });
            if let Either::Left(_) = select(pin!(checked), pin!(sleep(RENEW_EVERY))).await {
                return;
            }
        }
    }

    fn renew(&mut self) -> bool {
        let now_ms = self.db.steady_ms();
        let is_kept = self.db.log.shared.turn.ticket.replace(self.renewed_ms, now_ms);
        if is_kept {
            self.renewed_ms = now_ms;
        }
        is_kept
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.db.log.shared.turn.ticket.replace(self.renewed_ms, 0);
    }
}

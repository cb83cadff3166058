//! When, and on which thread, the local log is compacted.

use super::{Database, Session};
use crate::{
    Result,
    local::{Occasion, Pressure},
};
use std::sync::{Arc, atomic::Ordering};

/// Clears [`Database::compacting`] when it is dropped.
struct Compacting(Arc<Database>);

impl Drop for Compacting {
    fn drop(&mut self) {
        self.0.compacting.store(false, Ordering::Release);
    }
}

impl Session {
    /// Compacts the log or saves its index on this thread, if either is due.
    pub fn compact_log(&self, occasion: Occasion) {
        let pushed_limit = self.config.cache_limit.map(|limit| limit / 8);
        match (self.db.log.compact_if_due(pushed_limit, occasion), occasion) {
            (Ok(()), _) => {}
            // A reader saves the index only to speed up the next open, so its user need not hear of a failure.
            (Err(error), Occasion::ReaderCloses) => tracing::warn!("{error}"),
            (Err(error), _) => self.db.report(&error),
        }
    }

    /// The same, without holding up the network's threads.
    pub async fn compact_log_aside(self: &Arc<Self>) -> Result<()> {
        let _permit = self.runtime().compactions.acquire().await;
        let session = self.clone();
        let compact = move || {
            session.compact_log(Occasion::Running);
            Ok(())
        };
        self.runtime().platform.blocking(compact).await
    }

    /// Compacts in the background if that is due, or makes the caller wait for it if that has not kept up.
    pub fn apply_backpressure(self: &Arc<Self>, pressure: Pressure) {
        if pressure == Pressure::Urgent {
            self.compact_log(Occasion::Running);
        } else if pressure == Pressure::Due && !self.db.compacting.swap(true, Ordering::AcqRel) {
            // Dropped with the work, even if no thread could be started for it.
            let compacting = Compacting(self.db.clone());
            drop(self.run(async move |session| {
                let _compacting = compacting;
                session.compact_log_aside().await
            }));
        }
    }
}

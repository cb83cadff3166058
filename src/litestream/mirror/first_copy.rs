//! Uploading a large database for the first time, straight from its file, so that it needs no room for a second copy.
//!
//! The view is held meanwhile, so the application's WAL grows by what it writes. An attempt is given up before that
//! fills the disk. The next one sends only the pages that are missing or have changed.

use super::{
    Mirror,
    admission::Standing,
    hashes::{self, Hash},
};
use crate::{
    Result,
    error::err,
    kernel::{Streamed, interruptible},
    litestream::{
        log::{Level, log},
        source::View,
    },
    platform::files::free_bytes,
};
use std::sync::Arc;

/// A smaller database is copied to the replicator's folder first, as every later change is.
const STREAMED_BYTES: u64 = 8 << 20;

impl Mirror {
    /// Returns whether it has made the volume equal to `view`, which is whole.
    pub(super) fn stream_if_first(&mut self, view: &View, is_overdue: &dyn Fn() -> bool) -> Result<bool> {
        if matches!(self.standing, Standing::Stranger | Standing::Outcast) || !self.handle.is_blank()? {
            return Ok(false);
        }
        let late = || {
            err!(
                Unavailable,
                "the first upload took longer than shutdown-sync-timeout; the next run resumes it"
            )
        };
        let bytes = u64::from(view.page_count()) * u64::from(view.page_size());
        if is_overdue() && bytes >= STREAMED_BYTES {
            return Err(late());
        }
        if !self.handle.prepare_to_stream(bytes >= STREAMED_BYTES).wait()? {
            return Ok(false);
        }
        log(
            Level::Info,
            &self.path,
            format_args!("uploading its {} MB for the first time", bytes / 1_000_000),
        );
        let log_bytes = view.log_bytes();
        let mut page = vec![0; view.page_size() as usize];
        let hashed =
            (1..=view.page_count()).map(|number| view.read(number, &mut page).map(|()| hashes::hash(&page)));
        let hashed: Arc<[Hash]> = hashed.collect::<Result<_>>()?;
        view.confirm()?;
        self.adopt()?;

        let is_crowding = || view.log_bytes().saturating_sub(log_bytes) > free_bytes(&self.path);
        let stream = self.handle.stream(streamed(view, hashed.clone()));
        match interruptible(&|| is_overdue() || is_crowding(), || stream.wait()) {
            Err(_) if is_overdue() => return Err(late()),
            Err(_) if is_crowding() => {
                return Err(err!(
                    Busy,
                    "the first upload pauses, since the WAL has grown into half of the free space"
                ));
            }
            streamed => streamed?,
        }
        (self.dirty, self.must_copy) = (true, false);
        let version = self.handle.snapshot().wait()?;
        (1..).zip(&*hashed).try_for_each(|(page, &hash)| self.hashes.seal(&version, page, hash).map(drop))?;
        Ok(true)
    }
}

/// Each page is checked again as it is read, since something other than SQLite may overwrite the file meanwhile.
fn streamed(view: &View, hashed: Arc<[Hash]>) -> Streamed {
    let (pages, stamp) =
        (view.pages.clone(), |hash: &Hash| u64::from_le_bytes(std::array::from_fn(|at| hash[at])));
    Streamed {
        page_size: view.page_size(),
        stamps: hashed.iter().map(stamp).collect(),
        read: Box::new(move |page, into| {
            pages.read(page, into)?;
            match hashes::hash(into) == hashed[page as usize - 1] {
                true => Ok(()),
                false => Err(err!(Stale, "the file was overwritten while it was being uploaded")),
            }
        }),
    }
}

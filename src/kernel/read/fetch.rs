//! Reading pages that may not be on this machine, and following them when garbage collection has moved them.

use super::{
    Snapshot,
    download::start_downloads,
    snapshot::{View, check_page, locate},
};
use crate::{
    Error, ErrorKind, PageIdx, Result, Task,
    error::{err, lock},
    format::{Content, Frame},
    kernel::context::read_ahead::{Miss, REQUEST_BYTES},
    local::CacheTier,
    platform::memory,
    volume::resolve,
};
use bytes::Bytes;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::time::timeout;

/// How many times one page is sought, as collection moves it or eviction takes it.
const TRIES: usize = 6;

impl Snapshot {
    /// Reads a page. One that the volume grew past without writing is zeros.
    pub fn read_page(&self, page: PageIdx) -> Task<Bytes> {
        let mut bytes = vec![0; self.page_size() as usize];
        match self.check(page, bytes.len()).and_then(|()| self.read_local(page.get(), &mut bytes)) {
            Ok(false) => self.fetch(page.get()),
            found => Task::done(found.map(|_| bytes.into())),
        }
    }

    /// Reads a page into a buffer of its size, blocking if it has to be fetched.
    pub fn read_into(&self, page: PageIdx, into: &mut [u8]) -> Result<()> {
        self.check(page, into.len())?;
        if !self.read_local(page.get(), into)? {
            into.copy_from_slice(&self.fetch(page.get()).wait()?);
        }
        Ok(())
    }

    fn check(&self, page: PageIdx, buffer_len: usize) -> Result<()> {
        self.session.runtime().check_process()?;
        check_page(page, self.page_count(), buffer_len, self.page_size())
    }

    fn fetch(&self, page: u32) -> Task<Bytes> {
        let misses = self.misses.fetch_add(1, Ordering::Relaxed);
        self.run(async move |snapshot| on_miss(&snapshot, page, misses).await)
    }

    /// Reads pages given in ascending order, fetching the missing ones together.
    #[cfg(any(feature = "sqlite", feature = "extension"))]
    pub(crate) fn read_pages(&self, pages: Vec<u32>) -> Task<Vec<u8>> {
        self.run(async move |snapshot| read_many(&snapshot, &pages).await)
    }
}

/// Fetches a page that a reader is waiting for, and whatever read-ahead suggests.
async fn on_miss(snapshot: &Snapshot, page: u32, earlier: u32) -> Result<Bytes> {
    let session = &snapshot.session;
    let tier = if matches!(snapshot.view, View::Past(_)) { CacheTier::Past } else { CacheTier::Current };
    let (page_size, page_count) = (snapshot.page_size(), snapshot.page_count());
    let window = session.db.read_ahead.window(&Miss {
        page,
        earlier,
        page_size,
        page_count,
        cache_limit: session.tier_limit(tier),
    });
    let fetched =
        timeout(session.config.timeout + Duration::from_millis(50), fetch_page(snapshot, page, window)).await;
    fetched
        .unwrap_or_else(|_| Err(session.remote.timed_out(None)))
        .map_err(|error| error.context(format_args!("cannot fetch page {page}")))
}

/// Reads pages given in ascending order, fetching the missing ones together.
pub(crate) async fn read_many(snapshot: &Snapshot, pages: &[u32]) -> Result<Vec<u8>> {
    let size = snapshot.page_size() as usize;
    let (mut buffer, mut missing) = (memory::zeros(pages.len() * size)?, BTreeMap::new());
    for (&page, into) in pages.iter().zip(buffer.chunks_mut(size)) {
        if !snapshot.read_known(page, into)? {
            missing.insert(page, into);
        }
    }
    if missing.is_empty() {
        return Ok(buffer);
    }
    let ranges = missing.keys().map(|&page| page..page + 1);
    let in_flight = start_downloads(snapshot, &current(snapshot, snapshot.content()?), ranges, None, false)?;
    for pending in in_flight {
        // Taken from the frames and not the cache, which may be too small to hold them all.
        let downloaded = match pending.await {
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            downloaded => downloaded,
        };
        for (page, origin, bytes) in downloaded
            .iter()
            .flat_map(|downloaded| downloaded.frames.values())
            .flatten()
            .flat_map(Frame::pages)
        {
            if snapshot.content()?.map.find(page).is_some_and(|extent| extent.origin == origin)
                && bytes.len() == size
                && let Some(into) = missing.remove(&page)
            {
                into.copy_from_slice(&bytes);
            }
        }
    }
    for (page, into) in missing {
        if !snapshot.read_local(page, into)? {
            into.copy_from_slice(&fetch_page(snapshot, page, 0..0).await?);
        }
    }
    Ok(buffer)
}

/// Downloads the missing pages in `pages` into the cache.
pub(crate) async fn fill_cache(snapshot: &Snapshot, pages: Range<u32>) -> Result<()> {
    let content = current(snapshot, snapshot.content()?);
    for pending in start_downloads(snapshot, &content, std::iter::once(pages.clone()), None, true)? {
        match pending.await {
            Ok(downloaded) => downloaded.stored.clone()?,
            Err(error) if error.kind() == ErrorKind::Damaged => {}
            Err(error) => return Err(error),
        }
    }
    // Reading each page finds those that are listed but damaged, or that have moved.
    let mut buffer = vec![0; snapshot.page_size() as usize];
    for page in pages {
        if !snapshot.read_local(page, &mut buffer)? {
            fetch_page(snapshot, page, 0..0).await?;
        }
    }
    Ok(())
}

async fn fetch_page(snapshot: &Snapshot, page: u32, mut window: Range<u32>) -> Result<Bytes> {
    let original = snapshot.content()?;
    let mut bytes = vec![0; snapshot.page_size() as usize];
    for _ in 0..TRIES {
        let content = current(snapshot, original);
        let extent = locate(&content, page)?;
        if let Some((segment, frame)) = extent.frame_of(page) {
            let wide = window.len() as u64 * u64::from(snapshot.page_size()) >= REQUEST_BYTES;
            let pending = start_downloads(
                snapshot,
                &content,
                std::iter::once(std::mem::take(&mut window)),
                Some(page),
                wide,
            )?
            .remove(0);
            let taken = pending
                .await
                .and_then(|downloaded| downloaded.frames.get(&frame).cloned().transpose())
                .and_then(|frame| {
                    let Some(frame) = frame else { return Ok(None) };
                    let found =
                        frame.pages().find(|(index, origin, _)| (*index, *origin) == (page, extent.origin));
                    let misplaced = || {
                        Error::damaged(
                            snapshot.session.remote.describe(&segment.key()),
                            "it lacks a page that it should have",
                        )
                    };
                    found.map(|(_, _, bytes)| Some(bytes)).ok_or_else(misplaced)
                });
            match taken {
                Ok(Some(bytes)) => return Ok(bytes),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    relocate(snapshot, &content, page, error).await?
                }
                Err(error) => return Err(error),
            }
        }
        if snapshot.read_local(page, &mut bytes)? {
            return Ok(bytes.into());
        }
    }
    Err(err!(Unavailable, "page {page} keeps moving; try again"))
}

/// `content`, or the copy of it that [`relocate`] made after compaction moved some of its pages.
fn current(snapshot: &Snapshot, content: &Arc<Content>) -> Arc<Content> {
    match &*lock(&snapshot.session.db.downloads.relocated) {
        Some((stale, relocated)) if Arc::ptr_eq(stale, content) => relocated.clone(),
        _ => content.clone(),
    }
}

/// Finds where compaction has moved the pages of `tried`. If `page` has not moved, `error` stands.
async fn relocate(snapshot: &Snapshot, tried: &Content, page: u32, error: Error) -> Result<()> {
    let newer = match resolve::nearest(&snapshot.session.volume(&snapshot.state.replica), tried.lsn).await {
        Ok(Some(newer)) => newer.content,
        Err(other) if other.kind() != ErrorKind::Damaged => return Err(other),
        _ => return Err(error),
    };
    let moved = tried.map.shared_with(&newer.map);
    let place = |map: &crate::format::PageMap| {
        map.find(page).and_then(|extent| extent.segment()).map(|segment| segment.id)
    };
    if place(&moved).is_none() && tried.lsn < newer.lsn {
        return Err(err!(
            NotFound,
            "version {} has been collected; pull, or open a later one ({error})",
            tried.lsn
        ));
    }
    if place(&moved).is_none_or(|moved| Some(moved) == place(&tried.map)) {
        return Err(error);
    }
    let relocated = Arc::new(Content { map: tried.map.overlay(&moved), ..*tried });
    *lock(&snapshot.session.db.downloads.relocated) = Some((snapshot.content()?.clone(), relocated));
    Ok(())
}

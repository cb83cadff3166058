//! Downloading frames into the cache.
//!
//! Neighbouring frames share a request. Readers in one process share a download, and a process
//! that finds another downloading the same frames gives it a moment to finish.

use super::{
    Snapshot,
    snapshot::{View, locate},
};
use crate::{
    Error, ErrorKind, Result,
    error::{err, lock},
    format::{Content, Frame, Origin, Segment, SegmentId},
    kernel::context::{
        downloads::{Download, Downloaded, Downloads},
        read_ahead::{Miss, REQUEST_BYTES},
    },
    local::{CacheTier, Guard},
    platform::memory,
    volume::resolve,
};
use bytes::Bytes;
use futures::FutureExt;
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep, timeout};

/// Up to this many unwanted frames are downloaded to save a request.
const MAX_GAP_FRAMES: u32 = 2;
/// Read-ahead adds no more once this many frames are on their way.
const MAX_FRAMES_IN_FLIGHT: usize = 1024;
/// How long to leave a download to the process that started it.
const CLAIM_PATIENCE: Duration = Duration::from_secs(2);
/// How many times one page is sought, as collection moves it or eviction takes it.
const TRIES: usize = 6;

/// Frames of one segment to download together.
struct Run {
    segment: Arc<Segment>,
    frames: Range<u32>,
    /// One wanted page of each wanted frame, to tell whether another process has fetched it.
    samples: Vec<(u32, u32, Origin)>,
}

/// Fetches a page that a reader is waiting for, and whatever read-ahead suggests.
pub(crate) async fn on_miss(snapshot: &Snapshot, page: u32, earlier: u32) -> Result<Bytes> {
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

/// `content`, with the new places of its pages if it has been found to need them.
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

/// Starts downloading the missing pages in `ranges`, and `demanded` whether it seems missing or not.
/// Returns the downloads that will bring them, that of `demanded` first.
///
/// When `wide`, each request runs on to the end of its block of frames. A scan will want those too,
/// and would otherwise ask each small segment for a little at every step.
fn start_downloads(
    snapshot: &Snapshot,
    content: &Arc<Content>,
    ranges: impl Iterator<Item = Range<u32>>,
    demanded: Option<u32>,
    wide: bool,
) -> Result<Vec<Download>> {
    let db = &snapshot.session.db;
    let _ = db.cache.refresh(&db.log.dir);
    let mut wanted = BTreeMap::new();
    let mut first = None;
    for extent in demanded
        .map(|page| page..page + 1)
        .into_iter()
        .chain(ranges)
        .flat_map(|pages| content.map.within(pages))
    {
        for page in extent.pages.clone() {
            let Some((segment, frame)) = extent.frame_of(page) else { break };
            if Some(page) == demanded || !snapshot.is_local(page, &extent)? {
                first.get_or_insert((segment.id, frame));
                wanted.entry((segment.id, frame)).or_insert_with(|| (segment.clone(), page, extent.origin));
            }
        }
    }

    let mut in_flight = lock(&db.downloads.in_flight);
    let mut runs: Vec<Run> = Vec::new();
    for (&(id, frame), (segment, page, origin)) in
        wanted.iter().filter(|(key, _)| !in_flight.contains_key(key))
    {
        let free = |frames: Range<u32>| frames.into_iter().all(|frame| !in_flight.contains_key(&(id, frame)));
        let block = (REQUEST_BYTES / u64::from(segment.pages_per_frame() * segment.page_size)) as u32;
        let joins = |run: &Run| {
            let near = wide || frame.saturating_sub(run.frames.end) <= MAX_GAP_FRAMES;
            run.segment.id == id
                && run.frames.start / block == frame / block
                && near
                && free(run.frames.end..frame)
        };
        if !runs.last().is_some_and(joins) {
            runs.push(Run { segment: segment.clone(), frames: frame..frame, samples: Vec::new() });
        }
        if let Some(run) = runs.last_mut() {
            run.samples.push((frame, *page, *origin));
            run.frames.end = run.frames.end.max(frame + 1);
            let block_end = (frame + 1).next_multiple_of(block).min(segment.frames());
            while wide && run.frames.end < block_end && free(run.frames.end..run.frames.end + 1) {
                run.frames.end += 1;
            }
        }
    }
    // In the order that a scan will want them.
    runs.sort_by_key(|run| run.samples[0].1);
    for run in runs {
        let (id, frames) = (run.segment.id, run.frames.clone());
        let awaited = demanded.is_some()
            && first.is_some_and(|(segment, frame)| segment == id && frames.contains(&frame));
        if awaited || demanded.is_none() || in_flight.len() < MAX_FRAMES_IN_FLIGHT {
            let pending =
                db.runtime.spawn(download(snapshot.clone(), content.clone(), run, awaited)).boxed().shared();
            in_flight.extend(frames.map(|frame| ((id, frame), pending.clone())));
        }
    }
    let keys = first
        .filter(|_| demanded.is_some())
        .map_or_else(|| wanted.into_keys().collect(), |first| vec![first]);
    let mut awaited: Vec<Download> = keys.iter().filter_map(|key| in_flight.get(key).cloned()).collect();
    awaited.dedup_by(|a, b| a.ptr_eq(b));
    Ok(awaited)
}

/// Takes a download off the list however it ends.
struct InFlight<'a>(&'a Downloads, SegmentId, Range<u32>);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let mut in_flight = lock(&self.0.in_flight);
        self.2.clone().for_each(|frame| _ = in_flight.remove(&(self.1, frame)));
    }
}

async fn download(
    snapshot: Snapshot,
    content: Arc<Content>,
    mut run: Run,
    awaited: bool,
) -> Result<Arc<Downloaded>> {
    let session = snapshot.session.clone();
    let (db, runtime) = (&session.db, session.runtime());
    let _in_flight = InFlight(&db.downloads, run.segment.id, run.frames.clone());
    let _turn =
        if awaited { None } else { Some(runtime.bulk_reads.acquire_many(memory::transfer_weight()).await) };
    let _claim = claim(&snapshot, &mut run).await?;
    if run.frames.is_empty() || (!awaited && db.sessions.all().is_empty()) {
        return Ok(Arc::new(Downloaded { frames: BTreeMap::new(), stored: Ok(()) }));
    }
    let (key, Run { segment, frames, .. }) = (run.segment.key(), run);
    let stored = session.remote.get_range(&key, segment.byte_range(frames.clone())).await?;
    let stored = stored.ok_or_else(|| session.remote.missing(&key))?;
    let small = frames.len() == 1;
    let land = move || {
        let session = &snapshot.session;
        let cipher = session.cipher(&snapshot.state.replica.control)?;
        let decoded = segment.decode(&cipher, frames.clone(), &stored);
        let decoded = decoded
            .map(|frame| frame.map_err(|malformed| malformed.in_object(session.remote.describe(&key))));
        let frames = frames.zip(decoded).map(|frame| memory::check().map(|()| frame));
        let frames = frames.collect::<Result<BTreeMap<_, _>>>()?;
        let stored = keep(&snapshot, &content, frames.values().flatten().flat_map(Frame::pages));
        Ok(Arc::new(Downloaded { frames, stored }))
    };
    // One frame takes less time than a change of thread.
    if small { land() } else { runtime.platform.blocking(land).await }
}

/// Waits a little for any other process that is downloading `run`, and trims what is now cached.
async fn claim(snapshot: &Snapshot, run: &mut Run) -> Result<Option<Guard>> {
    let (session, db) = (&snapshot.session, &snapshot.session.db);
    let deadline = Instant::now() + CLAIM_PATIENCE.min(session.config.timeout / 4);
    let claim = loop {
        match db.log.locks.try_claim(crc_fast::crc32_iscsi(&run.segment.id.to_bytes()), run.frames.clone())? {
            None if Instant::now() < deadline => sleep(Duration::from_millis(1)).await,
            claim => break claim,
        }
    };
    let _ = db.cache.refresh(&db.log.dir);
    let (mut buffer, last_sampled) =
        (vec![0; run.segment.page_size as usize], run.samples.last().map(|sample| sample.0));
    run.samples.retain(|&(_, page, origin)| !db.cache.read(page, origin, &mut buffer));
    run.frames = match (run.samples.first(), run.samples.last()) {
        (Some(first), Some(last)) => {
            first.0..if Some(last.0) == last_sampled { run.frames.end } else { last.0 + 1 }
        }
        _ => 0..0,
    };
    Ok(claim)
}

/// Caches those of `pages`, in ascending order, that `content` has.
pub(crate) fn keep(
    snapshot: &Snapshot,
    content: &Content,
    pages: impl Iterator<Item = (u32, Origin, Bytes)>,
) -> Result<()> {
    let (session, state) = (&snapshot.session, snapshot.session.state()?);
    let has = |content: &Content, page, origin| {
        content.map.find(page).is_some_and(|extent| extent.origin == origin)
    };
    let base = state.base()?.map(|base| base.content());
    let (current, past): (Vec<_>, Vec<_>) = pages
        .filter(|(page, origin, bytes)| {
            has(content, *page, *origin) && bytes.len() == content.page_size as usize
        })
        .partition(|(page, origin, _)| base.is_some_and(|base| has(base, *page, *origin)));
    for (tier, pages) in [(CacheTier::Current, current), (CacheTier::Past, past)] {
        session.db.cache.store(&session.db.log, tier, &pages, session.tier_limit(tier))?;
    }
    Ok(())
}

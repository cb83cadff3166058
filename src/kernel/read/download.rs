//! Downloading frames into the cache.
//!
//! Neighbouring frames share a request. Readers in one process share a download, and a process
//! that finds another downloading the same frames gives it a moment to finish.

use super::Snapshot;
use crate::{
    Result,
    error::lock,
    format::{Content, Frame, Origin, Segment, SegmentId},
    kernel::context::{
        Session,
        downloads::{Download, Downloaded, Downloads},
        read_ahead::REQUEST_BYTES,
    },
    local::{CacheTier, Guard},
    platform::memory,
    volume::Head,
};
use bytes::Bytes;
use futures::FutureExt;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};
use tokio::time::{Instant, sleep};

/// Up to this many unwanted frames are downloaded to save a request.
const MAX_GAP_FRAMES: u32 = 2;
/// Read-ahead adds no more once this many frames are on their way.
const MAX_FRAMES_IN_FLIGHT: usize = 1024;
/// How long to leave a download to the process that started it.
const OTHERS_PATIENCE: Duration = Duration::from_secs(2);
/// After waiting for one in vain, this process waits for none for this long. The other may have been stopped.
const IMPATIENT_MS: u64 = 30_000;

/// Frames of one segment to download together.
struct Run {
    segment: Arc<Segment>,
    frames: Range<u32>,
    /// One wanted page of each wanted frame, to tell whether another process has fetched it.
    samples: Vec<(u32, u32, Origin)>,
}

/// Starts downloading the missing pages in `ranges`, and `demanded` whether it seems missing or not.
/// Returns the downloads that will bring them, that of `demanded` first.
///
/// When `wide`, each request runs on to the end of its block of frames. A scan will want those too,
/// and would otherwise ask each small segment for a little at every step.
pub(super) fn start_downloads(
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
            let task = db.runtime.spawn(download(snapshot.clone(), content.clone(), run, awaited));
            // A reader that meets a failed read-ahead asks for itself, since the cause may have passed.
            let is_read_ahead = demanded.is_some() && !awaited;
            let excuse = move |error| if is_read_ahead { Ok(Downloaded::nothing()) } else { Err(error) };
            let pending = task.map(move |downloaded| downloaded.or_else(excuse)).boxed().shared();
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
    let _permit = if awaited { None } else { runtime.bulk_reads.enter(&session.remote.location).await };
    let _guard = wait_for_others(&snapshot, &mut run).await?;
    if run.frames.is_empty() || (!awaited && session.open.all().is_empty()) {
        return Ok(Downloaded::nothing());
    }
    let (key, Run { segment, frames, .. }) = (run.segment.key(), run);
    let stored = session.remote.get_range(&key, segment.byte_range(frames.clone())).await?;
    let stored = stored.ok_or_else(|| session.remote.missing(&key))?;
    let small = frames.len() == 1;
    let decode = move || {
        let session = &snapshot.session;
        let cipher = session.cipher(&snapshot.state.replica.control)?;
        let decoded = segment.decode(&cipher, frames.clone(), &stored);
        let decoded = decoded
            .map(|frame| frame.map_err(|malformed| malformed.in_object(session.remote.describe(&key))));
        let frames = frames.zip(decoded).map(|frame| memory::check().map(|()| frame));
        let frames = frames.collect::<Result<BTreeMap<_, _>>>()?;
        let stored = add_to_cache(session, &content, frames.values().flatten().flat_map(Frame::pages));
        Ok(Arc::new(Downloaded { frames, stored }))
    };
    // One frame takes less time than a change of thread.
    if small { decode() } else { runtime.platform.blocking(decode).await }
}

/// Waits a little for any other process that is downloading `run`, and trims what is now cached.
async fn wait_for_others(snapshot: &Snapshot, run: &mut Run) -> Result<Option<Guard>> {
    let (session, db) = (&snapshot.session, &snapshot.session.db);
    let is_patient = || db.clock().steady_ms() >= db.downloads.impatient_until.load(Relaxed);
    let deadline = Instant::now() + OTHERS_PATIENCE.min(session.config.timeout / 4);
    let guard = loop {
        match db
            .log
            .locks
            .try_lock_frames(crc_fast::crc32_iscsi(&run.segment.id.to_bytes()), run.frames.clone())?
        {
            None if is_patient() && Instant::now() < deadline => sleep(Duration::from_millis(1)).await,
            None if is_patient() => {
                db.downloads.impatient_until.store(db.clock().steady_ms() + IMPATIENT_MS, Relaxed)
            }
            guard => break guard,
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
    Ok(guard)
}

/// Caches those of `pages`, in ascending order, that `content` has.
pub(crate) fn add_to_cache(
    session: &Session,
    content: &Content,
    pages: impl Iterator<Item = (u32, Origin, Bytes)>,
) -> Result<()> {
    let state = session.state()?;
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

/// Caches the pages that came inside a commit. Any that this misses are fetched when they are read.
pub(crate) fn cache_inline_pages(session: &Session, head: &Head) {
    let cache = |segment: &Segment| {
        let cipher = session.cipher(&session.state()?.replica.control)?;
        let frames: Vec<_> = segment.decode(&cipher, 0..segment.frames(), &head.frames).flatten().collect();
        add_to_cache(session, head.version.content(), frames.iter().flat_map(Frame::pages))
    };
    let _ = head.version.commit.inline_segment().filter(|_| !head.frames.is_empty()).map(cache);
}

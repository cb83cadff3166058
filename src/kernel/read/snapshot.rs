//! Reading a volume as it was at one moment.
//!
//! A page comes from the first of these that has it: the local log, the cache, the remote. One that
//! cannot be had and verified is an error, never zeros or an older page.

use crate::{
    PageIdx, Result,
    error::err,
    format::{Content, Extent, Source},
    kernel::context::{Session, Task},
    local::{Draft, State},
    point::format_time,
};
use std::sync::{Arc, atomic::AtomicU32};

/// A volume at one moment. Nothing written, pulled, compacted or collected later changes what it reads.
pub struct Snapshot {
    pub(in crate::kernel) session: Arc<Session>,
    pub(in crate::kernel) state: Arc<State>,
    pub(in crate::kernel) view: View,
    /// How many pages it has had to wait for.
    pub(super) misses: AtomicU32,
}

#[derive(Clone)]
pub(crate) enum View {
    /// The log's pages over the base version.
    Local,
    /// The same, under a transaction that is being sent straight to the remote.
    Drafted(Arc<Draft>),
    /// Some version. The log serves only as a cache.
    Past(Arc<Content>),
    /// Another program's file, which is being sent straight to the remote.
    Streamed(Arc<Streamed>),
}

/// Pages that are read from elsewhere as they are uploaded.
pub(crate) struct Streamed {
    pub page_size: u32,
    /// For each page in turn, a hash of its bytes.
    pub stamps: Vec<u64>,
    pub read: Box<ReadPage>,
}

type ReadPage = dyn Fn(u32, &mut [u8]) -> Result<()> + Send + Sync;

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        self.with_view(self.view.clone())
    }
}

impl Snapshot {
    pub(in crate::kernel) fn take(session: &Arc<Session>, past: Option<Arc<Content>>) -> Result<Self> {
        let view = past.map_or(View::Local, View::Past);
        Ok(Self { session: session.clone(), state: session.state()?, view, misses: AtomicU32::new(0) })
    }

    pub(in crate::kernel) fn with_view(&self, view: View) -> Self {
        Self { session: self.session.clone(), state: self.state.clone(), view, misses: AtomicU32::new(0) }
    }

    /// The size of each page in bytes.
    pub fn page_size(&self) -> u32 {
        match &self.view {
            View::Local => self.state.page_size,
            View::Drafted(draft) => draft.page_size,
            View::Past(content) => content.page_size,
            View::Streamed(pages) => pages.page_size,
        }
    }

    /// The number of pages.
    pub fn page_count(&self) -> u32 {
        match &self.view {
            View::Local => self.state.page_count,
            View::Drafted(draft) => draft.page_count,
            View::Past(content) => content.page_count,
            View::Streamed(pages) => pages.stamps.len() as u32,
        }
    }

    /// The remote version that it reads, under any unpushed commits. 0 if there is none.
    pub fn version(&self) -> u64 {
        match &self.view {
            View::Past(content) => content.lsn.0,
            _ => self.state.replica.base.0,
        }
    }

    pub(in crate::kernel) fn time(&self) -> Result<Option<String>> {
        Ok(self.time_ms()?.map(format_time))
    }

    /// When that version's last transaction committed.
    pub(crate) fn time_ms(&self) -> Result<Option<i64>> {
        Ok(match &self.view {
            View::Past(content) => Some(content.time_ms),
            _ => self.state.base()?.map(|base| base.commit.time_ms),
        })
    }

    /// Starts `work` on a copy that reads from the remote that the database has now.
    pub(in crate::kernel) fn run<T, F>(&self, work: impl FnOnce(Self) -> F + Send + 'static) -> Task<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let copy = self.clone();
        self.session.run(|session| work(Self { session, ..copy }))
    }

    /// The version that has the pages that are not in the log.
    pub(in crate::kernel) fn content(&self) -> Result<&Arc<Content>> {
        match &self.view {
            View::Past(content) => Ok(content),
            _ => self
                .state
                .base()?
                .map(|base| base.content())
                .ok_or_else(|| err!(Damaged, "the local log lacks a page")),
        }
    }

    /// Returns false if the page has to be fetched.
    pub(in crate::kernel) fn read_local(&self, page: u32, into: &mut [u8]) -> Result<bool> {
        let db = &self.session.db;
        Ok(self.read_known(page, into)?
            || (db.cache.refresh(&db.log.dir).is_ok() && self.read_known(page, into)?))
    }

    /// Like [`Self::read_local`], but does not look for pages that other processes have cached lately.
    pub(in crate::kernel) fn read_known(&self, page: u32, into: &mut [u8]) -> Result<bool> {
        match &self.view {
            View::Drafted(draft) if draft.read(page, into)? => return Ok(true),
            View::Streamed(pages) => return (pages.read)(page, into).map(|()| true),
            _ => {}
        }
        let past = matches!(self.view, View::Past(_));
        if !past && self.state.read(page, into)? {
            return Ok(true);
        }
        let (db, extent) = (&self.session.db, locate(self.content()?, page)?);
        match extent.source {
            Source::Zeros => into.fill(0),
            Source::Lost => {
                return Err(err!(
                    Damaged,
                    "page {page} is lost: it had been collected when this fork was saved"
                ));
            }
            Source::Stored(..) if past && self.is_in_log(page, extent)? && self.state.read(page, into)? => {}
            Source::Stored(..) => return Ok(db.cache.read(page, extent.origin, into)),
        }
        Ok(true)
    }

    /// Whether the log has what this snapshot reads as `page`, which lies in `extent` of its content.
    fn is_in_log(&self, page: u32, extent: &Extent) -> Result<bool> {
        if !self.state.has(page)? {
            return Ok(false);
        }
        let View::Past(content) = &self.view else { return Ok(true) };
        let in_base = self.state.base()?.and_then(|base| base.content().map.find(page));
        let same = in_base.is_some_and(|base| base.origin == extent.origin)
            && content.page_size == self.state.page_size;
        Ok(same && !self.state.is_unpushed(page)?)
    }

    /// Whether `page`, in `extent` of the content, seems to need no download.
    pub(in crate::kernel) fn is_local(&self, page: u32, extent: &Extent) -> Result<bool> {
        Ok(match extent.source {
            Source::Zeros => true,
            Source::Lost => self.is_in_log(page, extent)?,
            Source::Stored(..) => {
                self.is_in_log(page, extent)? || self.session.db.cache.lists(page, extent.origin)
            }
        })
    }

    /// The number of pages that can be read offline.
    pub(in crate::kernel) fn count_local(&self) -> Result<u32> {
        let mut count = self.page_count();
        if matches!(self.view, View::Past(_)) || self.state.pages_held() < count.into() {
            self.session.db.cache.refresh(&self.session.db.log.dir)?;
            for extent in self.content()?.map.within(1..count + 1) {
                for page in extent.pages.clone() {
                    count -= u32::from(!self.is_local(page, &extent)?);
                }
            }
        }
        Ok(count)
    }
}

/// What the VFS needs beyond the public API.
#[cfg(any(feature = "sqlite", feature = "extension"))]
impl Snapshot {
    /// The local log that it reads, for the simulation to hold against its model.
    #[cfg(test)]
    pub(crate) fn log_state(&self) -> &State {
        &self.state
    }

    /// Changes whenever the content does.
    pub(crate) fn stamp(&self) -> u64 {
        if matches!(self.view, View::Past(_)) { 0 } else { self.state.seq }
    }

    /// Changes whenever the content jumps instead of following on, as at a restore or a reset.
    pub(crate) fn rewinds(&self) -> u64 {
        if matches!(self.view, View::Past(_)) { 0 } else { self.state.replica.rewinds }
    }

    /// The pages of this version that `other` lacks or has differently. Both were taken at a point.
    pub(crate) fn changed_since(&self, other: &Self) -> Result<Vec<std::ops::Range<u32>>> {
        Ok(self.content()?.changed_since(other.content()?))
    }
}

#[cfg(feature = "cli")]
impl Snapshot {
    /// The remote commit that wrote a page, unless the page is still to be pushed.
    pub(crate) fn origin(&self, page: u32) -> Result<Option<crate::format::Origin>> {
        if !matches!(self.view, View::Past(_)) && self.state.is_unpushed(page)? {
            return Ok(None);
        }
        Ok(Some(locate(self.content()?, page)?.origin))
    }
}

pub(crate) fn locate(content: &Content, page: u32) -> Result<&Extent> {
    content
        .map
        .find(page)
        .ok_or_else(|| err!(Damaged, "version {} does not say where page {page} is", content.lsn))
}

pub(crate) fn check_page(page: PageIdx, page_count: u32, buffer_len: usize, page_size: u32) -> Result<()> {
    if page.get() > page_count {
        return Err(err!(Invalid, "there is no page {page}: the volume has {page_count}"));
    }
    if buffer_len != page_size as usize {
        return Err(err!(Invalid, "a page of this volume is {page_size} bytes, not {buffer_len}"));
    }
    Ok(())
}

//! The downloads that a process has under way for one database, so that its readers can share them.

use crate::{
    Result,
    format::{Content, Frame, SegmentId},
};
use futures::future::{BoxFuture, Shared};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, atomic::AtomicU64},
};

pub(crate) type Download = Shared<BoxFuture<'static, Result<Arc<Downloaded>>>>;

#[derive(Default)]
pub(crate) struct Downloads {
    pub in_flight: Mutex<BTreeMap<(SegmentId, u32), Download>>,
    /// The last content found to point at collected segments, and its replacement.
    pub relocated: Mutex<Option<(Arc<Content>, Arc<Content>)>>,
    /// Until then, on the steady clock, no download waits for another process, since one did so in vain.
    pub impatient_until: AtomicU64,
}

/// The result of a download. It may leave out frames that another process cached meanwhile.
pub(crate) struct Downloaded {
    pub frames: BTreeMap<u32, Result<Frame>>,
    pub stored: Result<()>,
}

impl Downloaded {
    pub fn nothing() -> Arc<Self> {
        Arc::new(Self { frames: BTreeMap::new(), stored: Ok(()) })
    }
}

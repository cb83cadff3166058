//! A machine's own note of a segment that it has sent, from which an interrupted upload is resumed.

use super::{Decoded, Lsn, MAX_PAGES, Malformed, PageMap, Segment, proto};
use prost::Message;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct Upload {
    pub segment: Arc<Segment>,
    /// Every page in it.
    map: PageMap,
    /// For each of those, a number that changes whenever its content does. Empty if there is none.
    stamps: Vec<u64>,
}

impl Upload {
    /// `None` unless `map` is the whole of one segment.
    pub fn new(map: PageMap, stamps: Vec<u64>) -> Option<Self> {
        let mut segments = map.segments().into_values();
        let (segment, pages) = segments.next().filter(|_| segments.next().is_none())?;
        let is_whole = pages == segment.pages && map.extents().iter().all(|run| run.segment().is_some());
        is_whole.then_some(Self { segment, map, stamps })
    }

    pub fn map(&self) -> &PageMap {
        &self.map
    }

    /// Those of its pages that `is_unchanged` accepts, given each one's number and stamp.
    pub fn unchanged(&self, is_unchanged: impl Fn(u32, u64) -> bool) -> PageMap {
        let pages = self.map.extents().iter().flat_map(|extent| extent.pages.clone());
        let kept = pages.zip(&self.stamps).filter(|&(page, &stamp)| is_unchanged(page, stamp));
        kept.flat_map(|(page, _)| self.map.within(page..page + 1)).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        let (page_size, stamps) = (self.segment.page_size, self.stamps.clone());
        proto::Upload { page_size, map: self.map.to_proto(), stamps }.encode_to_vec()
    }

    pub fn decode(message: &[u8]) -> Decoded<Self> {
        const BAD: Malformed = Malformed::Damaged("it does not describe a segment");
        let proto::Upload { page_size, map, stamps } = proto::Upload::decode(message).map_err(|_| BAD)?;
        Self::new(PageMap::from_proto(&map, Lsn::MAX, page_size, MAX_PAGES)?, stamps).ok_or(BAD)
    }
}

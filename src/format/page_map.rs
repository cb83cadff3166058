//! Where pages are stored: sorted runs that never overlap.

use super::{Decoded, Lsn, Malformed, Origin, Segment, SegmentId, ensure, proto};
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// Where a run's bytes come from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    /// Never written. Holes are explicit, so a page that a map lacks is damage and not zeros.
    Zeros,
    /// Needed by work saved at a reset, but already collected. Reading it is an error.
    Lost,
    /// In a segment, from this position on.
    Stored(Arc<Segment>, u32),
}

/// Consecutive pages that one commit wrote, stored side by side.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Extent {
    pub pages: Range<u32>,
    pub origin: Origin,
    pub source: Source,
}

impl Extent {
    /// The part within `pages`, which must overlap it.
    fn slice(&self, pages: &Range<u32>) -> Self {
        let pages = pages.start.max(self.pages.start)..pages.end.min(self.pages.end);
        let mut source = self.source.clone();
        if let Source::Stored(_, position) = &mut source {
            *position += pages.start - self.pages.start;
        }
        Self { pages, origin: self.origin, source }
    }

    pub fn segment(&self) -> Option<&Arc<Segment>> {
        match &self.source {
            Source::Stored(segment, _) => Some(segment),
            Source::Zeros | Source::Lost => None,
        }
    }

    /// The segment and frame that hold `page`.
    pub fn frame_of(&self, page: u32) -> Option<(&Arc<Segment>, u32)> {
        let Source::Stored(segment, position) = &self.source else { return None };
        Some((segment, (position + (page - self.pages.start)) / segment.pages_per_frame()))
    }

    /// The segment and frames that hold the run.
    fn frames(&self) -> Option<(&Arc<Segment>, Range<u32>)> {
        let (segment, first) = self.frame_of(self.pages.start)?;
        Some((segment, first..self.frame_of(self.pages.end - 1)?.1 + 1))
    }

    fn is_continued_by(&self, next: &Self) -> bool {
        let stored_next = match (&self.source, &next.source) {
            (Source::Stored(a, at), Source::Stored(b, next)) => {
                a.id == b.id && at + self.pages.len() as u32 == *next
            }
            (a, b) => a == b,
        };
        self.pages.end == next.pages.start && self.origin == next.origin && stored_next
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PageMap(Vec<Extent>);

const ALL: Range<u32> = 1..u32::MAX;

impl PageMap {
    pub fn extents(&self) -> &[Extent] {
        &self.0
    }

    /// A map of runs in any order. Where two have a page, either may be taken.
    pub fn from_overlapping(mut extents: Vec<Extent>) -> Self {
        extents.sort_by_key(|extent| extent.pages.start);
        let mut map = Self::default();
        for extent in extents {
            let next = map.0.last().map_or(ALL.start, |last| last.pages.end);
            if extent.pages.end > next {
                map.push(extent.slice(&(next..ALL.end)));
            }
        }
        map
    }

    /// Adds a run after all the others.
    pub fn push(&mut self, extent: Extent) {
        match self.0.last_mut() {
            Some(last) if last.is_continued_by(&extent) => last.pages.end = extent.pages.end,
            _ => self.0.push(extent),
        }
    }

    pub fn find(&self, page: u32) -> Option<&Extent> {
        self.0
            .get(self.0.partition_point(|extent| extent.pages.end <= page))
            .filter(|e| e.pages.start <= page)
    }

    /// The runs within `pages`, cut to fit.
    pub fn within(&self, pages: Range<u32>) -> impl Iterator<Item = Extent> + '_ {
        let first = self.0.partition_point(|extent| extent.pages.end <= pages.start);
        let end = if pages.is_empty() { 0 } else { pages.end };
        self.0[first..]
            .iter()
            .take_while(move |extent| extent.pages.start < end)
            .map(move |e| e.slice(&pages))
    }

    pub fn filter(&self, keep: impl Fn(&Extent) -> bool) -> Self {
        self.0.iter().filter(|extent| keep(extent)).cloned().collect()
    }

    pub fn truncated(&self, page_count: u32) -> Self {
        self.within(1..page_count + 1).collect()
    }

    /// This map, with `top` in place of it wherever `top` has a page.
    pub fn overlay(&self, top: &Self) -> Self {
        let (mut merged, mut next) = (Self::default(), ALL.start);
        for extent in &top.0 {
            merged.extend(self.within(next..extent.pages.start));
            merged.push(extent.clone());
            next = extent.pages.end;
        }
        merged.extend(self.within(next..ALL.end));
        merged
    }

    /// The pages that have the same content in both maps, at their places in `other`.
    pub fn shared_with(&self, other: &Self) -> Self {
        let same = |ours: &Extent| {
            let origin = ours.origin;
            other.within(ours.pages.clone()).filter(move |theirs| theirs.origin == origin)
        };
        self.0.iter().flat_map(same).collect()
    }

    /// The pages up to `page_count` that this map lacks.
    pub fn gaps(&self, page_count: u32) -> Vec<Range<u32>> {
        let (mut gaps, mut next) = (Vec::new(), ALL.start);
        for pages in self.0.iter().map(|extent| extent.pages.clone()).chain(std::iter::once(ALL.end..ALL.end))
        {
            gaps.push(next..pages.start.min(page_count + 1));
            next = pages.end;
        }
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// Each segment, with the number of its pages that the map uses.
    pub fn segments(&self) -> BTreeMap<SegmentId, (Arc<Segment>, u32)> {
        let mut segments = BTreeMap::new();
        for extent in &self.0 {
            if let Some(segment) = extent.segment() {
                segments.entry(segment.id).or_insert_with(|| (segment.clone(), 0)).1 +=
                    extent.pages.len() as u32;
            }
        }
        segments
    }

    /// The frames that the map uses, with neighbours joined.
    pub fn frame_runs(&self) -> Vec<(Arc<Segment>, Range<u32>)> {
        let mut used: Vec<_> = self.0.iter().filter_map(Extent::frames).collect();
        used.sort_by_key(|(segment, frames)| (segment.id, frames.start));
        let mut runs: Vec<(Arc<Segment>, Range<u32>)> = Vec::new();
        for (segment, frames) in used {
            match runs.last_mut() {
                Some((last, run)) if last == segment && frames.start <= run.end => {
                    run.end = run.end.max(frames.end)
                }
                _ => runs.push((segment.clone(), frames)),
            }
        }
        runs
    }

    pub(super) fn to_proto(&self) -> proto::PageMap {
        let mut stored = proto::PageMap::default();
        let (mut seen, mut next) = (BTreeMap::new(), ALL.start);
        for extent in &self.0 {
            let (source, shift) = match &extent.source {
                Source::Zeros => (0, 0),
                Source::Lost => (1, 0),
                Source::Stored(segment, position) => {
                    let (source, last_shift) = seen.entry(segment.id).or_insert_with(|| {
                        stored.segments.push(segment.to_proto());
                        (stored.segments.len() as u32 + 1, 0)
                    });
                    let shift = i64::from(*position) - i64::from(extent.pages.start);
                    (*source, shift - std::mem::replace(last_shift, shift))
                }
            };
            stored.gaps.push(extent.pages.start - next);
            stored.lengths.push(extent.pages.len() as u32);
            stored.sources.push(source);
            stored.shifts.push(shift);
            stored.origin_lsns.push(extent.origin.lsn().0);
            stored.origin_tags.push(extent.origin.tag());
            next = extent.pages.end;
        }
        stored
    }

    /// Decodes a map of a version with the given shape.
    pub(super) fn from_proto(
        stored: &proto::PageMap,
        lsn: Lsn,
        page_size: u32,
        page_count: u32,
    ) -> Decoded<Self> {
        const BAD: &str = "its page map is inconsistent";
        let proto::PageMap { segments, gaps, lengths, sources, shifts, origin_lsns, origin_tags } = stored;
        let columns = [lengths.len(), sources.len(), shifts.len(), origin_lsns.len(), origin_tags.len()];
        ensure(columns.iter().all(|&length| length == gaps.len()), BAD)?;
        let segments = segments.iter().map(|stored| Ok((Arc::new(Segment::from_proto(stored)?), 0_i64)));
        let mut segments = segments.collect::<Decoded<Vec<_>>>()?;
        let ids: std::collections::BTreeSet<_> = segments.iter().map(|(segment, _)| segment.id).collect();
        ensure(ids.len() == segments.len(), BAD)?;

        let (mut map, mut next) = (Self::default(), i64::from(ALL.start));
        for run in 0..gaps.len() {
            let (start, length) = (next + i64::from(gaps[run]), i64::from(lengths[run]));
            next = start + length;
            ensure(length > 0 && next <= i64::from(page_count) + 1 && origin_lsns[run] <= lsn.0, BAD)?;
            let source = match sources[run] {
                0 => Source::Zeros,
                1 => Source::Lost,
                source => {
                    let (segment, shift) =
                        segments.get_mut(source as usize - 2).ok_or(Malformed::Damaged(BAD))?;
                    *shift = shift.saturating_add(shifts[run]);
                    let position = shift.saturating_add(start);
                    ensure((0..=i64::from(segment.pages) - length).contains(&position), BAD)?;
                    ensure(segment.page_size == page_size, BAD)?;
                    Source::Stored(segment.clone(), position as u32)
                }
            };
            let origin = Origin::new(Lsn(origin_lsns[run]), origin_tags[run].into());
            map.push(Extent { pages: start as u32..next as u32, origin, source });
        }
        Ok(map)
    }
}

impl Extend<Extent> for PageMap {
    fn extend<I: IntoIterator<Item = Extent>>(&mut self, extents: I) {
        extents.into_iter().for_each(|extent| self.push(extent));
    }
}

impl FromIterator<Extent> for PageMap {
    fn from_iter<I: IntoIterator<Item = Extent>>(extents: I) -> Self {
        let mut map = Self::default();
        map.extend(extents);
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{VolumeId, segment::SegmentKind};
    use proptest::{prelude::*, test_runner::RngSeed};

    const PAGES: u32 = 60;

    /// Each page's origin and source, a stored one with its own position.
    type Plain = BTreeMap<u32, (Origin, Source)>;

    fn segment(number: u64) -> Arc<Segment> {
        let stored = proto::Segment {
            volume: VolumeId::new(0, [0, 0]),
            id: SegmentId::new(0, [0, number]),
            kind: SegmentKind::Push.into(),
            slot: number,
            page_size: 512,
            pages: 128,
            frame_bytes: vec![100],
            frame_pages: 128,
        };
        Arc::new(Segment::from_proto(&stored).unwrap())
    }

    /// Few origins, segments and shifts, so that neighbouring runs often join and often just fail to.
    fn plain() -> impl Strategy<Value = Plain> {
        let run = (1..=PAGES, 1..12_u32, 1..3_u64, 0..4_u64, 0..2_u32);
        prop::collection::vec(run, 0..12).prop_map(|runs| {
            let mut plain = Plain::new();
            for (start, length, lsn, source, shift) in runs {
                for page in start..(start + length).min(PAGES + 1) {
                    let source = match source {
                        0 => Source::Zeros,
                        1 => Source::Lost,
                        number => Source::Stored(segment(number), page + shift),
                    };
                    plain.insert(page, (Origin::new(Lsn(lsn), 7), source));
                }
            }
            plain
        })
    }

    fn map(plain: Plain) -> PageMap {
        plain
            .into_iter()
            .map(|(page, (origin, source))| Extent { pages: page..page + 1, origin, source })
            .collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_map_finds_each_page_that_it_was_given_and_no_other(plain in plain()) {
            let map = map(plain.clone());
            for page in 1..=PAGES {
                let found = map.find(page).map(|extent| extent.slice(&(page..page + 1)));
                prop_assert_eq!(found.map(|one| (one.origin, one.source)), plain.get(&page).cloned());
            }
            let lacking = (1..=PAGES).filter(|page| !plain.contains_key(page));
            prop_assert!(map.gaps(PAGES).into_iter().flatten().eq(lacking));
        }

        #[test]
        fn an_overlay_takes_each_page_from_the_top_if_it_can(bottom in plain(), top in plain()) {
            let merged = map(bottom.clone()).overlay(&map(top.clone()));
            prop_assert_eq!(merged, map(bottom.into_iter().chain(top).collect()));
        }

        #[test]
        fn shared_pages_have_one_origin_and_the_place_in_the_other(ours in plain(), theirs in plain()) {
            let mut shared = theirs.clone();
            shared.retain(|page, (origin, _)| ours.get(page).is_some_and(|ours| ours.0 == *origin));
            prop_assert_eq!(map(ours).shared_with(&map(theirs)), map(shared));
        }

        #[test]
        fn a_map_decodes_as_it_was_encoded(plain in plain()) {
            let map = map(plain);
            prop_assert_eq!(PageMap::from_proto(&map.to_proto(), Lsn(2), 512, PAGES), Ok(map));
        }
    }
}

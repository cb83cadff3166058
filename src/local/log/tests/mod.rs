//! Tests of the local format, over one small database that is the same on every run.

mod fuzz;
mod golden;
mod spills;
mod switch;

use super::{
    log_file, patch,
    record::{self, Kind, Record},
};
use crate::{
    format::{Origin, proto},
    local::*,
    platform::{Clock, Dir, Platform, Random},
};
use bytes::Bytes;
use std::{fs, sync::Arc};
use tempfile::TempDir;

const PAGE_SIZE: usize = 512;
const SALT: u64 = 0x5555_5555_5555_5555;
const ORIGIN: Origin = Origin(0x01cc_cc01);

struct Fixed;

impl Clock for Fixed {
    fn now_ms(&self) -> i64 {
        1_772_366_400_000
    }

    fn steady_ms(&self) -> u64 {
        1 << 32
    }
}

impl Random for Fixed {
    fn u64(&self) -> u64 {
        SALT
    }
}

struct Folder(TempDir);

impl Folder {
    fn holding(files: &[(&str, &[u8])]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
        Self(folder)
    }

    fn open(&self, image: Option<proto::Image>) -> crate::Result<PageLog> {
        let platform = Platform { clock: Arc::new(Fixed), random: Arc::new(Fixed), ..Platform::real() };
        PageLog::open(Dir::new(self.0.path().into(), platform.disk.clone()), platform, image.map(Box::new))
    }

    fn read(&self, name: &str) -> Bytes {
        fs::read(self.0.path().join(name)).unwrap().into()
    }

    /// The records of the log, and its bytes without the padding after them.
    fn records(&self) -> (Vec<Record>, Bytes) {
        let log = self.read("log");
        let at = |offset| Record::read(&log, log.len() as u64, SALT, offset);
        let records: Vec<_> =
            std::iter::successors(at(log_file::HEADER_BYTES), |last| at(last.end())).collect();
        let end = records.last().unwrap().end() as usize;
        (records, log.slice(..end))
    }
}

/// A new database whose one commit wrote page 2, full of twos, and so skipped page 1.
fn example() -> (Folder, PageLog) {
    let folder = Folder::holding(&[]);
    let log = folder.open(Some(proto::Image::default())).unwrap();
    commit(&log, 2);
    (folder, log)
}

fn commit(log: &PageLog, page: u32) {
    commit_bytes(log, page, &[page as u8; PAGE_SIZE]);
}

/// Changes so little of page 2 that it is stored as a patch.
fn commit_patch(log: &PageLog) {
    let mut bytes = [2; PAGE_SIZE];
    bytes[16] = 9;
    commit_bytes(log, 2, &bytes);
}

fn commit_bytes(log: &PageLog, page: u32, bytes: &[u8]) {
    let state = log.current().unwrap();
    let mut draft = Draft::new(PAGE_SIZE as u32, state.page_count);
    draft.write(log, &state, page, bytes).unwrap();
    draft.commit(log, state.seq, true).unwrap();
}

fn save_index(log: &PageLog) {
    log.shared.unindexed.set(u64::MAX);
    log.compact_if_due(None, Occasion::WriterCloses).unwrap();
}

/// Each page is filled with its own number.
fn cache_pages(cache: &Cache, log: &PageLog, pages: &[u32], limit: Option<u64>) {
    let pages: Vec<_> =
        pages.iter().map(|&page| (page, ORIGIN, vec![page as u8; PAGE_SIZE].into())).collect();
    cache.store(log, CacheTier::Current, &pages, limit).unwrap();
}

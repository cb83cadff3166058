//! Each reader of local files, given any bytes under valid checksums.

use super::{
    record::{CommitMeta, page_checksum},
    *,
};
use crate::{
    format::{Checkpoint, Commit, Version, is_page_size, tests::Example},
    testing::{Target, fuzz},
};
use prost::Message;
use std::sync::LazyLock;

/// A page table costs 32 MiB to reach the last page, and 16 MiB for the most that a commit may skip.
fn on_disk(run: fn(&[u8])) -> Target {
    Target { run, rounds: 1_000, memory_bytes: 256 << 20 }
}

/// Records as protobuf, so that the fuzzer can add, drop and resize them.
#[derive(Message)]
struct Parts {
    #[prost(message, repeated, tag = "1")]
    records: Vec<Part>,
}

#[derive(Message)]
struct Part {
    #[prost(uint32, tag = "1")]
    kind: u32,
    /// Padded with zeros to the size of an image's table.
    #[prost(bytes, tag = "2")]
    data: Vec<u8>,
    #[prost(bytes, tag = "3")]
    meta: Vec<u8>,
}

impl Part {
    fn of(record: &Record, file: &[u8]) -> Self {
        let mut data = file[record.data()].to_vec();
        if record.kind == Kind::Image {
            data.truncate(128);
        }
        Self { kind: record.kind as u32 - 1, data, meta: record.meta.to_vec() }
    }

    /// Adds the record to `file`, with every checksum right. Returns what the next one follows.
    fn append(mut self, file: &mut Vec<u8>, previous: u64) -> u64 {
        let kind = [Kind::Pages, Kind::Commit, Kind::Replica, Kind::Image][self.kind as usize % 4];
        if kind == Kind::Image {
            self.sum_blocks();
        } else if kind == Kind::Commit {
            self.sum_pages(file);
        }
        let mut record = Record::new(kind, file.len() as u64, self.data.len() as u64, self.meta.into());
        record.previous = previous;
        record.encode(SALT, &[&self.data], |parts| file.extend(parts.concat()));
        if kind == Kind::Pages { previous } else { record.checksum }
    }

    fn sum_blocks(&mut self) {
        const BLOCK_BYTES: usize = 16 << 10;
        let Ok(mut image) = proto::Image::decode(&self.meta[..]) else { return };
        self.data.resize(image.blocks.len() * BLOCK_BYTES, 0);
        for (block, bytes) in image.blocks.iter_mut().zip(self.data.chunks(BLOCK_BYTES)) {
            block.checksum = page_checksum(bytes);
        }
        self.meta = image.encode_to_vec();
    }

    fn sum_pages(&mut self, before: &[u8]) {
        let Some((commit, pages)) = CommitMeta::decode(&self.meta) else { return };
        let file = [before, &[0; record::HEADER_BYTES as usize], &self.data].concat();
        let summed = pages.map(|mut written| {
            let page = patch::page_at(&file, written.offset, commit.page_size.min(1 << 16) as usize);
            written.checksum = page.map_or(0, |page| page_checksum(&page));
            written
        });
        self.meta = commit.encode(summed).into();
    }
}

/// The example, after a pull and two more commits.
fn busy_example() -> (Folder, PageLog) {
    let ((folder, log), remote) = (example(), Example::plain());
    let checkpoint = Arc::new(Checkpoint::decode(&remote.checkpoint).unwrap());
    let base = Version::new(Arc::new(Commit::decode(&remote.commits[1]).unwrap().0), Some(checkpoint));
    log.update_replica_state(None, |update| update.move_to(&base, &proto::Floor::default())).unwrap();
    commit(&log, 5);
    commit_patch(&log);
    (folder, log)
}

/// Recovers the log in `folder`, and does with it what readers, pushes and writers do.
fn use_log(folder: &Folder) {
    #[cfg(feature = "cli")]
    let _ = crate::local::inspect::describe(&folder.read("log"));
    let Ok(log) = folder.open(None) else { return };
    let state = log.current().unwrap();
    assert!(is_page_size(state.page_size));
    assert!(state.unpushed() <= state.seq);
    let _ = (state.base().map(|base| base.map(|base| base.content())), log.pressure(&state));
    let unpushed = state.unpushed_pages().into_iter().flatten().take(100).map(|(page, _)| page);
    let mut bytes = vec![0; state.page_size as usize];
    for page in unpushed.chain([1, 2, state.page_count / 2, state.page_count]) {
        let _ = state.read(page, &mut bytes);
    }

    let mut draft = Draft::new(state.page_size, state.page_count);
    let written = vec![9; bytes.len()];
    if draft.write(&log, &state, 1, &written).and_then(|()| draft.commit(&log, state.seq, false)).is_ok()
        && let Ok(state) = log.current()
    {
        assert!(state.read(1, &mut bytes).unwrap() && bytes == written, "a commit was not read back");
    }
}

/// Puts a valid checksum in the header of `log`, and opens it.
fn read_log_file(log: &[u8]) {
    let mut log = log.to_vec();
    if let Some(header) = log.get_mut(..log_file::HEADER_BYTES as usize) {
        let (fields, checksum) = header.split_at_mut(32);
        checksum.copy_from_slice(&crc_fast::crc64_nvme(fields).to_le_bytes());
    }
    use_log(&Folder::holding(&[("log", &log)]));
}

#[test]
fn log_files_survive_any_bytes() {
    let empty = Folder::holding(&[]);
    empty.open(Some(proto::Image::default())).unwrap();
    fuzz(on_disk(read_log_file), &[empty.records().1, busy_example().0.records().1]);
}

fn log_of(records: impl IntoIterator<Item = Part>) -> Vec<u8> {
    let mut log =
        [b"GRAFTLOG", [1, SALT, log_file::HEADER_BYTES].map(u64::to_le_bytes).as_flattened()].concat();
    log.extend(crc_fast::crc64_nvme(&log).to_le_bytes());
    records.into_iter().fold(0, |previous, part| part.append(&mut log, previous));
    log
}

fn read_records(input: &[u8]) {
    if let Ok(Parts { records }) = Parts::decode(input) {
        use_log(&Folder::holding(&[("log", &log_of(records))]));
    }
}

/// Why a log of this one record does not open.
fn refusal_of(kind: Kind, meta: &impl Message) -> String {
    let log = log_of([Part { kind: kind as u32 - 1, data: Vec::new(), meta: meta.encode_to_vec() }]);
    Folder::holding(&[("log", &log)]).open(None).err().unwrap().to_string()
}

#[test]
fn a_log_that_starts_with_no_image_is_refused() {
    assert!(refusal_of(Kind::Replica, &proto::ReplicaRecord::default()).ends_with("it starts with no image"));
}

#[test]
fn a_count_of_commits_too_large_for_the_page_table_is_refused() {
    let image = proto::Image { seq: 1 << 48, page_size: 512, ..Default::default() };
    assert!(refusal_of(Kind::Image, &image).ends_with("its count of commits is out of range"));
}

#[test]
fn log_records_survive_any_bytes() {
    let parts = |folder: &Folder| {
        let (records, log) = folder.records();
        Parts { records: records.iter().map(|record| Part::of(record, &log)).collect() }.encode_to_vec()
    };
    let (folder, log) = busy_example();
    let appended = parts(&folder);
    log.compact(log.current().unwrap(), false).unwrap();
    commit(&log, 1);
    fuzz(Target { rounds: 3_000, ..on_disk(read_records) }, &[appended, parts(&folder)]);
}

/// A log with an index, and a commit after it.
static INDEXED: LazyLock<(Bytes, Bytes)> = LazyLock::new(|| {
    let (folder, log) = busy_example();
    save_index(&log);
    commit(&log, 1);
    (folder.records().1, folder.read("index"))
});

fn read_index(input: &[u8]) {
    let (Ok(part), mut index) = (Part::decode(input), Vec::new()) else { return };
    part.append(&mut index, 0);
    use_log(&Folder::holding(&[("log", &INDEXED.0), ("index", &index)]));
}

#[test]
fn saved_indexes_survive_any_bytes() {
    let index = &INDEXED.1;
    let record = Record::read(index, index.len() as u64, SALT, 0).unwrap();
    fuzz(on_disk(read_index), &[Part::of(&record, index).encode_to_vec()]);
}

const CACHED: [u32; 3] = [1, 2, 3];
/// The input has this much of a cache's map, and then the slots.
const MAP_BYTES: usize = 80;

/// Whatever the files hold, a hit is the right page, and a page that has been stored is a hit.
fn read_cache(input: &[u8]) {
    thread_local!(static DATABASE: (Folder, PageLog) = example());
    let (map, slots) = input.split_at(input.len().min(MAP_BYTES));
    for limit in [None, Some(4 * PAGE_SIZE as u64 + 32)] {
        DATABASE.with(|(_, log)| {
            for (name, bytes) in [("cache-map", map), ("cache", slots)] {
                log.dir.create(name).unwrap().write(0, &[bytes]).unwrap();
            }
            let cache = Cache::default();
            let hit = |page| {
                let mut bytes = [0; PAGE_SIZE];
                let hit = cache.read(page, ORIGIN, &mut bytes);
                assert!(!hit || bytes == [page as u8; PAGE_SIZE]);
                hit
            };
            cache.refresh(&log.dir).unwrap();
            for page in CACHED.into_iter().filter(|&page| !hit(page)) {
                cache_pages(&cache, log, &[page], limit);
                assert!(hit(page));
            }
            assert!(limit.is_some() || CACHED.into_iter().all(hit), "one page has displaced another");
        });
    }
}

#[test]
fn cache_files_survive_any_bytes() {
    let ((folder, log), cache) = (example(), Cache::default());
    CACHED.into_iter().rev().for_each(|page| cache_pages(&cache, &log, &[page], None));
    let (map, slots) = (folder.read("cache-map"), folder.read("cache"));
    let map = &map[..MAP_BYTES];
    fuzz(Target { rounds: 2_000, ..Target::new(read_cache) }, &[[map, &slots].concat(), map.to_vec()]);
}

//! docs/internals/local-format.md says what is stored.

use super::*;
use crate::testing::assert_documented;
use crc_fast::{crc32_iscsi, crc64_nvme};

const DOCUMENT: &str = include_str!("../../../../docs/internals/local-format.md");

#[test]
fn the_marker_is_stored_as_documented() {
    let (folder, log) = example();
    log.mark(&folder.0.path().join("app.db")).unwrap();
    assert!(DOCUMENT.contains(&format!("```\n{}```", str::from_utf8(&folder.read("app.db")).unwrap())));
}

#[test]
fn the_log_header_is_stored_as_documented() {
    assert_documented(DOCUMENT, "log-header", &example().0.read("log")[..40]);
}

#[test]
fn a_commit_record_is_stored_as_documented() {
    let (records, log) = example().0.records();
    let (commit, data) = (&records[1], records[1].data());
    let header = &log[commit.offset as usize..data.start];

    assert_documented(DOCUMENT, "commit-record", &[header, &log[data.end..]].concat());
    assert_eq!(log[data], [2; PAGE_SIZE]);
    let place = [SALT, commit.offset, crc64_nvme(&commit.meta)].map(u64::to_le_bytes);
    assert_eq!(commit.checksum, crc64_nvme(&[&header[..40], place.as_flattened()].concat()));
    assert_eq!(commit.meta[36..40], crc32_iscsi(&[2; PAGE_SIZE]).to_le_bytes());
}

#[test]
fn a_patch_is_stored_as_documented() {
    let (folder, log) = example();
    commit_patch(&log);
    let (records, log) = folder.records();
    let data = records[2].data();

    assert_eq!(records[2].meta[40..], (data.start as u64 | 1 << 47).to_le_bytes());
    assert_documented(DOCUMENT, "patch", &log[data]);
}

#[test]
fn the_index_is_stored_as_documented() {
    let (folder, log) = example();
    save_index(&log);
    let index = folder.read("index");
    let record = Record::read(&index, index.len() as u64, SALT, 0).unwrap();

    assert_eq!((record.kind, record.data()), (Kind::Image, 48..48 + 16384));
    assert_documented(DOCUMENT, "page-table", &index[48..96]);
}

#[test]
fn shared_memory_is_laid_out_as_documented() {
    let (folder, _log) = example();
    let (shared, tail) = (folder.read("shared"), folder.records().1.len() as u64);
    let words: Vec<_> = shared.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect();

    assert_eq!(words.len(), 59);
    assert_ne!(words[32], 0);
    assert!(words[33..].iter().all(|&word| word == 0));
    assert_eq!(words[..3], [tail, tail, folder.read("log").len() as u64]);
    assert_eq!(words[28], tail);
    assert_eq!(words[30..32], [tail, SALT ^ tail.wrapping_mul(0x9E37_79B9_7F4A_7C15)]);
}

#[test]
fn each_lock_is_the_documented_byte() {
    use Lock::*;
    for lock in [Gate, Writer, Append, Compact, Sync, Maintenance, Cache, Catalog] {
        assert!(DOCUMENT.contains(&format!("| {} | {lock:?} |", lock as u8)), "{lock:?}");
    }
}

#[test]
fn the_cache_is_stored_as_documented() {
    let (folder, log) = example();
    cache_pages(&Cache::default(), &log, &[2], None);

    assert_eq!(folder.read("cache"), [&2_u64.to_le_bytes()[..], &[2; PAGE_SIZE]].concat());
    assert_documented(DOCUMENT, "cache-map", &folder.read("cache-map")[..48]);
}

//! Describes a page log as JSON, for `graft inspect`. It takes no lock and repairs nothing, so it can look
//! at a log that is in use, or one that is too damaged to open.

use super::{
    log_file::{self, HEADER_BYTES},
    record::{CommitMeta, Kind, Record},
};
use crate::format::{Decoded, is_page_size, proto};
use bytes::Bytes;
use prost::Message;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

/// The log in a database's folder.
pub(crate) fn log_in(folder: &Path) -> PathBuf {
    folder.join(log_file::NAME)
}

pub(crate) fn is_log(file: &[u8]) -> bool {
    file.starts_with(log_file::MAGIC)
}

/// Lists the records of `log` from the image that replay starts at, up to the first that is not whole.
pub(crate) fn describe(log: &Bytes) -> Decoded<Value> {
    let (generation, salt, start) = log_file::parse_header(&log[..log.len().min(HEADER_BYTES as usize)])?;
    let mut records = Vec::new();
    let mut end = start;
    while let Some(record) = Record::read(log, log.len() as u64, salt, end) {
        records.push(describe_record(log, &record));
        end = record.end();
    }
    // The file grows in steps, and what has not been written yet is zeros.
    let rest = log.get(end as usize..).unwrap_or_default();
    let unreadable_bytes = rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    Ok(json!({
        "kind": "log",
        "bytes": log.len(),
        "generation": generation,
        "records": records,
        "end": end,
        "unreadable_bytes": unreadable_bytes,
    }))
}

fn describe_record(log: &Bytes, record: &Record) -> Value {
    let meta = record.meta.clone();
    let (kind, fields) = match record.kind {
        Kind::Pages => ("pages", None),
        Kind::Commit => ("commit", describe_commit(log, &meta)),
        Kind::Replica => ("replica", proto::ReplicaRecord::decode(meta).ok().map(|replica| json!(replica))),
        Kind::Image => ("image", proto::Image::decode(meta).ok().map(|image| json!(image))),
    };
    json!({ "offset": record.offset, "kind": kind, "bytes": record.end() - record.offset, "fields": fields })
}

fn describe_commit(log: &Bytes, meta: &[u8]) -> Option<Value> {
    let (commit, written) = CommitMeta::decode(meta).filter(|(commit, _)| is_page_size(commit.page_size))?;
    let damaged = written.clone().filter(|written| !written.is_intact(log, commit.page_size));
    Some(json!({
        "seq": commit.seq,
        "time_ms": commit.time_ms,
        "page_size": commit.page_size,
        "page_count": commit.page_count,
        "pages_written": written.len(),
        "damaged_pages": damaged.map(|written| written.page).collect::<Vec<_>>(),
    }))
}

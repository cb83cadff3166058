//! The list of segments that have been sent for a commit, or for a checkpoint, that is not finished.
//!
//! It is never synced, and a failure to write it is no error. Losing it only means sending those pages again.

use crate::{
    format::{Upload, segment::SegmentKind},
    local::PageLog,
    platform::DiskFile,
};
use bytes::Buf;

/// An entry starts with the length of its message, and the message's checksum.
const HEADER_BYTES: usize = 12;

pub(crate) struct UploadList(Option<DiskFile>);

fn file_name(kind: SegmentKind) -> &'static str {
    if kind == SegmentKind::Checkpoint { "uploads-checkpoint" } else { "uploads" }
}

impl UploadList {
    /// The entries before the first that is cut short or damaged. `None` if there is no list.
    pub fn read(log: &PageLog, kind: SegmentKind) -> Option<Vec<Upload>> {
        log.dir.id_of(file_name(kind))?;
        let file = log.dir.open(file_name(kind)).ok()??;
        let len = file.len().ok()?;
        let map = file.map(len).ok()?;
        let mut rest = &map[..len as usize];
        Some(std::iter::from_fn(|| next_entry(&mut rest)).collect())
    }

    /// Replaces the list with one of `uploads`.
    pub fn start(log: &PageLog, kind: SegmentKind, uploads: &[Upload]) -> Self {
        let list = Self(log.check_in_place().and_then(|()| log.dir.create(file_name(kind))).ok());
        uploads.iter().for_each(|upload| list.add(upload));
        list
    }

    pub fn add(&self, upload: &Upload) {
        let Some(file) = &self.0 else { return };
        let message = upload.encode();
        let (len, checksum) = (message.len() as u32, crc_fast::crc64_nvme(&message));
        let _ = file
            .len()
            .and_then(|end| file.write(end, &[&len.to_le_bytes(), &checksum.to_le_bytes(), &message]));
    }

    pub fn remove(log: &PageLog, kind: SegmentKind) {
        let _ = log.check_in_place().and_then(|()| log.dir.remove(file_name(kind)));
    }
}

fn next_entry(list: &mut &[u8]) -> Option<Upload> {
    let (mut header, rest) = list.split_at_checked(HEADER_BYTES)?;
    let (message, rest) = rest.split_at_checked(header.get_u32_le() as usize)?;
    *list = rest;
    (crc_fast::crc64_nvme(message) == header.get_u64_le()).then(|| Upload::decode(message).ok())?
}

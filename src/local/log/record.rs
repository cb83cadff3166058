//! The framing of one record of the page log: a header, pages, then what the record says.
//!
//! The header's checksum covers everything but the pages, which have their own, and is bound to the
//! file and the offset. So neither a page's content nor a stale block can pass for a record.

use super::patch;
use bytes::{Buf, BufMut, Bytes};
use std::ops::Range;

pub(super) const HEADER_BYTES: u64 = 48;
/// Records start at multiples of this.
pub(super) const ALIGNMENT: u64 = 8;
const MAGIC: u32 = u32::from_le_bytes(*b"GREC");
const CHECKSUM_AT: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Only holds pages, for a later record to point at.
    Pages = 1,
    Commit,
    Replica,
    Image,
}

pub(super) struct Record {
    pub kind: Kind,
    pub offset: u64,
    pub data_len: u64,
    pub meta: Bytes,
    /// How much of the log had been synced when this was written.
    pub durable: u64,
    /// The checksum of the last record before it that was not `Pages`.
    pub previous: u64,
    pub checksum: u64,
}

impl Record {
    pub fn new(kind: Kind, offset: u64, data_len: u64, meta: Bytes) -> Self {
        Self { kind, offset, data_len, meta, durable: 0, previous: 0, checksum: 0 }
    }

    pub fn data(&self) -> Range<usize> {
        let start = (self.offset + HEADER_BYTES) as usize;
        start..start + self.data_len as usize
    }

    pub fn end(&self) -> u64 {
        ((self.data().end + self.meta.len()) as u64).next_multiple_of(ALIGNMENT)
    }

    /// Sets the checksum, and hands `write` the parts of the whole record.
    pub fn encode<T>(&mut self, salt: u64, data: &[&[u8]], write: impl FnOnce(&[&[u8]]) -> T) -> T {
        let mut header = [0; HEADER_BYTES as usize];
        let mut fields = &mut header[..];
        fields.put_u32_le(MAGIC);
        fields.put_u32_le(self.kind as u32);
        fields.put_u64_le(self.data_len);
        fields.put_u64_le(self.meta.len() as u64);
        fields.put_u64_le(self.durable);
        fields.put_u64_le(self.previous);
        self.checksum = checksum(&header, &self.meta, salt, self.offset);
        header[CHECKSUM_AT..].copy_from_slice(&self.checksum.to_le_bytes());
        let padding = &[0; ALIGNMENT as usize][..self.end() as usize - self.data().end - self.meta.len()];
        write(&[&[&header[..]], data, &[&self.meta, padding]].concat())
    }

    /// The record at `offset` of a mapped file, if a whole and valid one ends by `limit`.
    pub fn read(map: &Bytes, limit: u64, salt: u64, offset: u64) -> Option<Self> {
        let header = header_at(map, limit, offset)?;
        let mut fields = header;
        if fields.get_u32_le() != MAGIC {
            return None;
        }
        let number = fields.get_u32_le();
        let kind = [Kind::Pages, Kind::Commit, Kind::Replica, Kind::Image]
            .into_iter()
            .find(|&k| k as u32 == number)?;
        let [data_len, meta_len, durable, previous, stored] = std::array::from_fn(|_| fields.get_u64_le());
        let meta_start = (offset + HEADER_BYTES).checked_add(data_len)?;
        let meta_end = meta_start.checked_add(meta_len).filter(|&end| end <= limit)?;
        let meta = map.slice(meta_start as usize..meta_end as usize);
        let record = Self { kind, offset, data_len, meta, durable, previous, checksum: stored };
        (record.end() <= limit && checksum(header, &record.meta, salt, offset) == stored).then_some(record)
    }

    /// The checksum that the header at `offset` claims, unverified.
    pub fn peek_checksum(map: &Bytes, limit: u64, offset: u64) -> Option<u64> {
        header_at(map, limit, offset).map(|header| (&header[CHECKSUM_AT..]).get_u64_le())
    }
}

fn header_at(map: &Bytes, limit: u64, offset: u64) -> Option<&[u8]> {
    let end = offset.checked_add(HEADER_BYTES).filter(|&end| end <= limit)?;
    map.get(offset as usize..end as usize)
}

fn checksum(header: &[u8], meta: &[u8], salt: u64, offset: u64) -> u64 {
    let mut block = [0; 64];
    let mut fields = &mut block[..];
    fields.put_slice(&header[..CHECKSUM_AT]);
    fields.put_u64_le(salt);
    fields.put_u64_le(offset);
    fields.put_u64_le(crc_fast::crc64_nvme(meta));
    crc_fast::crc64_nvme(&block)
}

/// What a `Commit` record says.
pub(super) struct CommitMeta {
    pub seq: u64,
    pub time_ms: i64,
    pub page_size: u32,
    pub page_count: u32,
    /// The fewest pages that the volume had during the transaction. Later ones are gone, and read
    /// as zeros unless it wrote them.
    pub kept: u32,
    /// How many bytes at the end of the data are the commit's note.
    pub note_bytes: u32,
}

/// One page that a commit wrote.
#[derive(Clone, Copy)]
pub(super) struct Written {
    pub page: u32,
    pub checksum: u32,
    pub offset: u64,
}

impl Written {
    /// Whether `log` has the page, and it passes its checksum.
    pub fn is_intact(&self, log: &[u8], page_size: u32) -> bool {
        let page = patch::page_at(log, self.offset, page_size as usize);
        page.is_some_and(|page| page_checksum(&page) == self.checksum)
    }
}

impl CommitMeta {
    const BYTES: usize = 32;
    pub const PAGE_BYTES: usize = 16;

    pub fn encode(&self, pages: impl Iterator<Item = Written>) -> Bytes {
        let mut meta = Vec::with_capacity(Self::BYTES + 4 * Self::PAGE_BYTES);
        meta.put_u64_le(self.seq);
        meta.put_i64_le(self.time_ms);
        for field in [self.page_size, self.page_count, self.kept, self.note_bytes] {
            meta.put_u32_le(field);
        }
        for written in pages {
            meta.put_u32_le(written.page);
            meta.put_u32_le(written.checksum);
            meta.put_u64_le(written.offset);
        }
        meta.into()
    }

    pub fn decode(meta: &[u8]) -> Option<(Self, impl ExactSizeIterator<Item = Written> + Clone)> {
        let (mut head, pages) = meta.split_at_checked(Self::BYTES)?;
        let (seq, time_ms) = (head.get_u64_le(), head.get_i64_le());
        let [page_size, page_count, kept, note_bytes] = std::array::from_fn(|_| head.get_u32_le());
        let pages = pages.chunks_exact(Self::PAGE_BYTES).map(|mut page| Written {
            page: page.get_u32_le(),
            checksum: page.get_u32_le(),
            offset: page.get_u64_le(),
        });
        Some((Self { seq, time_ms, page_size, page_count, kept, note_bytes }, pages))
    }
}

pub(super) fn page_checksum(page: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(page)
}

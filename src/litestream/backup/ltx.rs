//! One LTX file, as Litestream 0.5 writes it: the pages that a range of transactions changed.
//!
//! | bytes | holds |
//! | --- | --- |
//! | 100 | `LTX1`, flags, page size, page count, first and last transaction, time, and more that is not needed |
//! | any | for each page, in order: its number (4), flags (2), and its LZ4 data |
//! | 6 | zeros |
//! | any | an index of the pages |
//! | 16 | a checksum of the whole database, or zero; a checksum of this file with its pages uncompressed |
//!
//! Numbers are big-endian. It is read as a stream, and every length is bounded by the page size or by the
//! number of pages read so far, so a damaged file costs no more memory or time than a sound one.

use crate::{
    format::{MAX_PAGES, is_page_size},
    sqlite::lock_page,
};
use crc_fast::{CrcAlgorithm, Digest};
use std::io::{self, Read};

pub(crate) const HEADER_BYTES: usize = 100;
const TRAILER_BYTES: usize = 16;
/// The header's flag for a file that has no checksum of the database.
const UNTRACKED: u32 = 2;
/// A page's flag for an LZ4 block after its length. Older files have an LZ4 frame instead.
const SIZED: u16 = 1;
/// An entry of the index is three varints. The index ends with a zero and its own length.
const INDEX_ENTRY_BYTES: u64 = 25;
const INDEX_END_BYTES: u64 = 9;
/// Every checksum has this bit set.
const PRESENT: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    flags: u32,
    pub page_size: u32,
    pub page_count: u32,
    pub first: u64,
    pub last: u64,
    pub time_ms: i64,
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

impl Header {
    pub fn parse(mut bytes: &[u8]) -> io::Result<Self> {
        if take(&mut bytes)? != *b"LTX1" {
            return Err(invalid("it does not start with LTX1"));
        }
        let header = Self {
            flags: u32::from_be_bytes(take(&mut bytes)?),
            page_size: u32::from_be_bytes(take(&mut bytes)?),
            page_count: u32::from_be_bytes(take(&mut bytes)?),
            first: u64::from_be_bytes(take(&mut bytes)?),
            last: u64::from_be_bytes(take(&mut bytes)?),
            time_ms: i64::from_be_bytes(take(&mut bytes)?),
        };
        if header.flags & !UNTRACKED != 0 {
            return Err(invalid("it has flags that Litestream 0.5 does not write"));
        }
        if !is_page_size(header.page_size) || header.page_count > MAX_PAGES {
            return Err(invalid("its page size or its number of pages is impossible"));
        }
        Ok(header)
    }
}

/// The checksum of a whole database.
#[derive(Default)]
pub(crate) struct DatabaseChecksum(u64);

impl DatabaseChecksum {
    pub fn add(&mut self, page: u32, bytes: &[u8]) {
        if page != lock_page(bytes.len() as u32) {
            let mut digest = Digest::new(CrcAlgorithm::Crc64GoIso);
            digest.update(&page.to_be_bytes());
            digest.update(bytes);
            self.0 ^= digest.finalize();
        }
    }

    pub fn finish(self) -> u64 {
        self.0 | PRESENT
    }
}

pub(crate) struct Decoder<R> {
    input: R,
    pub header: Header,
    digest: Digest,
    last_page: u32,
    pages_read: u64,
    compressed: Vec<u8>,
}

impl<R: Read> Decoder<R> {
    pub fn new(mut input: R) -> io::Result<Self> {
        let (bytes, mut digest) = (take::<HEADER_BYTES>(&mut input)?, Digest::new(CrcAlgorithm::Crc64GoIso));
        digest.update(&bytes);
        Ok(Self {
            input,
            header: Header::parse(&bytes)?,
            digest,
            last_page: 0,
            pages_read: 0,
            compressed: Vec::new(),
        })
    }

    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        take(&mut self.input).inspect(|bytes| self.digest.update(bytes))
    }

    /// Reads the next page into a buffer of its size. Nothing read is trustworthy until `finish` succeeds.
    pub fn next_page(&mut self, into: &mut [u8]) -> io::Result<Option<u32>> {
        let (page, flags) = (u32::from_be_bytes(self.take()?), u16::from_be_bytes(self.take()?));
        let Header { page_size, page_count, first, .. } = self.header;
        // A file that starts at the first transaction has every page.
        let due = self.last_page.saturating_add(1 + u32::from(self.last_page + 1 == lock_page(page_size)));
        if first == 1 && due <= page_count && page != due {
            return Err(invalid(format!("it is a snapshot, and lacks page {due}")));
        }
        if (page, flags) == (0, 0) {
            return Ok(None);
        }
        if page <= self.last_page || page > page_count || flags & !SIZED != 0 {
            return Err(invalid(format!("what follows page {} is not a later page", self.last_page)));
        }
        let whole = if flags == SIZED { self.block(into)? } else { self.frame(into)? };
        if !whole {
            return Err(invalid(format!("page {page} does not decompress to {page_size} bytes")));
        }
        self.digest.update(into);
        (self.last_page, self.pages_read) = (page, self.pages_read + 1);
        Ok(Some(page))
    }

    fn block(&mut self, into: &mut [u8]) -> io::Result<bool> {
        let length = u32::from_be_bytes(self.take()?) as usize;
        if length > lz4_flex::block::get_maximum_output_size(into.len()) {
            return Ok(false);
        }
        self.compressed.resize(length, 0);
        self.input.read_exact(&mut self.compressed)?;
        Ok(lz4_flex::block::decompress_into(&self.compressed, into).is_ok_and(|bytes| bytes == into.len()))
    }

    fn frame(&mut self, into: &mut [u8]) -> io::Result<bool> {
        let mut frame = lz4_flex::frame::FrameDecoder::new(self.input.by_ref().take(2 * into.len() as u64));
        frame.read_exact(into)?;
        Ok(frame.read(&mut [0])? == 0)
    }

    /// Verifies the file, after its last page. Gives the checksum that the database now has, if it says.
    pub fn finish(mut self) -> io::Result<Option<u64>> {
        let (most, mut rest) = (self.pages_read * INDEX_ENTRY_BYTES + INDEX_END_BYTES, Vec::new());
        self.input.take(most + TRAILER_BYTES as u64 + 1).read_to_end(&mut rest)?;
        let (index, trailer) =
            rest.split_last_chunk::<TRAILER_BYTES>().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut trailer = &trailer[..];
        let (database, file) = (take::<8>(&mut trailer)?, take(&mut trailer)?);
        self.digest.update(index);
        self.digest.update(&database);
        if self.digest.finalize() | PRESENT != u64::from_be_bytes(file) {
            return Err(invalid("it fails its checksum"));
        }
        Ok((self.header.flags & UNTRACKED == 0).then_some(u64::from_be_bytes(database)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    /// A snapshot of 512-byte pages, each filled with its number.
    pub(crate) fn encode(pages: &[u8], page_count: u32, flags: u16) -> Vec<u8> {
        let mut file =
            [*b"LTX1", UNTRACKED.to_be_bytes(), 512_u32.to_be_bytes(), page_count.to_be_bytes()].concat();
        file.extend([1_u64, 7].map(u64::to_be_bytes).concat());
        file.resize(HEADER_BYTES, 0);
        let mut hashed = file.clone();
        for &page in pages {
            let (mut prefix, bytes) = ([&[0, 0, 0, page][..], &flags.to_be_bytes()].concat(), [page; 512]);
            let mut compressed = lz4_flex::block::compress(&bytes);
            if flags == SIZED {
                prefix.extend((compressed.len() as u32).to_be_bytes());
            } else {
                let mut frame = lz4_flex::frame::FrameEncoder::new(Vec::new());
                frame.write_all(&bytes).unwrap();
                compressed = frame.finish().unwrap();
            }
            file.extend([&prefix[..], &compressed].concat());
            hashed.extend([&prefix[..], &bytes].concat());
        }
        let end = [0; 6 + INDEX_END_BYTES as usize + 8];
        let checksum = crc_fast::checksum(CrcAlgorithm::Crc64GoIso, &[&hashed[..], &end].concat()) | PRESENT;
        [&file[..], &end, &checksum.to_be_bytes()].concat()
    }

    pub(crate) fn decode(file: &[u8]) -> io::Result<Vec<u8>> {
        let (mut decoder, mut database) = (Decoder::new(file)?, Vec::new());
        let mut page = vec![0; decoder.header.page_size as usize];
        while decoder.next_page(&mut page)?.is_some() {
            database.extend(&page);
        }
        decoder.finish().map(|_| database)
    }

    #[test]
    fn both_encodings_of_a_page_are_read() {
        for flags in [SIZED, 0] {
            assert_eq!(decode(&encode(&[1, 2], 2, flags)).unwrap(), [[1; 512], [2; 512]].concat());
        }
    }

    #[test]
    fn damage_is_refused_or_changes_nothing() {
        for flags in [SIZED, 0] {
            let file = encode(&[1, 2], 2, flags);
            for at in 0..file.len() {
                assert!(decode(&file[..at]).is_err(), "cut at {at}");
                for bit in 0..8 {
                    let mut damaged = file.clone();
                    damaged[at] ^= 1 << bit;
                    assert!(
                        decode(&damaged).ok().is_none_or(|read| read == decode(&file).unwrap()),
                        "at {at}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_snapshot_must_have_each_page_once() {
        for (pages, page_count) in [(&[1, 3][..], 3), (&[1], MAX_PAGES), (&[1, 1], 1), (&[1, 2], 1)] {
            assert!(decode(&encode(pages, page_count, SIZED)).is_err(), "{pages:?} of {page_count}");
        }
    }
}

#[cfg(test)]
mod fuzz {
    use super::{SIZED, tests};
    use crate::testing::{Target, fuzz};

    /// Its checksum comes last, so every input reaches the whole parser.
    #[test]
    fn ltx_files_survive_any_bytes() {
        // An LZ4 frame may ask for blocks of 8 MiB, of which the decoder keeps three.
        let target = Target { memory_bytes: 32 << 20, ..Target::new(|file| drop(tests::decode(file))) };
        fuzz(target, &[SIZED, 0].map(|flags| tests::encode(&[1, 2, 3], 3, flags)));
    }
}

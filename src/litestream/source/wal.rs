//! Reading SQLite's write-ahead log and its index, as <https://sqlite.org/walformat.html> lays them out.
//!
//! The index says how many frames are committed. The log alone cannot: a writer that dies, or fails
//! to sync, leaves a perfect commit frame that the next writer overwrites. Every frame that is read
//! is checked against the salt and the running checksum.
//!
//! Limits: a page is 512 to 65536 bytes, and nothing is allocated for a frame until it has been read.

use crate::format::is_page_size;
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, BufReader, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    time::Duration,
};

const HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;
/// The lowest bit is set if checksums read words as big-endian.
const MAGIC: u32 = 0x377f_0682;
const VERSION: u32 = 3_007_000;
const INDEX_HEADER_BYTES: usize = 48;
const INDEX_BYTES: usize = 136;
/// How many milliseconds a writer that is halfway through updating the index is given.
const INDEX_ATTEMPTS: u32 = 1000;

type Checksum = [u32; 2];

/// The end of a transaction in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// It changes whenever the log starts again from its beginning.
    pub salt: [u8; 8],
    pub frames: u32,
    checksum: Checksum,
}

/// What the `-shm` file says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Index {
    pub end: Position,
    /// How many frames have been copied into the database.
    pub backfilled: u32,
    /// How many a checkpoint has set out to copy.
    pub attempted: u32,
}

/// What some transactions wrote.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Frames {
    pub page_size: u32,
    pub page_count: u32,
    /// Where in the log the last copy of each page is.
    pub offsets: BTreeMap<u32, u64>,
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|offset| bytes[at + offset])
}

fn checksum(seed: Checksum, bytes: &[u8], big_endian: bool) -> Checksum {
    let word =
        |bytes: [u8; 4]| if big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) };
    bytes.as_chunks::<4>().0.as_chunks::<2>().0.iter().fold(seed, |[a, b], &[first, second]| {
        let a = a.wrapping_add(word(first)).wrapping_add(b);
        [a, b.wrapping_add(word(second)).wrapping_add(a)]
    })
}

impl Index {
    /// Other processes write it without a lock that could be shared, so it is read until it holds still.
    pub fn read(shm: &File) -> io::Result<Self> {
        let once = || {
            let mut bytes = [0; INDEX_BYTES];
            shm.read_exact_at(&mut bytes, 0).map(|()| Self::parse(&bytes))
        };
        for _ in 0..INDEX_ATTEMPTS {
            if let Some(index) = once()?
                && once()? == Some(index)
            {
                return Ok(index);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(invalid("its header stays inconsistent"))
    }

    fn parse(bytes: &[u8; INDEX_BYTES]) -> Option<Self> {
        let word = |at| u32::from_ne_bytes(field(bytes, at));
        let sound = bytes[..INDEX_HEADER_BYTES] == bytes[INDEX_HEADER_BYTES..2 * INDEX_HEADER_BYTES]
            && word(0) == VERSION
            && checksum([0, 0], &bytes[..40], cfg!(target_endian = "big")) == [word(40), word(44)];
        let end = Position { salt: field(bytes, 32), frames: word(16), checksum: [word(24), word(28)] };
        sound.then(|| Self { end, backfilled: word(96), attempted: word(128) })
    }

    pub fn is_backfilled(&self) -> bool {
        self.backfilled >= self.end.frames
    }

    /// Equal for two readings unless a checkpoint finished, or the log restarted, between them.
    pub fn progress(&self) -> ([u8; 8], u32) {
        (self.end.salt, self.backfilled)
    }
}

/// Whether the log is the one that `position` is in.
pub(crate) fn holds(wal: &File, position: Position) -> bool {
    let mut header = [0; HEADER_BYTES];
    wal.read_exact_at(&mut header, 0).is_ok() && field(&header, 16) == position.salt
}

/// The size of a log of this many frames.
pub(crate) fn bytes(frames: u32, page_size: u32) -> u64 {
    HEADER_BYTES as u64 + u64::from(frames) * (FRAME_HEADER_BYTES as u64 + u64::from(page_size))
}

/// Reads the frames after `start` up to `end`: all of them, if the log has restarted since `start`.
/// `None` if there are none. The caller keeps the log from restarting meanwhile.
pub(crate) fn read(
    mut wal: impl Read + Seek,
    start: Option<Position>,
    end: Position,
) -> io::Result<Option<Frames>> {
    let start = start.filter(|start| start.salt == end.salt && start.frames > 0);
    if end.frames == 0 || start == Some(end) {
        return Ok(None);
    }
    let mut header = [0; HEADER_BYTES];
    wal.rewind()?;
    wal.read_exact(&mut header)?;
    let word = |bytes: &[u8], at| u32::from_be_bytes(field(bytes, at));
    let (big_endian, page_size) = (word(&header, 0) & 1 == 1, word(&header, 8));
    let seed = checksum([0, 0], &header[..24], big_endian);
    let known = word(&header, 0) & !1 == MAGIC && word(&header, 4) == VERSION && is_page_size(page_size);
    if !known || seed != [word(&header, 24), word(&header, 28)] || field(&header, 16) != end.salt {
        return Err(invalid("its header is damaged, or is not the one that the index describes"));
    }

    let (skipped, mut sum) = start.map_or((0, seed), |start| (start.frames, start.checksum));
    wal.seek(SeekFrom::Start(bytes(skipped, page_size)))?;
    let mut wal = BufReader::with_capacity(128 << 10, wal);
    let mut frame = vec![0; FRAME_HEADER_BYTES + page_size as usize];
    let mut found = Frames { page_size, page_count: 0, offsets: BTreeMap::new() };
    for number in skipped..end.frames {
        wal.read_exact(&mut frame)?;
        sum = checksum(checksum(sum, &frame[..8], big_endian), &frame[FRAME_HEADER_BYTES..], big_endian);
        if word(&frame, 0) == 0 || field(&frame, 8) != end.salt || sum != [word(&frame, 16), word(&frame, 20)]
        {
            return Err(invalid(format!("frame {} fails its checksum", number + 1)));
        }
        found.offsets.insert(word(&frame, 0), bytes(number, page_size) + FRAME_HEADER_BYTES as u64);
        // Only a frame that ends a transaction gives the size.
        found.page_count = word(&frame, 4);
    }
    if found.page_count == 0 || sum != end.checksum {
        return Err(invalid("it does not end with the commit that the index describes"));
    }
    Ok(Some(found))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Cursor;

    /// A log that SQLite wrote, and the ends of its last two transactions.
    pub(crate) fn sample() -> (Vec<u8>, Position, Position) {
        let dir = tempfile::tempdir().unwrap();
        let db = rusqlite::Connection::open(dir.path().join("db")).unwrap();
        let run = |sql| {
            db.execute_batch(sql).unwrap();
            Index::read(&File::open(dir.path().join("db-shm")).unwrap()).unwrap().end
        };
        let first = run("PRAGMA page_size=512; PRAGMA journal_mode=WAL; CREATE TABLE t(x)");
        let second = run("INSERT INTO t VALUES (1)");
        (std::fs::read(dir.path().join("db-wal")).unwrap(), first, second)
    }

    #[test]
    fn only_the_frames_between_two_positions_are_read() {
        let (wal, first, second) = sample();
        let pages = |start, end| {
            let frames = read(Cursor::new(&wal), start, end).unwrap();
            frames.map(|frames| (frames.page_count, frames.offsets.into_keys().collect::<Vec<_>>()))
        };
        assert_eq!(pages(None, first), Some((2, vec![1, 2])));
        assert_eq!(pages(Some(first), second), Some((2, vec![2])));
        assert_eq!(pages(Some(second), second), None);
        assert_eq!(pages(Some(Position { salt: [0; 8], ..second }), second), Some((2, vec![1, 2])));
    }

    #[test]
    fn any_damaged_or_missing_byte_is_refused() {
        let (wal, _, end) = sample();
        for at in 0..wal.len() {
            let mut damaged = wal.clone();
            damaged[at] ^= 0x10;
            assert!(read(Cursor::new(damaged), None, end).is_err(), "flipped at {at}");
            assert!(read(Cursor::new(&wal[..at]), None, end).is_err(), "cut at {at}");
        }
        assert!(read(Cursor::new(&wal), None, Position { frames: u32::MAX, ..end }).is_err());
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::testing::{Target, fuzz};

    /// Makes the checksums and salts of a log true. Returns the end of each frame, as an index has it.
    fn mend(wal: &mut [u8]) -> Vec<Position> {
        let Some((header, frames)) = wal.split_at_mut_checked(HEADER_BYTES) else { return Vec::new() };
        let (big_endian, salt) = (header[3] & 1 == 1, field(header, 16));
        let mut sum = checksum([0, 0], &header[..24], big_endian);
        header[24..].copy_from_slice(sum.map(u32::to_be_bytes).as_flattened());
        let frame_bytes = FRAME_HEADER_BYTES + u32::from_be_bytes(field(header, 8)) as usize;
        let mend_frame = |(frame, frames): (&mut [u8], u32)| {
            sum = checksum(checksum(sum, &frame[..8], big_endian), &frame[FRAME_HEADER_BYTES..], big_endian);
            frame[8..16].copy_from_slice(&salt);
            frame[16..24].copy_from_slice(sum.map(u32::to_be_bytes).as_flattened());
            Position { salt, frames, checksum: sum }
        };
        frames.chunks_exact_mut(frame_bytes).zip(1..).map(mend_frame).collect()
    }

    fn read_log(input: &[u8]) {
        let mut wal = input.to_vec();
        let ends = mend(&mut wal);
        let Some(&last) = ends.last() else { return };
        // An index may claim any number of frames, or fewer than have been read.
        let endless = Position { frames: u32::MAX, ..last };
        let spans = [(None, last), (Some(ends[0]), last), (Some(last), ends[0]), (None, endless)];
        for (start, end) in spans {
            let Ok(Some(found)) = read(io::Cursor::new(&wal), start, end) else { continue };
            assert!(is_page_size(found.page_size) && found.page_count > 0 && end != endless);
            for (page, offset) in found.offsets {
                assert!(page > 0 && offset + u64::from(found.page_size) <= wal.len() as u64);
            }
        }
    }

    #[test]
    fn write_ahead_logs_survive_any_bytes() {
        let (wal, _, end) = tests::sample();
        assert_eq!(mend(&mut wal.clone()).last(), Some(&end));
        fuzz(Target::new(read_log), &[wal]);
    }
}

//! One generation of the page log: a header, then records. Compaction writes the next generation.

use super::record::{Kind, Record};
use crate::{
    Error, Result,
    format::{Decoded, Malformed, ensure},
    platform::{Dir, DiskFile},
};
use bytes::{Buf, BufMut, Bytes};

pub(super) const NAME: &str = "log";
/// The next generation, until it is complete.
pub(super) const NEXT: &str = "log.new";
pub(super) const HEADER_BYTES: u64 = 40;

pub(super) const MAGIC: &[u8; 8] = b"GRAFTLOG";
const FORMAT_VERSION: u16 = 1;

pub(super) struct LogFile {
    pub file: DiskFile,
    pub generation: u16,
    /// Random. Binds records, length marks and the saved index to this file.
    pub salt: u64,
    /// The offset of the `Image` record that replay starts from.
    pub start: u64,
}

impl LogFile {
    /// Starts [`NEXT`]. Records go from [`HEADER_BYTES`] on, and [`LogFile::finish`] ends the job.
    pub fn create(dir: &Dir, generation: u16, salt: u64) -> Result<Self> {
        Ok(Self { file: dir.create(NEXT)?, generation, salt, start: 0 })
    }

    /// Writes the image at `offset` and the header, and syncs. The file is then ready to be renamed.
    pub fn finish(self, offset: u64, meta: Bytes, table: &[&[u8]]) -> Result<()> {
        let data_len = table.iter().map(|block| block.len() as u64).sum();
        self.write(&mut Record::new(Kind::Image, offset, data_len, meta), table)?;
        let mut header = MAGIC.to_vec();
        header.put_u16_le(FORMAT_VERSION);
        header.put_u16_le(self.generation);
        header.put_u32_le(0);
        header.put_u64_le(self.salt);
        header.put_u64_le(offset);
        header.put_u64_le(crc_fast::crc64_nvme(&header));
        self.file.write(0, &[&header])?;
        self.file.sync()
    }

    pub fn open(dir: &Dir) -> Result<Self> {
        let file =
            dir.open(NAME)?.ok_or_else(|| Error::damaged(dir.join(NAME).display(), "it is missing"))?;
        let mut header = [0; HEADER_BYTES as usize];
        let read = file.read_start(&mut header)?;
        match parse_header(&header[..read]) {
            Ok((generation, salt, start)) => Ok(Self { file, generation, salt, start }),
            Err(malformed) => Err(malformed.in_object(file.path.display())),
        }
    }

    pub fn write(&self, record: &mut Record, data: &[&[u8]]) -> Result<()> {
        let offset = record.offset;
        record.encode(self.salt, data, |parts| self.file.write(offset, parts))
    }

    pub fn damaged(&self, why: impl std::fmt::Display) -> Error {
        Error::damaged(self.file.path.display(), why)
    }
}

/// The generation, the salt, and the offset that replay starts from.
pub(super) fn parse_header(header: &[u8]) -> Decoded<(u16, u64, u64)> {
    ensure(header.len() == HEADER_BYTES as usize && header.starts_with(MAGIC), "it has no header")?;
    let mut fields = &header[MAGIC.len()..];
    let (version, generation, _reserved) = (fields.get_u16_le(), fields.get_u16_le(), fields.get_u32_le());
    let [salt, start, checksum] = std::array::from_fn(|_| fields.get_u64_le());
    ensure(checksum == crc_fast::crc64_nvme(&header[..32]), "its header fails its checksum")?;
    if version > FORMAT_VERSION {
        return Err(Malformed::Newer(version));
    }
    Ok((generation, salt, start))
}

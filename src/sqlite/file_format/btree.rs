//! Just enough of SQLite's file format to tell which pages a b-tree page points at, and to read the
//! schema. A page that does not parse gives `None`.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
const INDEX_LEAF: u8 = 10;
const TABLE_LEAF: u8 = 13;

pub(crate) struct Page<'a> {
    /// Without its reserved bytes.
    bytes: &'a [u8],
    /// Page 1's starts after the file header.
    header: usize,
    kind: u8,
}

/// A row or key.
pub(crate) struct Payload<'a> {
    pub len: usize,
    pub local: &'a [u8],
    /// The first page of the rest.
    pub overflow: Option<u32>,
}

pub(crate) fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn u16_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}

impl<'a> Page<'a> {
    pub fn parse(number: u32, bytes: &'a [u8]) -> Option<Self> {
        let header = if number == 1 { super::header::BYTES } else { 0 };
        let kind = *bytes
            .get(header)
            .filter(|kind| [INDEX_INTERIOR, TABLE_INTERIOR, INDEX_LEAF, TABLE_LEAF].contains(kind))?;
        Some(Self { bytes, header, kind })
    }

    pub fn is_leaf(&self) -> bool {
        matches!(self.kind, INDEX_LEAF | TABLE_LEAF)
    }

    fn cells(&self) -> Option<Vec<&'a [u8]>> {
        let pointers = self.header + if self.is_leaf() { 8 } else { 12 };
        (0..u16_at(self.bytes, self.header + 3)?)
            .map(|cell| self.bytes.get(u16_at(self.bytes, pointers + 2 * cell)?..))
            .collect()
    }

    pub fn children(&self) -> Option<Vec<u32>> {
        if self.is_leaf() {
            return Some(Vec::new());
        }
        self.cells()?
            .into_iter()
            .map(|cell| u32_at(cell, 0))
            .chain([u32_at(self.bytes, self.header + 8)])
            .collect()
    }

    pub fn payloads(&self) -> Option<Vec<Payload<'a>>> {
        if self.kind == TABLE_INTERIOR {
            return Some(Vec::new());
        }
        self.cells()?.into_iter().map(|cell| self.payload(cell)).collect()
    }

    fn payload(&self, cell: &'a [u8]) -> Option<Payload<'a>> {
        let mut cell = cell.get(if self.is_leaf() { 0 } else { 4 }..)?;
        let len = usize::try_from(varint(&mut cell)?).ok()?;
        if self.kind == TABLE_LEAF {
            varint(&mut cell)?;
        }
        // The file format's rule for how much stays on the page.
        let usable = self.bytes.len();
        let most = if self.kind == TABLE_LEAF { usable - 35 } else { (usable - 12) * 64 / 255 - 23 };
        if len <= most {
            return Some(Payload { len, local: cell.get(..len)?, overflow: None });
        }
        let least = (usable - 12) * 32 / 255 - 23;
        let local =
            Some(least + (len - least) % (usable - 4)).filter(|&local| local <= most).unwrap_or(least);
        Some(Payload { len, local: cell.get(..local)?, overflow: Some(u32_at(cell, local)?) })
    }
}

/// The text encoding that a file header declares.
pub(crate) fn encoding(header: &[u8]) -> &'static Encoding {
    match u32_at(header, 56) {
        Some(2) => UTF_16LE,
        Some(3) => UTF_16BE,
        _ => UTF_8,
    }
}

/// The name and root page in a row of `sqlite_schema`. Views and triggers have root 0.
pub(crate) fn schema_row(record: &[u8], encoding: &'static Encoding) -> Option<(String, u32)> {
    let mut types = record;
    let mut values = record.get(usize::try_from(varint(&mut types)?).ok()?..)?;
    let mut next = || {
        let kind = varint(&mut types)?;
        let len = match kind {
            0 | 8..=11 => 0,
            1..=4 => kind,
            5 => 6,
            6 | 7 => 8,
            _ => (kind - 12) / 2,
        };
        values.split_off(..usize::try_from(len).ok()?)
    };
    let (_type, name, _table, root) = (next()?, next()?, next()?, next()?);
    let root = root.iter().fold(0_u32, |root, &byte| root << 8 | u32::from(byte));
    Some((encoding.decode_without_bom_handling(name).0.into_owned(), root))
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::testing::{Target, fuzz};

    /// The fewest usable bytes that SQLite allows a page, which callers check.
    const MIN_BYTES: usize = 480;

    fn read_page(input: &[u8]) {
        let mut bytes = input.to_vec();
        bytes.resize(input.len().max(MIN_BYTES), 0);
        for page in [1, 2].into_iter().filter_map(|number| Page::parse(number, &bytes)) {
            assert!(page.children().is_none_or(|children| children.is_empty() == page.is_leaf()));
            for payload in page.payloads().into_iter().flatten() {
                assert_eq!(payload.overflow.is_some(), payload.local.len() < payload.len);
                schema_row(payload.local, encoding(&bytes));
            }
        }
    }

    #[test]
    fn pages_survive_any_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("plain.db");
        let script = "PRAGMA page_size = 512; CREATE TABLE t(x UNIQUE);
            WITH RECURSIVE n(i) AS (VALUES (1) UNION SELECT i + 1 FROM n WHERE i < 12)
            INSERT INTO t SELECT printf('%.*c', 45 * i, 'x') FROM n";
        rusqlite::Connection::open(&path).unwrap().execute_batch(script).unwrap();
        fuzz(Target::new(read_page), &std::fs::read(path).unwrap().chunks(512).collect::<Vec<_>>());
    }
}

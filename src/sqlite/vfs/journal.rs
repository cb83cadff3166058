//! A rollback journal. Recovery never needs one, so it is private to its connection: in memory, and
//! when large in a nameless file beside the log.

use crate::{
    Error, Result,
    platform::{files::above_stdio, memory},
};
use std::{fs::File, io, os::unix::fs::FileExt, path::PathBuf};

const MEMORY_BYTES: usize = 4 << 20;
/// Room for a small transaction, so that it never has to grow.
const FIRST_BYTES: usize = 24 << 10;

pub(crate) struct Journal {
    folder: PathBuf,
    /// Holds the first `spilled` bytes.
    file: Option<File>,
    spilled: u64,
    tail: Vec<u8>,
}

impl Journal {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, file: None, spilled: 0, tail: Vec::with_capacity(FIRST_BYTES) }
    }

    pub fn len(&self) -> u64 {
        self.spilled + self.tail.len() as u64
    }

    /// How many of `len` bytes at `offset` are in the file, and where the rest start in the tail.
    fn split(&self, offset: u64, len: usize) -> (usize, usize) {
        (
            self.spilled.saturating_sub(offset).min(len as u64) as usize,
            offset.saturating_sub(self.spilled) as usize,
        )
    }

    fn with_file(&mut self, act: impl FnOnce(&File, &[u8]) -> io::Result<()>) -> Result<()> {
        let file =
            self.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder).and_then(above_stdio), Ok);
        let done = file.and_then(|file| act(self.file.insert(file), &self.tail));
        done.map_err(|cause| Error::io("use a rollback journal in", &self.folder, &cause))
    }

    /// Returns how many bytes there were.
    pub fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let (in_file, at) = self.split(offset, into.len());
        let (head, rest) = into.split_at_mut(in_file);
        if in_file > 0 {
            self.with_file(|file, _| file.read_exact_at(head, offset))?;
        }
        let available = self.tail.get(at..).unwrap_or_default();
        let len = available.len().min(rest.len());
        rest[..len].copy_from_slice(&available[..len]);
        Ok(in_file + len)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        if self.tail.len() >= MEMORY_BYTES {
            let spilled = self.spilled;
            self.with_file(|file, tail| file.write_all_at(tail, spilled))?;
            self.spilled = self.len();
            self.tail.clear();
        }
        let (in_file, at) = self.split(offset, bytes.len());
        let (head, rest) = bytes.split_at(in_file);
        if in_file > 0 {
            self.with_file(|file, _| file.write_all_at(head, offset))?;
        }
        if self.tail.len() < at {
            self.tail.resize(at, 0);
        }
        let (over, beyond) = rest.split_at(rest.len().min(self.tail.len() - at));
        self.tail[at..at + over.len()].copy_from_slice(over);
        memory::append(&mut self.tail, beyond)
    }

    pub fn truncate(&mut self, len: u64) {
        self.spilled = self.spilled.min(len);
        self.tail.truncate((len - self.spilled) as usize);
        self.file.take_if(|_| self.spilled == 0);
    }
}

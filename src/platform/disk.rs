//! Every call that finds, maps or changes a database's files. Reads and locks change nothing that a power cut
//! could keep, so a test's disk wraps real files and leaves those alone.

use memmap2::{Mmap, MmapOptions};
use std::{
    fs::{self, File},
    io::{self, IoSlice},
    ops::Range,
    path::Path,
    sync::OnceLock,
};

pub(crate) trait Disk: Send + Sync {
    fn exists(&self, path: &Path) -> io::Result<bool>;
    /// For reading and writing.
    fn open(&self, path: &Path) -> io::Result<File>;
    /// `len` may be past the file's end.
    fn map(&self, file: &File, len: usize) -> io::Result<Mmap>;
    /// Creates a file that must not exist yet, open for reading and writing.
    fn create(&self, path: &Path) -> io::Result<File>;
    /// Writes `parts` end to end at `offset`.
    fn write(&self, file: &File, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    fn resize(&self, file: &File, len: u64) -> io::Result<()>;
    /// Grows a file with zeros that own their blocks, so that using them can never fail for room.
    fn allocate(&self, file: &File, bytes: Range<u64>) -> io::Result<()>;
    fn sync(&self, file: &File) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_dir(&self, path: &Path) -> io::Result<()>;
    /// Changes whenever unsynced writes may have been lost. `None` if that cannot be told.
    fn boot_id(&self) -> Option<u64>;
}

pub(crate) struct RealDisk;

impl Disk for RealDisk {
    fn exists(&self, path: &Path) -> io::Result<bool> {
        path.try_exists()
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        File::options().read(true).write(true).open(path)
    }

    fn map(&self, file: &File, len: usize) -> io::Result<Mmap> {
        // SAFETY: Graft never cuts a file below what a reader may touch, and what it overwrites in
        // place is copied out and then checked against a checksum.
        unsafe { MmapOptions::new().len(len).map(file) }
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        File::options().read(true).write(true).create_new(true).open(path)
    }

    fn write(&self, file: &File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        /// The most parts that one call takes.
        const IOV_MAX: usize = 1024;
        let mut slices: Vec<_> =
            parts.iter().filter(|part| !part.is_empty()).map(|p| IoSlice::new(p)).collect();
        let mut left = &mut slices[..];
        while !left.is_empty() {
            match nix::sys::uio::pwritev(file, &left[..left.len().min(IOV_MAX)], offset as libc::off_t) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut left, written);
                    offset += written as u64;
                }
                Err(nix::Error::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn resize(&self, file: &File, len: u64) -> io::Result<()> {
        file.set_len(len)
    }

    fn allocate(&self, file: &File, bytes: Range<u64>) -> io::Result<()> {
        Ok(nix::fcntl::posix_fallocate(
            file,
            bytes.start as libc::off_t,
            (bytes.end - bytes.start) as libc::off_t,
        )?)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn boot_id(&self) -> Option<u64> {
        static ID: OnceLock<Option<u64>> = OnceLock::new();
        *ID.get_or_init(|| {
            fs::read("/proc/sys/kernel/random/boot_id").ok().map(|id| crc_fast::crc64_nvme(&id))
        })
    }
}

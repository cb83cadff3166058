//! The FUSE requests: one flat folder of read-only files.
//!
//! The thread that receives requests never waits for the remote. Whatever might is a task of its own
//! that replies when it is done, so a slow file holds up no other.

use super::{inodes::Inodes, open_file::OpenFile, replica::Version, volumes::Volumes};
use crate::{Error, ErrorKind, error::lock, kernel::Runtime, platform::process};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, Request,
};
use std::{
    collections::BTreeMap,
    ffi::OsStr,
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, UNIX_EPOCH},
};
use tokio::time::Instant;

/// An inode never changes, while a name may lead to another at any moment.
const INODE_TTL: Duration = Duration::from_secs(24 * 60 * 60);
const NAME_TTL: Duration = Duration::ZERO;
/// Cached pages outlast an open, and `close` succeeds even after the mount has gone.
const FILE_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
/// A listing does not find out each volume's version, and so has no inode numbers to give.
const UNKNOWN_INODE: INodeNo = INodeNo(u32::MAX as u64);
/// Once this many reads are waiting, the operating system holds back those of every file.
const MAX_WAITING_READS: u16 = 1024;
const READS_PER_TRIM: u64 = 16;
/// The operating system and SQLite both try again at once, and one report is enough.
const REPEAT_SILENCE: Duration = Duration::from_secs(1);

pub(super) struct Filesystem(Arc<Shared>);

struct Shared {
    volumes: Volumes,
    inodes: Mutex<Inodes>,
    files: Mutex<Handles<OpenFile>>,
    listings: Mutex<Handles<Vec<String>>>,
    reads: AtomicU64,
    mounted_ms: i64,
    report: fn(&Error),
    last_report: Mutex<Option<(String, Instant)>>,
}

/// What is open, by the number that the operating system was given for it.
struct Handles<T> {
    open: BTreeMap<u64, Arc<T>>,
    made: u64,
}

impl<T> Handles<T> {
    fn new() -> Self {
        Self { open: BTreeMap::new(), made: 0 }
    }

    fn add(&mut self, value: T) -> FileHandle {
        self.made += 1;
        self.open.insert(self.made, Arc::new(value));
        FileHandle(self.made)
    }

    fn get(&self, handle: FileHandle) -> Option<Arc<T>> {
        self.open.get(&handle.0).cloned()
    }

    fn remove(&mut self, handle: FileHandle) -> Option<Arc<T>> {
        self.open.remove(&handle.0)
    }
}

impl Filesystem {
    pub fn new(volumes: Volumes, report: fn(&Error)) -> Self {
        Self(Arc::new(Shared {
            volumes,
            inodes: Mutex::default(),
            files: Mutex::new(Handles::new()),
            listings: Mutex::new(Handles::new()),
            reads: AtomicU64::new(0),
            mounted_ms: Runtime::global().now_ms(),
            report,
            last_report: Mutex::default(),
        }))
    }

    /// A reply that `work` drops unsent, as in a panic, goes out as `EIO`.
    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Shared>) -> F) {
        let work = work(self.0.clone());
        drop(Runtime::global().spawn(async move {
            work.await;
            Ok(())
        }));
    }
}

impl Shared {
    fn report(&self, error: &Error) {
        let text = error.to_string();
        let mut last = lock(&self.last_report);
        if last.as_ref().is_none_or(|(said, when)| *said != text || when.elapsed() > REPEAT_SILENCE) {
            *last = Some((text, Instant::now()));
            (self.report)(error);
        }
    }

    /// Reports why `file` cannot be opened, and gives the nearest error number.
    fn refuse(&self, file: &str, error: Error) -> Errno {
        let errno = match error.kind() {
            ErrorKind::NotFound => Errno::ENOENT,
            // The options were checked before mounting, so what is invalid now is the key.
            ErrorKind::Invalid | ErrorKind::Refused => Errno::EACCES,
            _ => Errno::EIO,
        };
        self.report(&error.context(format_args!("cannot open {file:?}")));
        errno
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // An old kernel that refuses these only makes files wait for each other.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        let _ = config.set_max_background(MAX_WAITING_READS);
        Ok(())
    }

    fn lookup(&self, _: &Request, _folder: INodeNo, file: &OsStr, reply: ReplyEntry) {
        let Some(file) = file.to_str().map(str::to_owned) else { return reply.error(Errno::ENOENT) };
        self.spawn(async move |shared| match shared.volumes.look_up(&file).await {
            Ok(Some(version)) => {
                let inode = lock(&shared.inodes).remember(&version);
                reply.entry_with_ttls(
                    &INODE_TTL,
                    &NAME_TTL,
                    &file_attributes(inode, &version),
                    Generation(0),
                );
            }
            Ok(None) => reply.error(Errno::ENOENT),
            Err(error) => reply.error(shared.refuse(&file, error)),
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        lock(&self.0.inodes).forget(inode, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match lock(&self.0.inodes).get(inode) {
            Some(version) => reply.attr(&INODE_TTL, &file_attributes(inode, &version)),
            None if inode == INodeNo::ROOT => reply.attr(&INODE_TTL, &folder_attributes(self.0.mounted_ms)),
            None => reply.error(Errno::ESTALE),
        }
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let Some(version) = lock(&self.0.inodes).get(inode) else { return reply.error(Errno::ESTALE) };
        self.spawn(async move |shared| match shared.volumes.open(&version).await {
            Ok(Some(file)) => reply.opened(lock(&shared.files).add(file), FILE_FLAGS),
            // This makes the operating system look the name up again.
            Ok(None) => reply.error(Errno::ESTALE),
            Err(error) => reply.error(shared.refuse(&version.name, error)),
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(file) = lock(&self.0.files).get(handle) else { return reply.error(Errno::EBADF) };
        self.spawn(async move |shared| {
            match file.read(offset, len).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => {
                    shared.report(&error);
                    reply.error(Errno::EIO);
                }
            }
            if shared.reads.fetch_add(1, Ordering::Relaxed).is_multiple_of(READS_PER_TRIM) {
                shared.volumes.trim();
            }
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let file = lock(&self.0.files).remove(handle);
        reply.ok();
        self.spawn(async move |shared| {
            drop(file);
            shared.volumes.trim();
        });
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.spawn(async move |shared| match shared.volumes.list().await {
            Ok(files) => reply.opened(lock(&shared.listings).add(files), FopenFlags::empty()),
            Err(error) => reply.error(shared.refuse(".", error)),
        });
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let Some(files) = lock(&self.0.listings).get(handle) else { return reply.error(Errno::EBADF) };
        let dots = [".", ".."].map(|name| (INodeNo::ROOT, FileType::Directory, name));
        let files = files.iter().map(|name| (UNKNOWN_INODE, FileType::RegularFile, name.as_str()));
        for ((inode, kind, name), next) in dots.into_iter().chain(files).zip(1..).skip(offset as usize) {
            let full = reply.add(inode, next, kind, name);
            if full {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        lock(&self.0.listings).remove(handle);
        reply.ok();
    }
}

fn folder_attributes(time_ms: i64) -> FileAttr {
    let time = UNIX_EPOCH + Duration::from_millis(time_ms.try_into().unwrap_or(0));
    FileAttr {
        ino: INodeNo::ROOT,
        size: 0,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::Directory,
        perm: 0o555,
        nlink: 2,
        uid: process::user_id(),
        gid: process::group_id(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

fn file_attributes(inode: INodeNo, version: &Version) -> FileAttr {
    FileAttr {
        ino: inode,
        size: version.bytes,
        // With fewer, `cp` and `tar` would take the file for sparse.
        blocks: version.bytes.div_ceil(512),
        kind: FileType::RegularFile,
        perm: 0o444,
        nlink: 1,
        ..folder_attributes(version.time_ms)
    }
}

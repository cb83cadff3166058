//! A directory as the remote. Each object is a file.
//!
//! An object is written under a temporary name with a `#` in it, synced, and then linked to its own name,
//! which fails if that is taken. So it appears whole or not at all, and only once. Where there are no hard links, a
//! rename that refuses to overwrite does the same.

use super::objects;
use crate::{
    format::keys::{cbe64, parse_cbe64},
    platform::{files, memory, ownership, threads},
    store::{
        Listed, Listing, Store, StoreError,
        backend::{Attempt, Caller},
        last_present,
    },
};
use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use std::{
    convert::Infallible,
    fs::{self, File, Permissions},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};
use tempfile::NamedTempFile;

/// How many names a listing of the first few gives, and how many it reads to find them.
const FEW: usize = 8;
const NAMES_READ_FOR_FEW: usize = 256;

pub(crate) const MISSING_FOLDER: &str = "the folder is missing. If it was moved or is not mounted, put it back, and replication \
                       resumes by itself. Only if it is gone for good, run `graft reset`";

#[derive(Clone)]
pub(crate) struct DirectoryStore {
    root: PathBuf,
    must_exist: bool,
}

impl DirectoryStore {
    pub fn new(root: PathBuf) -> Self {
        Self { root, must_exist: false }
    }

    /// The directory need not exist before the first write. Its parent must, so that a mistyped path or
    /// a missing mount is not taken for an empty remote.
    fn check_root(&self) -> Attempt<()> {
        let parent = self.root.parent().unwrap_or(&self.root);
        match self.root.metadata() {
            Ok(meta) if meta.is_dir() => Ok(()),
            Ok(_) => Err(StoreError::Refused("it is not a directory".into())),
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(refused(cause)),
            Err(_) if self.must_exist => Err(StoreError::Refused(MISSING_FOLDER.into())),
            Err(_) if parent.is_dir() => Ok(()),
            Err(_) => {
                Err(StoreError::Refused(format!("{} does not exist; create it first", parent.display())))
            }
        }
    }

    /// Does `work` on the path of `key`, on a thread that may wait for the disk.
    async fn at<T: Send + 'static>(
        &self,
        key: &str,
        work: impl FnOnce(&Self, &Path) -> Attempt<T> + Send + 'static,
    ) -> Attempt<T> {
        let (store, path) = (self.clone(), self.root.join(objects::path(key)?.as_ref()));
        threads::blocking(move || store.check_root().and_then(|()| work(&store, &path))).await?
    }
}

fn refused(cause: io::Error) -> StoreError {
    StoreError::Refused(cause.to_string())
}

fn failed(cause: io::Error) -> StoreError {
    match cause.kind() {
        ErrorKind::NotFound => StoreError::NotFound,
        ErrorKind::AlreadyExists => StoreError::Exists,
        ErrorKind::Unsupported if cause.raw_os_error().is_none() => refused(cause),
        _ => StoreError::Unavailable(cause.to_string()),
    }
}

#[async_trait]
impl Store for DirectoryStore {
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        self.at(key, |_, path| read(path, range.unwrap_or(0..u64::MAX))).await
    }

    async fn create(&self, key: &str, object: Bytes) -> Attempt<()> {
        self.at(key, move |store, path| {
            make_folder(&store.root).map_err(refused)?;
            write_new(path, &object).map_err(failed)
        })
        .await
    }

    async fn delete(&self, key: &str) -> Attempt<()> {
        self.at(key, |_, path| fs::remove_file(path).map_err(failed)).await
    }

    fn for_caller(&self, caller: Caller) -> Option<Arc<dyn Store>> {
        caller.has_history.then(|| Arc::new(Self { must_exist: true, ..self.clone() }) as _)
    }

    async fn remove_partial(&self, folder: &str) {
        // Removing the file of an upload that is still running is safe: that upload fails, and is tried
        // again.
        let is_stale = |entry: &fs::DirEntry| {
            let age =
                entry.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| time.elapsed().ok());
            age.is_some_and(|age| age.as_secs() >= 60)
        };
        let entries = fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
        let partial = entries.filter(|entry| entry.file_name().to_string_lossy().contains('#'));
        partial.filter(is_stale).for_each(|entry| _ = fs::remove_file(entry.path()));
    }

    #[cfg(feature = "cli")]
    async fn is_occupied(&self, folder: &str) -> Attempt<bool> {
        Ok(fs::read_dir(self.root.join(folder)).is_ok_and(|mut entries| entries.next().is_some()))
    }

    async fn folders(&self, prefix: &str, _page: Option<String>) -> Attempt<(Vec<String>, Option<String>)> {
        self.at(prefix, |_, folder| {
            let names = fs::read_dir(folder).map_err(failed)?.flatten().map(|entry| entry.file_name());
            Ok((names.filter_map(|name| name.into_string().ok()).collect(), None))
        })
        .await
    }

    async fn list(&self, folder: &str, first_few: bool, _page: Option<String>) -> Attempt<Listing> {
        self.at(folder, move |_, folder| match list(folder, first_few) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Err(StoreError::NotFound),
            listed => listed.map_err(refused),
        })
        .await
    }
}

fn read(path: &Path, range: Range<u64>) -> Attempt<Bytes> {
    let mut file = File::open(path).map_err(failed)?;
    let meta = file.metadata().map_err(failed)?;
    if meta.is_dir() {
        return Err(StoreError::NotFound);
    }
    let start = range.start.min(meta.len());
    let len = range.end.min(meta.len()).saturating_sub(start);
    let mut bytes = memory::buffer(len as usize)?;
    file.seek(SeekFrom::Start(start)).and_then(|_| file.take(len).read_to_end(&mut bytes)).map_err(failed)?;
    Ok(bytes.into())
}

/// Fails with `AlreadyExists` if `path` is taken.
fn write_new(path: &Path, object: &[u8]) -> io::Result<()> {
    let folder = parent_of(path)?;
    make_folder(folder)?;
    let opened = File::open(folder)?;
    let create = |name: &Path| files::create_in(&opened, name);
    let mut staged = with_temporary_name(path, |name| name.make_in(folder, create))?;
    let meta = opened.metadata()?;
    if ownership::is_guest_in(&meta) {
        ownership::hand_over(staged.as_file(), &meta);
    }
    staged.as_file_mut().write_all(object)?;
    staged.as_file().sync_all()?;
    let linked = give_name(staged, path);
    // A caller that finds its own bytes there takes them as stored, so the name is synced whoever made it.
    opened.sync_all().and(linked)
}

fn give_name(staged: NamedTempFile, path: &Path) -> io::Result<()> {
    let is_unsupported = |cause: &io::Error| {
        matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported | ErrorKind::InvalidInput)
    };
    match fs::hard_link(staged.path(), path) {
        Err(cause) if is_unsupported(&cause) => staged.persist_noclobber(path).map(drop).map_err(|failure| {
            let why = "its file system has neither hard links nor a rename that refuses to overwrite";
            if is_unsupported(&failure.error) {
                io::Error::new(ErrorKind::Unsupported, why)
            } else {
                failure.error
            }
        }),
        linked => linked,
    }
}

/// Makes a folder and those above it, durably, unless it exists.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = parent_of(folder)?;
    make_folder(parent)?;
    let opened = File::open(parent)?;
    let meta = opened.metadata()?;
    let made = if ownership::is_guest_in(&meta) {
        // Rename the folder into place only after handing it over, so that a crash cannot leave a folder that
        // the parent's owner may not use.
        let staged = with_temporary_name(folder, |name| name.tempdir_in(parent))?;
        ownership::hand_over(&files::open_folder_in(&opened, staged.path())?, &meta);
        fs::rename(staged.path(), folder).map(|()| _ = staged.keep())
    } else {
        fs::create_dir(folder)
    };
    // Another process may have made it meanwhile.
    made.or_else(|cause| if folder.is_dir() { Ok(()) } else { Err(io::Error::other(cause)) })?;
    opened.sync_all()
}

/// Has `make` make what will be at `path`, under its name followed by `#` and random letters.
fn with_temporary_name<T>(
    path: &Path,
    make: impl FnOnce(&tempfile::Builder) -> io::Result<T>,
) -> io::Result<T> {
    let mut prefix = path.file_name().unwrap_or_default().to_owned();
    prefix.push("#");
    make(tempfile::Builder::new().prefix(&prefix).rand_bytes(12).permissions(Permissions::from_mode(0o777)))
}

fn parent_of(path: &Path) -> io::Result<&Path> {
    path.parent().ok_or_else(|| ErrorKind::NotFound.into())
}

fn list(folder: &Path, first_few: bool) -> io::Result<Listing> {
    let (mut entries, mut names) = (fs::read_dir(folder)?, Vec::new());
    for entry in entries.by_ref().take(if first_few { NAMES_READ_FOR_FEW } else { usize::MAX }) {
        // A name with `#` is an upload in progress, and one with a leading dot is not Graft's.
        let name = entry?.file_name().into_string().ok();
        names.extend(name.filter(|name| !name.contains('#') && !name.starts_with('.')));
    }
    let has_first = entries.next().is_none();
    if !has_first {
        let Some(seen) = names.iter().filter_map(|name| parse_cbe64(name)).max() else {
            return list(folder, false);
        };
        let last = last_numbered(folder, seen);
        names.extend((seen + 1..=last).rev().take(FEW).map(cbe64));
    }
    names.sort_unstable();
    let found = names.into_iter().filter_map(|leaf| match folder.join(&leaf).metadata() {
        Ok(meta) => meta.is_file().then_some(Ok(Listed {
            leaf,
            bytes: meta.len(),
            modified_ms: Some(meta.mtime() * 1000),
        })),
        Err(cause) if cause.kind() == ErrorKind::NotFound => None,
        Err(cause) => Some(Err(cause)),
    });
    let objects = found.take(if first_few { FEW } else { usize::MAX }).collect::<io::Result<Vec<_>>>()?;
    if objects.is_empty() && !has_first {
        // A collection has just deleted all those that were read.
        return list(folder, false);
    }
    Ok(Listing { objects, next: None, has_first })
}

/// The last of the numbered files that follow `seen`. It looks past a few that have gone missing, so that
/// damage is not taken for the end of a log.
fn last_numbered(folder: &Path, seen: u64) -> u64 {
    let goes_on = |from: u64| {
        let found = (from..from.saturating_add(FEW as u64)).any(|number| folder.join(cbe64(number)).exists());
        std::future::ready(Ok::<_, Infallible>(found))
    };
    last_present(seen, goes_on).now_or_never().map_or(seen, |Ok(last)| last)
}

//! `graft import`: an ordinary SQLite file becomes a new volume.
//!
//! The file is read through SQLite, in one transaction, so the copy is consistent whatever else is
//! writing. The volume is built under a temporary name and renamed, so an interrupted import leaves
//! either nothing or a whole database that only needs pushing.

use super::{
    interrupt,
    output::{self, Report},
    progress,
    target::Target,
};
use crate::{
    Error, PageIdx, Point, Result, SyncMode, error::err, format::SQLITE_MAGIC, kernel::block_on, litestream,
    local::marker, sqlite,
};
use rusqlite::{
    Connection, ErrorCode, OpenFlags,
    backup::{Backup, StepResult},
};
use serde_json::json;
use std::{
    fs::{self, File},
    io::Read,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

const STEP_PAGES: i32 = 1024;
const BUSY_PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn import(file: &Path, at: Option<Point>, target: &Target) -> Result<Report> {
    let is_replica = file.is_dir() || file.to_string_lossy().contains("://");
    if !is_replica {
        check_source(file)?;
    }
    if !is_replica && at.is_some() {
        return Err(err!(Invalid, "--at is for a Litestream replica, and {} is a file", file.display()));
    }
    if file.canonicalize().is_ok_and(|file| file == target.path) {
        return Err(err!(Invalid, "to convert {} where it is, use --in-place", file.display()));
    }
    if target.path.metadata().is_ok_and(|meta| meta.len() > 0 || meta.is_dir()) {
        return Err(err!(
            Invalid,
            "{} already exists, and import never overwrites; choose another path",
            target.path.display()
        ));
    }
    check_new(target)?;
    let unpacked = is_replica.then(|| litestream::unpack(file, at, &target.path)).transpose()?;
    let file = unpacked.as_ref().map_or(file, litestream::Staging::file);
    let has_checksums = has_checksums(file)?;
    let source = open_snapshot(file).map_err(|error| unreadable(file, error))?;
    check_whole(file, &source)?;
    let built = build(&source, target, has_checksums)?;
    drop(source);
    drop(unpacked);
    interrupt::held_off(|| built.place(target))?;
    push(target, String::new())
}

pub(super) fn in_place(target: &Target) -> Result<Report> {
    let (file, original) = (&target.path, with_suffix(&target.path, ".original"));
    check_source(file)?;
    if original.symlink_metadata().is_ok() {
        return Err(err!(Invalid, "{} already exists; move it away first", original.display()));
    }
    check_new(target)?;
    check_unused(file)?;
    let meta = file.metadata().map_err(|cause| Error::io("read", file, &cause))?;
    let has_checksums = has_checksums(file)?;
    let source = open_alone(file).map_err(|error| unreadable(file, error))?;
    check_whole(file, &source)?;
    let built = build(&source, target, has_checksums)?;
    built.restrict_like(&meta);
    interrupt::held_off(|| {
        check_unused(file)?;
        fs::hard_link(file, &original).map_err(|cause| Error::io("create", &original, &cause))?;
        built.place(target)
    })?;
    // They are empty, and SQLite does not tidy up after a file that has moved.
    for suffix in ["-wal", "-shm", "-journal"] {
        let _ = fs::remove_file(with_suffix(file, suffix));
    }
    drop(source);
    push(
        target,
        format!(
            "\nThe original is {}. The application now opens the path with vfs=graft.",
            original.display()
        ),
    )
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// SQLite must not have the file open yet, since closing it here would release SQLite's locks.
fn read_start(file: &Path, len: u64) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    let read = File::open(file).and_then(|opened| opened.take(len).read_to_end(&mut start));
    read.map(|_| start).map_err(|cause| Error::io("read", file, &cause))
}

/// Whether its pages end in the checksums of SQLite's `cksumvfs`.
fn has_checksums(file: &Path) -> Result<bool> {
    const LARGEST_PAGE_BYTES: u64 = 65536;
    Ok(sqlite::has_checksum(&read_start(file, LARGEST_PAGE_BYTES)?))
}

/// Says what a file is, if it is not a SQLite database.
fn check_source(file: &Path) -> Result<()> {
    let meta = file.metadata().map_err(|cause| Error::io("read", file, &cause))?;
    let start = if meta.is_file() { read_start(file, 512)? } else { Vec::new() };
    let what = match &start[..] {
        _ if !meta.is_file() => "not a regular file",
        [] => return Ok(()),
        start if start.starts_with(SQLITE_MAGIC) => return Ok(()),
        _ if marker::exists(file).is_ok() => {
            "already a Graft database; to copy it, use `graft fork` or `graft export`"
        }
        [0x37, 0x7f, 0x06, ..] | [0xd9, 0xd5, 0x05, 0xf9, ..] => {
            "a database's journal; import the database itself"
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] | [0xfd, b'7', b'z', ..] => {
            "compressed; unpack it first"
        }
        start if start.is_ascii() || crate::text::decode(start).is_some() => {
            "text, not a SQLite database; if it is SQL, run `graft sql DB < FILE`"
        }
        _ => "not a SQLite database, or an encrypted one",
    };
    Err(err!(Invalid, "{} is {what}", file.display()))
}

/// SQLite misses a cut within the last page, and reads zeros there.
fn check_whole(file: &Path, source: &Connection) -> Result<()> {
    let pragma = |name| source.pragma_query_value(None, name, |row| row.get::<_, u32>(0)).map(u64::from);
    let (page_size, pages) = (pragma("page_size")?, pragma("page_count")?);
    let len = file.metadata().map_err(|cause| Error::io("read", file, &cause))?.len();
    if len % page_size != 0 && len < pages * page_size {
        return Err(err!(Invalid, "{} is cut short: it ends in the middle of a page", file.display()));
    }
    Ok(())
}

fn check_new(target: &Target) -> Result<()> {
    if target.is_here() {
        let folder = marker::folder_of(&target.path);
        return Err(err!(
            Invalid,
            "{} already exists, and import never overwrites a volume",
            folder.display()
        ));
    }
    let (remote, name) = target.remote()?;
    block_on(async move {
        match remote.named(&name).await? {
            Some(_) => Err(err!(
                Invalid,
                "a volume named {name:?} already exists in {}, and import never overwrites one",
                remote.location
            )),
            None => Ok(()),
        }
    })
}

fn unreadable(file: &Path, error: rusqlite::Error) -> Error {
    let hint = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => "; another program is holding it",
        Some(ErrorCode::ReadOnly) => "; if it has a hot journal, open it once with sqlite3 to recover it",
        _ => "",
    };
    err!(Invalid, "cannot read {}: {error}{hint}", file.display())
}

fn open(file: &Path, query: &str, flags: OpenFlags, begin: &str) -> rusqlite::Result<Connection> {
    let path =
        percent_encoding::percent_encode(file.as_os_str().as_bytes(), percent_encoding::NON_ALPHANUMERIC);
    let source =
        Connection::open_with_flags(format!("file:{path}?{query}"), flags | OpenFlags::SQLITE_OPEN_URI)?;
    source.busy_timeout(BUSY_PATIENCE)?;
    source.execute_batch(&format!("{begin}; BEGIN; SELECT count(*) FROM sqlite_schema"))?;
    Ok(source)
}

/// A read transaction on the file, which changes nothing in it.
fn open_snapshot(file: &Path) -> rusqlite::Result<Connection> {
    let read_only = OpenFlags::SQLITE_OPEN_READ_ONLY;
    // Only a connection that may write removes the `-wal` and `-shm` that it made. It would also
    // apply a journal that was there before.
    let has_journal = ["-wal", "-journal"].iter().any(|suffix| with_suffix(file, suffix).exists());
    let flags = if has_journal { read_only } else { OpenFlags::SQLITE_OPEN_READ_WRITE };
    match open(file, "vfs=unix", flags, "") {
        // A WAL database needs a `-shm` file, which cannot be made in a read-only place. That there
        // is none also shows that no one is using it.
        Err(error)
            if matches!(error.sqlite_error_code(), Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly))
                && ["-shm", "-journal"].iter().all(|suffix| !with_suffix(file, suffix).exists()) =>
        {
            match with_suffix(file, "-wal").exists() {
                true => open(file, "vfs=unix-none", read_only, "PRAGMA locking_mode=EXCLUSIVE"),
                false => open(file, "vfs=unix&immutable=1", read_only, ""),
            }
        }
        opened => opened,
    }
}

/// A read transaction on the file, with every other connection locked out and nothing left in a WAL.
fn open_alone(file: &Path) -> rusqlite::Result<Connection> {
    let begin = "PRAGMA locking_mode=EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK; PRAGMA wal_checkpoint(TRUNCATE)";
    open(file, "vfs=unix", OpenFlags::SQLITE_OPEN_READ_WRITE, begin)
}

/// A program that has the file open would go on writing to the original. An idle one holds no lock,
/// so only the list of open files shows it.
fn check_unused(file: &Path) -> Result<()> {
    let has_it = |process: &fs::DirEntry| {
        let descriptors = fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten();
        descriptors.into_iter().any(|fd| fs::read_link(fd.path()).is_ok_and(|open| open == file))
    };
    let is_other = |process: &fs::DirEntry| {
        process.file_name().to_string_lossy().parse().is_ok_and(|id: u32| id != std::process::id())
    };
    let Some(process) = fs::read_dir("/proc").into_iter().flatten().flatten().filter(is_other).find(has_it)
    else {
        return Ok(());
    };
    Err(err!(
        Busy,
        "{} is open in process {}; stop the application first",
        file.display(),
        process.file_name().display()
    ))
}

/// A database under a temporary name beside its target. It is removed unless it is placed.
struct Built(PathBuf);

fn build(source: &Connection, target: &Target, has_checksums: bool) -> Result<Built> {
    let (mut config, prefix) = (target.config()?, format!(".graft-import-{}.", std::process::id()));
    interrupt::remove_on_signal(target.path.with_file_name(""), prefix.clone());
    let built = Built(target.path.with_file_name(prefix + "db"));
    (config.name, config.sync) = (Some(config.name_of(&target.path)), SyncMode::Manual);
    let mut destination = sqlite::connect(&built.0, config)?;
    if sqlite::handle_of(&destination)?.status()?.version > 0 {
        return Err(err!(
            Invalid,
            "a volume of that name has just been made, and import never overwrites one"
        ));
    }

    let page_size: u32 = source.query_row("PRAGMA page_size", [], |row| row.get(0))?;
    let (done, total) = (AtomicU64::new(0), AtomicU64::new(0));
    let copy = || {
        let backup = Backup::new(source, &mut destination)?;
        while backup.step(STEP_PAGES)? != StepResult::Done {
            let pages = backup.progress();
            total.store(pages.pagecount as u64 * u64::from(page_size), Relaxed);
            done.store((pages.pagecount - pages.remaining) as u64 * u64::from(page_size), Relaxed);
        }
        Ok::<_, Error>(())
    };
    progress::watch("Copying", || (done.load(Relaxed), total.load(Relaxed)), copy)?;
    if has_checksums {
        // A backup changes the header, and this SQLite does not have `cksumvfs`.
        let mut writer = sqlite::handle_of(&destination)?.writer().wait()?;
        let mut first = Vec::from(writer.read_page(PageIdx::FIRST).wait()?);
        sqlite::update_checksum(&mut first);
        writer.write_page(PageIdx::FIRST, &first)?;
        writer.commit().wait()?;
    }
    Ok(built)
}

impl Built {
    /// The folder goes first, since a marker without one would be taken for a lost database.
    fn place(self, target: &Target) -> Result<()> {
        let placed = fs::rename(marker::folder_of(&self.0), marker::folder_of(&target.path))
            .and_then(|()| fs::rename(&self.0, &target.path))
            .and_then(|()| File::open(target.path.with_file_name(""))?.sync_all());
        placed.map_err(|cause| Error::io("create", &target.path, &cause))
    }

    /// Gives it the owner and the permissions of the file that it replaces, as far as that is allowed.
    fn restrict_like(&self, original: &fs::Metadata) {
        let (folder, mode) = (marker::folder_of(&self.0), original.mode() & 0o666 | 0o600);
        let files = fs::read_dir(&folder)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
            .chain([self.0.clone()]);
        for (path, mode) in
            files.map(|path| (path, mode)).chain([(folder.clone(), mode | (mode & 0o444) >> 2)])
        {
            let _ = fs::set_permissions(&path, fs::Permissions::from_mode(mode));
            let _ = std::os::unix::fs::chown(&path, Some(original.uid()), Some(original.gid()));
        }
    }
}

impl Drop for Built {
    fn drop(&mut self) {
        let _ = (fs::remove_file(&self.0), fs::remove_dir_all(marker::folder_of(&self.0)));
    }
}

fn push(target: &Target, remark: String) -> Result<Report> {
    let db = target.open()?;
    let version = progress::wait(&db, "Pushing", db.push())
        .map_err(|error| error.context("imported, but not pushed yet; `graft push` finishes it"))?;
    let status = db.status()?;
    let bytes = u64::from(status.pages) * u64::from(status.page_size);
    let text = format!(
        "Imported {} as {:?}, version {version} in {}.{remark}",
        output::bytes(bytes),
        status.name,
        status.remote
    );
    Report::new(
        json!({ "name": status.name, "volume": status.volume, "remote": status.remote, "version": version, "bytes": bytes }),
        text,
    )
}

//! What `sqlite-plugin` leaves out, patched into the VFS that it registers: URI parameters, long
//! paths, the commit signal, and handing temporary files to the system's VFS.

use super::{
    VFS_NAME,
    calls::{File, OPENED},
    file::DbFile,
    journal::Journal,
    pragmas::Verdict,
    shared_cache::{self, Request},
};
use crate::{
    Handle, Options, Result,
    error::err,
    local::marker,
    sqlite::{
        codes,
        connection::{self, Attached, User},
        file_format::header,
        interrupt,
        sql::commands,
    },
};
use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use sqlite_plugin::{
    flags::AccessFlags,
    vfs::{RegisterOpts, VfsResult},
};
use std::{
    cell::{Cell, RefCell},
    ffi::{CStr, CString, OsStr, c_char, c_int, c_void},
    mem::ManuallyDrop,
    os::unix::ffi::OsStrExt,
    path::Path,
    ptr,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

const MAX_PATH_BYTES: c_int = 4096;

/// The layout of the crate's `sqlite3_file`, which is why its version is pinned; then our own field.
#[repr(C)]
struct Wrapper {
    base: sqlite3_file,
    vfs: *mut sqlite3_vfs,
    file: File,
    /// How many connections have had the file.
    users: AtomicUsize,
}

type Open =
    unsafe extern "C" fn(*mut sqlite3_vfs, *const c_char, *mut sqlite3_file, c_int, *mut c_int) -> c_int;

struct Underlying {
    system: *mut sqlite3_vfs,
    plugin_open: Open,
}

// SAFETY: SQLite's VFS objects are shared by all threads and never freed.
unsafe impl Send for Underlying {}
// SAFETY: as above.
unsafe impl Sync for Underlying {}

thread_local! {
    /// A handle for the next database that this thread opens, in place of what its URI would give.
    pub(crate) static PREPARED: Cell<Option<ManuallyDrop<Handle>>> = const { Cell::new(None) };
}

static UNDERLYING: OnceLock<Underlying> = OnceLock::new();
/// The crate's methods for a file, and ours for a database.
static METHODS: OnceLock<(sqlite3_io_methods, sqlite3_io_methods)> = OnceLock::new();

/// Returns false if there is a Graft VFS already.
pub(crate) fn install(register: impl FnOnce(CString, RegisterOpts) -> VfsResult<()>) -> Result<bool> {
    const STAGING: &CStr = c"graft-staging";
    let refused = || err!(Io, "SQLite refused Graft's VFS");
    // SAFETY: the crate's VFS is leaked, and no one looks for it under its staging name, so it can be
    // changed before it is registered under the real one.
    unsafe {
        if !ffi::sqlite3_vfs_find(VFS_NAME.as_ptr()).is_null() {
            return Ok(false);
        }
        let system = ffi::sqlite3_vfs_find(ptr::null()).as_mut().ok_or_else(refused)?;
        register(STAGING.into(), RegisterOpts { make_default: false }).map_err(|_| refused())?;
        let vfs = ffi::sqlite3_vfs_find(STAGING.as_ptr()).as_mut().ok_or_else(refused)?;
        ffi::sqlite3_vfs_unregister(vfs);
        let plugin_open = vfs.xOpen.replace(open).ok_or_else(refused)?;
        vfs.szOsFile = system.szOsFile.max(size_of::<Wrapper>() as c_int);
        (vfs.zName, vfs.mxPathname) = (VFS_NAME.as_ptr(), MAX_PATH_BYTES);
        vfs.xFullPathname = Some(full_pathname);
        UNDERLYING.get_or_init(|| Underlying { system, plugin_open });
        if ffi::sqlite3_vfs_register(vfs, 0) == ffi::SQLITE_OK { Ok(true) } else { Err(refused()) }
    }
}

/// Calls a method of the system's VFS.
macro_rules! system {
    ($method:ident($($argument:expr),*)) => {
        match UNDERLYING.get().and_then(|underlying| Some((underlying.system, (*underlying.system).$method?))) {
            Some((system, method)) => method(system, $($argument),*),
            None => ffi::SQLITE_INTERNAL,
        }
    };
}

unsafe extern "C" fn full_pathname(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    len: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: the arguments are SQLite's own, and `out` has room for `len` bytes. Whenever SQLite itself
    // asks, `name` is followed by its URI's parameters, as it is in `xOpen`. They are read only once the calls
    // look like those of a shared cache, which is all that can be done about a caller with a bare string.
    unsafe {
        let code = system!(xFullPathname(name, len, out));
        if code & 0xff != ffi::SQLITE_OK {
            return code;
        }
        let path = CStr::from_ptr(out).to_bytes();
        match codes::catch(|| Ok(shared_cache::spelling(path, || request(name, path)))) {
            Ok(spelling) if (1..len as usize).contains(&spelling.len()) => {
                out.copy_from_nonoverlapping(spelling.as_ptr().cast(), spelling.len());
                out.add(spelling.len()).write(0);
                code
            }
            _ => ffi::SQLITE_CANTOPEN,
        }
    }
}

/// Whether `path` is that of a Graft database's journal or WAL, neither of which is ever on disk.
/// Anything else, such as the super-journal of a transaction that spans plain files, is real.
fn is_private(path: &[u8]) -> bool {
    thread_local! {
        /// SQLite asks at every transaction, and this spares a system call.
        static LAST: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    let Some(database) = path.strip_suffix(b"-journal").or_else(|| path.strip_suffix(b"-wal")) else {
        return false;
    };
    if LAST.try_with(|last| *last.borrow() == database) == Ok(true) {
        return true;
    }
    // The crate garbles a name that is not UTF-8. No file has the result, so it may count as private.
    let private = marker::folder_of(Path::new(OsStr::from_bytes(database))).is_dir()
        || String::from_utf8_lossy(path).contains('\u{FFFD}');
    if private {
        let _ = LAST.try_with(|last| last.replace(database.to_vec()));
    }
    private
}

pub(crate) fn access(path: &[u8], flags: AccessFlags) -> VfsResult<bool> {
    if is_private(path) {
        return Ok(false);
    }
    let flags =
        if flags == AccessFlags::Exists { ffi::SQLITE_ACCESS_EXISTS } else { ffi::SQLITE_ACCESS_READWRITE };
    let (path, mut found) = (CString::new(path).unwrap_or_default(), 0);
    // SAFETY: both pointers outlive the call.
    match unsafe { system!(xAccess(path.as_ptr(), flags, &raw mut found)) } {
        ffi::SQLITE_OK => Ok(found != 0),
        code => Err(code),
    }
}

pub(crate) fn delete(path: &[u8]) -> VfsResult<()> {
    if is_private(path) {
        return Ok(());
    }
    let path = CString::new(path).unwrap_or_default();
    // SAFETY: the path outlives the call.
    match unsafe { system!(xDelete(path.as_ptr(), 1)) } {
        ffi::SQLITE_OK => Ok(()),
        code => Err(code),
    }
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    out: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: the arguments are SQLite's own, and `out` has the room that `install` asked for.
    unsafe {
        (*out).pMethods = ptr::null();
        let path = name.as_ref().map(|name| CStr::from_ptr(name).to_bytes());
        let journal = path
            .filter(|_| flags & ffi::SQLITE_OPEN_MAIN_JOURNAL != 0)
            .and_then(|p| p.strip_suffix(b"-journal"));
        let file = match (path, journal) {
            (_, Some(database)) => {
                File::Journal(Journal::new(marker::folder_of(Path::new(OsStr::from_bytes(database)))))
            }
            (Some(path), _) if flags & ffi::SQLITE_OPEN_MAIN_DB != 0 => {
                codes::catch(|| open_database(name, Path::new(OsStr::from_bytes(path)), flags))
                    .unwrap_or_else(|error| {
                        codes::log(ffi::SQLITE_CANTOPEN, &error.to_string());
                        File::Failed(error)
                    })
            }
            // Commits written to a WAL would never reach the volume.
            _ if flags & ffi::SQLITE_OPEN_WAL != 0 => return ffi::SQLITE_CANTOPEN,
            _ => return system!(xOpen(name, out, flags, out_flags)),
        };
        let (is_database, Some(underlying)) = (!matches!(file, File::Journal(_)), UNDERLYING.get()) else {
            return ffi::SQLITE_INTERNAL;
        };
        let has_failed = matches!(file, File::Failed(_));
        OPENED.set(Some(ManuallyDrop::new(file)));
        let code = (underlying.plugin_open)(vfs, name, out, flags, out_flags);
        if code == ffi::SQLITE_OK && is_database {
            (&raw mut (*out.cast::<Wrapper>()).users).write(AtomicUsize::new(0));
            shared_cache::opened(out.addr(), has_failed);
            let plugin = *(*out).pMethods;
            // Version 1 has no shared memory, so SQLite knows that there is no WAL.
            let ours = sqlite3_io_methods {
                iVersion: 1,
                xFileControl: Some(file_control),
                xWrite: Some(write),
                xLock: Some(lock),
                xUnlock: Some(unlock),
                xClose: Some(close),
                ..plugin
            };
            (*out).pMethods = &METHODS.get_or_init(|| (plugin, ours)).1;
        }
        code
    }
}

/// # Safety
///
/// `name` must be the file name that SQLite gave `xOpen`.
#[inline(never)]
unsafe fn open_database(name: *const c_char, path: &Path, flags: c_int) -> Result<File> {
    let handle = match PREPARED.take() {
        Some(handle) => ManuallyDrop::into_inner(handle),
        None => {
            // SAFETY: the caller's promise.
            let mut options = unsafe { uri_options(name) }?;
            if flags & ffi::SQLITE_OPEN_READWRITE == 0 {
                options = options.read_only();
            } else if flags & ffi::SQLITE_OPEN_CREATE == 0 {
                options = options.must_exist();
            }
            Handle::open(path, options).wait()?
        }
    };
    Ok(File::Database(Box::new(DbFile::new(handle, path.to_owned()))))
}

/// What the URI of the database at `path` asks for.
///
/// # Safety
///
/// `name` must be followed by its URI's parameters.
unsafe fn request(name: *const c_char, path: &[u8]) -> Option<Box<Request>> {
    // SAFETY: the caller's promise.
    unsafe {
        let mut options = uri_options(name).ok()?;
        let mode = ffi::sqlite3_uri_parameter(name, c"mode".as_ptr());
        if !mode.is_null() && CStr::from_ptr(mode) == c"ro" {
            options = options.read_only();
        }
        Request::new(path, &options, ffi::sqlite3_uri_boolean(name, c"functions".as_ptr(), 1) != 0)
    }
}

/// # Safety
///
/// `name` must be followed by its URI's parameters.
unsafe fn uri_options(name: *const c_char) -> Result<Options> {
    let mut options = Options::new();
    for at in 0.. {
        // SAFETY: the caller's promise. Both strings live as long as the name.
        let Some((key, value)) = (unsafe {
            let key = ffi::sqlite3_uri_key(name, at);
            key.as_ref().map(|key| {
                (CStr::from_ptr(key).to_string_lossy(), CStr::from_ptr(ffi::sqlite3_uri_parameter(name, key)))
            })
        }) else {
            break;
        };
        // SAFETY: the caller's promise.
        let is_on = |flag: &CStr| unsafe { ffi::sqlite3_uri_boolean(name, flag.as_ptr(), 0) != 0 };
        match &*key {
            "nolock" | "immutable" if is_on(c"nolock") || is_on(c"immutable") => {
                return Err(err!(
                    Invalid,
                    "{key} is not supported, since a lock is how Graft takes a snapshot; use mode=ro"
                ));
            }
            key if Options::is_option(key) => {
                options = options.set_from_uri(
                    key,
                    value.to_str().map_err(|_| err!(Invalid, "bad value for {key}: it is not UTF-8"))?,
                )?;
            }
            // SQLite's own, or the driver's.
            _ => {}
        }
    }
    Ok(options)
}

/// Calls the crate's own method for a file.
macro_rules! plugin {
    ($method:ident($($argument:expr),*)) => {
        METHODS.get().and_then(|(plugin, _)| plugin.$method).map_or(ffi::SQLITE_INTERNAL, |method| method($($argument),*))
    };
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    let wrapper = file.cast::<Wrapper>();
    shared_cache::closed(file.addr());
    // SAFETY: `open` put these methods only on a `Wrapper`.
    unsafe {
        // SQLite closes a shared file outside its lock, when its last user may have been freed.
        if let (2.., File::Database(database)) = ((*wrapper).users.load(Relaxed), &mut (*wrapper).file) {
            database.user = User::default();
        }
        plugin!(xClose(file))
    }
}

/// The database, if SQLite may be holding its schema from before a restore and has no way to notice.
///
/// # Safety
///
/// `file` must be an open `Wrapper` that nothing else is borrowing.
unsafe fn with_stale_schema<'a>(file: *mut sqlite3_file) -> Option<&'a mut DbFile> {
    // SAFETY: the caller's promise.
    match unsafe { &mut (*file.cast::<Wrapper>()).file } {
        File::Database(database)
            if database.header.must_forget_schema() && !database.user.get().is_null() =>
        {
            Some(database)
        }
        _ => None,
    }
}

/// Makes SQLite forget a stale schema. Returns false if it will not.
///
/// # Safety
///
/// As for [`with_stale_schema`]. The file is not borrowed while SQL is prepared, since that calls it.
unsafe fn forget_stale_schema(file: *mut sqlite3_file) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let db = (*file.cast::<Wrapper>()).file.user().get();
        let forgotten = connection::forget_schema(db);
        with_stale_schema(file)
            .filter(|_| forgotten)
            .into_iter()
            .for_each(|database| database.header.schema_forgotten());
        forgotten
    }
}

unsafe extern "C" fn lock(file: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: `open` put these methods only on a `Wrapper`.
    unsafe {
        let code = plugin!(xLock(file, level));
        let is_starting = (code, level) == (ffi::SQLITE_OK, ffi::SQLITE_LOCK_SHARED);
        let Some(database) = with_stale_schema(file).filter(|_| is_starting) else { return code };
        // With no statement running, this lock is for preparing one or for a backup. SQLite would not retry
        // those after `SQLITE_SCHEMA`, and they read no rows through the schema. So forgetting the schema is
        // left to `unlock`, except in exclusive mode, which never unlocks.
        if !database.settings.is_exclusive() && !interrupt::is_running_statement(database.user.get()) {
            return code;
        }
        let _ = plugin!(xUnlock(file, ffi::SQLITE_LOCK_NONE));
        if forget_stale_schema(file) {
            return ffi::SQLITE_SCHEMA;
        }
        let refusal = err!(Invalid, "the database has been restored or reset; open it again");
        (*file.cast::<Wrapper>()).file.refuse(ffi::SQLITE_IOERR_LOCK, refusal)
    }
}

unsafe extern "C" fn unlock(file: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: `open` put these methods only on a `Wrapper`.
    unsafe {
        let was_put_off = with_stale_schema(file).is_some_and(|database| database.is_locked());
        let code = plugin!(xUnlock(file, level));
        if was_put_off && level == ffi::SQLITE_LOCK_NONE {
            forget_stale_schema(file);
        }
        code
    }
}

unsafe extern "C" fn write(file: *mut sqlite3_file, bytes: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the arguments are SQLite's own. Page 1 is written from SQLite's page cache, which is
    // writable; SQLite's own checksum VFS changes it in the same way.
    unsafe {
        // A backup from a WAL database copies its header. Left in the cache, that would send SQLite
        // looking for a WAL, and in exclusive mode nothing else can reach it.
        if offset == 0 && header::says_wal(std::slice::from_raw_parts(bytes.cast(), len as usize)) {
            let page = std::slice::from_raw_parts_mut(bytes.cast_mut().cast(), len as usize);
            let ours = &mut (*file.cast::<Wrapper>()).file;
            let is_unprotected =
                || header::is_readable(page) && connection::is_unwrapped_main(ours.user().get(), file);
            if !header::is_editable(page) && !is_unprotected() {
                let refusal = err!(
                    Invalid,
                    "page 1 says WAL, and cannot be changed since a cipher or a checksum may cover it; \
                     set journal_mode=DELETE on the database that is being copied"
                );
                return ours.refuse(ffi::SQLITE_IOERR_WRITE, refusal);
            }
            header::clear_wal(page);
        }
        plugin!(xWrite(file, bytes, len, offset))
    }
}

unsafe extern "C" fn file_control(file: *mut sqlite3_file, operation: c_int, argument: *mut c_void) -> c_int {
    let wrapper = file.cast::<Wrapper>();
    // SAFETY: `open` put these methods only on a `Wrapper`, and each operation fixes its argument's type.
    unsafe {
        let commit = |phase: &dyn Fn(&mut DbFile) -> Result<()>| {
            let committed = (*wrapper).file.call(ffi::SQLITE_IOERR_FSYNC, |file| match file {
                File::Database(file) => phase(file),
                _ => Ok(()),
            });
            committed.err().unwrap_or(ffi::SQLITE_OK)
        };
        match operation {
            // Plain "busy" would invite a second `COMMIT` of a transaction that is gone.
            ffi::SQLITE_FCNTL_SYNC => match commit(&|file| file.first_phase(!argument.is_null())) {
                ffi::SQLITE_BUSY => ffi::SQLITE_BUSY_SNAPSHOT,
                code => code,
            },
            // Only `SQLITE_FULL` and `SQLITE_IOERR` make SQLite forget the pages that it believes it has
            // committed, so any other failure becomes an I/O error.
            ffi::SQLITE_FCNTL_COMMIT_PHASETWO => match commit(&DbFile::second_phase) {
                code if matches!(code & 0xff, ffi::SQLITE_OK | ffi::SQLITE_FULL | ffi::SQLITE_IOERR) => code,
                _ => ffi::SQLITE_IOERR_BLOCKED,
            },
            // It is sent again for each connection that shares the file, while another may be using it.
            ffi::SQLITE_FCNTL_PDB if (*wrapper).users.fetch_add(1, Relaxed) > 0 => {
                shared_cache::found();
                ffi::SQLITE_OK
            }
            ffi::SQLITE_FCNTL_PDB => {
                let user = User::new(argument);
                // While the main database itself is being opened, there is none to find.
                let main = connection::inquire(user.get(), "main")
                    .and_then(Result::ok)
                    .filter(|main| main.file != wrapper.addr());
                if let File::Database(file) = &mut (*wrapper).file {
                    file.user = user;
                    main.into_iter().for_each(|main| file.settings.follow(main.locking_mode));
                }
                ffi::SQLITE_OK
            }
            ffi::SQLITE_FCNTL_VFSNAME => {
                codes::give_text(argument.cast(), "graft");
                ffi::SQLITE_OK
            }
            ffi::SQLITE_FCNTL_PRAGMA => pragma(wrapper, argument.cast()),
            connection::INQUIRE => {
                *argument.cast() = Some(attached(wrapper));
                ffi::SQLITE_OK
            }
            _ => ffi::SQLITE_NOTFOUND,
        }
    }
}

/// # Safety
///
/// `wrapper` must be an open file that nothing else is borrowing.
unsafe fn attached(wrapper: *mut Wrapper) -> Result<Attached> {
    // SAFETY: the caller's promise.
    match unsafe { &mut (*wrapper).file } {
        File::Database(file) => codes::catch(|| {
            let handle = file.handle()?.clone();
            file.log_news();
            Ok(Attached {
                handle,
                file: wrapper.addr(),
                locked: file.is_locked(),
                writing: file.is_writing(),
                locking_mode: file.settings.locking_mode(),
                hides_schema_changes: file.header.is_verbatim(),
            })
        }),
        File::Failed(error) => Err(error.clone()),
        File::Journal(_) => Err(err!(Invalid, "a journal is not a database")),
    }
}

/// # Safety
///
/// `arguments` must be those of `SQLITE_FCNTL_PRAGMA`: the answer, the name and the value.
unsafe fn pragma(wrapper: *mut Wrapper, arguments: *mut *mut c_char) -> c_int {
    // SAFETY: the caller's promise. Some pragmas run SQL of their own, and hold no borrow of the file meanwhile.
    unsafe {
        let text = |at| (*arguments.add(at)).as_ref().map(|text| CStr::from_ptr(text).to_string_lossy());
        let (name, value) = (text(1).unwrap_or_default().to_ascii_lowercase(), text(2));
        let db = (*wrapper).file.user().get();
        let in_transaction = !db.is_null() && ffi::sqlite3_get_autocommit(db) == 0;
        let watch = || match &mut (*wrapper).file {
            File::Database(file) => file.settings.watch(&name, value.as_deref(), in_transaction),
            _ => Verdict::LeaveToSqlite,
        };
        let connection = || rusqlite::Connection::from_handle(db);
        let answer = match (name.strip_prefix("graft_"), watch()) {
            (Some(command), _) => codes::catch(|| {
                let database = attached(wrapper)?;
                interrupt::watching(db, || {
                    commands::run_pragma(&connection()?, database, command, value.as_deref())
                })
            }),
            (None, Verdict::LeaveToSqlite) => return ffi::SQLITE_NOTFOUND,
            (None, Verdict::SayWal) => Ok("wal".to_owned()),
            (None, Verdict::JournalFirst) => codes::catch(|| {
                connection::pragma(&connection()?, wrapper.addr(), "journal_mode=DELETE")?;
                watch();
                Ok("wal".to_owned())
            }),
            (None, Verdict::Refuse(why)) => Err(err!(Invalid, "{why}")),
        };
        match answer {
            Ok(answer) => {
                codes::give_text(arguments, &answer);
                ffi::SQLITE_OK
            }
            Err(error) => codes::fail(arguments, &error, codes::for_command(&error)),
        }
    }
}

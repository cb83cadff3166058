//! A stand-in for Litestream. The application keeps its ordinary SQLite file, and the operator keeps
//! `litestream.yml` and the scripts around it. What reaches the replica is a normal volume.
//!
//! | to | read |
//! | --- | --- |
//! | understand what the user asked for | `args`, `config/` |
//! | replicate | `replicate` runs a `follower` for each database, which copies from a `source/` to a `mirror/` |
//! | restore | `restore/` writes a file from a volume, or from the `backup/` that Litestream left |

mod args;
mod backup;
mod config;
mod follower;
mod log;
mod mirror;
mod replicate;
mod restore;
mod source;

use crate::{Result, error::err, kernel::Runtime};
use args::Verb;
use config::load;
pub(crate) use restore::staging::Staging;
pub(crate) use restore::unpack;
use serde_json::json;
use std::{
    ffi::OsString,
    io::{self, Write},
    path::{Path, PathBuf},
};

/// The program's arguments, with `litestream` as the verb if that is the program's name.
pub(crate) fn route(mut arguments: Vec<OsString>) -> Vec<OsString> {
    if arguments.first().is_some_and(|program| Path::new(program).ends_with("litestream")) {
        arguments.insert(1, "litestream".into());
    }
    // Without it, flags such as `--json` would be taken for those that Graft's own verbs share.
    if arguments.get(1).is_some_and(|verb| verb == "litestream") {
        arguments.insert(2, "--".into());
    }
    arguments
}

/// Runs what follows `litestream` on the command line.
pub(crate) fn run(arguments: Vec<OsString>) -> Result<()> {
    match args::parse(arguments) {
        Verb::Replicate(flags) => replicate::run(flags),
        Verb::Restore(flags) => restore::run(flags),
        Verb::Databases { config, json } => databases(&config, json),
        Verb::Version => print(&format!("graft {}", env!("CARGO_PKG_VERSION"))),
        Verb::Other(words) => Err(args::no_such_verb(&words)),
    }
}

fn databases(flags: &args::ConfigFlags, as_json: bool) -> Result<()> {
    let mut rows = Vec::new();
    for entry in load::load(flags)?.entries {
        let found = entry.databases()?.into_iter();
        rows.extend(found.map(|database| (database.path.display().to_string(), database.replica.kind)));
    }
    if as_json {
        let rows = rows.iter().map(|(path, kind)| json!({ "path": path, "replica": kind }));
        return print(&format!("{:#}", serde_json::Value::from_iter(rows)));
    }
    rows.insert(0, ("path".into(), "replica"));
    let width = rows.iter().map(|(path, _)| path.chars().count()).max().unwrap_or(0);
    rows.iter().try_for_each(|(path, kind)| print(&format!("{path:width$}  {kind}")))
}

fn print(line: &str) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(err!(Io, "cannot write the output: {cause}"))
        }
        _ => Ok(()),
    }
}

fn block_on<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    Runtime::global().spawn(work).wait()
}

/// A file that SQLite keeps beside the database, such as its `-wal`.
fn sidecar(database: &Path, suffix: &str) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// A hidden neighbour of the database.
fn hidden(database: &Path, suffix: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([database.file_name().unwrap_or_default(), suffix.as_ref()]);
    database.with_file_name(name)
}

/// The page at 1 GiB, which SQLite keeps for its locks and never writes.
fn lock_page(page_size: u32) -> u32 {
    (1 << 30) / page_size + 1
}

fn is_our_folder(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with('.')
        && [mirror::state::SUFFIX, restore::staging::SUFFIX].iter().any(|suffix| name.ends_with(suffix))
}

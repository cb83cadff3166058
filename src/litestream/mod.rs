//! A stand-in for Litestream. The application keeps its ordinary SQLite file, and the operator keeps
//! `litestream.yml` and the scripts around it. What reaches the replica is a normal volume.
//!
//! | to | read |
//! | --- | --- |
//! | understand what the user asked for | `args`, `config/` |
//! | replicate | `replicate/` runs a follower for each database, which copies from a `source/` to a `mirror/` |
//! | answer a script | `commands/` |
//! | see whether a file is safe | `health` |
//! | restore | `restore/` writes a file from a volume, or from the `backup/` that Litestream left |

mod args;
mod backup;
mod commands;
mod config;
pub(crate) mod health;
mod log;
mod mirror;
mod paths;
mod replicate;
mod restore;
mod source;

use crate::Result;
use args::Verb;
use commands::{client, ltx, reports};
use log::print;
pub(crate) use restore::staging::Staging;
pub(crate) use restore::unpack;
use std::{ffi::OsString, path::Path};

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
    // It has a log of its own.
    crate::platform::stderr::silence();
    match args::parse(arguments) {
        Verb::Replicate(flags) => replicate::run(flags),
        Verb::Restore(flags) => restore::run(flags),
        Verb::Databases { config, json } => reports::databases(&config, json),
        Verb::Status { database, config, json } => reports::status(database.as_deref(), &config, json),
        Verb::Ltx(flags) => ltx::run(flags),
        Verb::Sync { database, wait, socket } => client::sync(&database, wait, &socket),
        Verb::List(socket) => client::list(&socket),
        Verb::Info(socket) => client::info(&socket),
        Verb::Version => print(&format!("graft {}", env!("CARGO_PKG_VERSION"))),
        Verb::Other(words) => Err(args::no_such_verb(&words)),
    }
}

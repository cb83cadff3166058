//! The command line. Each verb answers with one report, printed for people or as JSON.

mod args;
mod conformance;
mod doctor;
mod health;
mod history;
mod import;
mod inspect;
mod interrupt;
mod ls;
mod mount;
mod output;
mod progress;
mod prometheus;
mod proxy;
mod remote;
mod rm;
mod shell;
mod sql;
mod sync;
mod target;
mod usage;

use crate::{ErrorKind, Result, error::err, litestream};
use args::{Cli, Verb};
use clap::{CommandFactory, Parser};
use output::Report;
use std::{io::Write, process::ExitCode};

/// Runs the program.
pub fn main() -> ExitCode {
    let Cli { verb, common } = Cli::parse_from(litestream::route(std::env::args_os().collect()));
    let done = crate::sqlite::start_logging().and_then(|()| run(verb, &common));
    // Work that failed because Ctrl-C removed its files must not be what ends the program.
    interrupt::held_off(|| ());
    match done.and_then(|report| report.print(common.json)) {
        Ok(status) => status,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "graft: {error}");
            ExitCode::from(if error.kind() == ErrorKind::Diverged { 3 } else { 1 })
        }
    }
}

fn run(verb: Verb, common: &args::Common) -> Result<Report> {
    let target = |db: &args::Db| target::Target::new(&db.db, common);
    match verb {
        Verb::Status(db) => sync::status(&target(&db)?),
        Verb::Health(args) => health::run(args, common),
        Verb::Push(db) => sync::push(&target(&db)?),
        Verb::Pull(db) => sync::pull(&target(&db)?),
        Verb::Fetch(db) => sync::fetch(&target(&db)?),
        Verb::Hydrate(db) => sync::hydrate(&target(&db)?),
        Verb::Reset(db) => sync::reset(&target(&db)?),
        Verb::Export { db, path, at, force } => sync::export(&target(&db)?, &path, at.at, force),
        Verb::Log { db, limit } => history::log(&target(&db)?, limit),
        Verb::Diff { db, a, b } => history::diff(&target(&db)?, a, b),
        Verb::Tag { db, tag: Some(tag), at } => history::tag(&target(&db)?, &tag, at.at),
        Verb::Tag { db, tag: None, .. } => history::tags(&target(&db)?),
        Verb::Untag { db, tag } => history::untag(&target(&db)?, &tag),
        Verb::Fork { db, fork, at } => history::fork(&target(&db)?, &fork, at.at),
        Verb::Restore { db, point, at } => history::restore(&target(&db)?, point.or(at)),
        Verb::Checkpoint(db) => history::checkpoint(&target(&db)?),
        Verb::Gc { db, retain, dry_run } => history::gc(&target(&db)?, retain, dry_run),
        Verb::Verify(db) => history::verify(&target(&db)?),
        Verb::Import { file, db: Some(db), at, .. } => {
            import::import(&file, at, &target::Target::new(&db, common)?)
        }
        Verb::Import { file, db: None, .. } => import::in_place(&target::Target::new(&file, common)?),
        Verb::Sql { db, sql, at } => sql::run(&target(&db)?.at(at.at), sql, None, common.json),
        Verb::Note { db, text, sql } => sql::run(&target(&db)?, sql, Some(&text), common.json),
        Verb::Usage(db) => usage::run(&target(&db)?),
        Verb::Protect(db) => rm::protect(&target(&db)?, true),
        Verb::Unprotect(db) => rm::protect(&target(&db)?, false),
        Verb::Shell { db, at } => shell::run(&target(&db)?.at(at.at)),
        Verb::Ls { place, no_sizes } => ls::run(&target::Target::for_place(place, common)?, !no_sizes),
        Verb::Mount(args) => mount::run(args, common),
        Verb::Rm { db, yes } => rm::run(&target(&db)?, yes),
        Verb::Remote { db, url } => remote::run(&target(&db)?, url),
        Verb::Inspect { what } => inspect::run(&what, common),
        Verb::Doctor { place, thorough } => doctor::run(target::Target::for_place(place, common), thorough),
        Verb::Litestream { .. } if *common != args::Common::default() => Err(err!(
            Invalid,
            "litestream takes only its own flags, after its verb; use GRAFT_* variables for the rest"
        )),
        Verb::Litestream { arguments } => litestream::run(arguments).map(|()| Report::silent()),
        Verb::Proxy(args) => proxy::run(args, common),
        Verb::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "graft", &mut script);
            output::write(&String::from_utf8_lossy(&script)).map(|()| Report::silent())
        }
    }
}

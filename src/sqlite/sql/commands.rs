//! The one table of commands. Each is a pragma and a function, and answers with a JSON object.

use crate::{
    Handle, Point, Result,
    error::err,
    sqlite::{
        codes,
        connection::{self, Attached},
        interrupt,
    },
};
use rusqlite::{Connection, functions::FunctionFlags, types::ValueRef};
use serde::Serialize;
use serde_json::{Value, json};

/// What a command may do, which decides where it is allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    /// Allowed anywhere, even in a view or a trigger.
    None,
    /// Uses the network or the cache, and changes no data.
    Reads,
    /// Moves to what the remote has.
    Follows,
    /// Changes the remote, or writes a file.
    Writes,
    /// Changes the remote, and the content.
    Rewrites,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Takes {
    Nothing,
    /// What the one argument is.
    One(&'static str),
    Optional(&'static str),
    /// The same, and perhaps a point.
    OneAndPoint(&'static str),
}

struct Command {
    name: &'static str,
    effect: Effect,
    takes: Takes,
    run: fn(&Handle, &str, Option<Point>) -> Result<Value>,
}

const fn command(
    name: &'static str,
    effect: Effect,
    takes: Takes,
    run: fn(&Handle, &str, Option<Point>) -> Result<Value>,
) -> Command {
    Command { name, effect, takes, run }
}

static COMMANDS: [Command; 19] = {
    use {Effect::*, Takes::*};
    [
        command("status", None, Nothing, |db, _, _| object(db.status()?)),
        command("push", Writes, Nothing, |db, _, _| Ok(json!({ "version": db.push().wait()? }))),
        command("pull", Follows, Nothing, |db, _, _| Ok(json!({ "version": db.pull().wait()? }))),
        command("fetch", Reads, Nothing, |db, _, _| Ok(json!({ "remote_version": db.fetch().wait()? }))),
        command("hydrate", Reads, Nothing, |db, _, _| Ok(json!({ "cached_pages": db.hydrate().wait()? }))),
        command("export", Writes, OneAndPoint("path"), |db, path, at| {
            object(db.export(path, at, false).wait()?)
        }),
        command("fork", Writes, OneAndPoint("name"), |db, name, at| object(db.fork(name, at).wait()?)),
        command("tag", Writes, OneAndPoint("name"), |db, name, at| object(db.tag(name, at).wait()?)),
        command("untag", Writes, One("name"), |db, name, _| object(db.untag(name).wait()?)),
        command("restore", Rewrites, One("point"), |db, point, _| object(db.restore(point.parse()?).wait()?)),
        command("reset", Rewrites, Nothing, |db, _, _| object(db.reset().wait()?)),
        command("checkpoint", Writes, Nothing, |db, _, _| Ok(json!({ "version": db.checkpoint().wait()? }))),
        command("gc", Writes, Optional("retain=DURATION dry-run"), |db, words, _| gc(db, words)),
        command("verify", Reads, Nothing, |db, _, _| object(db.verify().wait()?)),
        command("health", Reads, Optional("max-lag=DURATION"), |db, word, _| health(db, word)),
        command("usage", Reads, Nothing, |db, _, _| object(db.usage().wait()?)),
        command("protect", Writes, Nothing, |db, _, _| {
            db.protect().wait().map(|()| json!({ "protected": true }))
        }),
        command("unprotect", Writes, Nothing, |db, _, _| {
            db.unprotect().wait().map(|()| json!({ "protected": false }))
        }),
        command("note", Writes, One("text"), |db, text, _| {
            db.set_note(text).map(|()| json!({ "message": text }))
        }),
    ]
};

fn object(report: impl Serialize) -> Result<Value> {
    serde_json::to_value(report).map_err(|why| err!(Io, "cannot write the result: {why}"))
}

fn health(db: &Handle, word: &str) -> Result<Value> {
    let max_lag = match word.trim().split_once('=') {
        None if word.trim().is_empty() => None,
        Some(("max-lag" | "max_lag", value)) => {
            Some(crate::options::duration(value).map_err(|error| error.context("bad value for max-lag"))?)
        }
        _ => return Err(err!(Invalid, "graft_health takes only the word max-lag=DURATION, not {word:?}")),
    };
    object(db.health(max_lag).wait()?)
}

fn gc(db: &Handle, words: &str) -> Result<Value> {
    let (mut retain, mut dry_run) = (None, false);
    for word in words.split([' ', ',']).filter(|word| !word.is_empty()) {
        match word.strip_prefix("retain=") {
            Some(value) => {
                retain =
                    Some(value.parse().map_err(|error: crate::Error| error.context("bad value for retain"))?)
            }
            None if matches!(word, "dry-run" | "dry_run") => dry_run = true,
            None => {
                return Err(err!(
                    Invalid,
                    "graft_gc takes the words retain=DURATION and dry-run, not {word:?}"
                ));
            }
        }
    }
    object(db.gc(retain, dry_run).wait()?)
}

impl Command {
    fn call(&self, connection: &Connection, database: Attached, arguments: &[&str]) -> Result<String> {
        let name = self.name;
        let (argument, point) = match (self.takes, arguments) {
            (Takes::Nothing | Takes::Optional(_), []) => ("", None),
            (Takes::One(_) | Takes::Optional(_) | Takes::OneAndPoint(_), &[argument]) => (argument, None),
            (Takes::OneAndPoint(_), &[argument, point]) => (argument, Some(point.parse()?)),
            (Takes::Nothing, _) => return Err(err!(Invalid, "graft_{name} takes no argument")),
            (Takes::One(what) | Takes::Optional(what), _) => {
                return Err(err!(Invalid, "graft_{name} takes one argument: {what}"));
            }
            (Takes::OneAndPoint(what), _) => {
                return Err(err!(Invalid, "graft_{name} takes a {what}, and perhaps a point"));
            }
        };
        if matches!(self.effect, Effect::Writes | Effect::Rewrites) {
            connection::check_writable(connection, &database)
                .map_err(|error| error.context(format_args!("graft_{name} is refused")))?;
        }
        let run = || (self.run)(&database.handle, argument, point);
        let moves = matches!(self.effect, Effect::Follows | Effect::Rewrites);
        let answer = if moves { connection::moving(connection, &database, run) } else { run() }?;
        // SQLite is about to fail the statement as interrupted, which would hide that the
        // command took effect.
        if self.effect == Effect::Rewrites && interrupt::is_pending(connection) {
            return Err(err!(InDoubt, "graft_{name} finished before it could be interrupted: {answer}"));
        }
        Ok(answer.to_string())
    }
}

/// Runs `PRAGMA graft_{name} = value`.
pub(crate) fn run_pragma(
    connection: &Connection,
    database: Attached,
    name: &str,
    value: Option<&str>,
) -> Result<String> {
    let Some(command) = COMMANDS.iter().find(|command| command.name == name) else {
        let known: Vec<_> = COMMANDS.iter().map(|command| command.name).collect();
        return Err(err!(Invalid, "unknown pragma graft_{name}; the commands are {}", known.join(", ")));
    };
    let arguments = match value.and_then(|value| value.rsplit_once('@')) {
        // A final `@` says that there is no point, for a name or path that has an `@` of its own.
        Some((argument, "")) if matches!(command.takes, Takes::OneAndPoint(_)) => vec![argument],
        Some((argument, point)) if matches!(command.takes, Takes::OneAndPoint(_)) => vec![argument, point],
        _ => value.into_iter().collect(),
    };
    command.call(connection, database, &arguments)
}

/// A name, path or point given in SQL. `None` is NULL.
pub(crate) fn text(value: ValueRef<'_>) -> Result<Option<String>> {
    match value {
        ValueRef::Null => Ok(None),
        ValueRef::Integer(number) => Ok(Some(number.to_string())),
        ValueRef::Text(text) => str::from_utf8(text)
            .map(|text| Some(text.into()))
            .map_err(|_| err!(Invalid, "an argument is not UTF-8")),
        ValueRef::Real(_) | ValueRef::Blob(_) => Err(err!(Invalid, "an argument must be text or an integer")),
    }
}

pub(crate) fn register(connection: &Connection) -> rusqlite::Result<()> {
    COMMANDS.iter().try_for_each(|command| {
        let direct_only = if command.effect == Effect::None {
            FunctionFlags::empty()
        } else {
            FunctionFlags::SQLITE_DIRECTONLY
        };
        let name = format!("graft_{}", command.name);
        connection.create_scalar_function(
            name.as_str(),
            -1,
            FunctionFlags::SQLITE_UTF8 | direct_only,
            move |context| {
                // SAFETY: the connection is used only on this thread, during this call.
                let connection = unsafe { context.get_connection() }?;
                codes::for_sql(&connection, || {
                    // A NULL point would otherwise mean "now", when it comes from a query that found nothing.
                    let given = |at| {
                        text(context.get_raw(at))?
                            .ok_or_else(|| err!(Invalid, "an argument of graft_{} is NULL", command.name))
                    };
                    let arguments = (0..context.len()).map(given).collect::<Result<Vec<_>>>()?;
                    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
                    command.call(&connection, connection::attached(&connection, "main")?, &arguments)
                })
            },
        )
    })
}

//! `graft sql`: running statements with the SQLite that is built in.

use super::{
    interrupt,
    output::{self, Report},
    progress,
    target::Target,
};
use crate::{Error, ErrorKind, Result, SyncMode, error::err, sqlite, text};
use rusqlite::{Batch, Connection, fallible_iterator::FallibleIterator, types::ValueRef};
use serde_json::json;
use std::{
    cell::Cell,
    io::{self, BufWriter, IsTerminal, Read, Write},
};

/// SQL may start with a comment, but a misspelt option must not pass for one.
pub(super) fn not_an_option(text: &str) -> Result<String, &'static str> {
    match text.starts_with('-') && !text.contains('\n') {
        true => Err("there is no such option"),
        false => Ok(text.to_owned()),
    }
}

pub(super) fn run(target: &Target, sql: Option<String>, note: Option<&str>, json: bool) -> Result<Report> {
    let sql = sql.map_or_else(read_stdin, Ok)?;
    // A forgotten `--remote` would otherwise leave an empty database, tied to the wrong one.
    let mut config = target.config()?;
    config.must_exist |= needs_a_table(&sql);
    interrupt::watch();
    let connection = sqlite::connect(&target.path, config)?;
    if let Some(note) = note {
        sqlite::handle_of(&connection)?.set_note(note)?;
    }
    let executed = execute(&connection, &sql, json);
    executed.and(close(connection, target))
}

/// Whether the first statement would fail on a new database.
fn needs_a_table(sql: &str) -> bool {
    let prepared = Connection::open_in_memory().and_then(|empty| Batch::new(&empty, sql).next().map(drop));
    prepared.is_err_and(|error| error.to_string().starts_with("no such table"))
}

fn read_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).map_err(|cause| err!(Io, "cannot read standard input: {cause}"))?;
    text::decode(&bytes).ok_or_else(|| err!(Invalid, "standard input is not UTF-8 or UTF-16 text"))
}

pub(super) fn connect(target: &Target) -> Result<Connection> {
    interrupt::watch();
    // `close` reports what is left unpushed.
    crate::platform::stderr::silence();
    sqlite::connect(&target.path, target.config()?)
}

/// Pushes what was committed, unless `sync` is `manual`. Offline, that is left for later.
pub(super) fn close(connection: Connection, target: &Target) -> Result<Report> {
    let db = sqlite::handle_of(&connection)?;
    if !connection.is_autocommit() {
        connection.execute_batch("ROLLBACK")?;
        output::note("graft: a transaction was left open, and has been rolled back\n");
    }
    if target.config()?.sync != SyncMode::Manual && !db.is_read_only() && db.status()?.unpushed > 0 {
        match progress::wait(&db, "Pushing", db.push_as(true)) {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                output::note(&format!("graft: committed here, but not pushed yet: {error}\n"))
            }
            Err(error) if error.kind() == ErrorKind::Diverged => return Err(error),
            pushed => _ = pushed.map_err(|error| error.context("committed here, but not pushed"))?,
        }
    }
    Ok(Report::silent())
}

/// Prints rows as they come: as `sqlite3` does, or as one JSON array for each statement that has columns.
pub(super) fn execute(connection: &Connection, sql: &str, json: bool) -> Result<()> {
    let db = sqlite::handle_of(connection)?;
    let mut seen = 0;
    db.news(&mut seen);
    print_all(connection, sql, json).map_err(|error| {
        // SQLite's own text for a failure in the VFS says nothing of its cause, so Graft's is added. A failure
        // that repeats the one before it is not recorded again, so then the last error is the cause.
        let repeated = || db.status().ok()?.last_error.filter(|_| error.to_string() == "disk I/O error");
        match db.news(&mut seen).or_else(repeated) {
            Some(cause) if !error.to_string().contains(&cause) => err!(Io, "{error}: {cause}"),
            _ => error,
        }
    })
}

fn print_all(connection: &Connection, sql: &str, json: bool) -> Result<()> {
    // Without a terminator, SQLite copies the rest of the script for each statement.
    let script = format!("{sql}\0");
    let (mut statements, mut out) = (Batch::new(connection, &script), BufWriter::new(io::stdout().lock()));
    let (is_terminal, unread) = (io::stdout().is_terminal(), Cell::new(false));
    let mut print =
        |text: &str| output::written(out.write_all(text.as_bytes()).inspect_err(|_| unread.set(true)));
    while let Some(mut statement) = statements.next().map_err(|error| locate(error, &script))? {
        let only_reads = statement.readonly();
        let names: Vec<String> = statement.column_names().into_iter().map(Into::into).collect();
        let (mut rows, mut first) = (statement.raw_query(), true);
        while let Some(row) = rows.next()? {
            let values = (0..names.len()).map(|at| row.get_ref_unwrap(at));
            if json {
                // Not a map, since two columns may have one name.
                let field = |(name, value)| format!("{}:{}", json!(name), to_json(value));
                let fields: Vec<_> = names.iter().zip(values).map(field).collect();
                print(&format!("{}{{{}}}", if first { "[" } else { ",\n" }, fields.join(",")))?;
            } else {
                let cells: Vec<_> = values.map(to_text).collect();
                // SQLite names the column of a Graft pragma after its answer, so a heading
                // would only repeat it.
                if first && is_terminal && names != cells {
                    print(&format!("{}\n", names.join("|")))?;
                }
                print(&format!("{}\n", cells.join("|")))?;
            }
            first = false;
            if unread.get() && only_reads {
                break;
            }
        }
        if json && !names.is_empty() {
            print(if first { "[]\n" } else { "]\n" })?;
        }
    }
    output::written(out.flush())
}

/// Gives the line of a mistake. The driver's own text repeats the whole rest of the script.
fn locate(error: rusqlite::Error, script: &str) -> Error {
    let rusqlite::Error::SqlInputError { msg, sql: rest, offset, .. } = error else { return error.into() };
    let before = script.len().saturating_sub(rest.len()) + offset.max(0) as usize;
    let line = 1 + script.bytes().take(before).filter(|&byte| byte == b'\n').count();
    err!(Invalid, "line {line}: {msg}")
}

/// A blob is given in hex.
fn to_text(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => String::new(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => format!("{number:?}"),
        ValueRef::Text(text) => String::from_utf8_lossy(text).into_owned(),
        ValueRef::Blob(bytes) => bytes.iter().map(|byte| format!("{byte:02X}")).collect(),
    }
}

fn to_json(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => "null".into(),
        // JSON has no infinity, so this is SQLite's spelling of it.
        ValueRef::Real(number) if number.is_infinite() => format!("{}e999", 9.0 * number.signum()),
        ValueRef::Integer(_) | ValueRef::Real(_) => to_text(value),
        ValueRef::Text(_) | ValueRef::Blob(_) => json!(to_text(value)).to_string(),
    }
}

//! `-integrity-check`. A table may need a collation or a function that only its application has, and that is no damage.

use crate::{Error, Result, error::err, litestream::args::Check};
use rusqlite::{Connection, ErrorCode, OpenFlags};
use std::path::Path;

/// Fails if the database is damaged. Returns what could not be checked, and why.
pub(super) fn check_integrity(file: &Path, check: Check) -> Result<Option<String>> {
    let pragma = match check {
        Check::None => return Ok(None),
        Check::Quick => "quick_check",
        Check::Full => "integrity_check",
    };
    let database =
        Connection::open_with_flags_and_vfs(file, OpenFlags::default(), c"unix").map_err(failed)?;
    let Some(why) = run(&database, &format!("PRAGMA {pragma}"))? else { return Ok(None) };

    let names = || {
        let mut tables = database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'")?;
        tables.query_map([], |row| row.get::<_, String>(0))?.collect::<rusqlite::Result<Vec<_>>>()
    };
    let mut unchecked = Vec::new();
    for table in names().map_err(failed)? {
        if run(&database, &format!("PRAGMA {pragma}('{}')", table.replace('\'', "''")))?.is_some() {
            unchecked.push(table);
        }
    }
    Ok(Some(format!(
        "the integrity check could not run on the tables {unchecked:?} ({why}); the others passed"
    )))
}

/// Returns why the check could not run, if it could not.
fn run(database: &Connection, check: &str) -> Result<Option<String>> {
    match database.query_row(check, [], |row| row.get::<_, String>(0)) {
        Ok(verdict) if verdict == "ok" => Ok(None),
        Ok(verdict) => Err(Error::damaged("the restored database", verdict)),
        Err(why) if is_lacking(&why.to_string()) => Ok(Some(why.to_string())),
        Err(why) => Err(failed(why)),
    }
}

/// Whether SQLite's message is about something that an application registers.
fn is_lacking(message: &str) -> bool {
    ["no such collation", "unknown function", "no such function", "no such module", "no such tokenizer"]
        .iter()
        .any(|words| message.contains(words))
}

fn failed(why: rusqlite::Error) -> Error {
    match why.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            Error::damaged("the restored database", why)
        }
        _ => err!(Io, "the integrity check could not run: {why}"),
    }
}

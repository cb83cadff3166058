//! `databases` and `status`, which need no network.

use super::print_rows;
use crate::{
    Result,
    display::bytes,
    litestream::{
        args::ConfigFlags,
        config::{database::Database, environment::absolute, load::load},
        log::{Level, Log},
        mirror::state::State,
        paths::sidecar,
    },
    platform::files::real_path,
    report::SyncState,
};
use serde_json::json;

fn all_databases(flags: &ConfigFlags) -> Result<Vec<Database>> {
    let found: Result<Vec<_>> = load(flags)?.entries.iter().map(|entry| entry.databases()).collect();
    Ok(found?.concat())
}

pub(crate) fn databases(flags: &ConfigFlags, as_json: bool) -> Result<()> {
    let row = |database: &Database| json!({ "path": database.path.to_string_lossy(), "replica": database.replica.kind });
    print_rows(
        [("path", "path"), ("replica", "replica")],
        all_databases(flags)?.iter().map(row).collect(),
        as_json,
    )
}

pub(crate) fn status(only: Option<&str>, flags: &ConfigFlags, as_json: bool) -> Result<()> {
    let databases = match only {
        Some(path) => load(flags)?.database_at(&absolute(path)?)?.into_iter().collect(),
        None => all_databases(flags)?,
    };
    let row = |database: &Database| {
        let (status, txid) = standing(database).unwrap_or_else(|error| {
            Log { stderr: true, ..Log::default() }.write(Level::Error, &database.path, error);
            ("error", None)
        });
        let wal =
            real_path(&database.path).ok().filter(|path| path.exists()).map(|path| sidecar(&path, "-wal"));
        json!({
            "database": database.path.to_string_lossy(),
            "status": status,
            "local_txid": txid.map_or("-".into(), |txid| format!("{txid:016x}")),
            "wal_size": wal.map_or("-".into(), |wal| bytes(wal.metadata().map_or(0, |meta| meta.len()))),
        })
    };
    let columns = [
        ("database", "database"),
        ("status", "status"),
        ("local txid", "local_txid"),
        ("wal size", "wal_size"),
    ];
    print_rows(columns, databases.iter().map(row).collect(), as_json)
}

/// Litestream's word for it, and the version that has all that the replicator has read, or will have.
fn standing(database: &Database) -> Result<(&'static str, Option<u64>)> {
    if !database.path.exists() {
        return Ok(("no database", None));
    }
    let path = real_path(&database.path)?;
    let Some(state) = State::existing(&path, database.meta_path.as_deref()) else {
        return Ok(("not initialized", None));
    };
    let status = state.open_volume(database.replica.config(&path)?)?.status()?;
    Ok(match status.version + u64::from(status.unpushed > 0) {
        txid if status.state == SyncState::Diverged => ("error", Some(txid)),
        0 => ("not initialized", None),
        txid => ("ok", Some(txid)),
    })
}

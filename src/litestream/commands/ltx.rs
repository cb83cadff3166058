//! `ltx`: what a restore would draw on. A volume's versions are shown as Litestream shows its files.

use super::{print_rows, to_the_second};
use crate::{
    Error, Handle, Result, Snapshot,
    litestream::{
        args::Ltx,
        backup::Backup,
        config::load,
        log::Log,
        restore::job::{Choice, Job, Plan},
    },
    point::format_time,
};
use serde_json::{Value, json};

/// Litestream keeps only minutes of single transactions, and a volume may have a week of versions.
const MOST_VERSIONS: usize = 100;
const SNAPSHOT_LEVEL: u8 = 9;

pub(crate) fn run(flags: Ltx) -> Result<()> {
    let folder = tempfile::tempdir().map_err(|cause| Error::io("use", &std::env::temp_dir(), &cause))?;
    let scratch = folder.path().join("database");
    let (database, logging) = load::choose(&flags.source, &flags.config, Some(&scratch))?;
    Log { stderr: true, ..logging }.install(None);
    let job = Job::new(database, &scratch)?;
    let mut rows = Vec::new();
    match job.plan(None, None)? {
        Some(Plan { choice: Choice::Version(newest), volume: Some(volume), time_ms }) => {
            if flags.level.contains(&0) {
                rows = versions(&volume.handle)?;
            }
            rows.extend(flags.level.contains(&SNAPSHOT_LEVEL).then(|| snapshot(&newest, time_ms)));
        }
        Some(_) => {
            let replica = &job.database.replica;
            let mut files = Backup::find(replica, &replica.config(&scratch)?)?
                .map(|backup| backup.files)
                .unwrap_or_default();
            files.sort_by_key(|file| file.level);
            rows.extend(files.iter().filter(|file| flags.level.contains(&file.level)).map(|file| {
                row(
                    file.level,
                    (file.first, file.last),
                    file.bytes,
                    &format_time(file.modified_ms.unwrap_or(0)),
                )
            }));
        }
        None => {}
    }
    let columns = [
        ("level", "level"),
        ("min_txid", "min_txid"),
        ("max_txid", "max_txid"),
        ("size", "size"),
        ("created", "timestamp"),
    ];
    print_rows(columns, rows, flags.json)
}

/// The latest ones, oldest first.
fn versions(handle: &Handle) -> Result<Vec<Value>> {
    let (mut history, mut entries) = (handle.history().wait()?, Vec::new());
    while entries.len() < MOST_VERSIONS
        && let batch @ [_, ..] = &history.next_batch().wait()?[..]
    {
        entries.extend_from_slice(batch);
    }
    entries.truncate(MOST_VERSIONS);
    Ok(entries
        .iter()
        .rev()
        .map(|entry| row(0, (entry.version, entry.version), entry.bytes, &entry.time))
        .collect())
}

/// Any version can be restored by itself, as a snapshot can.
fn snapshot(newest: &Snapshot, time_ms: i64) -> Value {
    let bytes = u64::from(newest.page_count()) * u64::from(newest.page_size());
    row(SNAPSHOT_LEVEL, (1, newest.version()), bytes, &format_time(time_ms))
}

fn row(level: u8, (first, last): (u64, u64), bytes: u64, time: &str) -> Value {
    json!({
        "level": level,
        "min_txid": format!("{first:016x}"),
        "max_txid": format!("{last:016x}"),
        "size": bytes,
        "timestamp": to_the_second(time),
    })
}

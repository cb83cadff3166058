//! `litestream.yml`. Every setting in it is honoured, named in a warning, or refused: refused if
//! going on without it could send data to the wrong place, or unencrypted.

use super::{
    database::{Database, MONITOR_INTERVAL, SHUTDOWN_PATIENCE},
    discover::{Entry, Search},
    environment::{absolute, variable},
    replica::{self, Replica},
    warnings::Warnings,
    yaml::{self, Setting, Table},
};
use crate::{
    Result, Retain,
    litestream::{
        args::ConfigFlags,
        log::{Level, Log},
        source::Checkpoints,
    },
    text,
};
use clap::ValueEnum;
use std::{collections::BTreeSet, env, path::PathBuf, time::Duration};

const DEFAULT_PATH: &str = "/etc/litestream.yml";

#[derive(Default)]
pub(crate) struct Settings {
    pub entries: Vec<Entry>,
    pub exec: Option<String>,
    pub log: Log,
}

/// Reads the file that the flags choose, and prints its warnings.
pub(crate) fn load(flags: &ConfigFlags) -> Result<Settings> {
    let from_environment = || variable("LITESTREAM_CONFIG").map(PathBuf::from);
    let path = flags.config.clone().or_else(from_environment).unwrap_or(DEFAULT_PATH.into());
    let (mut text, mut warnings) = (text::read(&path)?, Warnings::default());
    if !flags.no_expand_env {
        let lookup = |name: &str| match name {
            "PID" => Some(std::process::id().to_string()),
            _ => env::var(name).ok(),
        };
        text = expand(&text, lookup, &mut warnings);
    }
    let settings = yaml::parse(&text).and_then(|table| settings(table, &mut warnings));
    warnings.print(&path);
    settings.map_err(|error| error.context(path.display()))
}

/// Replaces `$NAME` and `${NAME}` as Go does: one that is not set becomes nothing.
fn expand(text: &str, lookup: impl Fn(&str) -> Option<String>, warnings: &mut Warnings) -> String {
    let mut expanded = String::new();
    for (mut rest, line) in text.split_inclusive('\n').zip(1..) {
        let is_comment = rest.trim_start().starts_with('#');
        while let Some((before, after)) = rest.split_once('$').filter(|_| !is_comment) {
            expanded.push_str(before);
            let word = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(after.len());
            let name;
            (name, rest) = match after.chars().next() {
                Some('{') => after[1..].split_once('}').unwrap_or_else(|| (&after[1..], "\n")),
                Some('0'..='9' | '*' | '#' | '$' | '@' | '!' | '?' | '-') => after.split_at(1),
                _ => after.split_at(word),
            };
            match lookup(name) {
                Some(value) => expanded.push_str(&value),
                None if name.is_empty() => expanded.push('$'),
                // Its name is not repeated, since it may be the end of a password.
                None => {
                    let warning =
                        format!("line {line}: a variable is not set; -no-expand-env keeps a `$` as it is");
                    warnings.0.insert((line, warning));
                }
            }
        }
        expanded.push_str(rest);
    }
    expanded
}

/// The settings at the top of the file that apply to every database.
struct Defaults {
    replica: Table,
    retain: Option<Retain>,
    /// Retention is switched off, whatever period a replica gives.
    keeps_all: bool,
    shutdown_patience: Duration,
}

fn settings(mut table: Table, warnings: &mut Warnings) -> Result<Settings> {
    let (mut logging, mut snapshot) = (table.table("logging")?, table.table("snapshot")?);
    let mut retention = table.table("retention")?;
    let format = |text: &str| matches!(text, "text" | "json").then(|| text == "json");
    let level = |text: &str| Level::from_str(text, true).ok();
    let log = Log {
        level: logging.parsed("level", "debug, info, warn or error", level)?.unwrap_or_default(),
        json: logging.parsed("type", "text or json", format)?.unwrap_or(false),
        stderr: logging.flag("stderr")?.unwrap_or(false),
    };
    let retain = snapshot.interval("retention")?.map(Retain::For);
    let defaults = Defaults {
        replica: Table::of(replica::INHERITED.iter().filter_map(|key| table.take(key))),
        retain,
        keeps_all: retention.flag("enabled")? == Some(false),
        shutdown_patience: table.duration("shutdown-sync-timeout")?.unwrap_or(SHUTDOWN_PATIENCE),
    };
    let (exec, listed) = (table.text("exec")?, table.take("dbs"));
    // A table that is there only to be an anchor is conventionally called `x-…`.
    let table = Table::of(table.rest().filter(|setting| !setting.key.starts_with("x-")));
    [table, logging, snapshot, retention].into_iter().try_for_each(|rest| warnings.ignore_rest(rest))?;

    let (mut entries, mut paths, mut places) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for item in listed.map(Setting::list).transpose()?.unwrap_or_default() {
        let entry = entry(&item, &defaults, warnings)?;
        if entry.search.is_none() && !paths.insert(entry.database.path.clone()) {
            return Err(item.error("names a database that is already listed"));
        }
        if entry.search.is_none() && !places.insert(entry.database.replica.location.to_string()) {
            return Err(item.error("has the same replica as another database"));
        }
        entries.push(entry);
    }
    Ok(Settings { entries, exec, log })
}

fn entry(item: &Setting, defaults: &Defaults, warnings: &mut Warnings) -> Result<Entry> {
    let mut table = item.clone().table()?;
    let (path, search) = match (table.text("path")?, table.text("dir")?) {
        (Some(path), None) => (path, None),
        (None, Some(dir)) => {
            let pattern = table.parsed("pattern", "a pattern such as \"*.db\"", |text| text.parse().ok())?;
            let search = Search {
                pattern: pattern.ok_or_else(|| item.error("has a `dir`, and so needs a `pattern`"))?,
                recursive: table.flag("recursive")?.unwrap_or(false),
                watch: table.flag("watch")?.unwrap_or(false),
            };
            (dir, Some(search))
        }
        _ => return Err(item.error("needs either a `path` or a `dir`")),
    };
    let mut replicas = table.take("replicas").map(Setting::list).transpose()?.unwrap_or_default();
    replicas.extend(table.take("replica"));
    let mut replica = match &replicas[..] {
        [replica] => Replica::read(replica, &defaults.replica, warnings)?,
        [] => return Err(item.error("has no `replica`")),
        _ => return Err(item.error("has several replicas; as in Litestream 0.5, a database has one")),
    };
    replica.retain =
        if defaults.keeps_all { Some(Retain::Forever) } else { replica.retain.or(defaults.retain) };

    let usual = Checkpoints::default();
    let meta_path = if search.is_none() { table.text("meta-path")? } else { None };
    let database = Database {
        path: absolute(&path)?,
        replica,
        meta_path: meta_path.as_deref().map(absolute).transpose()?,
        monitor_interval: table.interval("monitor-interval")?.unwrap_or(MONITOR_INTERVAL),
        checkpoints: Checkpoints {
            after_frames: table.count("min-checkpoint-page-count")?.unwrap_or(usual.after_frames).max(1),
            truncate_frames: table.count("truncate-page-n")?.unwrap_or(usual.truncate_frames),
            interval: table.duration("checkpoint-interval")?.unwrap_or(usual.interval),
            busy_timeout: table.duration("busy-timeout")?.unwrap_or(usual.busy_timeout),
        },
        shutdown_patience: defaults.shutdown_patience,
        restore_if_missing: table.flag("restore-if-db-not-exists")?.unwrap_or(false),
    };
    if let Some(stray) = replica::INHERITED.iter().chain(&["url", "type"]).find_map(|key| table.get(key)) {
        return Err(stray.error("belongs under `replica`; indent it"));
    }
    warnings.ignore_rest(table)?;
    Ok(Entry { database, search })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_as_in_go() {
        let lookup = |name: &str| (name == "A").then(|| "é".to_owned());
        let mut warnings = Warnings::default();
        let text = "$A/${A}b $Ab 5$ $\n# $B\npa$$word$1x";
        assert_eq!(expand(text, lookup, &mut warnings), "é/éb  5$ $\n# $B\npawordx");
        assert_eq!(warnings.0.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [1, 3]);
    }
}

//! `litestream.yml`. Every setting in it is honoured, named in a warning, or refused. What Litestream accepts is
//! refused only if going on would leave data unencrypted, or mix two databases in one replica.

use super::{
    database::{Database, MONITOR_INTERVAL, SHUTDOWN_PATIENCE},
    discover::{Entry, Search},
    environment::{absolute, variable},
    monitoring::Monitoring,
    replica::{self, Replica},
    warnings::Warnings,
    yaml::{self, Setting, Table},
};
use crate::{
    Result, Retain,
    error::err,
    litestream::{
        args::ConfigFlags,
        log::{Level, Log},
        source::Checkpoints,
    },
    text,
};
use clap::ValueEnum;
use std::{
    collections::BTreeSet,
    env,
    path::{Path, PathBuf},
    time::Duration,
};

const DEFAULT_PATH: &str = "/etc/litestream.yml";
const UNKNOWN: &str = "Graft does not know it";
const LIFECYCLE_WARNING: &str = "is false, so Graft deletes nothing. If a lifecycle rule does the deleting, REMOVE THAT RULE: \
    old objects hold pages of the newest version, so expiring them destroys the backup";

#[derive(Default)]
pub(crate) struct Settings {
    pub entries: Vec<Entry>,
    pub exec: Option<String>,
    pub log: Log,
    pub monitoring: Monitoring,
}

impl Settings {
    /// The database at `path`, if an entry covers it. It need not exist.
    pub fn database_at(&self, path: &Path) -> Result<Option<Database>> {
        self.entries.iter().find_map(|entry| entry.database_at(path).transpose()).transpose()
    }
}

/// The database that `source` means, and how to log. `source` is a path in the configuration, or a replica's URL,
/// whose database is taken to be at `path_for_url`.
pub(crate) fn choose(
    source: &str,
    flags: &ConfigFlags,
    path_for_url: Option<&Path>,
) -> Result<(Database, Log)> {
    if (source.contains("://") && !source.starts_with("sqlite")) || source.starts_with("file:") {
        if flags.config.is_some() {
            return Err(err!(Invalid, "give either a replica's URL or -config, not both"));
        }
        let path = path_for_url.ok_or_else(|| err!(Invalid, "restoring from a URL needs -o PATH"))?;
        return Ok((Database::new(path.to_owned(), Replica::given("url", source)?), Log::default()));
    }
    let (settings, path) = (load(flags)?, absolute(source)?);
    let found = settings.database_at(&path)?;
    Ok((found.ok_or_else(|| err!(NotFound, "{} is not in the configuration", path.display()))?, settings.log))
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
    let settings = yaml::parse(&text).and_then(|(table, passed_over)| {
        warnings.0.extend(passed_over);
        settings(table, &mut warnings)
    });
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
    retention: Option<Duration>,
    /// Retention is switched off, whatever period a replica gives.
    keeps_all: bool,
    shutdown_patience: Duration,
}

fn settings(mut table: Table, warnings: &mut Warnings) -> Result<Settings> {
    let (mut logging, mut snapshot) = (table.table("logging")?, table.table("snapshot")?);
    let mut retention = table.table("retention")?;
    let format = |text: &str| matches!(text, "text" | "pretty" | "json").then(|| text == "json");
    let level = |text: &str| Level::from_str(text, true).ok();
    let log = Log {
        level: logging
            .tolerated("level", "the levels are debug, info, warn and error", level)
            .unwrap_or_default(),
        json: logging.tolerated("type", "the types are text, pretty and json", format).unwrap_or(false),
        stderr: logging.flag("stderr")?.unwrap_or(false),
    };
    let switch = retention.get("enabled").cloned();
    let keeps_all = retention.flag("enabled")? == Some(false);
    switch.filter(|_| keeps_all).inspect(|switch| warnings.add(switch, LIFECYCLE_WARNING));

    let listed = table.take("dbs").map(Setting::list).transpose()?.unwrap_or_default();
    let defaults = Defaults {
        replica: Table::of(replica::inherited().filter_map(|key| table.take(key))),
        retention: snapshot.interval("retention")?.max(retention_under_databases(&listed, warnings)?),
        keeps_all,
        shutdown_patience: table.duration("shutdown-sync-timeout")?.unwrap_or(SHUTDOWN_PATIENCE),
    };
    let (exec, monitoring) = (table.text("exec")?, Monitoring::read(&mut table, warnings)?);
    // A table that is there only to be an anchor is conventionally called `x-…`.
    let table = Table::of(table.rest().filter(|setting| !setting.key.starts_with("x-")));
    [table, logging, snapshot, retention]
        .into_iter()
        .try_for_each(|rest| warnings.ignore_rest(rest, UNKNOWN))?;

    let (mut entries, mut paths, mut places) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for item in listed {
        let entry = entry(&item, &defaults, warnings)?;
        if entry.search.is_none() && !paths.insert(entry.database.path.clone()) {
            return Err(item.error("names a database that is already listed"));
        }
        if entry.search.is_none() && !places.insert(entry.database.replica.location.to_string()) {
            return Err(item.error("has the same replica as another database"));
        }
        entries.push(entry);
    }
    Ok(Settings { entries, exec, log, monitoring })
}

/// Litestream has one period for all databases, and takes it from under any of them. Of several, this is the longest.
fn retention_under_databases(listed: &[Setting], warnings: &mut Warnings) -> Result<Option<Duration>> {
    listed.iter().try_fold(None, |longest, item| {
        let mut snapshot = item.clone().table()?.table("snapshot")?;
        let retention = snapshot.interval("retention")?;
        warnings.ignore_rest(snapshot, UNKNOWN).map(|()| retention.max(longest))
    })
}

fn entry(item: &Setting, defaults: &Defaults, warnings: &mut Warnings) -> Result<Entry> {
    let mut table = item.clone().table()?;
    table.take("snapshot");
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
    replica.retain = if defaults.keeps_all {
        Some(Retain::Forever)
    } else {
        replica.retain.or(defaults.retention.map(Retain::For))
    };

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
    replica::inherited()
        .chain(["url", "type"])
        .for_each(|key| table.leave(key, "it belongs under `replica`; indent it"));
    ["pattern", "recursive", "watch"].into_iter().for_each(|key| table.leave(key, "it needs a `dir`"));
    warnings.ignore_rest(table, UNKNOWN)?;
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

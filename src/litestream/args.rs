//! Litestream's verbs and flags, spelt with one dash or two. The comments here are the help text.

use super::{config::monitoring::Socket, log::Level};
use crate::{Error, Point, error::err, options::positive_duration};
use clap::{Args, CommandFactory, Parser, ValueEnum};
use std::{ffi::OsString, ops::RangeInclusive, path::PathBuf, time::Duration};

const EXAMPLES: &str = "\
Examples:
  graft litestream replicate app.db s3://bucket/app
  graft litestream replicate -config litestream.yml -restore-if-db-not-exists -exec 'myapp --serve'
  graft litestream restore -timestamp 2026-03-01T12:00:00Z -o copy.db s3://bucket/app

A flag takes one dash or two. Exit status: 0 done, 1 failed, 2 usage, 3 diverged.";

/// Stand in for Litestream: replicate and restore ordinary SQLite files
#[derive(Parser)]
#[command(name = "litestream", bin_name = "graft litestream", no_binary_name = true)]
#[command(after_help = EXAMPLES, args_override_self = true)]
pub(super) enum Verb {
    /// Follow databases that are in use, and push their changes
    Replicate(Replicate),
    /// Write a database from its replica, whether Graft or Litestream made that
    Restore(Restore),
    /// List the databases in the configuration
    Databases {
        #[command(flatten)]
        config: ConfigFlags,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show how each database stands, from what is on this machine
    Status {
        /// Show only this one
        #[arg(value_name = "DB_PATH")]
        database: Option<String>,
        #[command(flatten)]
        config: ConfigFlags,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the latest versions in a replica, or else Litestream's files
    Ltx(Ltx),
    /// Have a running replicator read a database now
    Sync {
        /// A database that it replicates
        #[arg(value_name = "DB_PATH")]
        database: String,
        /// Also wait until the replica has all of it
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        socket: SocketFlags,
    },
    /// List the databases of a running replicator
    List(SocketFlags),
    /// Describe a running replicator
    Info(SocketFlags),
    /// Print the version
    Version,
    #[command(external_subcommand)]
    Other(Vec<OsString>),
}

#[derive(Args)]
pub(super) struct ConfigFlags {
    /// The configuration [default: $LITESTREAM_CONFIG, or /etc/litestream.yml]
    #[arg(long, value_name = "PATH")]
    pub config: Option<PathBuf>,
    /// Leave $VARIABLES in the configuration as they are
    #[arg(long)]
    pub no_expand_env: bool,
}

#[derive(Args)]
pub(super) struct SocketFlags {
    /// The replicator's control socket
    #[arg(long, value_name = "PATH", default_value = Socket::USUAL_PATH)]
    pub socket: PathBuf,
    /// How long to wait
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct Ltx {
    /// A database in the configuration, or a replica's URL
    #[arg(value_name = "DB_PATH|REPLICA_URL")]
    pub source: String,
    #[command(flatten)]
    pub config: ConfigFlags,
    /// 0 to 9, or all. A volume has its versions at 0, and the newest as a snapshot at 9
    #[arg(long, default_value = "0", value_parser = levels)]
    pub level: RangeInclusive<u8>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct Replicate {
    /// A database, in place of a configuration
    #[arg(value_name = "DB_PATH", requires = "replica", conflicts_with = "config")]
    pub database: Option<String>,
    /// Its replica: file://, s3://, gs:// or abs://
    #[arg(value_name = "REPLICA_URL")]
    pub replica: Option<String>,
    #[command(flatten)]
    pub config: ConfigFlags,
    /// Run a command, and end when it does
    #[arg(long, value_name = "CMD")]
    pub exec: Option<String>,
    /// Push once, and end
    #[arg(long, conflicts_with = "exec")]
    pub once: bool,
    /// With -once, checkpoint each volume too
    #[arg(long, requires = "once")]
    pub force_snapshot: bool,
    /// With -once, delete the history that is past its retention
    #[arg(long, requires = "once")]
    pub enforce_retention: bool,
    /// First restore each database that is missing, if it has a backup
    #[arg(long)]
    pub restore_if_db_not_exists: bool,
    /// Make the local file the next version of a volume that it has diverged from
    #[arg(long)]
    pub take_over: bool,
    /// The volume's name [default: the replica's only volume, or the database's file name]
    #[arg(long, requires = "replica")]
    pub name: Option<String>,
    /// How much to log
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    pub log_level: Option<Level>,
}

#[derive(Args)]
pub(super) struct Restore {
    /// A database in the configuration, or a replica's URL
    #[arg(value_name = "DB_PATH|REPLICA_URL")]
    pub source: String,
    #[command(flatten)]
    pub config: ConfigFlags,
    /// Where to write it [default: DB_PATH]
    #[arg(short, long, value_name = "PATH")]
    pub output: Option<PathBuf>,
    /// Restore the state at a time, such as 2026-03-01T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = time, group = "point")]
    pub timestamp: Option<Point>,
    /// Restore a version, a tag or a time
    #[arg(long, value_name = "POINT", group = "point")]
    pub at: Option<Point>,
    /// Restore a transaction of Litestream's, in hexadecimal; if it left none, that version
    #[arg(long, value_parser = hexadecimal, group = "point")]
    pub txid: Option<u64>,
    /// Succeed, doing nothing, if the database exists
    #[arg(long)]
    pub if_db_not_exists: bool,
    /// Succeed, doing nothing, if there is no backup
    #[arg(long)]
    pub if_replica_exists: bool,
    /// Overwrite the database if it exists
    #[arg(long)]
    pub force: bool,
    /// Say what would be restored, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Have SQLite check the result before it is put in place
    #[arg(long, value_name = "MODE", default_value = "none")]
    pub integrity_check: Check,
    /// How many of Litestream's files to download at once
    #[arg(long, value_name = "NUM", default_value_t = super::backup::PARALLEL_READS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    pub parallelism: u16,
    /// The volume's name [default: the database's file name, or the replica's only volume]
    #[arg(long)]
    pub name: Option<String>,
    /// Keep running, and keep the file at the newest version. Other programs may read it meanwhile
    #[arg(short, long, conflicts_with = "point")]
    pub follow: bool,
    /// With -f, how often to look for a new version
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = positive_duration)]
    pub follow_interval: Duration,
}

#[derive(Clone, Copy, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Check {
    None,
    Quick,
    Full,
}

fn time(text: &str) -> Result<Point, &'static str> {
    let time = text.parse().ok().filter(|point| matches!(point, Point::Time(_) | Point::Ago(_)));
    time.ok_or("it is not a time such as 2026-03-01T12:00:00Z")
}

fn levels(text: &str) -> Result<RangeInclusive<u8>, &'static str> {
    match text.parse() {
        Ok(level @ 0..=9) => Ok(level..=level),
        _ if text == "all" => Ok(0..=9),
        _ => Err("it is 0 to 9, or all"),
    }
}

fn hexadecimal(text: &str) -> Result<u64, &'static str> {
    let txid = u64::from_str_radix(text, 16).ok().filter(|&txid| txid > 0);
    txid.ok_or("it is not a transaction id such as 000000000000002a")
}

/// Ends the program if the arguments ask for help or make no sense.
pub(super) fn parse(arguments: Vec<OsString>) -> Verb {
    Verb::parse_from(respell(arguments))
}

/// Rewrites Go's flags as GNU's: `-name value` as `--name=value`, and `-name=true` as `--name`.
fn respell(arguments: Vec<OsString>) -> Vec<OsString> {
    let mut program = Verb::command();
    program.build();
    let verb = arguments.first().and_then(|verb| program.find_subcommand(verb)).unwrap_or(&program);
    let (mut arguments, mut respelt) = (arguments.into_iter(), Vec::new());
    while let Some(argument) = arguments.next() {
        if argument == "--" {
            respelt.extend(std::iter::once(argument).chain(arguments));
            break;
        }
        let text = argument.to_str().filter(|text| text.starts_with('-')).unwrap_or_default();
        let text = text.trim_start_matches('-');
        let (name, value) = text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
        let is_named = |flag: &&clap::Arg| {
            flag.get_long() == Some(name) || flag.get_short().is_some_and(|short| name.chars().eq([short]))
        };
        let Some(flag) = verb.get_arguments().find(is_named) else {
            // With two dashes, the complaint names the whole flag and not its first letter.
            respelt.push(if name.is_empty() { argument } else { format!("--{name}").into() });
            continue;
        };
        let value = match value {
            _ if flag.get_action().takes_values() => value.map(OsString::from).or_else(|| arguments.next()),
            Some("false" | "0") => continue,
            Some("true" | "1") => None,
            other => other.map(OsString::from),
        };
        // Scripts pass an empty value to mean the default.
        if value.as_ref().is_some_and(|value| value.is_empty()) {
            continue;
        }
        let mut long = OsString::from(format!("--{}", flag.get_long().unwrap_or(name)));
        long.extend(value.into_iter().flat_map(|value| ["=".into(), value]));
        respelt.push(long);
    }
    respelt
}

pub(super) fn no_such_verb(words: &[OsString]) -> Error {
    let verb = words.first().map(|verb| verb.to_string_lossy()).unwrap_or_default();
    let instead = match &*verb {
        "snapshots" | "generations" | "wal" => "`ltx` lists a replica's versions",
        "reset" => "`replicate -take-over` starts again from the local file",
        "register" | "unregister" | "start" | "stop" => {
            "a `dir` with `watch: true` follows databases as they come and go"
        }
        _ => "the commands are replicate, restore, databases, status, ltx, sync, list, info and version",
    };
    err!(Invalid, "Graft has no `litestream {verb}`; {instead}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_read_as_go_reads_them() {
        let cases: [(&[&str], &[&str]); 4] = [
            (&["replicate", "-exec", "-once", "-once=true"], &["replicate", "--exec=-once", "--once"]),
            (&["restore", "--o", "a", "-force=false", "b"], &["restore", "--output=a", "b"]),
            (&["restore", "-timestamp", "", "-o=a", "--", "-b"], &["restore", "--output=a", "--", "-b"]),
            (&["databases", "-bogus=secret", "-help"], &["databases", "--bogus", "--help"]),
        ];
        for (typed, meant) in cases {
            assert_eq!(respell(typed.iter().map(Into::into).collect()), meant);
        }
    }
}

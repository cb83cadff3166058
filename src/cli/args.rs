//! The verbs and their arguments. The comments here are the help text.

use crate::{Point, Retain};
use clap::{Args, Parser, Subcommand};
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  graft import shop.sqlite shop.db --remote s3://bucket/prefix
  graft sql shop.db 'SELECT count(*) FROM orders'
  graft log shop.db
  graft restore shop.db '10 minutes ago'
  graft export shop.db copy.sqlite --remote s3://bucket/prefix

A point is a version (42), a tag, or a time (2026-03-01 12:00:00, '5 minutes ago').
Exit status: 0 done, 1 failed, 2 usage, 3 diverged.";

/// SQLite that replicates itself to object storage, opens lazily anywhere, and keeps its history
#[derive(Parser)]
#[command(name = "graft", version, after_help = EXAMPLES)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub verb: Verb,
    #[command(flatten)]
    pub common: Common,
}

/// Each falls back on `GRAFT_<OPTION>`, and then on `graft.toml`.
#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Common options", about = None, long_about = None)]
pub(super) struct Common {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// A directory, or s3://, gs://, az:// or graft+https:// [default: the one remembered, or graft-remote beside DB]
    #[arg(long, global = true, value_name = "URL")]
    pub remote: Option<String>,
    /// The volume's name in the remote [default: the file name of DB]
    #[arg(long, global = true)]
    pub name: Option<String>,
    /// The longest to wait for the remote [default: 30s]
    #[arg(long, global = true, value_name = "DURATION")]
    pub timeout: Option<String>,
    /// The key of an encrypted volume
    #[arg(long, global = true, value_name = "FILE")]
    pub key_file: Option<String>,
}

#[derive(Args)]
pub(super) struct Db {
    /// The database's path, or a file: URI with options. It need not be on this machine, given --remote
    pub db: PathBuf,
}

#[derive(Args)]
pub(super) struct At {
    /// A version, a tag or a time [default: now]
    #[arg(long, value_name = "POINT")]
    pub at: Option<Point>,
}

#[derive(Args)]
pub(super) struct MountArgs {
    /// An empty folder
    pub dir: PathBuf,
    /// The most to keep of fetched pages, in a temporary folder [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    pub cache_limit: Option<String>,
    /// Let an open use a version that was the newest this recently [default: 0, always ask]
    #[arg(long, value_name = "DURATION")]
    pub max_lag: Option<String>,
    /// Let every user of this machine read the files
    #[arg(long)]
    pub allow_other: bool,
}

#[derive(Args)]
pub(super) struct HealthArgs {
    /// A database, a file that `graft litestream` replicates, or a remote, for all of its volumes
    pub place: Option<PathBuf>,
    /// How long a commit may wait to be pushed [default: 1m]. For a remote, how long a volume may go unwritten
    #[arg(long, value_name = "DURATION")]
    pub max_lag: Option<String>,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    pub prometheus: bool,
    /// The litestream.yml that has the file [default: $LITESTREAM_CONFIG, or /etc/litestream.yml]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Verb {
    /// Show how a database stands with its remote, without touching the network
    #[command(after_help = "Example:\n  graft status app.db --json")]
    Status(Db),
    /// Ask the remote whether the data is safe. The exit status is 0 if so, 3 if diverged, and else 1
    #[command(
        after_help = "Examples:\n  graft health app.db --max-lag 30s\n  graft health s3://bucket/prefix --prometheus"
    )]
    Health(HealthArgs),
    /// Send every local commit to the remote
    #[command(after_help = "Example:\n  graft push app.db")]
    Push(Db),
    /// Move to the remote's newest version, making a replica if there is none here
    #[command(after_help = "Example:\n  graft pull app.db --remote s3://bucket/prefix")]
    Pull(Db),
    /// Learn the remote's newest version, without moving to it
    #[command(after_help = "Example:\n  graft fetch app.db")]
    Fetch(Db),
    /// Download every missing page, so that the database works offline
    #[command(after_help = "Example:\n  graft hydrate app.db --remote s3://bucket/prefix")]
    Hydrate(Db),
    /// Save unpushed work as a fork, then follow the remote
    #[command(after_help = "Example:\n  graft reset app.db")]
    Reset(Db),
    /// Copy an ordinary SQLite file into a new volume, and push it
    #[command(
        after_help = "Examples:\n  graft import shop.sqlite shop.db --remote s3://bucket/prefix\n  graft import --in-place app.db"
    )]
    Import {
        /// The SQLite file, which may be in use except with --in-place; or a Litestream replica's URL or directory
        file: PathBuf,
        /// The new database
        #[arg(required_unless_present = "in_place")]
        db: Option<PathBuf>,
        /// Convert FILE where it is, keeping the original as FILE.original
        #[arg(long, conflicts_with = "db")]
        in_place: bool,
        /// Import a Litestream replica as it was at this time [default: its newest state]
        #[arg(long, value_name = "TIME", conflicts_with = "in_place")]
        at: Option<Point>,
    },
    /// Write an ordinary SQLite file
    #[command(after_help = "Example:\n  graft export app.db yesterday.sqlite --at '1 day ago'")]
    Export {
        #[command(flatten)]
        db: Db,
        /// The file to write
        path: PathBuf,
        #[command(flatten)]
        at: At,
        /// Overwrite the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Run SQL, and push what it changes
    #[command(
        after_help = "Examples:\n  graft sql app.db 'SELECT * FROM users' --json\n  graft sql app.db < schema.sql"
    )]
    Sql {
        #[command(flatten)]
        db: Db,
        /// The statements [default: standard input]
        #[arg(allow_hyphen_values = true, value_parser = super::sql::not_an_option)]
        sql: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Run SQL, with a message that the history shows for its first transaction
    #[command(
        after_help = "Example:\n  graft note app.db 'Refund order 17' 'UPDATE orders SET paid = 0 WHERE id = 17'"
    )]
    Note {
        #[command(flatten)]
        db: Db,
        /// The message
        text: String,
        /// The statements [default: standard input]
        #[arg(allow_hyphen_values = true, value_parser = super::sql::not_an_option)]
        sql: Option<String>,
    },
    /// Open the sqlite3 shell on a database
    #[command(after_help = "Example:\n  graft shell app.db --at before-migration")]
    Shell {
        #[command(flatten)]
        db: Db,
        #[command(flatten)]
        at: At,
    },
    /// List the retained versions, newest first
    #[command(after_help = "Example:\n  graft log app.db -n 5")]
    Log {
        #[command(flatten)]
        db: Db,
        /// How many to list; 0 for all
        #[arg(short = 'n', long, default_value_t = 20)]
        limit: usize,
    },
    /// List the tables and indexes that differ between two points
    #[command(after_help = "Example:\n  graft diff app.db before-migration")]
    Diff {
        #[command(flatten)]
        db: Db,
        /// One point
        a: Point,
        /// The other [default: the newest version]
        b: Option<Point>,
    },
    /// Name a version and keep it past `retain`, or list the tags
    #[command(after_help = "Examples:\n  graft tag app.db before-migration\n  graft tag app.db")]
    Tag {
        #[command(flatten)]
        db: Db,
        /// The tag to make
        tag: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Remove a tag
    #[command(after_help = "Example:\n  graft untag app.db before-migration")]
    Untag {
        #[command(flatten)]
        db: Db,
        /// The tag to remove
        tag: String,
    },
    /// Make a writable branch, copying nothing
    #[command(after_help = "Example:\n  graft fork app.db staging.db --at '1 hour ago'")]
    Fork {
        #[command(flatten)]
        db: Db,
        /// The fork's name in the remote
        #[arg(value_name = "NAME")]
        fork: String,
        #[command(flatten)]
        at: At,
    },
    /// Add a version with the content of an earlier one
    #[command(after_help = "Example:\n  graft restore app.db '10 minutes ago'")]
    Restore {
        #[command(flatten)]
        db: Db,
        /// A version, a tag or a time
        #[arg(required_unless_present = "at")]
        point: Option<Point>,
        /// The same, as an option
        #[arg(long, value_name = "POINT", conflicts_with = "point")]
        at: Option<Point>,
    },
    /// Push, then checkpoint and compact the newest version
    #[command(after_help = "Example:\n  graft checkpoint app.db")]
    Checkpoint(Db),
    /// Delete what no retained version, tag or fork needs
    #[command(after_help = "Example:\n  graft gc app.db --retain 1d --dry-run")]
    Gc {
        #[command(flatten)]
        db: Db,
        /// How much history to keep this once, such as 0, 12h, 30d or forever [default: the volume's]
        #[arg(long, value_name = "DURATION")]
        retain: Option<Retain>,
        /// Say what would go and why the rest stays, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Read the remote and check every hash
    #[command(after_help = "Example:\n  graft verify app.db --remote s3://bucket/prefix")]
    Verify(Db),
    /// Show what a volume stores in the remote
    #[command(after_help = "Example:\n  graft usage app.db")]
    Usage(Db),
    /// Make a volume refuse `rm`, from any machine
    #[command(after_help = "Example:\n  graft protect app.db")]
    Protect(Db),
    /// Let a volume be removed again
    #[command(after_help = "Example:\n  graft unprotect app.db")]
    Unprotect(Db),
    /// List a remote's volumes, with forks under their parents
    #[command(after_help = "Examples:\n  graft ls s3://bucket/prefix\n  graft ls app.db")]
    Ls {
        /// A remote, or a database whose remote is meant
        place: Option<PathBuf>,
        /// Leave out the sizes, which take a listing of every object
        #[arg(long)]
        no_sizes: bool,
    },
    /// Show a remote's volumes as read-only SQLite files, with past versions as NAME@POINT
    #[command(
        after_help = "Example:\n  graft mount dbs --remote s3://bucket/prefix &\n  sqlite3 'dbs/app.db@1 hour ago' .tables"
    )]
    Mount(MountArgs),
    /// Delete a volume with its history, here and in the remote. Its forks keep working
    #[command(after_help = "Example:\n  graft rm staging.db --remote s3://bucket/prefix")]
    Rm {
        #[command(flatten)]
        db: Db,
        /// Do not ask first
        #[arg(short, long, visible_alias = "force", short_alias = 'f')]
        yes: bool,
    },
    /// Show a database's remote, or move it and its history to another
    #[command(after_help = "Example:\n  graft remote app.db s3://bucket/prefix")]
    Remote {
        #[command(flatten)]
        db: Db,
        /// The new remote
        url: Option<String>,
    },
    /// Check configuration, credentials, conditional writes and latency
    #[command(after_help = "Examples:\n  graft doctor app.db\n  graft doctor --thorough s3://bucket/prefix")]
    Doctor {
        /// A database, or a remote
        place: Option<PathBuf>,
        /// Also try racing writes, listings, a push, a fork and a collection, under a scratch prefix
        #[arg(long)]
        thorough: bool,
    },
    /// Print what is in a stored object or a local log, changing nothing
    #[command(
        after_help = "Examples:\n  graft inspect app.db\n  graft inspect names/app.db --remote s3://bucket/prefix"
    )]
    Inspect {
        /// A database, or an object's file. With --remote, an object's key
        what: PathBuf,
    },
    /// Stand in for Litestream: replicate and restore ordinary SQLite files
    #[command(disable_help_flag = true)]
    Litestream {
        /// replicate, restore or databases, with Litestream's flags
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<std::ffi::OsString>,
    },
    /// Serve a remote over HTTP, with a shared cache, subscriptions and tokens
    #[command(
        after_help = "Examples:\n  graft proxy --remote s3://bucket/prefix\n  curl -o app.sqlite http://127.0.0.1:7878/v1/volumes/app.db/db"
    )]
    Proxy(super::proxy::Arguments),
    /// Print a script that completes these commands
    #[command(after_help = "Example:\n  graft completions bash > /etc/bash_completion.d/graft")]
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
}

//! The settings that Graft does not follow: those it warns of, and those it refuses.

use super::yaml::{Setting, Table};
use crate::{
    Result,
    litestream::log::{Level, Log},
};
use std::{collections::BTreeSet, path::Path};

/// What to tell the user, by line.
#[derive(Default)]
pub(crate) struct Warnings(pub(super) BTreeSet<(usize, String)>);

impl Warnings {
    pub fn add(&mut self, setting: &Setting, predicate: &str) {
        self.0.insert((setting.line, setting.describe(predicate)));
    }

    pub fn ignore(&mut self, setting: &Setting, why: &str) {
        self.add(setting, &format!("has no effect: {why}"));
    }

    /// `unknown` is the reason for a setting that has no better one.
    pub fn ignore_rest(&mut self, table: Table, unknown: &str) -> Result<()> {
        for setting in table.rest().filter(|setting| !setting.is_empty()) {
            refuse_encryption(&setting)?;
            self.ignore(&setting, setting.why_left.or(why_ignored(&setting.key)).unwrap_or(unknown));
        }
        Ok(())
    }

    /// They go to standard error, whatever the log's settings, so that none hides them.
    pub fn print(self, about: &Path) {
        for (_, warning) in self.0 {
            Log { stderr: true, ..Log::default() }.write(Level::Warn, about, warning);
        }
    }
}

/// The settings of Litestream's that are safe to go without.
fn why_ignored(key: &str) -> Option<&'static str> {
    Some(match key {
        "mcp-addr" => "Graft has no MCP server",
        "source" => "the log names no source files",
        "levels"
        | "interval"
        | "snapshot-interval"
        | "l0-retention"
        | "l0-retention-check-interval"
        | "retention-check-interval" => "a volume is checkpointed and collected whenever it needs it",
        "validation" | "validation-interval" | "verify-compaction" => "run `graft verify` instead",
        "part-size" | "concurrency" | "max-sync-ltx-files" | "max-sync-wal-bytes" => {
            "Graft sizes its own uploads"
        }
        "sign-payload" | "sign-accept-encoding" | "require-content-md5" | "shutdown-sync-interval" => {
            "Graft makes its own choice"
        }
        "storage-class" => "objects get the bucket's default class",
        "auto-recover" => "the database is always compared afresh after trouble",
        "name" => "a database has one replica",
        "meta-dir" => "the state stays beside each database",
        _ => return None,
    })
}

fn refuse_encryption(setting: &Setting) -> Result<()> {
    if &*setting.key == "age" || setting.key.starts_with("sse-") {
        return Err(setting.error(
            "asks for encryption that Graft cannot give here; remove it, and set GRAFT_KEY_FILE to have Graft encrypt",
        ));
    }
    Ok(())
}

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
    pub fn ignore(&mut self, setting: &Setting, why: &str) {
        self.0.insert((setting.line, setting.describe(&format!("has no effect: {why}"))));
    }

    pub fn ignore_rest(&mut self, table: Table) -> Result<()> {
        for setting in table.rest() {
            refuse_encryption(&setting)?;
            self.ignore(&setting, why_ignored(&setting.key).unwrap_or("Graft does not know it"));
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
pub(crate) fn why_ignored(key: &str) -> Option<&'static str> {
    Some(match key {
        "addr" => "Graft serves no metrics",
        "mcp-addr" => "Graft has no MCP server",
        "socket" => "Graft has no control socket",
        "heartbeat-url" | "heartbeat-interval" => "Graft sends no heartbeats",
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

pub(crate) fn refuse_encryption(setting: &Setting) -> Result<()> {
    if &*setting.key == "age" || setting.key.starts_with("sse-") {
        return Err(setting.error(
            "asks for encryption that Graft cannot give; remove it, and set GRAFT_KEY_FILE to have Graft encrypt",
        ));
    }
    Ok(())
}

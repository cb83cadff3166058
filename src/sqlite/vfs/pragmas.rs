//! SQLite's own pragmas that a VFS has to watch or answer, because nothing else tells it of them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

/// What those pragmas have set for one file.
pub(crate) struct Settings {
    /// `synchronous` is `FULL` or more, as it is by default. `xSync` looks the same under `NORMAL`.
    pub durable: bool,
    /// Whether `locking_mode` is `EXCLUSIVE`. An attached file shares the main file's flag until it is given
    /// its own, since the pragma with no schema applies to every file but is sent only to the main one.
    exclusive: Arc<AtomicBool>,
    follows_main: bool,
    /// WAL was asked for. Graft gives what it promises without one, so SQLite is never told.
    wal: bool,
    /// SQLite's real mode is `OFF` or `MEMORY`, neither of which can stand in for WAL.
    unjournalled: bool,
}

/// What to do with a pragma.
pub(crate) enum Verdict {
    LeaveToSqlite,
    SayWal,
    /// Put SQLite in `DELETE` mode, and then ask again.
    JournalFirst,
    Refuse(&'static str),
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            durable: true,
            exclusive: Arc::default(),
            follows_main: false,
            wal: false,
            unjournalled: false,
        }
    }
}

impl Settings {
    pub fn is_exclusive(&self) -> bool {
        self.exclusive.load(Relaxed)
    }

    pub fn locking_mode(&self) -> Arc<AtomicBool> {
        self.exclusive.clone()
    }

    pub fn follow(&mut self, main_locking_mode: Arc<AtomicBool>) {
        (self.exclusive, self.follows_main) = (main_locking_mode, true);
    }

    /// Values are read as SQLite reads them.
    pub fn watch(&mut self, name: &str, value: Option<&str>, in_transaction: bool) -> Verdict {
        let value = value.map(str::to_ascii_lowercase);
        match (name, value.as_deref()) {
            // SQLite refuses this one inside a transaction.
            ("synchronous", Some(level)) if !in_transaction => {
                let digits = &level[..level.find(|c: char| !c.is_ascii_digit()).unwrap_or(level.len())];
                self.durable = match digits {
                    "" => matches!(level, "full" | "extra"),
                    _ => !matches!(digits.parse(), Ok(0 | 1)),
                };
            }
            ("locking_mode", Some(mode @ ("exclusive" | "normal"))) => {
                if std::mem::take(&mut self.follows_main) {
                    self.exclusive = Arc::default();
                }
                self.exclusive.store(mode == "exclusive", Relaxed);
            }
            ("journal_mode", mode) => return self.journal_mode(mode, in_transaction),
            _ => {}
        }
        Verdict::LeaveToSqlite
    }

    fn journal_mode(&mut self, mode: Option<&str>, in_transaction: bool) -> Verdict {
        let modes = ["delete", "persist", "off", "truncate", "memory", "wal"];
        match mode.and_then(|mode| modes.into_iter().find(|known| known.starts_with(mode))) {
            Some("wal") if self.unjournalled && in_transaction => {
                return Verdict::Refuse("cannot change into wal mode from within a transaction");
            }
            Some("wal") if self.unjournalled => return Verdict::JournalFirst,
            Some("wal") => self.wal = true,
            // Inside a transaction SQLite may ignore it.
            Some(mode) => {
                self.unjournalled = matches!(mode, "off" | "memory") || (self.unjournalled && in_transaction);
                self.wal = false;
            }
            None => {}
        }
        if self.wal { Verdict::SayWal } else { Verdict::LeaveToSqlite }
    }
}

//! The log that an operator reads: one line for each event, as text or JSON, shaped like Litestream's.

use crate::{Result, error::err, kernel::Runtime, point::format_time};
use serde_json::json;
use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
    sync::OnceLock,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub(super) enum Level {
    #[value(alias = "trace")]
    Debug,
    #[default]
    Info,
    #[value(alias = "warning")]
    Warn,
    Error,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Log {
    pub level: Level,
    pub json: bool,
    pub stderr: bool,
}

static LOG: OnceLock<Log> = OnceLock::new();

impl Log {
    /// The level is that of the command line, or else of `LOG_LEVEL`, or else its own.
    pub fn install(self, level: Option<Level>) {
        let from_environment = || clap::ValueEnum::from_str(&std::env::var("LOG_LEVEL").ok()?, true).ok();
        LOG.get_or_init(|| Self { level: level.or_else(from_environment).unwrap_or(self.level), ..self });
    }

    pub fn write(self, level: Level, path: &Path, message: impl Display) {
        if level < self.level {
            return;
        }
        let (time, level) = (format_time(Runtime::global().now_ms()), format!("{level:?}").to_uppercase());
        let (message, path) = (message.to_string(), path.to_string_lossy());
        let line = match self.json {
            true => format!("{}\n", json!({ "time": time, "level": level, "msg": message, "path": path })),
            false => format!("time={time} level={level} msg={message:?} path={path:?}\n"),
        };
        // A log that cannot be written is no reason to stop replicating.
        let _ = match self.stderr {
            true => io::stderr().write_all(line.as_bytes()),
            false => io::stdout().write_all(line.as_bytes()),
        };
    }
}

/// Logs something about the file at `path`.
pub(super) fn log(level: Level, path: &Path, message: impl Display) {
    LOG.get().copied().unwrap_or_default().write(level, path, message);
}

/// Writes a line of a command's answer, which is no part of the log.
pub(super) fn print(line: &str) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(err!(Io, "cannot write the output: {cause}"))
        }
        _ => Ok(()),
    }
}

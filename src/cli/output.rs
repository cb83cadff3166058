//! What a verb prints.

pub(super) use crate::display::{bytes, plain, table, titled};
use crate::{Result, error::err};
use serde::Serialize;
use serde_json::Value;
use std::{
    io::{self, Write},
    process::ExitCode,
};

pub(super) struct Report {
    /// For scripts, and for people.
    body: Option<(Value, String)>,
    pub status: ExitCode,
}

impl Report {
    pub fn new(json: impl Serialize, text: impl Into<String>) -> Result<Self> {
        let json = serde_json::to_value(json).map_err(|why| err!(Io, "cannot write the result: {why}"))?;
        Ok(Self { body: Some((json, text.into())), status: ExitCode::SUCCESS })
    }

    /// For a verb that has printed as it went.
    pub fn silent() -> Self {
        Self { body: None, status: ExitCode::SUCCESS }
    }

    pub fn print(self, json: bool) -> Result<ExitCode> {
        match self.body {
            Some((value, _)) if json => write(&format!("{value}\n"))?,
            Some((_, text)) => write(&format!("{}\n", text.trim_end()))?,
            None => {}
        }
        Ok(self.status)
    }
}

pub(super) fn write(text: &str) -> Result<()> {
    written(io::stdout().write_all(text.as_bytes()))
}

/// A reader that has seen enough, such as `head`, is no failure.
pub(super) fn written(result: io::Result<()>) -> Result<()> {
    match result {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(err!(Io, "cannot write the output: {cause}"))
        }
        _ => Ok(()),
    }
}

/// For the person at the terminal, and not for a script.
pub(super) fn note(text: &str) {
    let _ = write!(io::stderr(), "{text}");
}

pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

//! The failures that end a replicator.

use crate::{
    Error, ErrorKind, Result,
    litestream::log::{Level, log},
};
use std::path::PathBuf;

/// Logs each failure, and keeps the one that decides the exit status.
#[derive(Default)]
pub(super) struct Failures(Option<Error>);

impl Failures {
    pub fn note(&mut self, path: PathBuf, result: Result<()>) {
        let Err(error) = result else { return };
        log(Level::Error, &path, &error);
        if self.0.as_ref().is_none_or(|kept| kept.kind() != ErrorKind::Diverged) {
            self.0 = Some(error.context(path.display()));
        }
    }

    pub fn into_result(self) -> Result<()> {
        self.0.map_or(Ok(()), Err)
    }
}

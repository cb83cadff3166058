//! What the configuration takes from the process: variables, and the folders that paths start from.

use crate::{Result, error::err};
use std::{
    env,
    path::{Path, PathBuf},
};

pub(crate) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// A path as Litestream takes it: from the working directory or `~`, with or without `sqlite://`.
pub(crate) fn absolute(text: &str) -> Result<PathBuf> {
    let text =
        ["sqlite://", "sqlite3://"].iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
    let path = match Path::new(text).strip_prefix("~") {
        Ok(rest) => env::home_dir().ok_or_else(|| err!(Invalid, "there is no home for `~`"))?.join(rest),
        Err(_) => text.into(),
    };
    std::path::absolute(path).map_err(|why| err!(Invalid, "bad path: {why}"))
}

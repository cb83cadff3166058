//! `graft.toml`: keys for every database, and a table for each that needs its own.

use super::{Config, SHARED, URI_ONLY};
use crate::{Result, error::err, store::Location, text};
use std::{
    env, io,
    path::{Path, PathBuf},
};
use toml::{Table, Value};

const NAME: &str = "graft.toml";

/// Applies the file for the database at `database`, if there is one. The whole file is checked.
pub(super) fn apply(config: &mut Config, database: &Path) -> Result<()> {
    let Some(path) = find(database) else { return Ok(()) };
    let base = path.parent().unwrap_or(Path::new("."));
    apply_text(config, &text::read(&path)?, base, database).map_err(|error| error.context(path.display()))
}

fn find(database: &Path) -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let user = variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")));
    let mut usual = [Some(database.with_file_name(NAME)), user.map(|dir| dir.join("graft").join(NAME))]
        .into_iter()
        .flatten();
    // A daemon's HOME is often closed to it. Any other failure is left for reading the file to report.
    let out_of_reach = |cause: io::Error| {
        matches!(cause.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::NotADirectory)
    };
    variable("GRAFT_CONFIG")
        .or_else(|| usual.find(|path| path.try_exists().unwrap_or_else(|cause| !out_of_reach(cause))))
}

pub(super) fn apply_text(config: &mut Config, text: &str, base: &Path, database: &Path) -> Result<()> {
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        // The library's own report quotes the line, which may hold a secret.
        let line =
            error.span().map_or(0, |span| text.bytes().take(span.start).filter(|&b| b == b'\n').count()) + 1;
        err!(Invalid, "line {line}: {}", error.message())
    })?;
    let is_ours = |name: &str| {
        database.file_name().is_some_and(|file| file == name)
            || Location::directory(&base.join(name))
                .is_ok_and(|path| path == Location::Directory(database.into()))
    };
    walk(config, &table, None, base, &is_ours)
}

/// `[app.db]` is a table `db` inside a table `app`, so nested names are joined again by dots.
fn walk(
    config: &mut Config,
    table: &Table,
    name: Option<&str>,
    base: &Path,
    is_ours: &dyn Fn(&str) -> bool,
) -> Result<()> {
    let mut other = Config::default();
    let target = if name.is_none_or(is_ours) { &mut *config } else { &mut other };
    for (key, value) in table.iter().filter(|(_, value)| !value.is_table()) {
        let value = match value {
            _ if URI_ONLY.contains(&key.as_str()) => {
                return Err(err!(Invalid, "the option {key} can only be set in the URI"));
            }
            Value::String(text) => text.clone(),
            Value::Boolean(switch) if key == "handover" => switch.to_string(),
            Value::Integer(number) => number.to_string(),
            _ if SHARED.contains(&key.as_str()) => {
                return Err(err!(Invalid, "bad value for {key}: write it as a string"));
            }
            _ => String::new(),
        };
        target.set(key, &value, base)?;
    }
    for (key, inner) in table.iter().filter_map(|(key, value)| Some((key, value.as_table()?))) {
        let name = name.map_or_else(|| key.clone(), |outer| format!("{outer}.{key}"));
        walk(config, inner, Some(&name), base, is_ours)?;
    }
    Ok(())
}

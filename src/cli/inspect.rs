//! `graft inspect`: what is in one stored object, or in a database's local log.

use super::{
    args::Common,
    output::{self, Report},
    target::Target,
};
use crate::{
    Error, Result,
    error::err,
    format::{self, Malformed},
    kernel::block_on,
    local::{self, marker},
};
use bytes::Bytes;
use serde_json::Value;
use std::{fmt::Write, fs::File, io::Read, path::Path};

/// More than any object takes. A log has no such limit.
const MAX_OBJECT_BYTES: u64 = 1 << 30;

/// `what` is a key if `--remote` is given, and otherwise a file, a database or a database's folder.
pub(super) fn run(what: &Path, common: &Common) -> Result<Report> {
    let folder = if what.is_dir() { what.to_owned() } else { marker::folder_of(what) };
    let path = if common.remote.is_none() && folder.is_dir() {
        local::inspect::log_in(&folder)
    } else {
        what.into()
    };
    let bytes = if common.remote.is_some() { download(what, common)? } else { read(&path)? };
    let described = if local::inspect::is_log(&bytes) {
        local::inspect::describe(&bytes)
    } else {
        format::inspect::describe(&path.file_name().unwrap_or_default().to_string_lossy(), &bytes)
    };
    let description = described.map_err(|malformed| match malformed {
        Malformed::Damaged(why) => err!(Invalid, "cannot inspect {}: {why}", path.display()),
        newer @ Malformed::Newer(_) => newer.in_object(path.display()),
    })?;
    let mut text = String::new();
    outline(&description, "", &mut text);
    Report::new(description, text)
}

fn download(key: &Path, common: &Common) -> Result<Bytes> {
    let key = key.to_string_lossy().into_owned();
    if key.split('/').any(|part| matches!(part, "" | "." | "..")) {
        return Err(err!(Invalid, "{key:?} is not a key; with --remote, give one such as names/app.db"));
    }
    let (remote, _) = Target::for_place(None, common)?.remote()?;
    block_on(async move {
        remote.get(&key).await?.ok_or_else(|| err!(NotFound, "{} has no object {key:?}", remote.location))
    })
}

/// Copies the file, since another process may cut a log short, which would be fatal to a memory map.
fn read(path: &Path) -> Result<Bytes> {
    let failed = |cause| Error::io("read", path, &cause);
    let metadata = path.metadata().map_err(failed)?;
    if !metadata.is_file() {
        return Err(err!(Invalid, "{} is not a file", path.display()));
    }
    let file = File::open(path).map_err(failed)?;
    let mut bytes = Vec::new();
    (&file).take(4096).read_to_end(&mut bytes).map_err(failed)?;
    if metadata.len() > MAX_OBJECT_BYTES && !local::inspect::is_log(&bytes) {
        return Err(err!(Invalid, "cannot inspect {}: it is too large to be a Graft object", path.display()));
    }
    (&file).read_to_end(&mut bytes).map_err(failed)?;
    Ok(bytes.into())
}

/// Writes an object's fields one to a line, with nested ones indented and unset ones left out.
fn outline(object: &Value, indent: &str, text: &mut String) {
    let deeper = format!("{indent}  ");
    for (name, value) in object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        match value {
            Value::Object(_) => {
                let _ = writeln!(text, "{indent}{name}:");
                outline(value, &deeper, text);
            }
            Value::Array(items) if items.first().is_some_and(Value::is_object) => {
                let _ = writeln!(text, "{indent}{name}:");
                for item in items {
                    let start = text.len() + deeper.len();
                    outline(item, &format!("{deeper}  "), text);
                    text.replace_range(start..=start, "-");
                }
            }
            Value::String(string) => drop(writeln!(text, "{indent}{name}: {}", output::plain(string))),
            _ => drop(writeln!(text, "{indent}{name}: {value}")),
        }
    }
}

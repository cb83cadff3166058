//! The commands that only report, or only speak to a running replicator. Their output is shaped like Litestream's.

pub(super) mod client;
pub(super) mod ltx;
pub(super) mod reports;

use super::log::print;
use crate::{Result, display::titled};
use serde_json::Value;

/// Prints `rows` as a JSON array, or as a table. Each column has a heading, and the field that it shows.
fn print_rows<const N: usize>(columns: [(&str, &str); N], rows: Vec<Value>, as_json: bool) -> Result<()> {
    if as_json {
        return print(&format!("{:#}", Value::from(rows)));
    }
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let rows = rows.iter().map(|row| columns.map(|(_, field)| cell(&row[field])));
    print(titled(columns.map(|(heading, _)| heading), rows).trim_end())
}

/// A time such as `2026-03-01T12:00:00.123Z` without its fraction, which scripts do not expect.
fn to_the_second(time: &str) -> String {
    time.split_once('.').map_or_else(|| time.to_owned(), |(whole, _)| format!("{whole}Z"))
}

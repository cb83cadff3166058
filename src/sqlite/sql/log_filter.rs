//! Turning a query's conditions on `graft_log` into the part of the history that is worth fetching.
//!
//! SQLite still checks every condition on every row, so a span may be too wide, but never too narrow.

use crate::{kernel::Span, point::format_time};
use rusqlite::{
    types::ValueRef,
    vtab::{IndexConstraintOp, IndexInfo},
};
use std::ffi::c_int;

const VERSION: c_int = 0;
const TIME: c_int = 1;
/// Through the year 9999, times sort as their text does.
const LATEST_MS: i64 = 253_370_764_800_000;

/// Asks for the value of each condition that narrows the history, after `arguments` others. Returns the
/// plan for [`span`], which has two characters for each: the column's initial, and `<`, `=` or `>`.
pub(crate) fn plan(info: &mut IndexInfo, arguments: c_int) -> String {
    use IndexConstraintOp::*;
    let conditions = info.constraints().enumerate().filter(|(_, constraint)| constraint.is_usable());
    let conditions = conditions.filter_map(|(at, constraint)| {
        let column = match constraint.column() {
            VERSION => 'v',
            TIME if info.collation(at).is_ok_and(|name| name.eq_ignore_ascii_case("binary")) => 't',
            _ => return None,
        };
        let relation = match constraint.operator() {
            SQLITE_INDEX_CONSTRAINT_LT | SQLITE_INDEX_CONSTRAINT_LE => '<',
            SQLITE_INDEX_CONSTRAINT_EQ | SQLITE_INDEX_CONSTRAINT_IS => '=',
            SQLITE_INDEX_CONSTRAINT_GT | SQLITE_INDEX_CONSTRAINT_GE => '>',
            _ => return None,
        };
        Some((at, [column, relation]))
    });
    let mut plan = String::new();
    for (position, (at, condition)) in (arguments + 1..).zip(conditions.collect::<Vec<_>>()) {
        info.constraint_usage(at).set_argv_index(position);
        plan.extend(condition);
    }
    plan
}

pub(crate) fn span<'a>(plan: &str, values: impl Iterator<Item = ValueRef<'a>>) -> Span {
    let mut span = Span::ALL;
    for (&[column, relation], value) in plan.as_bytes().as_chunks().0.iter().zip(values) {
        let (range, bounds) = match column {
            b'v' => (&mut span.versions, version_bounds(value)),
            _ => (&mut span.times_ms, time_bounds(value)),
        };
        let Some((low, high)) = bounds else { continue };
        let start = if relation == b'<' { *range.start() } else { low.max(*range.start()) };
        let end = if relation == b'>' { *range.end() } else { high.min(*range.end()) };
        *range = start..=end;
    }
    span
}

/// Nothing compares with NULL.
const NOTHING: (i64, i64) = (i64::MAX, i64::MIN);

/// The lowest version that is at least `value`, and the highest that is at most `value`.
fn version_bounds(value: ValueRef<'_>) -> Option<(i64, i64)> {
    match value {
        ValueRef::Null => Some(NOTHING),
        ValueRef::Integer(number) => Some((number, number)),
        ValueRef::Real(number) => Some((number.ceil() as i64, number.floor() as i64)),
        ValueRef::Text(text) => str::from_utf8(text).ok()?.parse().ok().map(|number| (number, number)),
        ValueRef::Blob(_) => None,
    }
}

/// The same for a time, which SQLite compares as text. That text need not be a whole time.
fn time_bounds(value: ValueRef<'_>) -> Option<(i64, i64)> {
    let text = match value {
        ValueRef::Null => return Some(NOTHING),
        // Other characters would compare differently in a UTF-16 database.
        ValueRef::Text(text) if text.is_ascii() => text,
        _ => return None,
    };
    let first = first_time(|time| time.as_bytes() >= text);
    Some((first, first_time(|time| time.as_bytes() > text) - 1))
}

/// The first millisecond whose text `is_late`.
fn first_time(is_late: impl Fn(&str) -> bool) -> i64 {
    let (mut low, mut high) = (0, LATEST_MS);
    while low < high {
        let middle = low.midpoint(high);
        if is_late(&format_time(middle)) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conditions_narrow_the_span_from_both_ends() {
        let values = [ValueRef::Real(2.5), ValueRef::Text(b"9"), ValueRef::Blob(b"1")];
        assert_eq!(span("v>v<v=", values.into_iter()).versions, 3..=9);
        assert!(span("v=", [ValueRef::Null].into_iter()).versions.is_empty());

        let day = [ValueRef::Text(b"1970-01-02"), ValueRef::Text(b"1970-01-03")];
        assert_eq!(span("t>t<", day.into_iter()).times_ms, 86_400_000..=172_799_999);
        let exact = format_time(1234);
        assert_eq!(span("t=", [ValueRef::Text(exact.as_bytes())].into_iter()).times_ms, 1234..=1234);
    }
}

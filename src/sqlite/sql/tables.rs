//! The table-valued functions. Each takes the name of an attached database as a last, optional argument.

use super::{commands, log_filter};
use crate::{
    Handle, History, Result,
    error::err,
    kernel::Span,
    sqlite::{codes, connection, file_format::diff},
};
use rusqlite::{
    Connection, ffi,
    vtab::{Context, Filters, IndexConstraintOp, IndexInfo, Module, VTab, VTabConnection, VTabCursor},
};
use serde::Serialize;
use serde_json::Value;
use std::{
    borrow::Cow,
    collections::VecDeque,
    ffi::{CStr, CString, c_int},
};

struct Definition {
    name: &'static CStr,
    /// Each is a name, which is also the field of a row, and a type.
    columns: &'static [(&'static str, &'static str)],
    /// The arguments before `schema`, all required.
    arguments: &'static [&'static str],
    /// Rows come in descending order of the first column, and conditions narrow their [`Span`].
    is_log: bool,
    start: fn(&Handle, &[String], Span) -> Result<Rows>,
}

const TEXT: &str = "TEXT";
const INTEGER: &str = "INTEGER";

static TABLES: [Definition; 4] = [
    Definition {
        name: c"graft_log",
        columns: &[
            ("version", INTEGER),
            ("time", TEXT),
            ("transactions", INTEGER),
            ("pages_changed", INTEGER),
            ("bytes", INTEGER),
            ("restored_from", INTEGER),
            ("author", TEXT),
            ("message", TEXT),
        ],
        arguments: &[],
        is_log: true,
        start: |db, _, span| Ok(Rows { ready: VecDeque::new(), more: Some(db.history_within(span).wait()?) }),
    },
    Definition {
        name: c"graft_tags",
        columns: &[("name", TEXT), ("version", INTEGER), ("time", TEXT)],
        arguments: &[],
        is_log: false,
        start: |db, _, _| Ok(Rows::all(db.tags().wait()?)),
    },
    Definition {
        name: c"graft_volumes",
        columns: &[
            ("name", TEXT),
            ("volume", TEXT),
            ("parent", TEXT),
            ("parent_version", INTEGER),
            ("created", TEXT),
        ],
        arguments: &[],
        is_log: false,
        start: |db, _, _| Ok(Rows::all(db.volumes().wait()?)),
    },
    Definition {
        name: c"graft_diff",
        columns: &[("name", TEXT), ("pages_changed", INTEGER)],
        arguments: &["a", "b"],
        is_log: false,
        start: |db, points, _| Ok(Rows::all(diff::diff(db, points[0].parse()?, points[1].parse()?)?)),
    },
];

#[derive(Default)]
struct Rows {
    ready: VecDeque<Value>,
    more: Option<History>,
}

impl Rows {
    fn all(rows: Vec<impl Serialize>) -> Self {
        Self { ready: rows.iter().flat_map(serde_json::to_value).collect(), more: None }
    }

    fn fill(&mut self) -> Result<()> {
        if let Some(history) = self.more.as_mut().filter(|_| self.ready.is_empty()) {
            self.ready = Self::all(history.next_batch().wait()?).ready;
        }
        Ok(())
    }
}

pub(crate) fn register(connection: &Connection) -> rusqlite::Result<()> {
    const MODULE: Module<'static, Table> = Module::eponymous_only_module();
    TABLES.iter().try_for_each(|table| connection.create_module(table.name, &MODULE, Some(table)))
}

#[repr(C)]
struct Table {
    base: ffi::sqlite3_vtab,
    db: *mut ffi::sqlite3,
    definition: &'static Definition,
}

// SAFETY: `Table` is `repr(C)` and starts with the base.
unsafe impl<'vtab> VTab<'vtab> for Table {
    type Aux = &'static Definition;
    type Cursor = Cursor;

    fn connect(
        db: &mut VTabConnection,
        definition: Option<&Self::Aux>,
        _: &[u8],
        _: &[u8],
        _: &[u8],
        _: &[&[u8]],
    ) -> rusqlite::Result<(Cow<'static, CStr>, Self)> {
        let definition = *definition.ok_or(rusqlite::Error::InvalidQuery)?;
        let shown = definition.columns.iter().map(|(name, kind)| format!("{name} {kind}"));
        let hidden = definition.arguments.iter().chain(&["schema"]).map(|name| format!("{name} HIDDEN"));
        let sql =
            CString::new(format!("CREATE TABLE x({})", shown.chain(hidden).collect::<Vec<_>>().join(", ")))?;
        // SAFETY: a table does not outlive its connection.
        Ok((sql.into(), Self { base: ffi::sqlite3_vtab::default(), db: unsafe { db.handle() }, definition }))
    }

    /// The plan's number has a bit for each argument given.
    fn best_index(&self, info: &mut IndexInfo) -> rusqlite::Result<bool> {
        let (first, mut given) = (self.definition.columns.len(), 0_u32);
        for argument in 0..=self.definition.arguments.len() {
            let equals = info.constraints().enumerate().filter(|(_, constraint)| {
                constraint.column() as usize == first + argument
                    && constraint.operator() == IndexConstraintOp::SQLITE_INDEX_CONSTRAINT_EQ
            });
            match equals.map(|(at, constraint)| (constraint.is_usable(), at)).max() {
                Some((false, _)) => return Ok(false),
                Some((true, at)) => {
                    given |= 1 << argument;
                    info.constraint_usage(at).set_argv_index(given.count_ones() as c_int);
                    info.constraint_usage(at).set_omit(true);
                }
                None => {}
            }
        }
        let order: Vec<_> =
            info.order_bys().map(|order| (order.column(), order.is_order_by_desc())).collect();
        info.set_order_by_consumed(self.definition.is_log && order == [(0, true)]);
        info.set_idx_num(given as c_int);
        let plan = match self.definition.is_log {
            true => log_filter::plan(info, given.count_ones() as c_int),
            false => String::new(),
        };
        info.set_idx_str(&plan);
        // Each scan is round trips to the remote, so it belongs in the outer loop. Looking up versions one
        // by one is better only for a few hundred of them.
        let (cost, rows) = match () {
            () if plan.contains("v=") => (2e6, 1),
            () if plan.is_empty() => (1e9, 100),
            () => (5e8, 50),
        };
        info.set_estimated_cost(cost);
        info.set_estimated_rows(rows);
        Ok(true)
    }

    fn open(&'vtab mut self) -> rusqlite::Result<Cursor> {
        let base = ffi::sqlite3_vtab_cursor::default();
        Ok(Cursor {
            base,
            db: self.db,
            definition: self.definition,
            arguments: Vec::new(),
            rows: Rows::default(),
            row: 0,
        })
    }
}

#[repr(C)]
struct Cursor {
    base: ffi::sqlite3_vtab_cursor,
    db: *mut ffi::sqlite3,
    definition: &'static Definition,
    arguments: Vec<String>,
    rows: Rows,
    row: i64,
}

impl Cursor {
    fn connection(&self) -> rusqlite::Result<Connection> {
        // SAFETY: a cursor does not outlive its connection, which is borrowed and so not closed on drop.
        unsafe { Connection::from_handle(self.db) }
    }
}

// SAFETY: `Cursor` is `repr(C)` and starts with the base.
unsafe impl VTabCursor for Cursor {
    fn filter(&mut self, given: c_int, plan: Option<&str>, values: &Filters<'_>) -> rusqlite::Result<()> {
        let connection = self.connection()?;
        codes::for_sql(&connection, || {
            let Definition { name, arguments: required, start, .. } = self.definition;
            let argument_count = given.count_ones() as usize;
            let span = log_filter::span(plan.unwrap_or_default(), values.iter().skip(argument_count));
            let texts =
                values.iter().take(argument_count).map(commands::text).collect::<Result<Option<Vec<_>>>>()?;
            let texts = texts.filter(|_| given.trailing_ones() as usize >= required.len());
            let usage = || {
                err!(
                    Invalid,
                    "the usage is {}({}), with no NULL",
                    name.to_string_lossy(),
                    required.join(", ")
                )
            };
            let arguments = texts.ok_or_else(usage)?;
            self.rows.ready.clear();
            self.row = 0;
            // An `IN` or a join scans once for each value, and need not list the log each time.
            if let Some(history) = self.rows.more.as_mut().filter(|_| arguments == self.arguments) {
                history.restart(span).wait()?;
                return self.rows.fill();
            }
            // Drop the previous scan first. It locks the catalog (the local cache of commits), which the new
            // scan could otherwise not use.
            self.rows.more = None;
            self.arguments = arguments;
            let schema = self.arguments.get(required.len()).map_or("main", String::as_str);
            self.rows = start(&connection::attached(&connection, schema)?.handle, &self.arguments, span)?;
            self.rows.fill()
        })
    }

    fn next(&mut self) -> rusqlite::Result<()> {
        self.rows.ready.pop_front();
        self.row += 1;
        codes::for_sql(&self.connection()?, || self.rows.fill())
    }

    fn eof(&self) -> bool {
        self.rows.ready.is_empty()
    }

    fn column(&self, context: &mut Context, column: c_int) -> rusqlite::Result<()> {
        let columns = self.definition.columns;
        let Some((field, _)) = columns.get(column as usize) else {
            return context
                .set_result(&self.arguments.get(column as usize - columns.len()).map(String::as_str));
        };
        match self.rows.ready.front().and_then(|row| row.get(field)) {
            Some(Value::String(text)) => context.set_result(text),
            other => context.set_result(&other.and_then(Value::as_i64)),
        }
    }

    fn rowid(&self) -> rusqlite::Result<i64> {
        // For an `OR`, SQLite scans several spans of the log, and tells their rows apart by this.
        let version = self.rows.ready.front().filter(|_| self.definition.is_log).map(|row| &row["version"]);
        Ok(version.and_then(Value::as_i64).unwrap_or(self.row))
    }
}

//! What Graft adds to SQL: its commands, as pragmas and functions, and its tables.

pub(super) mod commands;
mod log_filter;
pub(super) mod tables;

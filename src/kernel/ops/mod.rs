//! The commands that a user runs on a database, apart from push and pull. Each file is one command, or a part
//! of one.

pub(super) mod checkpoint;
mod erase;
pub(super) mod export;
pub(super) mod fork;
pub(super) mod gc;
pub(super) mod health;
pub(super) mod history;
pub(super) mod mend;
pub(super) mod migrate;
#[cfg(feature = "cli")]
pub(super) mod mirror;
mod pin;
pub(super) mod protect;
pub(super) mod reset;
pub(super) mod restore;
pub(super) mod status;
#[cfg(feature = "cli")]
pub(super) mod stream;
pub(super) mod tag;
pub(super) mod verify;

pub use history::History;
pub(crate) use history::Span;

//! The remote protocol: how a volume is read, extended and collected, using only the object store.
//!
//! Nothing here has local state. The kernel adds a log and a cache to it, and the proxy adds HTTP, so both
//! follow the same rules.
//!
//! | file | job |
//! | --- | --- |
//! | `names` | from a name to its volume, and creating both |
//! | `read`, `newest`, `resolve` | reading commits, checkpoints and floors; finding the newest; what a point means |
//! | `poll` | asking for news since a known version |
//! | `turn` | machines taking turns to write |
//! | `segments`, `commit` | storing pages, and making and publishing a commit |
//! | `checkpoint` | when one is due, what it rewrites, and publishing it |
//! | `pins`, `fork` | keeping a version from collection, and starting a volume from one |
//! | `floor`, `sweep`, `remove` | garbage collection: deciding what goes, deleting it, and deleting whole volumes |
//! | `audit`, `nameless`, `health` | finding objects and names that something else has deleted, and saying so |
//! | `protection`, `usage` | keeping a volume from removal, and measuring it |
//! | `copy`, `verify` | copying a volume to another remote, and checking every hash in one |

pub(crate) mod audit;
pub(crate) mod checkpoint;
mod commit;
pub(crate) mod copy;
pub(crate) mod floor;
pub(crate) mod fork;
pub(crate) mod health;
pub(crate) mod nameless;
mod names;
mod newest;
mod pins;
pub(crate) mod poll;
mod protection;
mod read;
pub(crate) mod remove;
pub(crate) mod resolve;
mod segments;
pub(crate) mod sweep;
pub(crate) mod turn;
pub(crate) mod usage;
pub(crate) mod verify;

pub(crate) use commit::{Encoded, NewCommit, Resolved};
pub(crate) use read::{Head, Volume};
pub(crate) use segments::{Target, Uploaded, pages_per_segment, segment_kind_for};

/// Is told how a long transfer is getting on.
pub(crate) trait Progress: Sync {
    /// This many more bytes are to be moved.
    fn expect(&self, bytes: u64);
    /// This many more have been.
    fn advance(&self, bytes: u64);
}

/// The most times that a search starts again because another writer or collector changed what it had read.
/// Each restart takes a change by someone else, so ordinary use comes nowhere near this. Work that costs
/// more to repeat has a lower limit beside it.
pub(crate) const MAX_RESTARTS: usize = 100;

/// The error for work that has used up [`MAX_RESTARTS`].
pub(crate) fn kept_changing(what: &str) -> crate::Error {
    crate::error::err!(Busy, "{what} changed {MAX_RESTARTS} times while it was being read; try again")
}

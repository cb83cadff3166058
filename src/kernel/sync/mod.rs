//! Keeping a database in step with its remote. Each file uses only those below it in this list, except that
//! `send` notes in each commit who has the turn.
//!
//! | file | job |
//! | --- | --- |
//! | `turn/` | waiting for this machine's turn before it writes or pushes |
//! | `push`, `pull` | making a version of the local commits, and moving to the newest version |
//! | `rescue`, `save` | saving the local commits of a database that has diverged to a fork |
//! | `find` | which version a point means |
//! | `build`, `upload` | making a commit object, and storing its pages |
//! | `send` | publishing a commit so that it survives a crash |
//! | `sole_writer` | keeping to one writer, on a store with no conditional writes |
//! | `resume` | taking up the segments of an attempt that was interrupted |
//! | `poll` | learning what the remote has |
//! | `pending` | learning what became of a commit that was sent |
//! | `join`, `divergence` | the first contact with a volume, and the error for having parted from it |

pub(super) mod build;
pub(super) mod divergence;
pub(super) mod find;
pub(super) mod join;
pub(super) mod pending;
pub(super) mod poll;
pub(super) mod pull;
pub(super) mod push;
pub(super) mod rescue;
pub(super) mod resume;
pub(super) mod save;
pub(super) mod send;
pub(super) mod sole_writer;
pub(super) mod turn;
pub(super) mod upload;

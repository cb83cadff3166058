//! This machine's side of taking turns to write. `volume/turn.rs` has the rules that machines follow.
//!
//! A writer only reads a deadline in shared memory, so the turn costs a busy machine no waiting. A background
//! task keeps moving that deadline on, and does all the talking to the remote.
//!
//! | file | job |
//! | --- | --- |
//! | `wait` | what a writer or a push does when it needs the turn, and giving the turn up at the end |
//! | `keeper` | the background task |
//! | `step` | one exchange with the remote |
//! | `ticket` | choosing the one process that makes each exchange |
//! | `lease` | what this machine knows and may do, with no network |

mod keeper;
pub(in crate::kernel) mod lease;
mod step;
mod ticket;
pub(in crate::kernel) mod wait;

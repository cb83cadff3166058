//! This machine's files: the marker at the database's path, and the folder beside it.
//!
//! | file | holds |
//! | --- | --- |
//! | `log` | every local commit, and the replica state. The only file that cannot be rebuilt |
//! | `index` | a saved page table, so that opening replays only the log's tail |
//! | `shared` | the memory that processes share, and their locks |
//! | `uploads*` | the segments that an unfinished push or checkpoint has sent |
//! | `cache*` | fetched pages |
//! | `catalog/` | fetched commits, for history queries |

mod cache;
mod locks;
mod log;
pub(crate) mod marker;
mod shared;
mod uploads;

pub(crate) use cache::catalog::Catalog;
pub(crate) use cache::pages::{Cache, CacheTier};
pub(crate) use locks::{Guard, Lock};
pub(crate) use log::compact::{Occasion, Pressure};
pub(crate) use log::draft::Draft;
#[cfg(feature = "cli")]
pub(crate) use log::inspect;
pub(crate) use log::notes::Note;
pub(crate) use log::page_log::PageLog;
pub(crate) use log::replica::{SyncPhase, Update};
pub(crate) use log::state::State;
pub(crate) use shared::{Number, Setbacks, Time};
pub(crate) use uploads::UploadList;

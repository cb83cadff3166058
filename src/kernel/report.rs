//! What commands answer. Each serializes to the JSON that SQL returns.
//!
//! Times are RFC 3339 in UTC, to the millisecond, and can be given back as a [`Point`](crate::Point).

use crate::SyncMode;
pub use crate::{
    store::Traffic,
    volume::{
        health::{LastWrite, Problem, ProblemKind},
        sweep::{Collected, Kept},
        usage::Usage,
        verify::Verified,
    },
};
use serde::Serialize;

/// How a database stands with its remote, as far as it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SyncState {
    /// Both have the same commits.
    Synced,
    /// There are commits to push.
    Ahead,
    /// There are versions to pull.
    Behind,
    /// The remote has a history that this database does not continue.
    Diverged,
    /// The remote is a folder that has had versions, and is not there now.
    Missing,
}

/// Whether a database's data is safe, found by asking the remote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Health {
    /// Whether there is no problem.
    pub ok: bool,
    /// The volume's name in the remote.
    pub name: String,
    /// The age of the oldest local transaction that the volume lacks. 0 if there is none.
    pub lag_seconds: f64,
    /// How many of those there are.
    pub unpushed: u64,
    /// The newest version in the remote.
    #[serde(flatten)]
    pub newest: LastWrite,
    /// The forks that hold the writes of machines that diverged from it.
    pub rescue_forks: Vec<String>,
    /// False with `conditional=off`, which is safe only while one machine writes.
    pub conditional: bool,
    /// Why it may not be safe.
    pub problems: Vec<Problem>,
}

/// A database's standing, found without touching the network.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The volume's name in the remote.
    pub name: String,
    /// The volume's id.
    pub volume: String,
    /// Where it replicates to.
    pub remote: String,
    /// The version that it reads, under any unpushed commits. 0 before the first push.
    pub version: u64,
    /// When that version's last transaction committed.
    pub time: Option<String>,
    /// The newest version known to be in the remote.
    pub remote_version: u64,
    /// How the two stand.
    pub state: SyncState,
    /// Local transactions that the remote lacks.
    pub unpushed: u64,
    /// The age of the oldest of them. 0 if there is none.
    pub lag_seconds: f64,
    /// The machine that has the turn to write, as far as this one knows.
    pub writer: Option<String>,
    /// If it has diverged, the fork that its local transactions replicate to.
    pub rescue_fork: Option<String>,
    /// The size of the database.
    pub pages: u32,
    /// The pages that can be read offline.
    pub cached_pages: u32,
    /// In bytes.
    pub page_size: u32,
    /// When it pushes and pulls.
    pub sync: SyncMode,
    /// Whether pages are encrypted before upload.
    pub encrypted: bool,
    /// When the remote last confirmed that there was no newer version.
    pub last_sync: Option<String>,
    /// The latest failure in any process, until syncing next succeeds.
    pub last_error: Option<String>,
    /// The requests that this process has made for this database.
    pub requests: u64,
    /// The same, by kind.
    pub traffic: Traffic,
}

/// A name for a version.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Tag {
    /// The tag.
    pub name: String,
    /// The version that it keeps.
    pub version: u64,
    /// When that version's last transaction committed.
    pub time: String,
}

/// A new fork.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Forked {
    /// Its name in the remote.
    pub name: String,
    /// Its id.
    pub volume: String,
    /// The version that it was taken from, which is also its own first version.
    pub version: u64,
    /// When that version's last transaction committed.
    pub time: String,
}

/// A finished restore.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The new version. Restoring the one before it undoes the restore.
    pub version: u64,
    /// The version whose content it has.
    pub restored_from: u64,
    /// When that version's last transaction committed.
    pub time: String,
}

/// A finished reset.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Reset {
    /// The name of the fork that holds the local work, if there was any.
    pub saved_as: Option<String>,
    /// The version that the database now reads.
    pub version: u64,
    /// Pages of the fork that were never fetched and have since been collected. They cannot be read.
    pub lost_pages: u64,
}

/// A finished export.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// The size of the file.
    pub bytes: u64,
    /// The version written. Without a point, unpushed commits are in the file too.
    pub version: u64,
    /// When that version's last transaction committed.
    pub time: Option<String>,
}

/// One version in a volume's history.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogEntry {
    /// Its number.
    pub version: u64,
    /// When its last transaction committed.
    pub time: String,
    /// The transactions folded into it.
    pub transactions: u64,
    /// The pages that differ from the version before.
    pub pages_changed: u64,
    /// What its pages take in the remote.
    pub bytes: u64,
    /// If it is a restore, the version restored.
    pub restored_from: Option<u64>,
    /// Who made it.
    pub author: Option<String>,
    /// The notes of its transactions, one on each line.
    pub message: Option<String>,
}

/// A volume in a remote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VolumeEntry {
    /// Its name.
    pub name: String,
    /// Its id.
    pub volume: String,
    /// If it is a fork, the name that its parent had.
    pub parent: Option<String>,
    /// The version of the parent that it was taken from.
    pub parent_version: Option<u64>,
    /// When it was made.
    pub created: String,
    /// The parent's id, which outlasts its name.
    pub parent_volume: Option<String>,
    /// If it holds the writes of a machine that diverged, the name of the volume that they were meant for.
    pub rescue_of: Option<String>,
}

impl VolumeEntry {
    pub(crate) fn of(control: &crate::format::proto::Control) -> Self {
        let parent = control.parent.as_ref();
        Self {
            name: control.name.clone(),
            volume: control.volume.to_string(),
            parent: parent.map(|parent| parent.name.clone()),
            parent_version: parent.map(|parent| parent.lsn.0),
            created: crate::point::format_time(control.created_ms),
            parent_volume: parent.map(|parent| parent.volume.to_string()),
            rescue_of: crate::volume::fork::rescue_of(&control.name).map(str::to_owned),
        }
    }
}

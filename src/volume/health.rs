//! What the remote alone can tell of whether a volume's data is safe, and what to do if it is not.

use super::{Volume, audit::Scope};
use crate::{
    Error, ErrorKind, Result,
    point::format_time,
    store::{Location, NO_BUCKET},
};
use serde::Serialize;

/// What kind of danger the data is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProblemKind {
    /// The remote does not answer.
    Unreachable,
    /// The remote refuses the credentials, or the request.
    Refused,
    /// The remote, or the volume in it, is not there.
    Missing,
    /// The remote has a history that this database does not continue.
    Diverged,
    /// Objects that the newest version needs are gone, or fail their checks.
    Damaged,
    /// The newest version is whole, and the oldest retained one is not.
    HistoryDamaged,
    /// A machine's writes are in a rescue fork, and not in the volume.
    RescueFork,
    /// A commit has waited too long to be pushed.
    Lagging,
    /// The last push failed, or something on this machine does.
    Failing,
    /// A process that replication depends on is stopped, or is not running.
    Stopped,
}

impl ProblemKind {
    fn fix(self) -> &'static str {
        match self {
            Self::Unreachable => {
                "Check the network and the endpoint. Replication resumes by itself when the remote is back."
            }
            Self::Refused => "Check the credentials and their permissions, with `graft doctor`.",
            Self::Missing => {
                "Put the remote back, and replication resumes by itself. Only if it is gone for good, run `graft reset`."
            }
            Self::Diverged => {
                "Run `graft reset`, which keeps this machine's writes in a fork, and follows the remote again."
            }
            Self::Damaged => {
                "Remove any lifecycle rule that expires objects. The machine that writes uploads again what it has: run `graft health` and then `graft push` on the database there. `graft verify` lists what is lost."
            }
            Self::HistoryDamaged => {
                "Remove any lifecycle rule that expires objects. `graft verify` lists what is lost, and `graft gc --retain 0` gives up all but the newest version, tags and forks."
            }
            Self::RescueFork => {
                "Copy across the rows that you want from the fork, and then remove it with `graft rm`."
            }
            Self::Lagging => {
                "Run `graft push` where the database is written. It finishes the work, or says why it cannot."
            }
            Self::Failing => {
                "Mend what the message names. Replication then resumes by itself, or at once with `graft push`."
            }
            Self::Stopped => "Resume, start or end the process that the message names.",
        }
    }
}

/// One reason why data may not be safe.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// For programs.
    pub kind: ProblemKind,
    /// What is wrong.
    pub message: String,
    /// What to do.
    pub fix: String,
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), fix: kind.fix().to_owned() }
    }

    /// What a failure to read from `remote` means.
    pub(crate) fn of(error: &Error, remote: &Location) -> Self {
        let is_missing = remote.missing_folder().is_some() || error.to_string().contains(NO_BUCKET);
        let kind = match error.kind() {
            ErrorKind::Unavailable | ErrorKind::InDoubt => ProblemKind::Unreachable,
            ErrorKind::Refused if is_missing => ProblemKind::Missing,
            ErrorKind::Refused => ProblemKind::Refused,
            ErrorKind::NotFound => ProblemKind::Missing,
            ErrorKind::Diverged => ProblemKind::Diverged,
            ErrorKind::Damaged => ProblemKind::Damaged,
            _ => ProblemKind::Failing,
        };
        Self::new(kind, error)
    }

    pub(crate) fn of_rescue_fork(fork: &str) -> Self {
        Self::new(
            ProblemKind::RescueFork,
            format_args!("the rescue fork {fork:?} has writes that its volume lacks"),
        )
    }
}

/// The newest version of a volume.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct LastWrite {
    /// Its number. 0 if there is none, or the remote could not say.
    pub version: u64,
    /// When its last transaction committed.
    pub last_write: Option<String>,
    /// Its author, or else the machine that had the turn to write.
    pub writer: Option<String>,
    #[serde(skip)]
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    pub(crate) time_ms: Option<i64>,
}

impl Volume {
    /// The newest version, and what is wrong with that or with the history.
    pub async fn health(&self) -> Result<(LastWrite, Option<Problem>)> {
        let Some(audit) = self.audit(Scope::Sample).await? else { return Ok(Default::default()) };
        let commit = &audit.head.version.commit;
        let last_write = LastWrite {
            version: commit.lsn.0,
            last_write: Some(format_time(commit.time_ms)),
            writer: commit
                .label(&self.cipher)
                .author
                .or(commit.turn.as_ref().map(|turn| turn.holder.describe())),
            time_ms: Some(commit.time_ms),
        };
        let problem = match audit.lost.first() {
            Some(lost) => Some(Problem::new(
                ProblemKind::Damaged,
                format_args!("the newest version cannot be restored: {}", self.remote.missing(&lost.key())),
            )),
            None => match self.audit_history(&audit.head).await {
                Err(error) if error.kind() == ErrorKind::Damaged => Some(Problem::new(
                    ProblemKind::HistoryDamaged,
                    error.context("the oldest retained version cannot be restored"),
                )),
                audited => audited.map(|()| None)?,
            },
        };
        Ok((last_write, problem))
    }
}

//! Marks in the code that handles rare races, so that a test can assert that it really met one.

use std::{cell::RefCell, collections::BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Race {
    /// A write to the log fails, though the whole record may have reached the disk.
    FailedWriteMayBeWhole,
    /// Another process joins the database to a volume while a command, such as a tag, is finding a version.
    JoinedToVolumeMidCommand,
    /// A writer finds that a segment has been deleted behind its back.
    LostSegmentFound,
    /// A commit that was recorded for sending is given up, because the log could not be synced.
    PendingCommitNotSynced,
    /// Recovery takes up a record that was never published, and whose sync may have failed.
    RecoveredUnsyncedRecord,
    /// A record that was written and never published is found by the next process to append.
    UnpublishedRecordDropped,
    /// A push or a checkpoint takes up segments that an interrupted attempt had stored.
    UploadResumed,
}

thread_local! {
    static MET: RefCell<BTreeSet<Race>> = const { RefCell::new(BTreeSet::new()) };
}

impl Race {
    pub fn mark(self) {
        MET.with_borrow_mut(|met| met.insert(self));
    }

    /// The races that this thread has met since the last call.
    #[cfg(feature = "sqlite")]
    pub fn take_met() -> BTreeSet<Self> {
        MET.take()
    }
}

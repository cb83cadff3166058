//! Where a database stands with its remote, and the only ways in which that may change.
//!
//! The facts are stored in the log as a [`ReplicaState`]. Its *base* is the remote version under the local commits.
//! Its *pending* commit is one that has been recorded for sending, and whose outcome is not known yet.
//!
//! ```text
//!               local commit             begin_send
//!     Synced ─────────────────▶ Ahead ◀─────────────▶ Pushing ── it won ──▶ Synced
//!     │ ▲  │                      │      abandon_send    │
//!     │ │  │ heard_from_remote    │ heard_from_remote    │ it lost
//!     │ │  ▼                      ▼                      │
//!     │ └ Behind ────────────▶ Conflicted ◀──────────────┘
//!     │ pull ▲   local commit     │
//!     │      │ it won or lost     └── reset ──▶ Synced
//!     ▼      │
//!     InDoubt          (begin_send of a restore, or of a transaction under sync=commit)
//!
//!     any state ── lose_history ──▶ HistoryLost ── reset, or the remote is put back ──▶ as before
//! ```
//!
//! Tests and the simulation check every change against the rules in `check_transition`.

use crate::{
    format::{
        Lsn,
        proto::{Control, Floor, Pending, ReplicaState},
    },
    local::State,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SyncPhase<'a> {
    /// Everything is pushed, and no newer version is known.
    Synced,
    /// Everything is pushed, and the remote has a newer version.
    Behind,
    /// There are local commits to push.
    Ahead,
    /// A commit made from local commits is pending. Whatever becomes of it, they are safe in the log.
    Pushing,
    /// A commit that the log has no copy of is pending, so its changes may yet appear, or may not.
    InDoubt,
    /// There are local commits, and another writer has taken the version that they would have become.
    Conflicted,
    /// The remote no longer has the base's history, for this reason. A commit may still be pending.
    HistoryLost(&'a str),
}

impl State {
    pub fn sync_phase(&self) -> SyncPhase<'_> {
        let replica = &*self.replica;
        if let Some(why) = &replica.diverged {
            return SyncPhase::HistoryLost(why);
        }
        let has_local_commits = self.unpushed() > 0;
        let remote_is_newer = replica.newest > replica.base;
        match &replica.pending {
            Some(pending) if pending.is_push() => SyncPhase::Pushing,
            Some(_) => SyncPhase::InDoubt,
            None if has_local_commits && remote_is_newer => SyncPhase::Conflicted,
            None if has_local_commits => SyncPhase::Ahead,
            None if remote_is_newer => SyncPhase::Behind,
            None => SyncPhase::Synced,
        }
    }

    /// Whether there is anything that a push would send or resolve.
    pub fn has_unsent(&self) -> bool {
        self.unpushed() > 0 || self.replica.pending.is_some()
    }
}

impl Pending {
    /// Whether it was made from local commits. If not, it is a restore or a `sync=commit` transaction.
    pub fn is_push(&self) -> bool {
        self.seq.is_some()
    }
}

impl ReplicaState {
    /// Whether a restore or a transaction is pending, even if the remote's history has been lost since.
    pub fn is_in_doubt(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| !pending.is_push())
    }

    /// The remote has been seen to refuse an overwrite.
    pub fn mark_proven(&mut self) {
        self.proven = true;
    }

    /// Joins a database that has no base to the volume of `control`. Any other is left as it is.
    pub fn adopt_volume(&mut self, control: Control) {
        // A pending commit belongs to the volume that it was made for.
        if self.base == Lsn::NONE && self.pending.is_none() && self.control != control {
            self.control = control;
            self.floor = Floor::default();
            self.newest = Lsn::NONE;
        }
    }

    pub fn begin_send(&mut self, pending: Pending) {
        self.pending = Some(pending);
    }

    /// Forgets `pending`, which cannot have reached the remote. Another process may have done so already.
    pub fn abandon_send(&mut self, pending: &Pending) {
        self.pending.take_if(|held| held == pending);
    }

    /// The outcome of the pending commit is known. `pushed` is the last local commit in it, if it won.
    pub fn finish_send(&mut self, pushed: Option<u64>) {
        self.pending = None;
        self.pushed = pushed.unwrap_or(self.pushed);
    }

    /// The remote has the base's history, and has got at least as far as `newest` and `floor`.
    pub fn heard_from_remote(&mut self, newest: Lsn, floor: &Floor) {
        self.diverged = None;
        self.newest = self.newest.max(newest);
        self.keep_higher_floor(floor);
    }

    /// Answers can arrive out of order, and a floor only ever rises.
    pub fn keep_higher_floor(&mut self, floor: &Floor) {
        if floor.number > self.floor.number {
            self.floor = floor.clone();
        }
    }

    pub fn lose_history(&mut self, why: String) {
        self.diverged = Some(why);
    }

    /// The content is being replaced by a remote version's, as the change numbered `seq`.
    pub fn move_to_remote_version(&mut self, seq: u64, floor: &Floor) {
        self.pushed = seq;
        self.heard_from_remote(Lsn::NONE, floor);
    }

    /// The content is about to move other than forwards, so SQLite must drop what it has cached.
    pub fn rewind(&mut self) {
        self.rewinds += 1;
    }

    /// Forgets all that was known of the remote, to follow the volume of `control` instead.
    pub fn reset(&mut self, control: Control, floor: Floor) {
        self.control = control;
        self.floor = floor;
        self.pending = None;
        self.newest = Lsn::NONE;
        self.rewind();
    }

    /// The volume has been copied to `remote`, where it has `floor`.
    pub fn switch_remote(&mut self, remote: String, floor: Floor) {
        self.remote = remote;
        self.floor = floor;
        // Copying a version proved the new remote. If there was none to copy, the first push will.
        self.proven = self.newest != Lsn::NONE;
    }

    /// The local commit `seq` replaces the content with another file's.
    #[cfg(feature = "cli")]
    pub fn announce_replacement(&mut self, seq: u64) {
        self.replacement = Some(seq);
    }
}

/// Panics unless `record` may follow `state`.
#[cfg(test)]
pub(super) fn check_transition(state: &State, record: &crate::format::proto::ReplicaRecord) {
    let (before, after) = (&*state.replica, &record.replica);
    let seq = state.seq + u64::from(record.r#move.is_some());
    assert!(after.base <= after.newest, "the base is newer than the newest known version");
    assert!((before.pushed..=seq).contains(&after.pushed), "pushed commits are unpushed, or never made");
    assert!(record.r#move.is_none() || after.pushed == seq, "a move leaves local commits behind");
    assert!(record.r#move.is_none() || after.pending.is_none(), "the content moves under a pending commit");

    if let Some(pending) = &after.pending {
        assert!(before.pending.iter().all(|held| held == pending), "one pending commit replaces another");
        assert!(after.base == before.base, "the base changes under a pending commit");
        assert!(after.base == Lsn::NONE || pending.lsn == after.base.next(), "it does not follow the base");
        let unpushed = after.pushed + 1..=seq;
        assert!(pending.seq.iter().all(|last| unpushed.contains(last)), "it holds no unpushed commit");
    }

    let is_reset_or_adopted = after.rewinds != before.rewinds || before.base == Lsn::NONE;
    if !is_reset_or_adopted && after.remote == before.remote {
        assert!(after.control == before.control, "the volume changes without a reset");
        assert!(after.base >= before.base && after.newest >= before.newest, "the version goes back");
        assert!(after.floor.number >= before.floor.number, "the floor goes down");
    }
}

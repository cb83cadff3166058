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
//! Each arrow is a method of [`Update`]. Tests and the simulation check every change against the rules in
//! `check_transition`.

use crate::{
    Result,
    format::{
        Lsn, Version,
        proto::{
            Control, Floor, Image, Move, Pending, ReplicaRecord, ReplicaState, Rescue, RescueCommit, Turn,
        },
    },
    local::State,
};
use bytes::Bytes;
use std::sync::Arc;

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

    pub fn has_diverged(&self) -> bool {
        matches!(self.sync_phase(), SyncPhase::Conflicted | SyncPhase::HistoryLost(_))
    }

    /// The fork that holds this database's local commits, or the earlier ones of them, if it has diverged.
    pub fn rescue_fork(&self) -> Option<&str> {
        let rescue = self.replica.rescue.as_ref().filter(|_| self.has_diverged())?;
        rescue.saved.map(|_| &*rescue.name)
    }

    /// The number of local commits that are neither in the volume nor in a rescue fork.
    pub fn unsaved(&self) -> u64 {
        let saved = self.replica.rescue.as_ref().and_then(|rescue| rescue.saved);
        saved.map_or(self.unpushed(), |saved| self.seq.saturating_sub(saved.seq))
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

    fn set_base(&mut self, version: &Version) {
        self.base = version.commit.lsn;
        self.commit = version.commit.envelope.clone();
        self.newest = self.newest.max(self.base);
    }
}

impl Image {
    /// The first record of a new log, which follows the volume of `control` in `remote`. `writer` is random.
    pub fn new(remote: String, control: Control, writer: u64) -> Self {
        Self { replica: ReplicaState { remote, control, writer, ..Default::default() }, ..Default::default() }
    }

    /// Starts the log at `base`, rather than empty.
    pub fn start_at(&mut self, base: &Version, floor: &Floor) {
        self.replica.set_base(base);
        self.replica.floor = floor.clone();
        self.checkpoint = checkpoint_of(base);
        self.page_size = base.commit.page_size;
        self.page_count = base.commit.page_count;
    }
}

/// A change to the replica state, in the making. Its methods are the only transitions that there are.
pub(crate) struct Update<'a> {
    /// The log without this change.
    pub before: &'a State,
    replica: ReplicaState,
    /// The base's checkpoint, if that changes.
    checkpoint: Option<Bytes>,
    moved: Option<Move>,
}

impl<'a> Update<'a> {
    pub(super) fn new(before: &'a State) -> Self {
        Self { before, replica: (*before.replica).clone(), checkpoint: None, moved: None }
    }

    /// `None` if nothing has changed.
    pub(super) fn into_record(self) -> Option<ReplicaRecord> {
        let Self { before, replica, checkpoint, moved } = self;
        let has_changed = replica != *before.replica || checkpoint.is_some() || moved.is_some();
        has_changed.then_some(ReplicaRecord { replica, checkpoint, r#move: moved })
    }

    /// The remote has been seen to refuse an overwrite.
    pub fn mark_proven(&mut self) {
        self.replica.proven = true;
    }

    /// Joins a database that has no base to the volume of `control`. Any other is left as it is.
    pub fn adopt_volume(&mut self, control: Control) {
        let replica = &mut self.replica;
        // A pending commit belongs to the volume that it was made for.
        if replica.base == Lsn::NONE && replica.pending.is_none() && replica.control != control {
            replica.control = control;
            replica.floor = Floor::default();
            replica.newest = Lsn::NONE;
            replica.turn = None;
        }
    }

    /// `as_of_ms` is when its content was taken from the log, if it was.
    pub fn begin_send(&mut self, pending: Pending, as_of_ms: Option<i64>) {
        self.replica.sent_as_of_ms = as_of_ms;
        self.replica.pending = Some(pending);
    }

    /// Forgets `pending`, which cannot have reached the remote. Another process may have done so already.
    pub fn abandon_send(&mut self, pending: &Pending) {
        self.replica.pending.take_if(|held| held == pending);
    }

    /// The outcome of the pending commit is known, and the base stays. Either it lost, or it was not made from
    /// local commits, and so is pulled like anyone else's.
    pub fn finish_send(&mut self) {
        self.replica.pending = None;
    }

    /// The pending commit won, and is `version`. It holds the local commits up to `seq`.
    pub fn finish_push(&mut self, seq: u64, version: &Version) {
        self.finish_send();
        self.replica.pushed = seq;
        self.replica.restoration = None;
        self.replica.rescue = None;
        self.rebase(version);
    }

    /// The remote has the base's history, and has got at least as far as `newest` and `floor`.
    pub fn heard_from_remote(&mut self, newest: Lsn, floor: &Floor) {
        self.replica.diverged = None;
        self.replica.newest = self.replica.newest.max(newest);
        self.keep_higher_floor(floor);
    }

    /// Answers can arrive out of order, and a floor only ever rises.
    pub fn keep_higher_floor(&mut self, floor: &Floor) {
        if floor.number > self.replica.floor.number {
            self.replica.floor = floor.clone();
        }
    }

    pub fn lose_history(&mut self, why: String) {
        self.replica.diverged = Some(why);
    }

    /// Takes `version` as the base, and leaves the content as it is.
    pub fn rebase(&mut self, version: &Version) {
        self.replica.set_base(version);
        self.checkpoint =
            Some(checkpoint_of(version)).filter(|object| object != self.before.checkpoint_object());
    }

    /// Makes `version` the whole content. Those of the log's pages that it has too are kept.
    pub fn move_to(&mut self, version: &Version, floor: &Floor) -> Result<()> {
        let (before, commit) = (self.before, &version.commit);
        let mut dropped = Vec::new();
        if before.pages_held() > 0 {
            let is_comparable = |base: &&Arc<Version>| {
                base.commit.volume == commit.volume && before.page_size == commit.page_size
            };
            match before.base()?.filter(is_comparable) {
                Some(base) => dropped = version.content().changed_since(base.content()),
                None => dropped.push(1..u32::MAX),
            }
            dropped.extend(before.unpushed_pages()?.map(|(page, _)| page..page + 1));
        }
        let dropped = dropped.into_iter().flat_map(|pages| [pages.start, pages.end]).collect();
        self.moved = Some(Move { page_size: commit.page_size, page_count: commit.page_count, dropped });
        // The move itself counts as a change of content.
        self.replica.pushed = before.seq + 1;
        self.replica.rescue = None;
        self.heard_from_remote(Lsn::NONE, floor);
        self.rebase(version);
        Ok(())
    }

    /// The content is about to move other than forwards, so SQLite must drop what it has cached.
    pub fn rewind(&mut self) {
        self.replica.rewinds += 1;
    }

    /// Forgets all that was known of the remote, to follow the volume of `control` instead.
    pub fn reset(&mut self, control: Control, floor: Floor) {
        self.replica.control = control;
        self.replica.floor = floor;
        self.replica.pending = None;
        self.replica.newest = Lsn::NONE;
        self.replica.turn = None;
        self.rewind();
    }

    /// The volume has been copied to `remote`, where it has `floor`.
    pub fn switch_remote(&mut self, remote: String, floor: Floor) {
        self.replica.remote = remote;
        self.replica.turn = None;
        self.replica.floor = floor;
        // Copying the volume checked that the new remote refuses overwrites. If there was no version to copy,
        // the first push will check.
        self.replica.proven = self.replica.newest != Lsn::NONE;
    }

    /// The remote `was` is now to be used with or without conditional writes, as `remote` says.
    pub fn amend_remote(&mut self, was: &str, remote: &str) {
        if self.replica.remote == was {
            (self.replica.remote, self.replica.proven) = (remote.to_owned(), false);
        }
    }

    pub fn learn_turn(&mut self, turn: Turn) {
        self.replica.turn = Some(turn);
    }

    /// From now on the local commits are saved to a new fork called `name`.
    pub fn begin_rescue(&mut self, name: String) {
        self.replica.rescue = Some(Rescue { name, saved: None, sent: Vec::new() });
        self.replica.restoration = None;
    }

    /// `commit` is about to be sent to the rescue fork.
    pub fn begin_rescue_send(&mut self, commit: RescueCommit) {
        // If one that has been forgotten arrives after all, the next save only has to start a new fork.
        const MOST_REMEMBERED: usize = 32;
        if let Some(Rescue { sent, .. }) = &mut self.replica.rescue {
            sent.insert(0, commit);
            sent.truncate(MOST_REMEMBERED);
        }
    }

    /// `commit` is the newest version of the rescue fork.
    pub fn finish_rescue_send(&mut self, commit: RescueCommit) {
        if let Some(rescue) = self.replica.rescue.as_mut().filter(|rescue| rescue.saved != Some(commit)) {
            rescue.saved = Some(commit);
            rescue.sent.clear();
        }
    }

    /// The content is about to be that of a file that was restored from the volume.
    #[cfg(feature = "cli")]
    pub fn announce_restoration(&mut self, restoration: crate::format::proto::Restoration) {
        self.replica.restoration = Some(restoration);
    }

    /// A restored file is taking over from the one that wrote `version`, or with `None`, has finished doing so.
    #[cfg(feature = "cli")]
    pub fn set_replaced(&mut self, version: Option<Lsn>) {
        self.replica.replaced = version;
    }

    /// The next local commit replaces the content with another file's.
    #[cfg(feature = "cli")]
    pub fn announce_replacement(&mut self) {
        self.replica.replacement = Some(self.before.seq + 1);
    }
}

/// Empty if it has none.
fn checkpoint_of(version: &Version) -> Bytes {
    version.checkpoint.as_ref().map(|checkpoint| checkpoint.object.clone()).unwrap_or_default()
}

/// Panics unless `record` may follow `state`.
#[cfg(test)]
pub(super) fn check_transition(state: &State, record: &ReplicaRecord) {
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

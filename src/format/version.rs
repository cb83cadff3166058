//! A commit joined to a checkpoint, which together locate every page of a version.

use super::{Checkpoint, Commit, Content, Extent, PageMap, proto};
use std::sync::{Arc, OnceLock};

pub(crate) struct Version {
    pub commit: Arc<Commit>,
    pub checkpoint: Option<Arc<Checkpoint>>,
    content: OnceLock<Arc<Content>>,
}

impl Version {
    /// `checkpoint` must be at least as new as the one that `commit` names. It is left out if it
    /// does not complete the commit, as when the commit is a restore.
    pub fn new(commit: Arc<Commit>, checkpoint: Option<Arc<Checkpoint>>) -> Self {
        let checkpoint = checkpoint.filter(|checkpoint| Self::fits(&commit, checkpoint));
        Self { commit, checkpoint, content: OnceLock::new() }
    }

    /// Whether `checkpoint` completes `commit`. One left from a history that was undone does not.
    pub fn fits(commit: &Commit, checkpoint: &Checkpoint) -> bool {
        let Content { lsn, map, .. } = &checkpoint.content;
        let agrees =
            |ours: &Extent| map.within(ours.pages.clone()).all(|theirs| theirs.origin == ours.origin);
        checkpoint.volume == commit.volume
            && (commit.since..=commit.lsn).contains(lsn)
            && commit.may_include(&checkpoint.commit)
            && commit.changes.extents().iter().filter(|extent| extent.origin.lsn() <= *lsn).all(agrees)
    }

    /// The oldest checkpoint that `commit` may be read through once `floor` is in force.
    pub fn required<'a>(commit: &'a Commit, floor: &'a proto::Floor) -> Option<&'a proto::CheckpointRef> {
        let standing_in = floor.checkpoint.as_ref().filter(|checkpoint| checkpoint.lsn >= commit.since);
        commit.checkpoint.iter().chain(standing_in).max_by_key(|checkpoint| checkpoint.number)
    }

    /// The pages that the checkpoint does not already locate.
    pub fn changes(&self) -> PageMap {
        match &self.checkpoint {
            Some(checkpoint) => {
                self.commit.changes.filter(|extent| extent.origin.lsn() > checkpoint.content.lsn)
            }
            None => self.commit.changes.clone(),
        }
    }

    /// Built on first need, since a push never needs the whole map.
    pub fn content(&self) -> &Arc<Content> {
        self.content.get_or_init(|| {
            let proto::Commit { lsn, time_ms, page_size, page_count, .. } = **self.commit;
            let mut map = self.changes();
            if let Some(checkpoint) = &self.checkpoint {
                let same_size = |extent: &Extent| extent.segment().is_none_or(|s| s.page_size == page_size);
                map = checkpoint
                    .content
                    .map
                    .within(1..page_count + 1)
                    .filter(same_size)
                    .collect::<PageMap>()
                    .overlay(&map);
            }
            Arc::new(Content { lsn, time_ms, page_size, page_count, map })
        })
    }

    /// The fields that the next commit inherits.
    pub fn successor(&self) -> proto::Commit {
        let commit = &self.commit;
        let checkpoint = self.checkpoint.as_ref().map(|checkpoint| checkpoint.reference());
        proto::Commit {
            volume: commit.volume,
            lsn: commit.lsn.next(),
            parent_hash: commit.hash(),
            time_ms: commit.time_ms,
            since: checkpoint.as_ref().map_or(commit.since, |checkpoint| checkpoint.lsn),
            checkpoint,
            earlier_restore: commit.last_restore(),
            last_replacement: commit.last_replacement,
            retain_ms: commit.retain_ms,
            writer_features: commit.writer_features,
            receipts: commit.receipts.clone(),
            turn: commit.turn.clone(),
            restoration: commit.restoration,
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Lsn;

    #[test]
    fn the_next_commit_keeps_the_writer_features() {
        let fields = proto::Commit {
            lsn: Lsn::FIRST,
            page_size: 4096,
            writer_features: Some(5),
            ..Default::default()
        };
        let (commit, _) = Commit::decode(&Commit::seal(fields, &PageMap::default(), 1, &[])).unwrap();
        assert_eq!(Version::new(Arc::new(commit), None).successor().writer_features, Some(5));
    }
}

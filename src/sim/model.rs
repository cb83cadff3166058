//! What must be true: a tree of every content that a transaction or restore has made, and which of
//! them each version of each volume is.
//!
//! It knows nothing of logs, segments or floors. "Nothing is lost" means that whatever was seen or
//! promised is an ancestor of what is there now, or of what a rescue fork saved.

use super::image::{Image, Stamp};
use crate::format::{Commit, Lsn, VolumeId};
use std::collections::{BTreeMap, BTreeSet};

/// A place in the tree. A transaction's is also its stamp.
pub(super) type Node = Stamp;

pub(super) const EMPTY: Node = 0;

struct Content {
    parent: Option<Node>,
    image: Image,
    /// The machine whose log took the transaction, unless it went straight to the remote.
    logged_on: Option<usize>,
    /// Its writer was told that it did not happen.
    refused: bool,
    /// Someone has seen it.
    visible: bool,
}

/// What one machine may not lose.
#[derive(Clone, Copy, Default)]
struct Promised {
    /// The last content that the machine read, which it must keep for as long as it has power.
    seen: Node,
    /// The content that it must keep even through a power cut.
    durable: Node,
}

pub(super) struct Model {
    tree: Vec<Content>,
    versions: BTreeMap<(VolumeId, Lsn), Node>,
    machines: BTreeMap<usize, Promised>,
    /// The contents that have been saved to rescue forks.
    saved: BTreeSet<Node>,
}

impl Model {
    pub fn new() -> Self {
        let mut model = Self {
            tree: Vec::new(),
            versions: BTreeMap::new(),
            machines: BTreeMap::new(),
            saved: BTreeSet::new(),
        };
        model.add(None, Image::empty(4096));
        model
    }

    fn add(&mut self, parent: Option<Node>, image: Image) -> Node {
        self.tree.push(Content { parent, image, logged_on: None, refused: false, visible: false });
        self.tree.len() as Node - 1
    }

    fn at(&self, node: Node) -> &Content {
        &self.tree[node as usize]
    }

    pub fn image(&self, node: Node) -> &Image {
        &self.at(node).image
    }

    /// `node`, then its ancestors.
    fn line(&self, node: Node) -> impl Iterator<Item = Node> + '_ {
        std::iter::successors(Some(node), |&node| self.at(node).parent)
    }

    pub fn descends(&self, node: Node, from: Node) -> bool {
        from == EMPTY || self.line(node).any(|ancestor| ancestor == from)
    }

    /// Whether `earlier` lives on, in `now` or in a rescue fork.
    pub fn keeps(&self, now: Node, earlier: Node) -> bool {
        self.saved.iter().chain([&now]).any(|&node| self.descends(node, earlier))
    }

    pub fn try_version(&self, volume: VolumeId, lsn: Lsn) -> Option<Node> {
        if lsn == Lsn::NONE { Some(EMPTY) } else { self.versions.get(&(volume, lsn)).copied() }
    }

    pub fn version(&self, volume: VolumeId, lsn: Lsn) -> Node {
        self.try_version(volume, lsn).unwrap_or_else(|| panic!("{volume} never had a version {lsn}"))
    }

    pub fn newest(&self, volume: VolumeId) -> Node {
        self.versions
            .range((volume, Lsn::NONE)..=(volume, Lsn::MAX))
            .next_back()
            .map_or(EMPTY, |(_, &node)| node)
    }

    pub fn begin(&mut self, parent: Node) -> Node {
        let node = self.add(Some(parent), self.image(parent).clone());
        self.tree[node as usize].refused = true;
        node
    }

    /// From here on the transaction may be seen.
    pub fn propose(&mut self, node: Node, image: Image, logged_on: Option<usize>) {
        let content = &mut self.tree[node as usize];
        (content.image, content.logged_on, content.refused) = (image, logged_on, false);
    }

    pub fn refuse(&mut self, node: Node) {
        assert!(!self.at(node).visible, "transaction {node} happened, and its writer was told it had not");
        self.tree[node as usize].refused = true;
    }

    fn expose(&mut self, node: Node) {
        assert!(!self.at(node).refused, "transaction {node} was rolled back or refused, and yet happened");
        self.tree[node as usize].visible = true;
    }

    /// Notes what a machine reads now.
    pub fn see(&mut self, machine: usize, node: Node) {
        self.expose(node);
        let before = std::mem::replace(&mut self.machines.entry(machine).or_default().seen, node);
        assert!(self.keeps(node, before), "machine {machine} has lost {before}, and reads {node}");
    }

    pub fn promise_durable(&mut self, machine: usize, node: Node) {
        let durable = &mut self.machines.entry(machine).or_default().durable;
        *durable = node.max(*durable);
    }

    pub fn cut_power(&mut self, machine: usize) {
        let promised = self.machines.entry(machine).or_default();
        promised.seen = promised.durable;
    }

    /// Notes the first commit ever to fill a slot, which must continue the one before it.
    pub fn land(&mut self, commit: &Commit, image: Image) {
        let (volume, lsn) = (commit.volume, commit.lsn);
        let parent = self.version(volume, Lsn(lsn.0 - 1));
        let node = match commit.restored_from {
            Some(from) => {
                assert_eq!(&image, self.image(self.version(volume, from)), "the restore {lsn} of {from}");
                self.add(Some(parent), image)
            }
            None => {
                let node = image.last_stamp();
                assert_eq!(&image, self.image(node), "version {lsn} is not what transaction {node} made");
                let folded =
                    self.line(node).position(|ancestor| ancestor == parent).map(|steps| steps as u64);
                assert_eq!(folded, Some(commit.transactions), "the transactions from {parent} to {node}");
                node
            }
        };
        self.expose(node);
        self.versions.insert((volume, lsn), node);
        // Nothing is pushed before it is durable.
        if let Some(machine) = self.at(node).logged_on {
            self.promise_durable(machine, node);
        }
    }

    /// Notes the first version of a fork.
    pub fn branch(&mut self, commit: &Commit, image: Image) {
        let node = self.add(None, image);
        self.versions.insert((commit.volume, commit.lsn), node);
    }

    /// Notes a later version of a rescue fork, which by now holds `transactions` unpushed ones.
    pub fn extend_rescue(&mut self, commit: &Commit, image: Image, transactions: u64) {
        self.save(&image, transactions);
        let node = self.add(Some(self.version(commit.volume, Lsn(commit.lsn.0 - 1))), image);
        self.versions.insert((commit.volume, commit.lsn), node);
    }

    /// Notes a fork that was made of `transactions` unpushed ones, whose pages may not be lost.
    pub fn save(&mut self, image: &Image, transactions: u64) {
        let is_saved = |&node: &Node| {
            let unpushed: Vec<_> = self.line(node).take(transactions as usize).collect();
            image.saves(self.image(node), |stamp| !unpushed.contains(&stamp))
        };
        let originals: Vec<_> = (0..self.tree.len() as Node).filter(is_saved).collect();
        assert!(!originals.is_empty(), "a fork saved a content that never was: {image:?}");
        self.saved.extend(originals);
    }
}

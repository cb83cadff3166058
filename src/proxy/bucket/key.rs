//! The keys and folders that a client may name.
//!
//! Only the one spelling that Graft itself writes is accepted, so no text leaves the prefix or gives
//! an object a second name.

use crate::{
    format::{
        VolumeId,
        keys::{self, Folder},
    },
    store::proxy::HEADS,
};

const MAX_LEAF_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::proxy) enum Key<'a> {
    /// With the name as it is escaped.
    Name(&'a str),
    /// The newest version of the volume with this escaped name. The proxy builds it; no such
    /// object is stored.
    Head(&'a str),
    /// What `graft doctor` writes and deletes.
    Probe,
    Control(VolumeId),
    Intent(VolumeId),
    In(VolumeId, Folder, &'a str),
}

impl<'a> Key<'a> {
    pub fn parse(key: &'a str) -> Option<Self> {
        let (folder, leaf) = key.rsplit_once('/').filter(|(_, leaf)| is_leaf(leaf))?;
        match (folder, leaf) {
            (keys::NAMES, _) => Some(Self::Name(leaf)),
            (HEADS, _) => Some(Self::Head(leaf)),
            ("doctor", _) => Some(Self::Probe),
            (_, "control") if !folder.contains('/') => volume(folder).map(Self::Control),
            (_, "intent") if !folder.contains('/') => volume(folder).map(Self::Intent),
            _ => {
                let (id, folder) = parse_folder(folder)?;
                let well_formed = match folder {
                    Folder::Log | Folder::Checkpoints | Folder::Floor | Folder::Untagged | Folder::Turns => {
                        keys::parse_cbe64(leaf).is_some()
                    }
                    Folder::Segments => keys::parse_segment(leaf).is_some(),
                    Folder::Forks | Folder::Holds => volume(leaf).is_some(),
                    Folder::Tags | Folder::Clock => true,
                    Folder::Protection => key == keys::protection(id),
                };
                well_formed.then_some(Self::In(id, folder, leaf))
            }
        }
    }
}

/// A folder of a volume.
pub(in crate::proxy) fn parse_folder(text: &str) -> Option<(VolumeId, Folder)> {
    let id = volume(text.split_once('/')?.0)?;
    Folder::ALL.into_iter().find(|folder| folder.of(id) == text).map(|folder| (id, folder))
}

fn volume(text: &str) -> Option<VolumeId> {
    text.parse().ok().filter(|id: &VolumeId| id.to_string() == text)
}

fn is_leaf(leaf: &str) -> bool {
    let plain = leaf.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte));
    plain && (1..=MAX_LEAF_BYTES).contains(&leaf.len()) && !leaf.starts_with('.') && !leaf.ends_with('.')
}

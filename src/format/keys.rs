//! The keys of objects in a remote, relative to its prefix.
//!
//! Whatever text a user gives as a name becomes one path segment of safe characters, so no key
//! leaves the prefix.

use super::{Lsn, SegmentId, VolumeId, proto::segment::SegmentKind};
use std::fmt::Write;

pub(crate) const NAMES: &str = "names";

/// The longest escaped name kept whole. A directory remote allows 255 bytes, less a suffix.
const MAX_ESCAPED: usize = 200;

/// Comes before the hash in a name that was too long.
pub(crate) const SHORTENED: &str = "~~";

/// A folder of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Folder {
    Log,
    Segments,
    Checkpoints,
    Floor,
    Forks,
    Tags,
    Untagged,
    Holds,
    Clock,
    Turns,
    Protection,
}

impl Folder {
    pub const ALL: [Self; 11] = {
        use Folder::*;
        [Log, Segments, Checkpoints, Floor, Forks, Tags, Untagged, Holds, Clock, Turns, Protection]
    };

    pub fn of(self, volume: VolumeId) -> String {
        let folder = match self {
            Self::Log => "log",
            Self::Segments => "segments",
            Self::Checkpoints => "checkpoints",
            Self::Floor => "floor",
            Self::Forks => "forks",
            Self::Tags => "tags",
            Self::Untagged => "untagged",
            Self::Holds => "holds",
            Self::Clock => "clock",
            Self::Turns => "turns",
            Self::Protection => "protection",
        };
        format!("{volume}/{folder}")
    }

    pub fn key(self, volume: VolumeId, leaf: impl std::fmt::Display) -> String {
        format!("{}/{leaf}", self.of(volume))
    }

    pub fn slot(self, volume: VolumeId, number: u64) -> String {
        self.key(volume, cbe64(number))
    }
}

pub(crate) fn name(name: &str) -> String {
    format!("{NAMES}/{}", escape(name))
}

pub(crate) fn control(volume: VolumeId) -> String {
    format!("{volume}/control")
}

/// A fork's control, while the fork is being made through a proxy.
pub(crate) fn intent(volume: VolumeId) -> String {
    format!("{volume}/intent")
}

pub(crate) fn commit(volume: VolumeId, lsn: Lsn) -> String {
    Folder::Log.slot(volume, lsn.0)
}

pub(crate) fn tag(volume: VolumeId, tag: &str) -> String {
    Folder::Tags.key(volume, escape(tag))
}

/// While it exists, the volume is a copy from another remote that has yet to get its name.
pub(crate) fn copying(volume: VolumeId) -> String {
    Folder::Clock.key(volume, "copying")
}

/// While it exists, the volume may not be removed.
pub(crate) fn protection(volume: VolumeId) -> String {
    Folder::Protection.key(volume, "rm")
}

/// The whole content of a tombstone.
pub(crate) const TOMBSTONE: &[u8] = b"This tag was removed.\n";

/// The tombstone of the tag with this id.
pub(crate) fn untagged(volume: VolumeId, id: u64) -> String {
    Folder::Untagged.slot(volume, id)
}

/// The key says which slot a segment was made for, so garbage collection needs only a listing.
pub(crate) fn segment(volume: VolumeId, kind: SegmentKind, slot: u64, id: SegmentId) -> String {
    match kind {
        SegmentKind::Inline => commit(volume, Lsn(slot)),
        SegmentKind::Push => Folder::Segments.key(volume, format_args!("L{}-{id}", cbe64(slot))),
        SegmentKind::Checkpoint => Folder::Segments.key(volume, format_args!("C{}-{id}", cbe64(slot))),
    }
}

/// The kind, the slot and the id in the last part of a segment's key.
pub(crate) fn parse_segment(leaf: &str) -> Option<(SegmentKind, u64, SegmentId)> {
    let (slot, id) = leaf.split_once('-')?;
    let (kind, slot) = match slot.split_at_checked(1)? {
        ("L", slot) => (SegmentKind::Push, slot),
        ("C", slot) => (SegmentKind::Checkpoint, slot),
        _ => return None,
    };
    Some((kind, parse_cbe64(slot)?, id.parse().ok()?))
}

/// The one's complement in big-endian hex, so that the newest lists first.
pub(crate) fn cbe64(number: u64) -> String {
    format!("{:016X}", !number)
}

pub(crate) fn parse_cbe64(text: &str) -> Option<u64> {
    let number = !u64::from_str_radix(text, 16).ok()?;
    (cbe64(number) == text).then_some(number)
}

/// Escapes with `~`, which no store decodes, where `%` would be decoded by some.
pub(crate) fn escape(name: &str) -> String {
    let mut escaped = String::new();
    for (at, byte) in name.bytes().enumerate() {
        // Azure drops a final dot, and a first one could spell `..`.
        let inner_dot = byte == b'.' && at > 0 && at + 1 < name.len();
        if byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_' || inner_dot {
            escaped.push(char::from(byte));
        } else {
            let _ = write!(escaped, "~{byte:02X}");
        }
    }
    if escaped.len() > MAX_ESCAPED {
        escaped.truncate(MAX_ESCAPED - 34);
        let _ = write!(escaped, "{SHORTENED}{}", &blake3::hash(name.as_bytes()).to_hex()[..32]);
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_inside_one_path_segment() {
        assert_eq!(name("app.db"), "names/app.db");
        assert_eq!(name("../a b/é."), "names/~2E.~2Fa~20b~2F~C3~A9~2E");
        let long = "é".repeat(120);
        assert_eq!(escape(&long).len(), MAX_ESCAPED);
        assert_ne!(escape(&long), escape(&(long.clone() + "x")));
    }

    #[test]
    fn the_newest_number_lists_first() {
        assert_eq!(cbe64(1), "FFFFFFFFFFFFFFFE");
        assert!(cbe64(256) < cbe64(255));
        assert_eq!(parse_cbe64(&cbe64(77)), Some(77));
        assert_eq!(parse_cbe64("fffffffffffffffe"), None);
    }
}

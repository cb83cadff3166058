//! The stored formats: ids, keys, envelopes, page maps and frames. No I/O.
//!
//! Every decoder here treats its input as untrusted: it returns [`Malformed`] rather than panic,
//! and allocates in proportion to the bytes it was given.

mod cipher;
mod commit;
mod content;
pub(crate) mod envelope;
mod id;
#[cfg(feature = "cli")]
pub(crate) mod inspect;
pub(crate) mod keys;
mod page;
mod page_map;
mod page_set;
pub(crate) mod segment;
#[cfg(test)]
pub(crate) mod tests;
mod upload;
mod version;

pub(crate) use cipher::Cipher;
pub use cipher::Key;
pub(crate) use commit::{Commit, CommitOutcome};
pub(crate) use content::{Checkpoint, Content, Pin, PinLabel};
pub(crate) use id::{Lsn, Origin, SegmentId, VolumeId};
pub use page::PageIdx;
pub(crate) use page::{MAX_PAGES, SQLITE_MAGIC, is_page_size};
pub(crate) use page_map::{Extent, PageMap, Source};
pub(crate) use page_set::PageSet;
pub(crate) use segment::{Frame, Segment};
pub(crate) use upload::Upload;
pub(crate) use version::Version;

/// The messages of `proto/`.
pub(crate) mod proto {
    include!(concat!(env!("OUT_DIR"), "/graft.rs"));
}

/// Why stored bytes could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Malformed {
    Damaged(&'static str),
    /// Written in this later format version.
    Newer(u16),
}

impl Malformed {
    /// The error for the user, naming the `object` that held the bytes.
    pub fn in_object(self, object: impl std::fmt::Display) -> crate::Error {
        match self {
            Self::Damaged(why) => crate::Error::damaged(object, why),
            Self::Newer(version) => crate::error::err!(
                Invalid,
                "{object} is in format version {version}, which is newer than this release reads; upgrade Graft"
            ),
        }
    }
}

pub(crate) type Decoded<T> = Result<T, Malformed>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Decoded<()> {
    if holds { Ok(()) } else { Err(Malformed::Damaged(otherwise)) }
}

//! What entitles a file to continue a volume: that it was restored from it, and when.
//!
//! A restore leaves this in an extended attribute of the file, which goes with it through a move or a change of
//! owner. A replicator takes it from there. Where the file system has no such attributes, it is a file in the
//! replicator's folder.

use super::hashes::{self, Hash};
use crate::{
    Result,
    format::{Lsn, proto::Restoration},
    platform::files::Attribute,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use std::{io, ops::Range, path::Path};

const ATTRIBUTE: &str = "user.graft.restored";
/// As many as fit, since some file systems allow a file only 4 KiB of attributes.
const MOST_PARTS: u32 = 256;
const DIGEST_BYTES: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub volume: String,
    /// The newest version that the volume had when the file was last known to come from it.
    pub version: u64,
    /// When the file was restored. `None` if it has only been replicated there.
    #[serde(default)]
    pub restored_ms: Option<i64>,
    #[serde(default)]
    pub content: Option<Fingerprint>,
}

impl Lineage {
    pub fn of_replicated(volume: String, version: u64) -> Self {
        Self { volume, version, restored_ms: None, content: None }
    }

    pub fn restoration(&self) -> Option<Restoration> {
        self.restored_ms.map(|time_ms| Restoration { newest: Lsn(self.version), time_ms })
    }

    pub fn read_from(path: &Path) -> Option<Self> {
        serde_json::from_slice(&Attribute { path, name: ATTRIBUTE }.get()?).ok()
    }

    pub fn write_to(&self, path: &Path) -> io::Result<()> {
        Attribute { path, name: ATTRIBUTE }.set(&serde_json::to_vec(self)?)
    }

    pub fn remove_from(path: &Path) -> io::Result<()> {
        Attribute { path, name: ATTRIBUTE }.remove()
    }
}

/// Digests of the parts of a restored file. They show which parts are still as the volume has them, which spares
/// downloading those to compare.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// The version that was restored.
    pub version: u64,
    page_size: u32,
    page_count: u32,
    digests: String,
}

impl Fingerprint {
    /// `read` copies a page into a buffer of its size, and is called for each in order.
    pub fn take(
        version: u64,
        page_size: u32,
        page_count: u32,
        mut read: impl FnMut(u32, &mut [u8]) -> Result<()>,
    ) -> Result<Self> {
        let mut digests = Vec::new();
        for part in parts(page_count) {
            digests.extend(digest(&hash_pages(part, page_size, &mut read)?));
        }
        Ok(Self { version, page_size, page_count, digests: BASE64_STANDARD.encode(digests) })
    }

    /// Shows `visit` each part of a file as it is now, with the hashes of its pages if it has not changed.
    pub fn compare(
        &self,
        page_size: u32,
        page_count: u32,
        mut read: impl FnMut(u32, &mut [u8]) -> Result<()>,
        mut visit: impl FnMut(Range<u32>, Option<Vec<Hash>>) -> Result<()>,
    ) -> Result<()> {
        let digests = BASE64_STANDARD.decode(&self.digests).unwrap_or_default();
        let parts = parts(self.page_count)
            .take_while(|part| page_size == self.page_size && part.end <= page_count + 1);
        for (part, expected) in parts.zip(digests.chunks(DIGEST_BYTES)) {
            let hashes = hash_pages(part.clone(), page_size, &mut read)?;
            let is_unchanged = digest(&hashes) == expected;
            visit(part, is_unchanged.then_some(hashes))?;
        }
        Ok(())
    }
}

fn parts(page_count: u32) -> impl Iterator<Item = Range<u32>> {
    let pages = page_count.div_ceil(MOST_PARTS).max(1);
    (1..=page_count)
        .step_by(pages as usize)
        .map(move |first| first..first.saturating_add(pages).min(page_count.saturating_add(1)))
}

fn hash_pages(
    pages: Range<u32>,
    page_size: u32,
    read: &mut impl FnMut(u32, &mut [u8]) -> Result<()>,
) -> Result<Vec<Hash>> {
    let mut bytes = vec![0; page_size as usize];
    pages.map(|page| read(page, &mut bytes).map(|()| hashes::hash(&bytes))).collect()
}

fn digest(hashes: &[Hash]) -> [u8; DIGEST_BYTES] {
    let full = blake3::hash(hashes.as_flattened());
    std::array::from_fn(|at| full.as_bytes()[at])
}

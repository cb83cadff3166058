//! A hash of each page of the volume, so that finding what differs needs no download and no second copy.
//!
//! The file has a slot for each page: the hash, and a seal over it, the page's number and the remote
//! commit that wrote the page. A slot whose seal fits is therefore true, and any other is merely
//! unknown. So the file is never synced, and no crash, loss or stale copy of it can hide a change.

use crate::{Error, Result, Snapshot};
use std::{collections::BTreeMap, fs::File, os::unix::fs::FileExt, path::PathBuf};

const HASH_BYTES: usize = 16;
const SLOT_BYTES: usize = HASH_BYTES + 8;

pub(crate) type Hash = [u8; HASH_BYTES];

pub(crate) fn hash(page: &[u8]) -> Hash {
    let full = blake3::hash(page);
    std::array::from_fn(|at| full.as_bytes()[at])
}

pub(crate) struct Hashes {
    file: File,
    path: PathBuf,
    volume: String,
    /// The hashes of pages that cannot be sealed until they are pushed.
    pub unsealed: BTreeMap<u32, Hash>,
}

impl Hashes {
    pub fn open(path: PathBuf, volume: String) -> Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(|cause| Error::io("open", &path, &cause))?;
        Ok(Self { file, path, volume, unsealed: BTreeMap::new() })
    }

    /// The hash of a page of `snapshot`, if it is known.
    pub fn get(&self, snapshot: &Snapshot, page: u32) -> Result<Option<Hash>> {
        if let Some(&hash) = self.unsealed.get(&page) {
            return Ok(Some(hash));
        }
        let mut slot = [0; SLOT_BYTES];
        if self.file.read_exact_at(&mut slot, offset(page)).is_err() {
            return Ok(None);
        }
        let hash = std::array::from_fn(|at| slot[at]);
        Ok((self.slot(snapshot, page, hash)? == Some(slot)).then_some(hash))
    }

    /// Records the hash of a page of `snapshot`. False if the page has not been pushed.
    pub fn seal(&self, snapshot: &Snapshot, page: u32, hash: Hash) -> Result<bool> {
        let Some(slot) = self.slot(snapshot, page, hash)? else { return Ok(false) };
        self.file
            .write_all_at(&slot, offset(page))
            .map_err(|cause| Error::io("write", &self.path, &cause))?;
        Ok(true)
    }

    /// Moves the hashes of the pages that have been pushed into the file.
    pub fn seal_pushed(&mut self, snapshot: &Snapshot) -> Result<()> {
        for (page, hash) in std::mem::take(&mut self.unsealed) {
            if !self.seal(snapshot, page, hash)? {
                self.unsealed.insert(page, hash);
            }
        }
        Ok(())
    }

    fn slot(&self, snapshot: &Snapshot, page: u32, hash: Hash) -> Result<Option<[u8; SLOT_BYTES]>> {
        let Some(origin) = snapshot.origin(page)? else { return Ok(None) };
        let sealed = [&hash[..], &page.to_be_bytes(), &origin.0.to_be_bytes(), self.volume.as_bytes()];
        let seal = blake3::hash(&sealed.concat());
        Ok(Some(std::array::from_fn(|at| if at < HASH_BYTES { hash[at] } else { seal.as_bytes()[at] })))
    }
}

fn offset(page: u32) -> u64 {
    u64::from(page - 1) * SLOT_BYTES as u64
}

//! Telling whether a folder that a library keeps is as the library left it.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

const NAME: &str = "seal";

/// Writes a hash of the folder into it when dropped.
pub(super) struct SealOnDrop(pub PathBuf);

impl Drop for SealOnDrop {
    fn drop(&mut self) {
        let seal = |hash: blake3::Hash| File::create_new(self.0.join(NAME))?.write_all(hash.as_bytes());
        let _ = hash_folder(&self.0).and_then(seal);
    }
}

/// Removes the seal, and says whether the folder is as it was when sealed.
pub(super) fn break_seal(folder: &Path) -> io::Result<bool> {
    let seal = folder.join(NAME);
    let found = seal.symlink_metadata()?;
    if folder.is_symlink() || !found.is_file() || found.len() != blake3::OUT_LEN as u64 {
        return Ok(false);
    }
    let sealed = fs::read(&seal)?;
    fs::remove_file(&seal)?;
    Ok(hash_folder(folder)?.as_bytes()[..] == sealed)
}

fn hash_folder(folder: &Path) -> io::Result<blake3::Hash> {
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut hasher = blake3::Hasher::new();
    for entry in entries {
        let hash = match entry.file_type()? {
            kind if kind.is_dir() => hash_folder(&entry.path())?,
            kind if kind.is_file() => hash_file(&entry.path())?,
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        hasher.update(entry.file_name().as_encoded_bytes()).update(b"\0").update(hash.as_bytes());
    }
    Ok(hasher.finalize())
}

/// It stops at a long run of zeros: a new journal ends in 64 MiB of them.
fn hash_file(path: &Path) -> io::Result<blake3::Hash> {
    const PIECE_BYTES: u64 = 64 << 10;
    let (file, mut hasher, mut piece) = (File::open(path)?, blake3::Hasher::new(), Vec::new());
    loop {
        piece.clear();
        (&file).take(PIECE_BYTES).read_to_end(&mut piece)?;
        hasher.update(&piece);
        if piece.iter().all(|&byte| byte == 0) {
            return Ok(hasher.finalize());
        }
    }
}

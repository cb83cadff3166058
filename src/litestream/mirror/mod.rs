//! The volume that a database is copied to. Each view of the database becomes one local commit, of
//! just the pages that differ, so every version that is pushed is a state that the database had.
//!
//! A volume that already has versions is continued only by a file that is entitled to: the one that
//! wrote them, one restored since the newest, or one identical to it. Any other has diverged. So has a
//! file that Litestream never followed, if the volume would take the place of Litestream's backup.

pub(super) mod hashes;
pub(super) mod state;

use super::{
    backup::Backup,
    config::database::Database,
    log::{Level, log},
    source::{Source, View},
};
use crate::{
    Error, ErrorKind, Handle, PageIdx, Result, Snapshot, Writer, error::err, options::Config,
    report::SyncState, store::Location,
};
use hashes::{Hash, Hashes};
use state::{Lineage, State};
use std::{collections::BTreeMap, fs::File, path::Path};

/// How many bytes of pages with no known hash are fetched and compared at once.
const COMPARED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Adopted,
    Entitled,
    /// Nothing links the file to the volume, so it is accepted only if their pages are identical.
    Stranger,
    /// The volume is empty, but Litestream's backup is not. The file is accepted only if
    /// Litestream followed it.
    Successor,
}

pub(crate) struct Mirror {
    pub handle: Handle,
    hashes: Hashes,
    state: State,
    standing: Standing,
    /// Whether there may be commits that no push has started on.
    pub dirty: bool,
    _lock: File,
}

impl Mirror {
    /// `path` is the database's, with its links resolved. Only the first open needs the remote.
    pub fn open(database: &Database, path: &Path, take_over: bool) -> Result<Self> {
        let (state, replica) = (State::open(path, database.meta_path.as_deref())?, &database.replica);
        let (lock, mut config) = (state.lock()?, replica.config(path)?);
        let resumed = if take_over { None } else { resume(&state, database, config.clone())? };
        let adopted = resumed.is_some();
        let handle = match resumed {
            Some(handle) => handle,
            None => {
                if let Location::Directory(folder) = &replica.location {
                    std::fs::create_dir_all(folder).map_err(|cause| Error::io("create", folder, &cause))?;
                }
                let found = replica.volume(&config, config.name_of(path))?.map(|control| control.name);
                config.name = found.or(replica.name.clone()).or(Some(config.name_of(path)));
                state.discard_volume()?;
                Handle::open_with(state.volume(), config.clone()).wait()?
            }
        };
        let status = handle.status()?;
        let newest = Lineage { volume: status.volume, version: status.version };
        let standing = match () {
            () if adopted => Standing::Adopted,
            () if take_over => Standing::Entitled,
            () if newest.version == 0 => match Backup::find(&replica.remote(&config))? {
                Some(_) => Standing::Successor,
                None => Standing::Entitled,
            },
            () if state.lineage().as_ref() == Some(&newest) => Standing::Entitled,
            () => Standing::Stranger,
        };
        log(
            Level::Info,
            path,
            format_args!("replicating to the volume {} in {}", status.name, status.remote),
        );
        let hashes = Hashes::open(state.hashes(), newest.volume)?;
        Ok(Self { handle, hashes, state, standing, dirty: true, _lock: lock })
    }

    /// Fails if the first version, made of `source`, would bury the backup of another database.
    pub fn admit(&self, source: &Source) -> Result<()> {
        if self.standing == Standing::Successor && !source.is_known_to_litestream()? {
            return Err(diverged("the replica has a backup by Litestream, which never followed this file"));
        }
        Ok(())
    }

    /// Makes the volume equal to `view`. Unless `view.whole` is set, the volume must match the previous view.
    pub fn apply(&mut self, view: &View) -> Result<()> {
        let mut writer = self.handle.writer().wait()?;
        // The database itself is the durable copy, and a push syncs first.
        writer.set_durable(false);
        if writer.page_size() != view.page_size() {
            writer.set_page_count(0);
            writer.set_page_size(view.page_size())?;
        }
        let kept = writer.page_count().min(view.page_count());
        writer.set_page_count(view.page_count());
        let mut written = self.copy(view, kept, &mut writer)?;
        view.confirm()?;

        if self.standing == Standing::Stranger && writer.is_dirty() {
            let version = writer.snapshot().version();
            return Err(diverged(format_args!(
                "the file is not version {version}, and was not restored from it"
            )));
        }
        if self.standing != Standing::Adopted {
            self.state.adopt()?;
            self.standing = Standing::Adopted;
        }
        if view.whole && writer.is_dirty() {
            self.handle.announce_replacement()?;
        }
        self.dirty |= writer.is_dirty();
        // If the commit fails, the hashes of unpushed pages are dropped. That is safe, since a page with no
        // known hash is compared or written again.
        let mut unsealed = std::mem::take(&mut self.hashes.unsealed);
        writer.commit().wait()?;
        unsealed.split_off(&(kept + 1));
        match unsealed.is_empty() {
            true => std::mem::swap(&mut unsealed, &mut written),
            false => unsealed.extend(written),
        }
        self.hashes.unsealed = unsealed;
        Ok(())
    }

    /// Writes the pages that differ, and gives their hashes. The volume's first `kept` pages are intact.
    fn copy(&self, view: &View, kept: u32, writer: &mut Writer) -> Result<BTreeMap<u32, Hash>> {
        let (before, mut bytes) = (writer.snapshot().clone(), vec![0; view.page_size() as usize]);
        let (mut written, mut unknown) = (BTreeMap::new(), Vec::new());
        let mut write = |page: u32, bytes: &[u8], hash| {
            written.insert(page, hash);
            writer.write_page(PageIdx::new(page).ok_or_else(|| err!(Full, "it has too many pages"))?, bytes)
        };
        let mut pages = view.pages(kept).peekable();
        while let Some(page) = pages.next() {
            view.read(page, &mut bytes)?;
            let hash = hashes::hash(&bytes);
            match if page <= kept { self.hashes.get(&before, page)? } else { None } {
                Some(known) if known == hash => {}
                None if view.whole && page <= kept => unknown.push((page, hash)),
                _ => write(page, &bytes, hash)?,
            }
            if unknown.len() * bytes.len() >= COMPARED_BYTES || pages.peek().is_none() {
                for (page, hash) in self.differing(&before, std::mem::take(&mut unknown))? {
                    view.read(page, &mut bytes)?;
                    write(page, &bytes, hash)?;
                }
            }
        }
        Ok(written)
    }

    /// Those of `pages` that have another hash in the volume, found by reading them from it.
    fn differing(&self, volume: &Snapshot, pages: Vec<(u32, Hash)>) -> Result<Vec<(u32, Hash)>> {
        if pages.is_empty() {
            return Ok(pages);
        }
        let stored = volume.read_pages(pages.iter().map(|&(page, _)| page).collect()).wait()?;
        let mut differing = Vec::new();
        for ((page, hash), bytes) in pages.into_iter().zip(stored.chunks(volume.page_size() as usize)) {
            if hashes::hash(bytes) == hash {
                self.hashes.seal(volume, page, hash)?;
            } else {
                differing.push((page, hash));
            }
        }
        Ok(differing)
    }

    /// Records what a push has made known.
    pub fn note_pushed(&mut self) -> Result<()> {
        self.hashes.seal_pushed(&self.handle.snapshot().wait()?)
    }
}

/// The local side of the volume as the last run left it, if that still serves.
fn resume(state: &State, database: &Database, mut config: Config) -> Result<Option<Handle>> {
    if !state.is_adopted() {
        return Ok(None);
    }
    config.remote = None;
    let handle = Handle::open_with(state.volume(), config).wait()?;
    let (status, replica, lineage) = (handle.status()?, &database.replica, state.lineage());
    let moved = status.remote != replica.location.to_string()
        || replica.name.as_ref().is_some_and(|name| *name != status.name);
    if moved && lineage.is_none() {
        // The new address may lead to the same volume.
        state.set_lineage(&Lineage { volume: status.volume, version: status.version })?;
        return Ok(None);
    }
    let restored = lineage.is_some_and(|from| {
        from.volume != status.volume || from.version > status.version || status.state == SyncState::Diverged
    });
    if moved || restored {
        return Ok(None);
    }
    state.adopt()?;
    Ok(Some(handle))
}

pub(crate) fn diverged(why: impl std::fmt::Display) -> Error {
    err!(
        Diverged,
        "the database has diverged from its replica: {why}. Is another replicator writing there? Restore from \
         the replica, or run once with -take-over to make this file its next version"
    )
}

/// Replaces the kernel's advice on divergence, which is for a database that lives in its volume.
pub(crate) fn reword(error: Error) -> Error {
    let text = error.to_string();
    let why = text.split_once("has diverged: ").and_then(|(_, rest)| rest.split(". ").next());
    why.filter(|_| error.kind() == ErrorKind::Diverged).map_or(error, diverged)
}

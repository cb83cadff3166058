//! Opening the volume for a file, and deciding whether the file may continue it.
//!
//! A volume that has versions is continued only by a file that is entitled to: the one that wrote them, one that was
//! restored from it, or one identical to it. Any other has diverged. So has a file that Litestream never followed,
//! if the volume would take the place of Litestream's backup.

use super::{lineage::Lineage, state::State};
use crate::{
    Error, Handle, Result,
    error::{err, lock},
    format::{Lsn, proto::Restoration},
    kernel::Runtime,
    litestream::{backup::Backup, config::database::Database},
    options::Config,
    report::SyncState,
    store::Location,
};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Mutex,
};

/// For each path that this process has replicated, the id that it wrote as. It outlasts the deletion of the state
/// folder, so that a file that is made again at that path continues the volume.
static WRITER_IDS: Mutex<BTreeMap<PathBuf, u64>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// The state folder says that the volume is this file's history.
    Adopted,
    /// It will say so, once the file has been read.
    Entitled,
    /// Nothing links the file to the volume, so it is accepted only if their pages are identical.
    Stranger,
    /// The volume is empty, but Litestream's backup is not. The file is accepted only if Litestream followed it.
    Successor,
    /// It has not been accepted, and is saved to a rescue fork.
    Outcast,
}

pub(super) struct Admission {
    pub handle: Handle,
    pub standing: Standing,
    pub lineage: Option<Lineage>,
}

/// `path` is the database's, with its links resolved. Only the first open needs the remote.
pub(super) fn admit(database: &Database, path: &Path, state: &State, take_over: bool) -> Result<Admission> {
    let (replica, mut config) = (&database.replica, database.replica.config(path)?);
    let mut lineage = Lineage::read_from(path).or_else(|| state.lineage());
    if !take_over && let Some(handle) = resume(state, database, config.clone(), &mut lineage)? {
        let standing = if lineage.is_some() { Standing::Entitled } else { Standing::Adopted };
        lineage
            .iter()
            .filter_map(Lineage::restoration)
            .try_for_each(|when| handle.announce_restoration(when))?;
        return Ok(Admission { handle, standing, lineage });
    }

    if let Location::Directory(folder) = &replica.location {
        std::fs::create_dir_all(folder).map_err(|cause| Error::io("create", folder, &cause))?;
    }
    let found = replica.volume(&config, config.name_of(path))?;
    lineage.take_if(|lineage| found.as_ref().is_none_or(|found| found.volume.to_string() != lineage.volume));
    config.name = found.map(|control| control.name).or(replica.name.clone()).or(Some(config.name_of(path)));
    let open = |config: Config| {
        state.discard_volume().and_then(|()| Handle::open_with(state.volume(), config).wait())
    };
    let mut handle = open(config.clone())?;
    let newest = handle.snapshot().wait()?.version();

    let mut restoration = lineage.as_ref().and_then(Lineage::restoration);
    let was_written_here =
        || Ok::<_, Error>(handle.writer_ids()?.1.is_some_and(|id| lock(&WRITER_IDS).get(path) == Some(&id)));
    let standing = match &lineage {
        _ if take_over => {
            restoration = Some(Restoration { newest: Lsn(newest), time_ms: Runtime::global().now_ms() });
            Standing::Entitled
        }
        _ if newest == 0 && Backup::find(replica, &config)?.is_some() => Standing::Successor,
        _ if newest == 0 || was_written_here()? => Standing::Entitled,
        Some(lineage) if lineage.version == newest => Standing::Entitled,
        // The volume has moved on since the restore. The file starts from what was restored, so that it has
        // nothing to push, and so takes nothing over, until it changes.
        Some(lineage) if lineage.version < newest && restoration.is_some() => {
            let restored = lineage.content.as_ref().map_or(lineage.version, |content| content.version);
            config.start_at = Some(restored);
            drop(handle);
            handle = open(config)?;
            if handle.snapshot().wait()?.version() == restored {
                Standing::Entitled
            } else {
                Standing::Stranger
            }
        }
        _ => Standing::Stranger,
    };
    if let Some(restoration) = restoration.filter(|_| standing == Standing::Entitled) {
        handle.announce_restoration(restoration)?;
    }
    Ok(Admission { handle, standing, lineage })
}

/// Notes that `handle` writes for the file at `path`. Only a version that it has itself pushed gives a later file there
/// any right.
pub(super) fn remember_writer(path: &Path, handle: &Handle) -> Result<()> {
    let (ours, base) = handle.writer_ids()?;
    if base.is_none_or(|base| base == ours) {
        lock(&WRITER_IDS).insert(path.to_owned(), ours);
    }
    Ok(())
}

/// The local side of the volume as the last run left it, if that still serves.
fn resume(
    state: &State,
    database: &Database,
    mut config: Config,
    lineage: &mut Option<Lineage>,
) -> Result<Option<Handle>> {
    if !state.is_adopted() {
        return Ok(None);
    }
    config.remote = None;
    let handle = Handle::open_with(state.volume(), config).wait()?;
    let (status, replica) = (handle.status()?, &database.replica);
    let has_moved = status.remote != replica.location.to_string()
        || replica.name.as_ref().is_some_and(|name| *name != status.name);
    if has_moved && lineage.is_none() {
        // The new address may lead to the same volume.
        state.set_lineage(lineage.insert(Lineage::of_replicated(status.volume, status.version)))?;
        return Ok(None);
    }
    let is_restored_from_elsewhere = lineage.as_ref().is_some_and(|from| {
        from.volume != status.volume || from.version > status.version || status.state == SyncState::Diverged
    });
    Ok((!has_moved && !is_restored_from_elsewhere).then_some(handle))
}

pub(crate) fn diverged(why: impl std::fmt::Display) -> Error {
    err!(
        Diverged,
        "the database has diverged from its replica: {why}. Is another replicator writing there? Restore from \
         the replica, or run once with -take-over to make this file its next version"
    )
}

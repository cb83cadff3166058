//! Reading a whole volume: into the cache, or out to a file.

use crate::{
    Result,
    error::err,
    kernel::{
        context::read_ahead::REQUEST_BYTES,
        read::{Snapshot, fetch, snapshot::View},
        report::Exported,
    },
    local::{Cache, CacheTier, marker},
    platform::{files::NewFile, memory},
    volume::Progress,
};
use futures::{StreamExt, TryStreamExt, stream};
use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

fn parallel_chunks() -> usize {
    8 / memory::transfer_weight() as usize
}

/// The volume's pages, in runs that suit one request each.
fn chunks(snapshot: &Snapshot) -> impl Iterator<Item = Range<u32>> + use<> {
    let (step, end) = ((REQUEST_BYTES / u64::from(snapshot.page_size())) as u32, snapshot.page_count() + 1);
    (1..end).step_by(step as usize).map(move |start| start..start.saturating_add(step).min(end))
}

pub(crate) async fn hydrate(snapshot: Snapshot) -> Result<u32> {
    let (session, pages) = (&snapshot.session, snapshot.page_count());
    let bytes = u64::from(pages) * u64::from(snapshot.page_size());
    let tier = if matches!(snapshot.view, View::Past(_)) { CacheTier::Past } else { CacheTier::Current };
    let too_large =
        || err!(Invalid, "the database's {bytes} bytes do not fit within cache_limit; raise it to hydrate");
    if snapshot.version() == 0 {
        return Ok(pages);
    }
    if session.tier_limit(tier).is_some_and(|limit| limit < bytes) {
        return Err(too_large());
    }
    session.db.expect(bytes);
    let fills = chunks(&snapshot).map(|chunk| {
        let (snapshot, bytes) = (snapshot.clone(), chunk.len() as u64 * u64::from(snapshot.page_size()));
        session.runtime().spawn(async move {
            fetch::fill_cache(&snapshot, chunk).await.map(|()| snapshot.session.db.advance(bytes))
        })
    });
    stream::iter(fills).buffer_unordered(parallel_chunks()).try_collect::<()>().await?;
    let dir = session.db.log.dir.clone();
    session.runtime().platform.blocking(move || Cache::sync(&dir)).await?;
    match snapshot.count_local()? {
        cached if cached < pages && session.config.cache_limit.is_some() => Err(too_large()),
        cached => Ok(cached),
    }
}

pub(crate) async fn export(snapshot: Snapshot, path: PathBuf, overwrite: bool) -> Result<Exported> {
    check_target(&path, overwrite)?;
    let partial = Arc::new(NewFile::create(path, &partial_prefix())?);
    let (runtime, page_size) = (snapshot.session.runtime(), u64::from(snapshot.page_size()));

    snapshot.session.db.expect(u64::from(snapshot.page_count()) * page_size);
    let writes = chunks(&snapshot).map(|chunk| {
        let (snapshot, partial) = (&snapshot, partial.clone());
        async move {
            let offset = u64::from(chunk.start - 1) * page_size;
            let bytes = fetch::read_many(snapshot, &chunk.collect::<Vec<_>>()).await?;
            snapshot.session.db.advance(bytes.len() as u64);
            runtime.platform.blocking(move || partial.write(offset, &bytes)).await
        }
    });
    stream::iter(writes).buffer_unordered(parallel_chunks()).try_collect::<()>().await?;

    let partial = Arc::into_inner(partial).ok_or_else(|| err!(Io, "the export is still being written"))?;
    runtime.platform.blocking(move || partial.finish(overwrite)).await?;
    Ok(Exported {
        bytes: u64::from(snapshot.page_count()) * page_size,
        version: snapshot.version(),
        time: snapshot.time()?,
    })
}

/// How the names of this process's unfinished exports start.
pub(crate) fn partial_prefix() -> String {
    format!(".graft-export-{}-", std::process::id())
}

fn check_target(path: &Path, overwrite: bool) -> Result<()> {
    let shown = path.display();
    if path.file_name().is_none() || path.is_dir() {
        return Err(err!(Invalid, "cannot export to {shown:?}: it is not the name of a file"));
    }
    if marker::folder_of(path).exists() {
        return Err(err!(Invalid, "{shown} already exists, and is a Graft database; export to another path"));
    }
    if !overwrite && path.symlink_metadata().is_ok() {
        return Err(err!(
            Invalid,
            "{shown} already exists; export to another path, or overwrite it with --force"
        ));
    }
    // SQLite would play one of these back into the new file.
    for suffix in ["-wal", "-journal"] {
        let mut leftover = path.as_os_str().to_owned();
        leftover.push(suffix);
        if Path::new(&leftover).metadata().is_ok_and(|meta| meta.len() > 0) {
            return Err(err!(
                Invalid,
                "{shown}{suffix} exists and would corrupt the export; close that database, or remove it"
            ));
        }
    }
    Ok(())
}

#[cfg(feature = "cli")]
impl Snapshot {
    /// Writes the pages to a new file, atomically.
    pub(crate) fn export(&self, path: &Path) -> crate::Task<Exported> {
        let path = path.to_owned();
        self.run(|snapshot| export(snapshot, path, false))
    }
}

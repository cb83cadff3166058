//! The databases that an entry of the configuration stands for: one, or those in a directory.

use super::database::Database;
use crate::{
    Error, Result,
    litestream::{paths::is_our_folder, source::files},
    platform::files::real_path,
};
use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub(crate) struct Entry {
    /// With a search, its path is the directory, and its replica holds one for each database.
    pub database: Database,
    pub search: Option<Search>,
}

pub(crate) struct Search {
    /// For the file's name alone.
    pub pattern: glob::Pattern,
    pub recursive: bool,
    /// Whether to keep looking while replicating.
    pub watch: bool,
}

impl Entry {
    pub fn is_watched(&self) -> bool {
        self.search.as_ref().is_some_and(|search| search.watch)
    }

    /// The databases that there are now, in order. A single one need not exist.
    pub fn databases(&self) -> Result<Vec<Database>> {
        self.search_besides(|_| false).into_iter().collect()
    }

    /// The same, without even opening the files in a directory that are known. Each file or folder that cannot be
    /// replicated gives an error of its own.
    pub fn search_besides(&self, is_known: impl Fn(&Path) -> bool) -> Vec<Result<Database>> {
        let Some(search) = &self.search else { return vec![Ok(self.database.clone())] };
        let (mut folders, mut found, mut failures) = (vec![PathBuf::new()], Vec::new(), Vec::new());
        while let Some(folder) = folders.pop() {
            let path = self.database.path.join(&folder);
            let entries = fs::read_dir(&path);
            if let Some(cause) =
                entries.as_ref().err().filter(|cause| cause.kind() != io::ErrorKind::NotFound)
            {
                failures.push(Err(Error::io("list", &path, cause)));
            }
            for entry in entries.into_iter().flatten().flatten() {
                let relative = folder.join(entry.file_name());
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.extend((search.recursive && !is_our_folder(&relative)).then_some(relative));
                } else if search.matches(&relative)
                    && !is_known(&entry.path())
                    && files::is_database(&entry.path())
                {
                    found.push(relative);
                }
            }
        }
        found.sort_unstable();
        found.iter().map(|relative| self.member(relative)).chain(failures).collect()
    }

    /// The database at `path`, if this entry covers it. It need not exist.
    pub fn database_at(&self, path: &Path) -> Result<Option<Database>> {
        let resolve = |path: &Path| real_path(path).unwrap_or_else(|_| path.to_owned());
        let (own, resolved) = (&self.database.path, resolve(path));
        let Some(search) = &self.search else {
            return Ok((resolve(own) == resolved).then(|| self.database.clone()));
        };
        let relative = path.strip_prefix(own).or_else(|_| resolved.strip_prefix(resolve(own))).ok();
        relative.filter(|relative| search.matches(relative)).map(|relative| self.member(relative)).transpose()
    }

    fn member(&self, relative: &Path) -> Result<Database> {
        let (path, replica) = (self.database.path.join(relative), self.database.replica.within(relative)?);
        Ok(Database { path, replica, ..self.database.clone() })
    }
}

impl Search {
    fn matches(&self, relative: &Path) -> bool {
        let name = relative.file_name().unwrap_or_default().to_string_lossy();
        // Opening and closing a `-shm` file, even just to look, would drop the locks on it.
        let is_sidecar = ["-wal", "-shm", "-journal"].iter().any(|suffix| name.ends_with(suffix));
        self.pattern.matches(&name) && !is_sidecar && (self.recursive || relative.components().count() == 1)
    }
}

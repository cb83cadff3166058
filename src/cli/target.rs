//! The database that a verb is about, which need not be on this machine.

use super::{args::Common, interrupt};
use crate::{
    Handle, Options, Point, Result, SyncMode, error::err, kernel::Runtime, local::marker, options::Config,
    platform::files::real_path, store::Remote,
};
use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};
use tempfile::TempDir;

/// No file has this name, so no table of `graft.toml` and no local state is taken for it.
const NO_DATABASE: &str = ".graft-no-database";

#[derive(Clone)]
pub(super) struct Target {
    /// Absolute, with links resolved.
    pub path: PathBuf,
    /// The options given, by their names in a URI.
    given: Vec<(String, String)>,
}

/// An open database. It derefs to its handle.
pub(super) struct Opened {
    handle: Handle,
    _scratch: Option<TempDir>,
}

impl std::ops::Deref for Opened {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Target {
    /// `db` is a path, or a `file:` URI as SQLite takes it.
    pub fn new(db: &Path, common: &Common) -> Result<Self> {
        let (mut path, mut given) = (db.to_owned(), Vec::new());
        if let Some(uri) = db.to_str().and_then(|text| text.strip_prefix("file:")) {
            let (file, query) = uri.split_once('?').unwrap_or((uri, ""));
            let decode = |text| percent_encoding::percent_decode_str(text);
            path = OsString::from_vec(decode(file.strip_prefix("//").unwrap_or(file)).collect()).into();
            let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
            given.extend(
                pairs.map(|(name, value)| (name.to_owned(), decode(value).decode_utf8_lossy().into_owned())),
            );
            given.retain(|(name, _)| name != "vfs");
        } else if db.to_string_lossy().contains("://") {
            return Err(err!(
                Invalid,
                "DB is a path or a volume's name, not a URL; write `NAME --remote URL`"
            ));
        }
        let flags = [
            ("remote", &common.remote),
            ("name", &common.name),
            ("timeout", &common.timeout),
            ("key_file", &common.key_file),
        ];
        let target = Self { path: real_path(&path)?, given };
        let target = flags
            .into_iter()
            .fold(target, |target, (name, value)| value.iter().fold(target, |t, value| t.with(name, value)));
        target.config()?;
        Ok(target)
    }

    /// For a verb that takes a remote or a database, or neither.
    pub fn for_place(place: Option<PathBuf>, common: &Common) -> Result<Self> {
        let nowhere = || Self::new(Path::new(NO_DATABASE), common);
        match place {
            None => nowhere(),
            Some(place)
                if place.is_dir()
                    || (place.to_string_lossy().contains("://")
                        && !place.to_string_lossy().contains("vfs=")) =>
            {
                Ok(nowhere()?.with("remote", &place.to_string_lossy()))
            }
            Some(db) => Self::new(&db, common),
        }
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.given.retain(|(given, _)| given != name);
        self.given.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Read-only at `point`, if there is one.
    pub fn at(self, point: Option<Point>) -> Self {
        point.iter().fold(self, |target, point| target.with("at", &point.to_string()))
    }

    pub fn config(&self) -> Result<Config> {
        let set = |options: Options, (name, value): &(String, String)| match (name.as_str(), value.as_str()) {
            ("mode", "ro") => Ok(options.read_only()),
            ("mode", _) => Ok(options),
            _ => options.set_from_uri(name, value),
        };
        self.given.iter().try_fold(Options::new(), set)?.resolve(&self.path)
    }

    /// The same database and options, for SQLite.
    pub fn uri(&self) -> String {
        let encode = |bytes: &[u8]| {
            percent_encoding::percent_encode(bytes, percent_encoding::NON_ALPHANUMERIC).to_string()
        };
        let options: String = self
            .given
            .iter()
            .map(|(name, value)| format!("&{}={}", encode(name.as_bytes()), encode(value.as_bytes())))
            .collect();
        format!("file:{}?vfs=graft{options}", encode(self.path.as_os_str().as_bytes()))
    }

    pub fn names_a_database(&self) -> bool {
        !self.path.ends_with(NO_DATABASE)
    }

    pub fn is_here(&self) -> bool {
        marker::folder_of(&self.path).exists()
    }

    /// Opens it, making a replica here if there is none. It syncs only on command.
    pub fn open(&self) -> Result<Opened> {
        self.open_at(self.path.clone(), self.config()?, None)
    }

    /// Like [`Self::open`], but a database that is not on this machine is opened in a temporary folder.
    pub fn visit(&self) -> Result<Opened> {
        if self.is_here() || marker::exists(&self.path)? {
            return self.open();
        }
        let mut config = self.config()?;
        (config.remote, config.name) =
            (Some(config.remote_of(&self.path)?), Some(config.name_of(&self.path)));
        // The temporary directory may be in memory.
        config.cache_limit = config.cache_limit.or(Some(256 << 20));
        let scratch = interrupt::temporary_folder()?;
        self.open_at(real_path(&scratch.path().join("volume"))?, config, Some(scratch))
    }

    /// Opens it even if the configuration already names the remote that it is to be moved to.
    pub fn whatever_its_remote(&self) -> Result<Opened> {
        let mut config = self.config()?;
        config.remote.take_if(|_| self.is_here());
        self.open_at(self.path.clone(), config, None)
    }

    fn open_at(&self, path: PathBuf, mut config: Config, scratch: Option<TempDir>) -> Result<Opened> {
        interrupt::watch();
        config.is_one_command = config.sync != SyncMode::Manual;
        config.sync = SyncMode::Manual;
        config.must_exist = true;
        Ok(Opened { handle: Handle::open_with(path, config).wait()?, _scratch: scratch })
    }

    /// Its remote and its name there, without asking the remote.
    pub fn remote(&self) -> Result<(Remote, String)> {
        if self.is_here() {
            let opened = self.open()?;
            return Ok((opened.remote(), opened.status()?.name));
        }
        let config = self.config()?;
        let remote = Runtime::global().remote(config.remote_of(&self.path)?, &config, Default::default());
        Ok((remote, config.name_of(&self.path)))
    }
}

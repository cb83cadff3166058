//! A database's options, and where they come from: the caller or URI, else `GRAFT_<OPTION>`, else
//! `graft.toml`.

mod file;
#[cfg(test)]
mod fuzz;
mod values;

use crate::{
    Key, Point, Result,
    error::err,
    store::{Hedge, Location, Token, Variables},
    text,
};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
pub(crate) use values::{OnDiverge, check_name, duration};
pub use values::{Retain, SyncMode};
#[cfg(feature = "cli")]
pub(crate) use values::{positive_duration, size};

const DEFAULT_REMOTE: &str = "graft-remote";

/// The options that the environment and `graft.toml` may set.
const SHARED: [&str; 15] = [
    "remote",
    "root",
    "sync",
    "handover",
    "on_diverge",
    "interval",
    "max_lag",
    "max_unpushed",
    "author",
    "retain",
    "cache_limit",
    "timeout",
    "hedge",
    "key_file",
    "token",
];
/// The options that only a URI or a program may set. The last three belong to `remote`, but an
/// unescaped `&` in a URI sets them apart.
const URI_ONLY: [&str; 5] = ["name", "at", "endpoint", "region", "conditional"];

/// How to open a database.
///
/// ```
/// # fn main() -> graft::Result<()> {
/// let options = graft::Options::new().set("remote", "s3://bucket/prefix")?.set("sync", "manual")?;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Options {
    given: Vec<(String, String)>,
    key: Option<Key>,
    read_only: bool,
    must_exist: bool,
}

impl Options {
    /// No options set: each comes from the environment, `graft.toml` or its default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an option by the name and in the form that a URI takes.
    pub fn set(mut self, name: &str, value: &str) -> Result<Self> {
        Config::default().set(name, value, Path::new("."))?;
        self.given.push((name.to_owned(), value.to_owned()));
        Ok(self)
    }

    /// Sets the key for client-side encryption.
    pub fn key(self, key: Key) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Never writes to the remote, and so works with read-only credentials.
    pub fn read_only(self) -> Self {
        Self { read_only: true, must_exist: true, ..self }
    }

    /// Fails, rather than start an empty database, if the name exists neither here nor in the remote.
    pub fn must_exist(self) -> Self {
        Self { must_exist: true, ..self }
    }

    pub(crate) fn is_option(name: &str) -> bool {
        name == "key" || SHARED.contains(&name) || URI_ONLY.contains(&name)
    }

    /// URIs end up in logs and in lists of processes, so they may hold no secret.
    pub(crate) fn set_from_uri(self, name: &str, value: &str) -> Result<Self> {
        if matches!(name, "token" | "key") {
            return Err(err!(
                Invalid,
                "the {name} is a secret, and cannot be in the URI; set GRAFT_{}",
                name.to_uppercase()
            ));
        }
        self.set(name, value)
    }

    /// Settles every option for the database at the absolute `path`.
    pub(crate) fn resolve(&self, path: &Path) -> Result<Config> {
        let mut config = Config::default();
        file::apply(&mut config, path)?;
        for name in SHARED.into_iter().chain(["key"]) {
            let variable = format!("GRAFT_{}", name.to_ascii_uppercase());
            let Some(value) = std::env::var_os(&variable).filter(|value| !value.is_empty()) else { continue };
            let value = value.into_string().map_err(|_| err!(Invalid, "{variable} is not UTF-8"))?;
            let set = match name {
                "key" => Key::parse(&value).map(|key| config.key = Some(KeySource::Given(key))),
                _ => config.set(name, &value, Path::new(".")),
            };
            set.map_err(|error| error.context(&variable))?;
        }
        self.apply(config)
    }

    /// Lays these options over `config`.
    pub(crate) fn apply(&self, mut config: Config) -> Result<Config> {
        self.given.iter().try_for_each(|(name, value)| config.set(name, value, Path::new(".")))?;
        for (name, value) in std::mem::take(&mut config.remote_query) {
            let Some(Location::Bucket { bucket, .. }) = &mut config.remote else {
                return Err(err!(Invalid, "the option {name} needs a remote that is a bucket"));
            };
            bucket.set(&name, &value).map_err(|error| error.context("bad value for remote"))?;
        }
        config.key = self.key.clone().map(KeySource::Given).or(config.key);
        config.read_only = self.read_only || config.at.is_some();
        config.must_exist = self.must_exist || config.read_only;
        Ok(config)
    }
}

#[derive(Clone, PartialEq)]
enum KeySource {
    Given(Key),
    File(PathBuf),
}

/// Every option, settled.
#[derive(Clone, PartialEq)]
pub(crate) struct Config {
    pub remote: Option<Location>,
    remote_query: Vec<(String, String)>,
    /// Credentials for this database alone, in place of the process's environment.
    pub variables: Variables,
    pub name: Option<String>,
    /// A new database under this folder is named by its path from here.
    root: Option<PathBuf>,
    /// Set once the database is open, if `name` was not given.
    pub is_named_by_path: bool,
    pub at: Option<Point>,
    /// The base of a new replica, in place of the newest version.
    pub start_at: Option<u64>,
    pub sync: SyncMode,
    /// Set when `sync` is `Manual` only because the `graft` program opened the database for one command.
    pub is_one_command: bool,
    pub handover: bool,
    pub on_diverge: OnDiverge,
    pub interval: Duration,
    pub max_lag: Option<Duration>,
    pub max_unpushed: Option<Duration>,
    pub author: Option<Arc<str>>,
    pub retain: Option<Retain>,
    pub cache_limit: Option<u64>,
    pub timeout: Duration,
    pub hedge: Hedge,
    key: Option<KeySource>,
    pub token: Option<Token>,
    pub read_only: bool,
    pub must_exist: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            remote: None,
            remote_query: Vec::new(),
            variables: Variables::new(),
            name: None,
            root: None,
            is_named_by_path: false,
            at: None,
            start_at: None,
            sync: SyncMode::Auto,
            is_one_command: false,
            handover: true,
            on_diverge: OnDiverge::Fork,
            interval: Duration::from_secs(1),
            max_lag: None,
            max_unpushed: None,
            author: None,
            retain: None,
            cache_limit: None,
            timeout: Duration::from_secs(30),
            hedge: Hedge::Auto,
            key: None,
            token: None,
            read_only: false,
            must_exist: false,
        }
    }
}

impl Config {
    /// Relative paths are taken from `base`.
    fn set(&mut self, name: &str, value: &str, base: &Path) -> Result<()> {
        use values::{duration, optional, positive_duration, size};
        let set = match name {
            "remote" => Location::parse(value, base).map(|remote| self.remote = Some(remote)),
            "endpoint" | "region" | "conditional" => {
                self.remote_query.push((name.to_owned(), value.to_owned()));
                Ok(())
            }
            "name" => check_name(value).map(|()| self.name = Some(value.to_owned())),
            "root" => values::folder(&base.join(value)).map(|root| self.root = Some(root)),
            "at" => value.parse().map(|point| self.at = Some(point)),
            "sync" => value.parse().map(|sync| self.sync = sync),
            "handover" => values::switch(value).map(|handover| self.handover = handover),
            "on_diverge" => value.parse().map(|on_diverge| self.on_diverge = on_diverge),
            "interval" => positive_duration(value).map(|interval| self.interval = interval),
            "max_lag" => optional(value, duration).map(|lag| self.max_lag = lag),
            "max_unpushed" => optional(value, positive_duration).map(|age| self.max_unpushed = age),
            "author" => values::author(value).map(|author| self.author = Some(author.into())),
            "retain" => value.parse().map(|retain| self.retain = Some(retain)),
            "cache_limit" => optional(value, size).map(|limit| self.cache_limit = limit),
            "timeout" => positive_duration(value).map(|timeout| self.timeout = timeout),
            "hedge" => values::hedge(value).map(|hedge| self.hedge = hedge),
            "key_file" => {
                self.key = Some(KeySource::File(base.join(value)));
                Ok(())
            }
            "token" => {
                self.token = Some(Token::new(value));
                Ok(())
            }
            _ => return Err(err!(Invalid, "unknown option {name:?}; the options are {}", SHARED.join(", "))),
        };
        set.map_err(|error| error.context(format_args!("bad value for {name}")))
    }

    pub fn pulls_unasked(&self) -> bool {
        self.sync != SyncMode::Manual && self.at.is_none()
    }

    pub fn pushes_unasked(&self) -> bool {
        self.pulls_unasked() && !self.read_only
    }

    /// Whether a push that finds the database diverged saves it to a rescue fork.
    pub fn rescues(&self) -> bool {
        (self.sync != SyncMode::Manual || self.is_one_command) && !self.read_only
    }

    pub fn takes_turns(&self) -> bool {
        self.handover && self.rescues()
    }

    /// The remote of a database that is first opened at `path`.
    pub fn remote_of(&self, path: &Path) -> Result<Location> {
        self.remote.clone().map_or_else(|| Location::directory(&path.with_file_name(DEFAULT_REMOTE)), Ok)
    }

    /// The volume name of a database that is first opened at `path`. Bytes that are not UTF-8 are escaped, so
    /// that two such file names stay two volumes.
    pub fn name_of(&self, path: &Path) -> String {
        let from_root = self.path_from_root(path);
        let name = from_root.as_deref().map(Path::as_os_str).or(path.file_name()).unwrap_or_default();
        let chunks = name.as_encoded_bytes().utf8_chunks();
        let spelt = chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()));
        self.name.clone().unwrap_or_else(|| spelt.collect())
    }

    /// `path` has its links resolved, so it may have been reached through one of those in `root`.
    fn path_from_root(&self, path: &Path) -> Option<PathBuf> {
        let root = self.root.as_ref()?;
        let through = |link: PathBuf| {
            let rest = path.strip_prefix(link.canonicalize().ok()?).ok()?;
            Some(Path::new(link.file_name()?).join(rest).components().collect())
        };
        let links = || root.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        path.strip_prefix(root).ok().map(Path::to_owned).or_else(|| links().filter_map(through).min())
    }

    /// Whether a database that is first opened at `path` is named by its file alone, although `root` is set.
    pub fn is_outside_root(&self, path: &Path) -> bool {
        self.name.is_none() && self.root.is_some() && self.path_from_root(path).is_none()
    }

    /// These options, with `key` in place of any key that was set.
    #[cfg(feature = "cli")]
    pub fn with_key(self, key: Option<Key>) -> Self {
        Self { key: key.map(KeySource::Given), ..self }
    }

    pub fn load_key(&self) -> Result<Option<Key>> {
        match &self.key {
            None => Ok(None),
            Some(KeySource::Given(key)) => Ok(Some(key.clone())),
            Some(KeySource::File(path)) => read_key(path, "key_file").map(Some),
        }
    }
}

/// Reads the key in the file that `option` names: 32 bytes as they are, in hex or in base64.
pub(crate) fn read_key(path: &Path, option: &str) -> Result<Key> {
    // The path is not repeated: a key put here by mistake would be shown.
    let bytes =
        text::read_bytes(path).map_err(|_| err!(Invalid, "the file that {option} names cannot be read"))?;
    let key = match <[u8; 32]>::try_from(&bytes[..]) {
        Ok(raw) => Ok(Key::new(raw)),
        Err(_) => Key::parse(&text::decode(&bytes).unwrap_or_default()),
    };
    key.map_err(|error| error.context(format_args!("bad {option} {}", path.display())))
}

//! Where a database's backups go: Litestream's URL and fields, as a remote and credentials.
//!
//! A replica holds one database, as it does for Litestream. Its volume is named after the file that
//! first replicated there, and is found again whatever the file is called later.

use super::{
    credentials::{azure_variables, s3_variables},
    place::Place,
    url::{self, Split},
    warnings::Warnings,
    yaml::{Setting, Table},
};
use crate::{
    Options, Result, Retain, SyncMode,
    error::err,
    format::proto::Control,
    kernel::{Runtime, block_on},
    options::Config,
    store::{Location, Remote, Variables},
    volume::fork::rescue_of,
};
use std::{path::Path, time::Duration};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// How many bytes of pushed pages are kept on this machine, to spare fetching them for a checkpoint.
const CACHE_BYTES: u64 = 32 << 20;

/// The settings that may also be given once at the top of the file, and the kinds of replica that take each.
const INHERITED: [(&str, &[&str]); 16] = [
    ("sync-interval", &["file", "s3", "gs", "abs"]),
    ("bucket", &["s3", "gs", "abs"]),
    ("conditional", &["s3", "gs", "abs"]),
    ("endpoint", &["s3", "abs"]),
    ("access-key-id", &["s3"]),
    ("secret-access-key", &["s3"]),
    ("region", &["s3"]),
    ("force-path-style", &["s3"]),
    ("skip-verify", &["s3"]),
    ("sse-customer-algorithm", &["s3"]),
    ("sse-customer-key", &["s3"]),
    ("sse-customer-key-path", &["s3"]),
    ("sse-kms-key-id", &["s3"]),
    ("account-name", &["abs"]),
    ("account-key", &["abs"]),
    ("sas-token", &["abs"]),
];

pub(super) fn inherited() -> impl Iterator<Item = &'static str> {
    INHERITED.into_iter().map(|(key, _)| key)
}

/// It holds secrets, so has no `Debug`.
#[derive(Clone)]
pub(crate) struct Replica {
    /// Litestream's word for the kind of store.
    pub kind: &'static str,
    pub location: Location,
    /// As in [`Place`].
    typed: Option<String>,
    variables: Variables,
    /// The volume's name, if the user chose it.
    pub name: Option<String>,
    pub sync_interval: Duration,
    pub retain: Option<Retain>,
}

impl Replica {
    /// One that the command line gives, as `url` or as `path`.
    pub fn given(key: &str, text: &str) -> Result<Self> {
        let (setting, mut warnings) = (Setting::new(key, 0, text), Warnings::default());
        let replica =
            Self::from_table(&setting, Table::of([setting.clone()]), &Table::default(), &mut warnings)?;
        warnings.print(Path::new(&replica.location.to_string()));
        Ok(replica)
    }

    pub fn read(replica: &Setting, defaults: &Table, warnings: &mut Warnings) -> Result<Self> {
        Self::from_table(replica, replica.clone().table()?, defaults, warnings)
    }

    fn from_table(
        whole: &Setting,
        mut table: Table,
        defaults: &Table,
        warnings: &mut Warnings,
    ) -> Result<Self> {
        let mut split = Split { fields: Table::default(), typed: None };
        if let Some(url) = table.take("url") {
            split = url::split(&url, warnings)?;
            let is_folder = split
                .fields
                .get("type")
                .is_some_and(|scheme| scheme.text().is_ok_and(|scheme| scheme == "file"));
            if let Some(other) = table.get("path").or(table.get("bucket").filter(|_| !is_folder)) {
                return Err(other.error("cannot be given as well as `url`"));
            }
            // Take the URL's bucket and path first, so that a top-level `bucket` cannot override the URL.
            table.inherit(Table::of(["bucket", "path"].into_iter().filter_map(|key| split.fields.take(key))));
        }
        let kind = kind(split.fields.take("type"), table.take("type"), warnings)?;
        let relevant = INHERITED.iter().filter(|(_, kinds)| kinds.contains(&kind));
        table.inherit(Table::of(relevant.filter_map(|(key, _)| defaults.get(key).cloned())));
        table.inherit(split.fields);

        let variables = match kind {
            "s3" => s3_variables(whole, &mut table, warnings)?,
            "abs" => azure_variables(&mut table)?,
            _ => Variables::new(),
        };
        let Place { location, typed } = Place::read(whole, kind, &mut table)?;
        let replica = Self {
            kind,
            location,
            typed: split.typed.or(typed),
            variables,
            name: None,
            sync_interval: table.interval("sync-interval")?.unwrap_or(SYNC_INTERVAL),
            retain: table.interval("retention")?.map(Retain::For),
        };
        warnings.ignore_rest(table, &format!("it is not a setting of a replica of type {kind}"))?;
        Ok(replica)
    }

    fn place(&self) -> Place {
        Place { location: self.location.clone(), typed: self.typed.clone() }
    }

    /// The replica of the database at `relative` in a directory of them.
    pub fn within(&self, relative: &Path) -> Result<Self> {
        let Place { location, typed } = self.place().within(relative)?;
        Ok(Self { location, typed, ..self.clone() })
    }

    /// The options for its volume. What this does not settle, such as a key, is found as it would be
    /// for a Graft database at `database`.
    pub fn config(&self, database: &Path) -> Result<Config> {
        let mut config = Options::new().resolve(database)?;
        (config.remote, config.variables) = (Some(self.location.clone()), self.variables.clone());
        // A pull would slip another writer's pages under the changes that are copied from the WAL.
        (config.sync, config.max_lag) = (SyncMode::Manual, None);
        config.retain = self.retain.or(config.retain);
        config.cache_limit = config.cache_limit.or(Some(CACHE_BYTES));
        Ok(config)
    }

    pub fn remote(&self, config: &Config) -> Remote {
        patient_remote(self.location.clone(), config)
    }

    /// Where Litestream keeps its backup, if that is not where Graft keeps the volume.
    pub fn litestreams_remote(&self, config: &Config) -> Option<Remote> {
        self.place().litestreams(self.kind).map(|location| patient_remote(location, config))
    }

    /// The volume of the database called `file_name`: the one of that name, or else the only one.
    pub fn volume(&self, config: &Config, file_name: String) -> Result<Option<Control>> {
        let (remote, chosen) = (self.remote(config), self.name.clone());
        block_on(async move {
            let name = chosen.as_ref().unwrap_or(&file_name);
            let named = match remote.named(name).await? {
                None => remote.formerly_named(name, usize::MAX).await?,
                named => named,
            };
            if named.is_some() || chosen.is_some() {
                return Ok(named);
            }
            let mut roots = remote.controls().await?;
            roots.retain(|control| control.parent.is_none() && rescue_of(&control.name).is_none());
            if roots.len() > 1 {
                let names: Vec<_> = roots.iter().take(5).map(|control| &control.name).collect();
                let place = &remote.location;
                return Err(err!(
                    Invalid,
                    "{place} holds several volumes, such as {names:?}; choose with -name"
                ));
            }
            Ok(roots.pop())
        })
    }
}

fn patient_remote(location: Location, config: &Config) -> Remote {
    Remote { patient: true, ..Runtime::global().remote(location, config, Default::default()) }
}

/// The kind of store that the URL's scheme names, or else `type`.
fn kind(scheme: Option<Setting>, given: Option<Setting>, warnings: &mut Warnings) -> Result<&'static str> {
    let named_by = |setting: &Setting| match &*setting.text()?.to_ascii_lowercase() {
        "file" => Ok("file"),
        "s3" => Ok("s3"),
        "gs" | "gcs" => Ok("gs"),
        "abs" | "az" => Ok("abs"),
        other @ ("sftp" | "nats" | "oss" | "webdav" | "webdavs") => {
            Err(setting.error(&format!("is {other}, and Graft has only file, s3, gs and abs")))
        }
        _ => Err(setting.error("of the replica must be file, s3, gs or abs")),
    };
    let kind = scheme.as_ref().or(given.as_ref()).map_or(Ok("file"), named_by)?;
    if let Some(given) = given.filter(|given| named_by(given).ok() != Some(kind)) {
        warnings.ignore(&given, "the `url` names another");
    }
    Ok(kind)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn litestreams_urls_become_remotes() {
        let cases = [
            ("s3://b.example.com//a/./b%20c/", "s3://b.example.com/a/b%20c"),
            ("s3://b.localhost:9000/p", "s3://b/p?endpoint=http://localhost:9000&region=us-east-1"),
            ("s3://b/p?endpoint=127.0.0.1:9&forcePathStyle=true", "s3://b/p?endpoint=http://127.0.0.1:9"),
            ("s3://a.b.s3.r.backblazeb2.com/p", "s3://a.b/p?endpoint=https://s3.r.backblazeb2.com&region=r"),
            ("s3://b.r.digitaloceanspaces.com", "s3://b?endpoint=https://r.digitaloceanspaces.com&region=r"),
            ("s3://a.b.s3.eu-west-1.amazonaws.com/p", "s3://a.b/p?region=eu-west-1"),
            ("S3://b.s3.amazonaws.com/x/../p#f?region=r", "s3://b/p%23f?region=r"),
            ("s3://b.minio.lan:9000/p", "s3://b/p?endpoint=http://minio.lan:9000&region=us-east-1"),
            ("s3://b?endpoint=10.0.0.5:9000", "s3://b?endpoint=http://10.0.0.5:9000"),
            ("s3://b?endpoint=nas.local&conditional=off", "s3://b?endpoint=http://nas.local&conditional=off"),
            ("s3://b?endpoint=172.32.0.1", "s3://b?endpoint=https://172.32.0.1"),
            (
                "s3://arn:aws:s3:r:123:accesspoint/ap/p",
                "s3://ap-123/p?endpoint=https://s3-accesspoint.r.amazonaws.com&region=r",
            ),
            ("file://nowhere/a", "/nowhere/a"),
            ("abs://me@c/p", "az://me@c/p"),
            ("gcs://b/p", "gs://b/p"),
            ("file:///nowhere/a%20b", "/nowhere/a b"),
        ];
        for (url, remote) in cases {
            assert_eq!(Replica::given("url", url).unwrap().location.to_string(), remote);
        }
    }

    #[test]
    fn a_bad_url_is_refused_unrepeated() {
        for url in
            ["sftp://me:hush@h/p", "s3://k:hush/@b/p", "s3://b?sseCustomerKey=hush", "hush:hush", "hush"]
        {
            let error = Replica::given("url", url).err().expect(url).to_string();
            assert!(!error.contains("hush"), "{error}");
        }
    }
}

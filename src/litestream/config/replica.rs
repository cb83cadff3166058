//! Where a database's backups go: Litestream's URL and fields, as a remote and credentials.
//!
//! A replica holds one database, as it does for Litestream. Its volume is named after the file that
//! first replicated there, and is found again whatever the file is called later.

use super::{
    environment::{absolute, variable},
    warnings::{Warnings, refuse_encryption, why_ignored},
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
use percent_encoding::percent_decode_str;
use std::{path::Path, time::Duration};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// How many bytes of pushed pages are kept on this machine, to spare fetching them for a checkpoint.
const CACHE_BYTES: u64 = 32 << 20;

/// The settings that may also be given once, at the top of the file.
pub(crate) const INHERITED: [&str; 11] = [
    "sync-interval",
    "access-key-id",
    "secret-access-key",
    "bucket",
    "region",
    "endpoint",
    "force-path-style",
    "skip-verify",
    "account-name",
    "account-key",
    "sas-token",
];

/// It holds secrets, so has no `Debug`.
#[derive(Clone)]
pub(crate) struct Replica {
    /// Litestream's word for the kind of store.
    pub kind: &'static str,
    pub location: Location,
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
        let mut from_url = Table::default();
        if let Some(url) = table.take("url") {
            if let Some(other) = table.get("path").or(table.get("bucket")) {
                return Err(other.error("cannot be given as well as `url`"));
            }
            from_url = split_url(&url)?;
            // Take the URL's bucket and path first, so that a top-level `bucket` cannot override the URL.
            table.inherit(Table::of(["bucket", "path"].into_iter().filter_map(|key| from_url.take(key))));
        }
        let named = [from_url.take("type"), table.take("type")];
        let (kind, relevant): (_, &[&str]) = match kind(&named)? {
            "file" => ("file", &INHERITED[..1]),
            "s3" => ("s3", &INHERITED[..8]),
            "gs" => ("gs", &["sync-interval", "bucket"]),
            _ => {
                ("abs", &["sync-interval", "bucket", "endpoint", "account-name", "account-key", "sas-token"])
            }
        };
        table.inherit(Table::of(relevant.iter().filter_map(|key| defaults.get(key).cloned())));
        table.inherit(from_url);

        let variables = match kind {
            "s3" => s3_variables(&mut table, warnings)?,
            "abs" => azure_variables(&mut table)?,
            _ => Variables::new(),
        };
        let replica = Self {
            kind,
            location: location(whole, kind, &mut table)?,
            variables,
            name: None,
            sync_interval: table.interval("sync-interval")?.unwrap_or(SYNC_INTERVAL),
            retain: table.interval("retention")?.map(Retain::For),
        };
        for setting in table.rest() {
            refuse_encryption(&setting)?;
            let unknown = || setting.error(&format!("is not a setting of a replica of type {kind}"));
            warnings.ignore(&setting, why_ignored(&setting.key).ok_or_else(unknown)?);
        }
        Ok(replica)
    }

    /// The replica of the database at `relative` in a directory of them.
    pub fn within(&self, relative: &Path) -> Result<Self> {
        let location = match &self.location {
            Location::Directory(path) => Location::directory(&path.join(relative))?,
            Location::Proxy(_) => {
                return Err(err!(Invalid, "a replica is a directory or a bucket, not a proxy"));
            }
            Location::Bucket { bucket, prefix } => {
                let key = relative.to_str().and_then(|relative| clean_key(&format!("{prefix}/{relative}")));
                let unfit = || err!(Invalid, "the name {relative:?} cannot be part of an object's key");
                Location::Bucket { bucket: bucket.clone(), prefix: key.ok_or_else(unfit)? }
            }
        };
        Ok(Self { location, ..self.clone() })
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
        Remote {
            patient: true,
            ..Runtime::global().remote(self.location.clone(), config, Default::default())
        }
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

/// The kind of store that the URL's scheme and `type` agree on.
fn kind(named: &[Option<Setting>; 2]) -> Result<&'static str> {
    let mut agreed = None;
    for setting in named.iter().flatten() {
        let kind = match &*setting.text()?.to_ascii_lowercase() {
            "file" => "file",
            "s3" => "s3",
            "gs" | "gcs" => "gs",
            "abs" | "az" => "abs",
            other @ ("sftp" | "nats" | "oss" | "webdav" | "webdavs") => {
                return Err(setting.error(&format!("is {other}, and Graft has only file, s3, gs and abs")));
            }
            _ => return Err(setting.error("of the replica must be file, s3, gs or abs")),
        };
        if agreed.replace(kind).is_some_and(|other| other != kind) {
            return Err(setting.error("disagrees with `url`"));
        }
    }
    Ok(agreed.unwrap_or("file"))
}

/// The fields that a URL is short for.
fn split_url(url: &Setting) -> Result<Table> {
    let malformed = || url.error("must look like s3://bucket/path or file:///absolute/path");
    let (scheme, rest) = url.text()?.split_once("://").ok_or_else(malformed)?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (host, path) = place.split_at(place.find('/').unwrap_or(place.len()));
    let path = percent_decode_str(path).decode_utf8().map_err(|_| malformed())?;
    let field = |key: &str, text: &str| Setting::new(key, url.line, text);

    let query = url::form_urlencoded::parse(query.as_bytes());
    let mut fields = Table::of([field("type", scheme), field("path", &path)]);
    fields.inherit(Table::of(query.map(|(key, value)| field(&kebab_case(&key), &value))));
    let from_host = match (scheme, host.split_once('@')) {
        ("file", _) if host.is_empty() => Vec::new(),
        ("file", _) => return Err(malformed()),
        ("abs" | "az", Some((account, name))) => vec![field("account-name", account), field("bucket", name)],
        ("s3", None) if let Some((bucket, region, endpoint)) = provider(host) => {
            vec![field("bucket", bucket), field("region", region), field("endpoint", &endpoint)]
        }
        _ => vec![field("bucket", host)],
    };
    fields.inherit(Table::of(from_host));
    Ok(fields)
}

/// A URL may say `forcePathStyle` for `force-path-style`.
fn kebab_case(key: &str) -> String {
    let mut kebab = String::new();
    for (letter, before) in key.chars().zip(std::iter::once('-').chain(key.chars())) {
        kebab.extend((letter.is_ascii_uppercase() && before.is_ascii_lowercase()).then_some('-'));
        kebab.push(letter.to_ascii_lowercase());
    }
    kebab
}

/// The bucket, region and endpoint in the host of a provider that Litestream knows by name.
fn provider(host: &str) -> Option<(&str, &str, String)> {
    let (name, port) = host.split_at(host.find(':').unwrap_or(host.len()));
    if let Some(bucket) = name.strip_suffix(".localhost") {
        return Some((bucket, "us-east-1", format!("http://localhost{port}")));
    }
    let labels: Vec<_> = name.split('.').collect();
    let (bucket, region) = match labels[..] {
        [ref bucket @ .., "s3", "filebase", "com"] => (bucket, ""),
        [ref bucket @ .., "s3", region, "backblazeb2", "com"]
        | [ref bucket @ .., "s3", region, "scw", "cloud"]
        | [ref bucket @ .., region, "digitaloceanspaces" | "linodeobjects", "com"] => (bucket, region),
        _ => return None,
    };
    let (bucket, service) = host.split_at(bucket.join(".").len());
    Some((bucket, region, format!("https://{}", service.trim_start_matches('.'))))
}

fn location(whole: &Setting, kind: &str, table: &mut Table) -> Result<Location> {
    let path = table.text("path")?;
    if kind == "file" {
        let path = path.ok_or_else(|| whole.error("needs a `url`, or a `type` or a `path`"))?;
        if path.contains("://") {
            return Err(whole.error("has a URL for its `path`; call it `url`"));
        }
        return Location::directory(&absolute(&path)?);
    }
    let name = table.take("bucket").ok_or_else(|| whole.error("names no bucket"))?;
    let account = if kind == "abs" { table.text("account-name")? } else { None };
    let account = account.map(|account| account + "@").unwrap_or_default();
    let mut bucket = match Location::parse(&format!("{kind}://{account}{}", name.text()?), Path::new("/")) {
        Ok(Location::Bucket { bucket, .. }) if bucket.name == name.text()? => bucket,
        _ => return Err(name.error("must be a bucket's plain name, with no credentials, port or ARN")),
    };
    let from_environment = variable("LITESTREAM_S3_ENDPOINT").filter(|_| kind == "s3");
    let endpoint = table.text("endpoint")?.or(from_environment).map(with_scheme);
    for (key, value) in [("endpoint", endpoint), ("region", table.text("region")?)] {
        let set = value.map(|value| bucket.set(key, &value)).transpose();
        set.map_err(|why| whole.error(&format!("has a bad {key}: {why}")))?;
    }
    let prefix = clean_key(&path.unwrap_or_default());
    let prefix = prefix.ok_or_else(|| whole.error("has `..` or a control character in its path"))?;
    Ok(Location::Bucket { bucket, prefix })
}

/// An endpoint on this machine is plain HTTP unless it says otherwise.
fn with_scheme(endpoint: String) -> String {
    let host = endpoint.split([':', '/']).next().unwrap_or_default();
    let local = host == "localhost" || host.parse().is_ok_and(|ip: std::net::Ipv4Addr| ip.is_loopback());
    if local { format!("http://{endpoint}") } else { endpoint }
}

fn clean_key(path: &str) -> Option<String> {
    let parts: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    object_store::path::Path::parse(parts.join("/")).ok().map(Into::into)
}

/// Keys come from the file, else from `AWS_*`, else from `LITESTREAM_*`.
fn s3_variables(table: &mut Table, warnings: &mut Warnings) -> Result<Variables> {
    let mut variables = Variables::new();
    for (key, name) in [("access-key-id", "ACCESS_KEY_ID"), ("secret-access-key", "SECRET_ACCESS_KEY")] {
        let (standard, in_file) = (format!("AWS_{name}"), table.text(key)?);
        if in_file.is_some() && in_file != variable(&standard) {
            // The environment's token belongs to the environment's keys.
            variables.insert("AWS_SESSION_TOKEN".into(), String::new());
        }
        let fallback = variable(&format!("LITESTREAM_{name}")).filter(|_| variable(&standard).is_none());
        variables.extend(in_file.or(fallback).map(|value| (standard, value)));
    }
    if table.flag("skip-verify")? == Some(true) {
        variables.insert("AWS_ALLOW_INVALID_CERTIFICATES".into(), "true".into());
    }
    if let (Some(setting), Some(false)) =
        (table.get("force-path-style").cloned(), table.flag("force-path-style")?)
    {
        warnings.ignore(&setting, "Graft names the bucket in the path");
    }
    Ok(variables)
}

fn azure_variables(table: &mut Table) -> Result<Variables> {
    let mut variables = Variables::new();
    for (key, litestream, standard) in [
        ("account-key", "LITESTREAM_AZURE_ACCOUNT_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
        ("sas-token", "LITESTREAM_AZURE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"),
    ] {
        variables
            .extend(table.text(key)?.or_else(|| variable(litestream)).map(|value| (standard.into(), value)));
    }
    Ok(variables)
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
            ["sftp://me:hush@h/p", "s3://k:hush@b/p", "s3://b?sseCustomerKey=hush", "s3://b?x=hush", "hush"]
        {
            let error = Replica::given("url", url).err().expect(url).to_string();
            assert!(!error.contains("hush"), "{error}");
        }
    }
}

//! Where a replica is, for Graft and for Litestream.
//!
//! The two differ when the path is untidy. Graft tidies it, so that its other commands can name the remote.
//! Litestream puts it into S3's keys as it was typed, keeps a leading slash in other buckets, and leaves a `file:`
//! URL's escapes in the folder's name.

use super::{
    environment::{absolute, variable},
    yaml::{Setting, Table},
};
use crate::{Result, error::err, store::Location};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use std::path::Path;

#[derive(Clone)]
pub(super) struct Place {
    pub location: Location,
    /// The path as Litestream has it. `None` for a folder that is named by its plain path.
    pub typed: Option<String>,
}

impl Place {
    pub fn read(whole: &Setting, kind: &str, table: &mut Table) -> Result<Self> {
        let path = table.text("path")?;
        if kind == "file" {
            let path = path.ok_or_else(|| whole.error("needs a `url`, or a `type` or a `path`"))?;
            if path.contains("://") {
                return Err(whole.error("has a URL for its `path`; call it `url`"));
            }
            return Ok(Self { location: Location::directory(&absolute(&path)?)?, typed: None });
        }
        let setting = table.take("bucket").ok_or_else(|| whole.error("names no bucket"))?;
        let (name, implied) =
            access_point(&setting).unwrap_or((setting.text()?.to_owned(), Table::default()));
        table.inherit(implied);
        let account = if kind == "abs" { table.text("account-name")? } else { None };
        let account = account.map(|account| account + "@").unwrap_or_default();
        let mut bucket = match Location::parse(&format!("{kind}://{account}{name}"), Path::new("/")) {
            Ok(Location::Bucket { bucket, .. }) if bucket.name == name => bucket,
            _ => return Err(setting.error("must be a bucket's plain name, with no credentials or port")),
        };
        let from_environment = variable("LITESTREAM_S3_ENDPOINT").filter(|_| kind == "s3");
        let endpoint = table.text("endpoint")?.or(from_environment).map(with_scheme);
        for (key, value) in [
            ("endpoint", endpoint),
            ("region", table.text("region")?),
            ("conditional", table.text("conditional")?),
        ] {
            let set = value.map(|value| bucket.set(key, &value)).transpose();
            set.map_err(|why| whole.error(&format!("has a bad {key}: {why}")))?;
        }
        let typed = path.unwrap_or_default();
        let prefix = tidy(&typed).ok_or_else(|| whole.error("has a control character in its path"))?;
        Ok(Self { location: Location::Bucket { bucket, prefix }, typed: Some(typed) })
    }

    /// The place of the database at `relative` in a directory of them.
    pub fn within(&self, relative: &Path) -> Result<Self> {
        let join = |last: &str| {
            self.typed.as_ref().map(|typed| {
                if typed.is_empty() { last.to_owned() } else { clean(&format!("{typed}/{last}")) }
            })
        };
        match &self.location {
            Location::Directory(path) => Ok(Self {
                location: Location::directory(&path.join(relative))?,
                typed: join(
                    &percent_encode(relative.as_os_str().as_encoded_bytes(), ESCAPED_BY_GO).to_string(),
                ),
            }),
            Location::Proxy(_) => Err(err!(Invalid, "a replica is a directory or a bucket, not a proxy")),
            Location::Bucket { bucket, prefix } => {
                let prefix = relative.to_str().and_then(|relative| tidy(&format!("{prefix}/{relative}")));
                let prefix = prefix.ok_or_else(|| {
                    err!(Invalid, "the name {relative:?} cannot be part of an object's key")
                })?;
                Ok(Self {
                    location: Location::Bucket { bucket: bucket.clone(), prefix },
                    typed: join(&relative.to_string_lossy()),
                })
            }
        }
    }

    /// Where Litestream writes, if that is not the location and may exist. `kind` is its word for the store.
    pub fn litestreams(&self, kind: &str) -> Option<Location> {
        let typed = self.typed.as_deref()?;
        match &self.location {
            Location::Bucket { bucket, prefix } if kind == "s3" => {
                (typed != prefix || typed.is_empty()).then(|| Location::with_odd_prefix(bucket, typed))
            }
            Location::Bucket { bucket, prefix } => {
                let cleaned = Some(clean(typed))
                    .filter(|cleaned| cleaned != prefix && cleaned != "." && !cleaned.starts_with("../"));
                cleaned.map(|cleaned| Location::with_odd_prefix(bucket, cleaned.trim_end_matches('/')))
            }
            own => Location::directory(Path::new(typed))
                .ok()
                .filter(|other| other != own && other.missing_folder().is_none()),
        }
    }
}

/// The name that an S3 access point has in a host, and the settings that lead to it.
fn access_point(bucket: &Setting) -> Option<(String, Table)> {
    let ["arn", "aws" | "aws-us-gov", "s3", region, account, resource] =
        bucket.text().ok()?.split(':').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let endpoint = format!("https://s3-accesspoint.{region}.amazonaws.com");
    let implied =
        [("region", region), ("endpoint", &endpoint)].map(|(key, text)| Setting::new(key, bucket.line, text));
    Some((format!("{}-{account}", resource.strip_prefix("accesspoint/")?), Table::of(implied)))
}

/// An endpoint on this machine is plain HTTP unless it says otherwise.
fn with_scheme(endpoint: String) -> String {
    let host = endpoint.split([':', '/']).next().unwrap_or_default();
    let local = host == "localhost" || host.parse().is_ok_and(|ip: std::net::Ipv4Addr| ip.is_loopback());
    if local { format!("http://{endpoint}") } else { endpoint }
}

/// The shortest spelling of `path`, as Go gives it. It keeps a leading slash, and that of nothing is a dot.
pub(super) fn clean(path: &str) -> String {
    let (is_rooted, mut parts) = (path.starts_with('/'), Vec::new());
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part != ".." || (!is_rooted && parts.last().is_none_or(|last| *last == "..")) {
            parts.push(part);
        } else {
            parts.pop();
        }
    }
    match parts.join("/") {
        cleaned if is_rooted => format!("/{cleaned}"),
        cleaned if cleaned.is_empty() => ".".into(),
        cleaned => cleaned,
    }
}

fn tidy(path: &str) -> Option<String> {
    object_store::path::Path::parse(clean(&format!("/{path}"))).ok().map(Into::into)
}

const ESCAPED_BY_GO: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'$')
    .remove(b'&')
    .remove(b'+')
    .remove(b',')
    .remove(b'/')
    .remove(b':')
    .remove(b';')
    .remove(b'=')
    .remove(b'@');

/// A URL's path as Go prints it: as it was typed if that is validly escaped, and otherwise escaped afresh.
pub(super) fn escape_as_go(path: &str) -> String {
    let is_valid = |c: char| c.is_ascii_alphanumeric() || "-_.~$&+,/:;=@!'()*[]%".contains(c);
    match path.chars().all(is_valid) {
        true => path.to_owned(),
        false => percent_encode(&percent_decode_str(path).collect::<Vec<_>>(), ESCAPED_BY_GO).to_string(),
    }
}

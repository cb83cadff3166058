//! The value of the `remote` option.
//!
//! A location is remembered on disk and shown in errors, so one that could hold a secret is refused
//! without being repeated.

use crate::{Result, error::err};
use std::{
    fmt,
    path::{Component, Path, PathBuf},
};
use url::Url;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    /// An absolute path.
    Directory(PathBuf),
    Bucket {
        bucket: Bucket,
        prefix: String,
    },
    /// The http or https URL of a `graft proxy`.
    Proxy(Url),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Cloud {
    S3,
    Gcs,
    Azure,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Bucket {
    pub cloud: Cloud,
    pub name: String,
    /// Azure's storage account.
    pub account: Option<String>,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// Whether to use conditional writes, if the URL says. They are used unless it says not to.
    pub conditional: Option<bool>,
    /// How the keys really start, if that is no valid prefix. See [`Location::with_odd_prefix`].
    pub odd_prefix: Option<String>,
}

/// The prefix that stands for an odd one, until a request is sent.
pub(super) const STAND_IN: &str = "GraftOddPrefix";

impl Location {
    /// Its path, if it is a folder that is not there.
    pub fn missing_folder(&self) -> Option<&Path> {
        let Self::Directory(path) = self else { return None };
        path.try_exists().is_ok_and(|exists| !exists).then_some(path)
    }

    /// Whether the store can be trusted to refuse an overwrite.
    pub fn is_conditional(&self) -> bool {
        !matches!(self, Self::Bucket { bucket, .. } if bucket.conditional == Some(false))
    }

    /// This location with the `conditional` of `given`, if that says otherwise.
    pub fn with_conditional_of(&self, given: &Self) -> Option<Self> {
        let (Self::Bucket { bucket, prefix }, Self::Bucket { bucket: other, .. }) = (self, given) else {
            return None;
        };
        let conditional = Some(other.conditional.filter(|&wanted| wanted != self.is_conditional())?);
        Some(Self::Bucket { bucket: Bucket { conditional, ..bucket.clone() }, prefix: prefix.clone() })
    }

    /// The keys of `bucket` that start with `prefix` and a slash, where `prefix` may have an empty, `.` or `..`
    /// part. It is for reading what another program has written, and cannot be parsed back.
    #[cfg(feature = "cli")]
    pub fn with_odd_prefix(bucket: &Bucket, prefix: &str) -> Self {
        Self::Bucket {
            bucket: Bucket { odd_prefix: Some(prefix.into()), ..bucket.clone() },
            prefix: STAND_IN.into(),
        }
    }

    /// A relative directory is taken from `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self> {
        if text.is_empty() {
            return Err(err!(Invalid, "it is empty"));
        }
        let Some((scheme, _)) = text.split_once(":/").filter(|(scheme, _)| is_scheme(scheme)) else {
            return Self::directory(&base.join(text));
        };
        let cloud = match scheme.to_ascii_lowercase().as_str() {
            "s3" => Cloud::S3,
            "gs" => Cloud::Gcs,
            "az" | "abs" => Cloud::Azure,
            "graft+http" | "graft+https" => return Self::proxy(&text["graft+".len()..]),
            "file" => {
                let path = Url::parse(text).ok().and_then(|url| url.to_file_path().ok());
                return Self::directory(
                    &path.ok_or_else(|| err!(Invalid, "a file URL looks like file:///a/path"))?,
                );
            }
            _ => {
                return Err(err!(
                    Invalid,
                    "{scheme}:// is not supported; use a directory, s3://, gs://, az:// or graft+https://"
                ));
            }
        };
        let url = Url::parse(text).map_err(|why| err!(Invalid, "it is not a URL: {why}"))?;
        if url.password().is_some() || (cloud != Cloud::Azure && !url.username().is_empty()) {
            return Err(err!(Invalid, "credentials do not belong in the URL; put them in the environment"));
        }
        let name = url.host_str().filter(|name| is_plain(name) && url.port().is_none());
        let name = name
            .ok_or_else(|| err!(Invalid, "it names no bucket; write {scheme}://bucket/prefix"))?
            .to_owned();
        let account = Some(url.username().to_owned()).filter(|account| !account.is_empty());
        if !account.as_deref().is_none_or(is_plain) {
            return Err(err!(
                Invalid,
                "it has a bad account name; write {scheme}://account@container/prefix"
            ));
        }
        let mut bucket = Bucket {
            cloud,
            name,
            account,
            endpoint: None,
            region: None,
            conditional: None,
            odd_prefix: None,
        };
        for (key, value) in url.query_pairs() {
            bucket.set(&key, &value)?;
        }
        // The URL parser resolves `..`, which would quietly choose another prefix.
        let path =
            text.split(['?', '#']).next().and_then(|text| text.splitn(4, '/').nth(3)).unwrap_or_default();
        let prefix = object_store::path::Path::from_url_path(path).ok().filter(|_| url.fragment().is_none());
        let prefix =
            prefix.ok_or_else(|| err!(Invalid, "its prefix has a `#`, or an empty, `.` or `..` part"))?;
        Ok(Self::Bucket { bucket, prefix: prefix.into() })
    }

    fn proxy(text: &str) -> Result<Self> {
        let url = parse_endpoint(text).ok().filter(|_| text.contains("://"));
        url.and_then(|url| Url::parse(&url).ok()).map(Self::Proxy).ok_or_else(|| {
            err!(Invalid, "a proxy is graft+https://host[:port][/path], and its token goes in GRAFT_TOKEN")
        })
    }

    /// Resolves symbolic links as far as the path exists, so that each directory has one spelling.
    pub fn directory(path: &Path) -> Result<Self> {
        let mut resolved = PathBuf::new();
        for part in std::path::absolute(path).map_err(|why| err!(Invalid, "{why}"))?.components() {
            if part == Component::ParentDir {
                resolved.pop();
            } else {
                resolved.push(part);
                resolved = resolved.canonicalize().unwrap_or(resolved);
            }
        }
        Ok(Self::Directory(resolved))
    }

    /// How a database in `folder` remembers it. A directory inside the folder moves with it.
    pub fn to_remembered(&self, folder: &Path) -> Result<String> {
        let Self::Directory(path) = self else { return Ok(self.to_string()) };
        let path =
            path.strip_prefix(folder).map_or_else(|_| path.clone(), |inside| Path::new(".").join(inside));
        path.into_os_string().into_string().map_err(|_| err!(Invalid, "the remote's path is not UTF-8"))
    }

    /// Whether it names the same place as `remembered`, whose query it may leave out.
    pub fn agrees_with(&self, remembered: &Self) -> bool {
        match (self, remembered) {
            (Self::Bucket { bucket: a, prefix }, Self::Bucket { bucket: b, prefix: other }) => {
                let agree = |given: &Option<String>, kept: &Option<String>| given.is_none() || given == kept;
                (a.cloud, &a.name, prefix) == (b.cloud, &b.name, other)
                    && agree(&a.account, &b.account)
                    && agree(&a.endpoint, &b.endpoint)
                    && agree(&a.region, &b.region)
            }
            _ => self == remembered,
        }
    }
}

impl Bucket {
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key {
            "endpoint" => self.endpoint = Some(parse_endpoint(value)?),
            "region" if is_plain(value) => self.region = Some(value.to_owned()),
            "region" => return Err(err!(Invalid, "its region is not a region's name")),
            "conditional" => {
                self.conditional = Some(match &*value.to_ascii_lowercase() {
                    "on" | "true" | "yes" | "1" => true,
                    "off" | "false" | "no" | "0" => false,
                    _ => return Err(err!(Invalid, "`conditional` is on or off")),
                })
            }
            _ => return Err(err!(Invalid, "only `endpoint`, `region` and `conditional` may follow the `?`")),
        }
        Ok(())
    }
}

/// Checks an endpoint, and gives it a scheme if it has none.
pub(crate) fn parse_endpoint(text: &str) -> Result<String> {
    let url =
        Url::parse(&if text.contains("://") { text.to_owned() } else { format!("https://{text}") }).ok();
    let url = url.filter(|url| {
        let bare = url.username().is_empty() && url.password().is_none() && url.query().is_none();
        bare && url.fragment().is_none() && matches!(url.scheme(), "http" | "https")
    });
    let url = url
        .ok_or_else(|| err!(Invalid, "an endpoint is an http or https URL, with no credentials or query"))?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '+')
}

pub(super) fn is_plain(text: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    text.starts_with(|c: char| c.is_ascii_alphanumeric()) && text.chars().all(allowed)
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bucket, prefix) = match self {
            Self::Directory(path) => return path.display().fmt(f),
            Self::Proxy(url) => return write!(f, "graft+{}", url.as_str().trim_end_matches('/')),
            Self::Bucket { bucket, prefix } => (bucket, prefix),
        };
        let escape = |text: &str, special: &str| {
            let escaped =
                |c: char| if special.contains(c) { format!("%{:02X}", c as u32) } else { c.to_string() };
            text.chars().map(escaped).collect::<String>()
        };
        f.write_str(match bucket.cloud {
            Cloud::S3 => "s3://",
            Cloud::Gcs => "gs://",
            Cloud::Azure => "az://",
        })?;
        bucket.account.iter().try_for_each(|account| write!(f, "{account}@"))?;
        f.write_str(&bucket.name)?;
        if !prefix.is_empty() {
            write!(f, "/{}", escape(bucket.odd_prefix.as_ref().unwrap_or(prefix), "%?# "))?;
        }
        let conditional = (!self.is_conditional()).then(|| "off".to_owned());
        let query =
            [("endpoint", &bucket.endpoint), ("region", &bucket.region), ("conditional", &conditional)];
        let query = query.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        query
            .zip(['?', '&', '&'])
            .try_for_each(|((key, value), mark)| write!(f, "{mark}{key}={}", escape(value, "%&+")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Location> {
        Location::parse(text, Path::new("/nowhere/base"))
    }

    #[test]
    fn a_location_prints_as_text_that_parses_back() {
        for text in [
            "s3://b",
            "s3://b/a%20b/c%25?endpoint=http://127.0.0.1:9&region=r",
            "s3://b?endpoint=https://h&region=r&conditional=off",
            "az://me@c/p",
            "gs://b/é",
            "graft+http://127.0.0.1:9",
            "graft+https://[::1]/behind/a/gateway",
            "/x",
        ] {
            assert_eq!(parse(text).unwrap().to_string(), text);
        }
        assert_eq!(parse("abs://me@c/p/").unwrap(), parse("az://me@c/p").unwrap());
        assert_eq!(parse("../r").unwrap(), parse("file:///nowhere/r").unwrap());
    }

    #[test]
    fn what_could_be_a_secret_is_refused_unrepeated() {
        for text in [
            "s3://k:hush@b/p",
            "s3://b/p?key=hush",
            "s3://b?endpoint=http://k:hush@h",
            "s3://b/hush/../p",
            "graft+https://hush@h",
            "graft+https://h?token=hush",
        ] {
            assert!(!parse(text).unwrap_err().to_string().contains("hush"), "{text}");
        }
    }
}

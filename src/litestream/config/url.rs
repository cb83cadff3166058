//! A replica's URL, as the fields that it is short for.

use super::{
    place::{clean, escape_as_go},
    warnings::Warnings,
    yaml::{Setting, Table},
};
use crate::Result;
use percent_encoding::percent_decode_str;
use std::net::Ipv4Addr;

pub(super) struct Split {
    pub fields: Table,
    /// The path that Litestream makes of it, where that may not be the field `path`.
    pub typed: Option<String>,
}

pub(super) fn split(url: &Setting, warnings: &mut Warnings) -> Result<Split> {
    let malformed = || url.error("must look like s3://bucket/path or file:///absolute/path");
    let field = |key: &str, text: &str| Setting::new(key, url.line, text);
    let decode =
        |path: &str| percent_decode_str(path).decode_utf8().map(String::from).map_err(|_| malformed());
    let (scheme, rest) = url.text()?.split_once(':').ok_or_else(malformed)?;
    let scheme = scheme.to_ascii_lowercase();
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let pairs = url::form_urlencoded::parse(query.split('#').next().unwrap_or(query).as_bytes());
    let query = pairs.map(|(key, value)| match kebab_case(&key) {
        key if key == "endpoint" && is_on_private_network(&value) => {
            warnings.add(url, "has an endpoint with no scheme, which is plain HTTP as in Litestream; write http:// or https://");
            field(&key, &format!("http://{value}"))
        }
        key => field(&key, &value),
    });
    let query: Vec<_> = query.collect();

    let mut fields = Table::of([field("type", &scheme)]);
    if scheme == "file" {
        // What looks like a host is the first folder under the root.
        fields.inherit(Table::of([field("path", &decode(place)?)].into_iter().chain(query)));
        let (path, fragment) = place.split_at(place.find('#').unwrap_or(place.len()));
        return Ok(Split { fields, typed: Some(escape_as_go(path) + fragment) });
    }
    let place = place.strip_prefix("//").ok_or_else(malformed)?;
    // An access point's ARN has a slash of its own.
    let slash = place.match_indices('/').nth(place.starts_with("arn:").into());
    let (authority, path) = place.split_at(slash.map_or(place.len(), |(at, _)| at));
    let (user, host) = authority.rsplit_once('@').unwrap_or(("", authority));
    let Host { bucket, region, endpoint } = if scheme == "s3" { s3_host(host) } else { Host::of(host) };
    let key = |path| decode(path).map(|path| clean(&path).trim_start_matches('/').to_owned());
    // Litestream drops what follows a `#`, and Graft keeps it.
    let typed = path.split_once('#').map(|(before, _)| key(before)).transpose()?;
    fields.inherit(Table::of([field("bucket", bucket), field("path", &key(path)?)]));
    let mut query = Table::of(query);
    if let Some(other) = query.take("path").or(query.take("bucket")) {
        warnings.ignore(&other, "it comes before the `?`");
    }
    fields.inherit(query);
    fields.inherit(Table::of([field("region", region), field("endpoint", &endpoint)]));
    match user.split(':').next() {
        Some(account) if matches!(&*scheme, "abs" | "az") => {
            fields.inherit(Table::of([field("account-name", account)]))
        }
        _ if !user.is_empty() => warnings.add(url, "has credentials in it, which have no effect"),
        _ => {}
    }
    Ok(Split { fields, typed })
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

/// Whether an endpoint has no scheme, and is on a private network.
fn is_on_private_network(endpoint: &str) -> bool {
    let host = endpoint.split([':', '/']).next().unwrap_or_default();
    let is_named = host.ends_with(".localhost") || host.ends_with(".local");
    is_named || host.parse().is_ok_and(|ip: Ipv4Addr| ip.is_private())
}

/// What a URL's host says. Any part but the bucket may be empty.
struct Host<'a> {
    bucket: &'a str,
    region: &'a str,
    endpoint: String,
}

impl<'a> Host<'a> {
    fn of(bucket: &'a str) -> Self {
        Self { bucket, region: "", endpoint: String::new() }
    }
}

fn s3_host(host: &str) -> Host<'_> {
    let (name, port) = host.split_at(host.find(':').unwrap_or(host.len()));
    let labels: Vec<_> = name.split('.').collect();
    let (bucket, region, scheme) = match labels[..] {
        [ref bucket @ .., "s3", "amazonaws", "com"] => (bucket, "", None),
        [ref bucket @ .., "s3", region, "amazonaws", "com"] => (bucket, region, None),
        [ref bucket @ .., "s3", "filebase", "com"] => (bucket, "", Some("https")),
        [ref bucket @ .., "s3", region, "backblazeb2", "com"]
        | [ref bucket @ .., "s3", region, "scw", "cloud"]
        | [ref bucket @ .., region, "digitaloceanspaces" | "linodeobjects", "com"] => {
            (bucket, region, Some("https"))
        }
        [ref bucket @ .., "localhost"] if !bucket.is_empty() => (bucket, "us-east-1", Some("http")),
        [_, _, ..] if !port.is_empty() && !name.contains(".com") => (&labels[..1], "us-east-1", Some("http")),
        _ => return Host::of(host),
    };
    let (bucket, service) = host.split_at(bucket.join(".").len());
    let endpoint = scheme.map(|scheme| format!("{scheme}://{}", service.trim_start_matches('.')));
    Host { bucket, region, endpoint: endpoint.unwrap_or_default() }
}

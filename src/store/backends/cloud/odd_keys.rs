//! Keys with an empty, `.` or `..` part. A bucket may hold them, and Litestream writes them, but the storage library
//! can neither ask for one nor read a listing that has one. So its requests and their answers are edited in passing.

use crate::store::location::STAND_IN;
use object_store::{
    aws::AwsCredentialProvider,
    azure::{AzureAuthorizer, AzureCredential, AzureCredentialProvider},
    client::HttpRequest,
    path::Path,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::AUTHORIZATION;
use ring::{digest, hmac};
use std::{fmt, sync::OnceLock};
use tower::BoxError;
use url::{Position, Url, form_urlencoded};

const ESCAPED_IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'/');

/// What signs a request again, once its key has been changed. Google's signature does not cover the key.
pub(super) enum Signer {
    Aws(AwsCredentialProvider),
    Azure { credentials: AzureCredentialProvider, account: String },
}

/// The prefix that [`STAND_IN`] stands for.
pub(super) struct OddPrefix {
    pub text: String,
    pub signer: OnceLock<Signer>,
}

impl fmt::Debug for OddPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl OddPrefix {
    /// The read that `request` stands for.
    pub async fn put_into(&self, mut request: HttpRequest) -> Result<reqwest::Request, BoxError> {
        let typed = request.uri().to_string();
        let (start, rest) = typed.split_once(STAND_IN).ok_or("the request has no prefix")?;
        let escaped = if start.contains('?') { ESCAPED_IN_QUERY } else { ESCAPED_IN_PATH };
        *request.uri_mut() = format!("{start}{}{rest}", utf8_percent_encode(&self.text, escaped)).parse()?;
        match self.signer.get().filter(|_| request.headers().contains_key(AUTHORIZATION)) {
            Some(Signer::Aws(credentials)) => {
                sign_for_s3(&mut request, &credentials.get_credential().await?.secret_key)?
            }
            Some(Signer::Azure { credentials, account }) => {
                if let key @ AzureCredential::AccessKey(_) = &*credentials.get_credential().await? {
                    request.headers_mut().remove(AUTHORIZATION);
                    AzureAuthorizer::new(key, account).try_authorize(&mut request)?;
                }
            }
            None => {}
        }
        let (parts, _) = request.into_parts();
        let mut request = reqwest::Request::new(parts.method, with_dots_kept(&parts.uri)?);
        *request.headers_mut() = parts.headers;
        Ok(request)
    }

    /// A listed key as the library expects it. The text of the prefix is not compared, since stores escape it in
    /// different ways.
    fn take_out_of(&self, key: &str) -> Option<String> {
        let rest = key.splitn(self.text.split('/').count() + 1, '/').nth(self.text.split('/').count())?;
        Some(format!("{STAND_IN}/{rest}"))
    }
}

/// A listing in XML, with `prefix` taken out of its keys. A key that is still odd becomes one that no one looks for.
pub(super) fn make_readable(listing: &str, prefix: Option<&OddPrefix>) -> String {
    let readable = |key: &str| {
        let key = prefix.map_or(Some(key.to_owned()), |prefix| prefix.take_out_of(key));
        key.filter(|key| !key.starts_with('/') && Path::parse(key).is_ok()).unwrap_or("_".into())
    };
    let elements = listing.split('<').map(|element| match element.split_once('>') {
        Some((tag @ ("Key" | "Name" | "Prefix"), key)) => format!("{tag}>{}", readable(key)),
        _ => element.to_owned(),
    });
    elements.collect::<Vec<_>>().join("<")
}

/// Every way to parse a URL resolves its dots. So one with other characters in their place is parsed, and they are
/// put back in its internal form.
fn with_dots_kept(uri: &hyper::Uri) -> Result<Url, BoxError> {
    let mut url = Url::parse(&uri.to_string())?;
    url.set_path(&uri.path().replace('.', "_"));
    if url.path().len() != uri.path().len() {
        return Err("the path is not escaped".into());
    }
    let mut parts = url.serialize_internal(serde_json::value::Serializer)?;
    parts[0] = [&url[..Position::BeforePath], uri.path(), &url[Position::AfterPath..]].concat().into();
    Ok(Url::deserialize_internal(parts)?)
}

/// Replaces the request's signature, of AWS's version 4. The library's own signer would resolve the dots.
fn sign_for_s3(request: &mut HttpRequest, secret: &str) -> Result<(), BoxError> {
    let header =
        |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let malformed = "the request's signature is malformed";
    let (unsigned, _) = header("authorization").rsplit_once(", Signature=").ok_or(malformed)?;
    let (credential, names) = unsigned.rsplit_once(", SignedHeaders=").ok_or(malformed)?;
    // The date, the region, the service and a fixed word follow the key's id.
    let scope = &credential[credential.rmatch_indices('/').nth(3).ok_or(malformed)?.0 + 1..];

    let escape = |text: &str| utf8_percent_encode(text, ESCAPED_IN_QUERY).to_string();
    let pairs = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    let mut query: Vec<_> = pairs.map(|(name, value)| [escape(&name), escape(&value)]).collect();
    query.sort_unstable();
    let query = query.iter().map(|pair| pair.join("=")).collect::<Vec<_>>().join("&");
    let url = Url::parse(&request.uri().to_string())?;
    let value =
        |name| if name == "host" { &url[Position::BeforeHost..Position::AfterPort] } else { header(name) };
    let headers: String = names.split(';').map(|name| format!("{name}:{}\n", value(name))).collect();
    let (method, path) = (request.method().as_str(), request.uri().path());
    let canonical = [method, path, &query, &headers, names, header("x-amz-content-sha256")].join("\n");

    let hashed = hex(digest::digest(&digest::SHA256, canonical.as_bytes()).as_ref());
    let text = ["AWS4-HMAC-SHA256", header("x-amz-date"), scope, &hashed].join("\n");
    let signature =
        scope.split('/').chain([&*text]).fold(format!("AWS4{secret}").into_bytes(), |key, part| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        });
    let signed = format!("{unsigned}, Signature={}", hex(&signature)).try_into()?;
    request.headers_mut().insert(AUTHORIZATION, signed);
    Ok(())
}

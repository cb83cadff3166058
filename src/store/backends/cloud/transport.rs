//! The HTTP client under the storage library. Its own would do, but for the [bound on sockets](http), seeing an
//! upload's progress, and what some stores need added to a request or read from an answer.

use super::{
    hints::Hints,
    odd_keys::{self, OddPrefix},
    settings::{S3_ENDPOINT, S3_WEB_IDENTITY, Settings},
};
use crate::store::{
    StoreError,
    backend::Attempt,
    backends::http,
    location::STAND_IN,
    stall::{WatchedBody, note_progress},
};
use async_trait::async_trait;
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService},
};
use reqwest::{
    Certificate, Client, Method, NoProxy, Proxy, StatusCode,
    header::{CONTENT_RANGE, HeaderValue},
};
use std::sync::Arc;
use tower::BoxError;

const IDLE_CONNECTIONS: usize = 32;
/// As the storage library reads its own switches.
const YES: [&str; 5] = ["1", "true", "on", "yes", "y"];
/// Unless it is asked to be consistent, Tigris may answer from a region that is behind.
const TIGRIS_HOSTS: [&str; 2] = ["storage.tigris.dev", "t3.storage.dev"];

#[derive(Debug, Default)]
pub(super) struct Transport {
    /// Trusted besides the system's.
    certificates: Vec<Certificate>,
    /// Nothing will need TLS.
    plain: bool,
    pub hints: Arc<Hints>,
    pub odd_prefix: Option<Arc<OddPrefix>>,
}

impl Transport {
    pub fn new(settings: &Settings) -> Attempt<Self> {
        let plain = settings.0.get(S3_ENDPOINT).is_some_and(|endpoint| endpoint.starts_with("http://"));
        if plain && !settings.has(S3_WEB_IDENTITY) {
            return Ok(Self { plain, ..Self::default() });
        }
        let Some(bundle) = settings.0.get("aws_ca_bundle") else { return Ok(Self::default()) };
        let certificates = std::fs::read(bundle).ok().and_then(|pem| Certificate::from_pem_bundle(&pem).ok());
        let certificates =
            certificates.ok_or_else(|| StoreError::Refused("AWS_CA_BUNDLE cannot be read".into()))?;
        Ok(Self { certificates, ..Self::default() })
    }

    /// `options` come from the library and from variables such as `AWS_PROXY_URL`. Only those about
    /// trust, proxies and connecting are followed. Deadlines, the pool and the protocol are Graft's to decide.
    fn client(&self, options: &ClientOptions) -> Result<Client, BoxError> {
        let option = |key| options.get_config_value(&key);
        let flag = |key| option(key).is_some_and(|value| YES.contains(&value.to_lowercase().as_str()));
        let mut builder = http::builder()
            .user_agent(concat!("graft/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .https_only(!flag(ClientConfigKey::AllowHttp))
            .pool_max_idle_per_host(IDLE_CONNECTIONS)
            .tls_danger_accept_invalid_certs(flag(ClientConfigKey::AllowInvalidCertificates));
        if let Some(timeout) = option(ClientConfigKey::ConnectTimeout) {
            builder = builder.connect_timeout(timeout.parse::<jiff::SignedDuration>()?.try_into()?);
        }
        let mut certificates = self.certificates.clone();
        if let Some(url) = option(ClientConfigKey::ProxyUrl) {
            let excluded =
                option(ClientConfigKey::ProxyExcludes).and_then(|list| NoProxy::from_string(&list));
            builder = builder.proxy(Proxy::all(url)?.no_proxy(excluded));
            if let Some(pem) = option(ClientConfigKey::ProxyCaCertificate) {
                certificates.push(Certificate::from_pem(pem.as_bytes())?);
            }
        }
        // Reading the system's certificates takes longer than a whole query against a local server.
        let builder = if self.plain || flag(ClientConfigKey::NoSystemCertificates) {
            builder.tls_certs_only(certificates)
        } else {
            builder.tls_certs_merge(certificates)
        };
        Ok(builder.build()?)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let (hints, odd_prefix) = (self.hints.clone(), self.odd_prefix.clone());
        let client =
            self.client(options).map(|client| HttpClient::new(Service { client, hints, odd_prefix }));
        client.map_err(|source| object_store::Error::Generic { store: "HTTP client", source })
    }
}

#[derive(Debug)]
struct Service {
    client: Client,
    hints: Arc<Hints>,
    odd_prefix: Option<Arc<OddPrefix>>,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let host = request.uri().host().unwrap_or_default();
        if TIGRIS_HOSTS.iter().any(|domain| host.ends_with(domain)) {
            request.headers_mut().insert("x-tigris-consistent", HeaderValue::from_static("true"));
        }
        let mut answer = self.send(request).await?;
        // rclone's server sends a part of an object with the status for all of it.
        if answer.status() == StatusCode::OK && answer.headers().contains_key(CONTENT_RANGE) {
            *answer.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        self.hints.learn_region(answer.status(), answer.headers());
        Ok(answer)
    }
}

impl Service {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (is_put, query) = (request.method() == Method::PUT, request.uri().query().unwrap_or_default());
        let odd_prefix = self.odd_prefix.as_deref().filter(|_| request.uri().to_string().contains(STAND_IN));
        // Only a listing of folders looks at keys that are not Graft's.
        let may_list_odd_keys =
            query.contains("delimiter=") || (odd_prefix.is_some() && query.contains("prefix="));
        if !is_put && !may_list_odd_keys && odd_prefix.is_none() {
            return self.client.call(request).await;
        }
        let request = match odd_prefix {
            Some(prefix) => {
                prefix.put_into(request).await.map_err(|why| failed(std::io::Error::other(why)))?
            }
            None => request
                .map(|body| match body.content_length() {
                    bytes if is_put => reqwest::Body::wrap(WatchedBody::new(body, bytes)),
                    _ => reqwest::Body::default(),
                })
                .try_into()
                .map_err(failed)?,
        };
        let mut response = self.client.execute(request).await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            note_progress();
            body.extend(chunk);
        }
        let (status, headers) = (response.status(), response.headers().clone());
        if is_put {
            self.hints.learn_from_put(status, &body);
        } else if may_list_odd_keys && status.is_success() {
            body = odd_keys::make_readable(&String::from_utf8_lossy(&body), odd_prefix).into_bytes();
        }
        let mut answer = HttpResponse::new(body.into());
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer)
    }
}

fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, cause)
}

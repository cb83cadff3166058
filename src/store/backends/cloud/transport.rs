//! The HTTP client under the storage library. Its own would do, but for the [bound on sockets](http), and
//! seeing an upload's progress.

use super::settings::{S3_ENDPOINT, S3_WEB_IDENTITY, Settings};
use crate::store::{StoreError, backend::Attempt, backends::http, stall::WatchedBody};
use async_trait::async_trait;
use object_store::{
    ClientConfigKey, ClientOptions,
    client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService},
};
use reqwest::{Certificate, Client, NoProxy, Proxy};
use tower::BoxError;

const IDLE_CONNECTIONS: usize = 32;
/// As the storage library reads its own switches.
const YES: [&str; 5] = ["1", "true", "on", "yes", "y"];

#[derive(Debug, Default)]
pub(super) struct Transport {
    /// Trusted besides the system's.
    certificates: Vec<Certificate>,
    /// Nothing will need TLS.
    plain: bool,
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
        Ok(Self { certificates, plain: false })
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
        let client = self.client(options).map(|client| HttpClient::new(Watched(client)));
        client.map_err(|source| object_store::Error::Generic { store: "HTTP client", source })
    }
}

#[derive(Debug)]
struct Watched(Client);

#[async_trait]
impl HttpService for Watched {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.method() != reqwest::Method::PUT {
            return self.0.call(request).await;
        }
        let failed = |error| HttpError::new(HttpErrorKind::Unknown, error);
        let request = request.map(|body| {
            let bytes = body.content_length();
            reqwest::Body::wrap(WatchedBody::new(body, bytes))
        });
        let response = self.0.execute(request.try_into().map_err(failed)?).await.map_err(failed)?;
        let (status, headers) = (response.status(), response.headers().clone());
        // The answer to a PUT is short.
        let mut answer = HttpResponse::new(response.bytes().await.map_err(failed)?.into());
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer)
    }
}

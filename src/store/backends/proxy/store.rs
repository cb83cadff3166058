//! The four operations of a store, and waiting for news, as HTTP requests to a proxy.
//!
//! An answer counts only if it says that it is a proxy's. So a mistyped URL is never an empty remote,
//! and a captive portal never acknowledges a write.

use crate::store::stall::{WatchedBody, note_progress};
use crate::{
    format::Lsn,
    platform::memory,
    store::{
        Attempt, Listing, Store, StoreError, Token,
        backend::{Caller, Capabilities, Newest},
        backends::{failure::root_cause, http},
    },
};
use async_trait::async_trait;
use bytes::Bytes;
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, header, redirect};
use serde::{Deserialize, de::DeserializeOwned};
use std::{
    ops::Range,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tokio::sync::Semaphore;
use url::{Host, Url};

/// The header that every answer of a proxy has.
pub(crate) const SIGNATURE_HEADER: &str = "graft-proxy";

const CONCURRENT_REQUESTS: usize = 32;
const IDLE_CONNECTIONS: usize = 4;
/// Shorter than the proxy's own patience, so that a request never meets a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REASON_CHARS: usize = 400;

/// The connections to one proxy, which the databases of a process share.
struct Endpoint {
    url: Url,
    client: OnceLock<Client>,
    requests: Semaphore,
}

pub(crate) struct ProxyStore {
    endpoint: Arc<Endpoint>,
    caller: Caller,
}

#[derive(Deserialize)]
struct Problem {
    code: String,
    error: String,
}

impl Endpoint {
    /// A failure to build it is not remembered.
    fn client(&self) -> Option<&Client> {
        self.client.get().or_else(|| self.build_client().map(|built| self.client.get_or_init(|| built)))
    }

    fn build_client(&self) -> Option<Client> {
        let mut builder = http::builder()
            .redirect(redirect::Policy::none())
            .pool_max_idle_per_host(IDLE_CONNECTIONS)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if self.url.scheme() == "http" {
            // Reading the system's certificates takes longer than a whole query.
            builder = builder.tls_certs_only([]);
        }
        if self.url.host().is_some_and(|host| is_loopback(&host)) {
            builder = builder.no_proxy();
        }
        builder.build().ok()
    }
}

pub(crate) fn is_loopback(host: &Host<impl AsRef<str>>) -> bool {
    match host {
        Host::Domain(name) => name.as_ref() == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    }
}

impl ProxyStore {
    pub fn new(url: Url) -> Self {
        let endpoint =
            Endpoint { url, client: OnceLock::new(), requests: Semaphore::new(CONCURRENT_REQUESTS) };
        Self { endpoint: Arc::new(endpoint), caller: Caller::default() }
    }

    fn request<'a>(
        &self,
        method: Method,
        path: impl IntoIterator<Item = &'a str>,
        query: &[(&str, Option<String>)],
    ) -> Attempt<RequestBuilder> {
        let client = self
            .endpoint
            .client()
            .ok_or_else(|| refused("no trusted certificates were found; set SSL_CERT_FILE"))?;
        let mut url = self.endpoint.url.clone();
        url.path_segments_mut()
            .map_err(|()| refused("its URL has no path"))?
            .pop_if_empty()
            .push("v1")
            .extend(path);
        for (name, value) in query.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))) {
            url.query_pairs_mut().append_pair(name, value);
        }
        let request = client.request(method, url);
        match self.caller.token.as_ref().map(Token::reveal) {
            None => Ok(request),
            Some(token) if token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Ok(request.bearer_auth(token))
            }
            Some(_) => Err(refused("the token is malformed; make one with `graft proxy token`")),
        }
    }

    fn object(&self, method: Method, key: &str) -> Attempt<RequestBuilder> {
        let reader = self.caller.reader.clone().filter(|_| method == Method::GET);
        self.request(method, std::iter::once("objects").chain(key.split('/')), &[("for", reader)])
    }
}

#[async_trait]
impl Store for ProxyStore {
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let mut request = self.object(Method::GET, key)?;
        if let Some(Range { start, end }) = range {
            request = request.header(header::RANGE, format!("bytes={start}-{}", end.saturating_sub(1)));
        }
        if self.caller.uncached {
            request = request.header(header::CACHE_CONTROL, "no-cache");
        }
        let _permit = self.endpoint.requests.acquire().await;
        let (mut response, mut body) = (send(request).await?, Vec::new());
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            return Ok(Bytes::new());
        }
        loop {
            note_progress();
            match response.chunk().await {
                Ok(Some(chunk)) => memory::append(&mut body, &chunk)?,
                Ok(None) => return Ok(body.into()),
                // A head is made anew for each request, so it cannot be resumed.
                Err(_) if key.starts_with(super::HEADS) => return Err(StoreError::Cut(Bytes::new())),
                Err(_) => return Err(StoreError::Cut(body.into())),
            }
        }
    }

    async fn create(&self, key: &str, object: Bytes) -> Attempt<()> {
        let _permit = self.endpoint.requests.acquire().await;
        let bytes = object.len();
        let body = reqwest::Body::wrap(WatchedBody::new(reqwest::Body::from(object), bytes));
        send(self.object(Method::PUT, key)?.body(body)).await.map(drop)
    }

    async fn delete(&self, key: &str) -> Attempt<()> {
        let _permit = self.endpoint.requests.acquire().await;
        send(self.object(Method::DELETE, key)?).await.map(drop)
    }

    async fn list(&self, folder: &str, first_few: bool, page: Option<String>) -> Attempt<Listing> {
        let path = std::iter::once("folders").chain(folder.split('/'));
        let query = [("few", first_few.then(|| "true".into())), ("page", page)];
        let _permit = self.endpoint.requests.acquire().await;
        json(send(self.request(Method::GET, path, &query)?).await?).await
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { checks_access_by_name: true, serves_heads: true, announces_versions: true }
    }

    fn caller(&self) -> Option<&Caller> {
        Some(&self.caller)
    }

    fn for_caller(&self, caller: Caller) -> Option<Arc<dyn Store>> {
        Some(Arc::new(Self { endpoint: self.endpoint.clone(), caller }))
    }

    async fn wait_for_version(&self, name: &str, after: Lsn, wait: Duration) -> Attempt<Newest> {
        let query = [("after", Some(after.to_string())), ("wait", Some(format!("{}s", wait.as_secs())))];
        json(send(self.request(Method::GET, ["volumes", name], &query)?).await?).await
    }
}

fn refused(why: &str) -> StoreError {
    StoreError::Refused(why.into())
}

async fn send(request: RequestBuilder) -> Attempt<Response> {
    let response = request.send().await.map_err(|error| StoreError::Unavailable(root_cause(&error)))?;
    let status = response.status();
    let passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
    if !response.headers().contains_key(SIGNATURE_HEADER) {
        let why = format!("the answer, HTTP {}, is not from a Graft proxy; check the URL", status.as_u16());
        // A gateway in between may have passed a write on, so a success or a temporary failure is not
        // reported as `Refused`, which means that nothing was written.
        return Err(if passing || status.is_success() {
            StoreError::Unavailable(why)
        } else {
            refused(&why)
        });
    }
    if status.is_success() || status == StatusCode::RANGE_NOT_SATISFIABLE {
        return Ok(response);
    }
    let Problem { code, error } = json(response).await?;
    let why: String = error.chars().filter(|c| !c.is_control()).take(MAX_REASON_CHARS).collect();
    Err(match code.as_str() {
        "not_found" => StoreError::NotFound,
        "conflict" => StoreError::Exists,
        "bucket_refused" | "damaged" => refused(&why),
        _ if matches!(status.as_u16(), 429 | 503) => StoreError::Throttled(why),
        _ if passing => StoreError::Unavailable(why),
        _ => refused(&why),
    })
}

async fn json<T: DeserializeOwned>(response: Response) -> Attempt<T> {
    let body = response.bytes().await.map_err(|_| StoreError::Cut(Bytes::new()))?;
    serde_json::from_slice(&body).map_err(|_| StoreError::Unavailable("its answer made no sense".into()))
}

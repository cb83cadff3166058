//! A bucket in S3, Google Cloud Storage or Azure as the remote.
//!
//! The client is built on first use. When the store refuses a request, credentials are looked up
//! again, and if they have changed the request is repeated: that is how rotation needs no restart. The same goes for
//! a refusal that has [`hints`].

mod aws;
mod azure;
mod gcs;
mod hints;
mod odd_keys;
mod settings;
mod transport;

use super::{failure::classify, objects};
use crate::store::{
    FEW, Listed, Listing, Store, StoreError,
    backend::Attempt,
    location::{Bucket, Cloud},
};
use async_trait::async_trait;
use bytes::Bytes;
use hints::Hints;
use object_store::{RetryConfig, list::PaginatedListOptions};
use odd_keys::OddPrefix;
use settings::{Backend, Settings};
pub(crate) use settings::{Environment, Variables};
use std::{ops::Range, sync::Arc};
use transport::Transport;

/// For a bucket, however many databases use it.
const CONCURRENT_REQUESTS: usize = 64;

struct Client {
    settings: Settings,
    backend: Box<dyn Backend>,
}

pub(crate) struct BucketStore {
    bucket: Bucket,
    env: Environment,
    hints: Arc<Hints>,
    client: tokio::sync::Mutex<Option<Arc<Client>>>,
    requests: tokio::sync::Semaphore,
}

impl BucketStore {
    pub fn new(bucket: Bucket, env: Environment) -> Self {
        Self {
            bucket,
            env,
            hints: Arc::default(),
            client: tokio::sync::Mutex::default(),
            requests: tokio::sync::Semaphore::new(CONCURRENT_REQUESTS),
        }
    }

    async fn settings(&self, env: &Environment) -> Attempt<Settings> {
        match self.bucket.cloud {
            Cloud::S3 => {
                let mut settings = aws::settings(&self.bucket, env).await?;
                self.hints.apply(&mut settings);
                Ok(settings)
            }
            Cloud::Gcs => gcs::settings(&self.bucket, env),
            Cloud::Azure => azure::settings(&self.bucket, env),
        }
    }

    fn build(&self, settings: Settings) -> Attempt<Arc<Client>> {
        let mut transport = Transport::new(&settings)?;
        transport.hints = self.hints.clone();
        transport.odd_prefix = self
            .bucket
            .odd_prefix
            .clone()
            .map(|text| Arc::new(OddPrefix { text, signer: Default::default() }));
        let once = RetryConfig { max_retries: 0, ..Default::default() };
        let backend = match self.bucket.cloud {
            Cloud::S3 => aws::build(&settings, transport, once),
            Cloud::Gcs => gcs::build(&settings, transport, once),
            Cloud::Azure => azure::build(&settings, transport, once),
        };
        // The library's reason may quote the value that it could not parse.
        let backend = backend.map_err(|error| match super::failure::lacks_certificates(&error) {
            true => StoreError::Refused(super::failure::NO_CERTIFICATES.into()),
            false => StoreError::Refused("its credentials or settings are malformed".into()),
        })?;
        Ok(Arc::new(Client { settings, backend }))
    }

    /// The client in use; or, after it was refused, a newer one if there is one.
    async fn client(&self, refused: Option<&Arc<Client>>) -> Attempt<Arc<Client>> {
        let mut current = self.client.lock().await;
        let client = match &*current {
            Some(client) if refused.is_none_or(|refused| !Arc::ptr_eq(client, refused)) => client.clone(),
            Some(client) => {
                let settings = self.settings(&self.env.with_current_keys()).await?;
                // Keys that the library fetches for itself are cached in the client, out of our sight.
                let fetched = self.bucket.cloud == Cloud::S3 && !settings.has(aws::KEY_ID);
                if settings == client.settings && !fetched { client.clone() } else { self.build(settings)? }
            }
            None => self.build(self.settings(&self.env).await?)?,
        };
        Ok(current.insert(client).clone())
    }

    /// Whether a listing shows that there is no such object. Other keys may start with this one, and a
    /// store may list those first.
    async fn lacks(&self, key: &str) -> Attempt<bool> {
        let mut page_token = None;
        loop {
            let options = &PaginatedListOptions { page_token, ..Default::default() };
            let list = |client: Arc<Client>| async move {
                client
                    .backend
                    .list_paginated(Some(key), options.clone())
                    .await
                    .map_err(|error| classify(&error))
            };
            let page = self.request(list).await?;
            let found = page.result.objects.iter().any(|object| object.location.as_ref() == key);
            if found || page.page_token.is_none() {
                return Ok(!found);
            }
            page_token = page.page_token;
        }
    }

    async fn request<T, F: Future<Output = Attempt<T>>>(
        &self,
        send: impl Fn(Arc<Client>) -> F,
    ) -> Attempt<T> {
        let _permit = self.requests.acquire().await;
        let client = self.client(None).await?;
        let result = send(client.clone()).await;
        if matches!(result, Err(StoreError::Refused(_)))
            && let Ok(newer) = self.client(Some(&client)).await
            && !Arc::ptr_eq(&newer, &client)
        {
            return send(newer).await;
        }
        result
    }
}

#[async_trait]
impl Store for BucketStore {
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let range = &range;
        let get =
            || self.request(|client| async move { objects::get(&*client.backend, key, range.clone()).await });
        match get().await {
            // Under a policy that allows listing only the prefix, S3 may call a missing object forbidden.
            Err(refusal @ StoreError::Refused(_)) if self.bucket.cloud == Cloud::S3 => {
                match self.lacks(key).await {
                    Ok(true) => Err(StoreError::NotFound),
                    // It may have been made in between.
                    Ok(false) => get().await,
                    Err(StoreError::Refused(_)) => Err(refusal),
                    Err(other) => Err(other),
                }
            }
            read => read,
        }
    }

    async fn create(&self, key: &str, object: Bytes) -> Attempt<()> {
        let object = &object;
        let create = |client: Arc<Client>| async move {
            match self.bucket.conditional {
                Some(false) => objects::put(&*client.backend, key, object.clone()).await,
                _ => objects::create(&*client.backend, key, object.clone()).await,
            }
        };
        self.request(create).await
    }

    async fn delete(&self, key: &str) -> Attempt<()> {
        self.request(|client| async move { objects::delete(&*client.backend, key).await }).await
    }

    async fn list(&self, folder: &str, first_few: bool, page_token: Option<String>) -> Attempt<Listing> {
        let prefix = &format!("{folder}/");
        let options =
            &PaginatedListOptions { max_keys: first_few.then_some(FEW), page_token, ..Default::default() };
        let list = |client: Arc<Client>| async move {
            client
                .backend
                .list_paginated(Some(prefix), options.clone())
                .await
                .map_err(|error| classify(&error))
        };
        let page = self.request(list).await?;
        let objects = page.result.objects.into_iter().filter_map(|object| {
            let leaf = object.location.as_ref().strip_prefix(prefix).filter(|leaf| !leaf.contains('/'))?;
            Some(Listed {
                leaf: leaf.to_owned(),
                bytes: object.size,
                modified_ms: Some(object.last_modified.timestamp_millis()),
            })
        });
        let objects: Vec<_> = objects.collect();
        let has_first = page.page_token.is_none();
        Ok(Listing { next: page.page_token.filter(|_| !first_few || objects.is_empty()), objects, has_first })
    }

    async fn folders(
        &self,
        prefix: &str,
        page_token: Option<String>,
    ) -> Attempt<(Vec<String>, Option<String>)> {
        let options = &PaginatedListOptions { delimiter: Some("/".into()), page_token, ..Default::default() };
        let list = |client: Arc<Client>| async move {
            let prefix = Some(prefix).filter(|prefix| !prefix.is_empty());
            client.backend.list_paginated(prefix, options.clone()).await.map_err(|error| classify(&error))
        };
        let page = self.request(list).await?;
        let names =
            page.result.common_prefixes.iter().filter_map(|folder| folder.filename().map(str::to_owned));
        Ok((names.collect(), page.page_token))
    }

    #[cfg(feature = "cli")]
    async fn is_occupied(&self, folder: &str) -> Attempt<bool> {
        let prefix = &format!("{folder}/");
        let list = |client: Arc<Client>| async move {
            let options = PaginatedListOptions { max_keys: Some(1), ..Default::default() };
            client.backend.list_paginated(Some(prefix), options).await.map_err(|error| classify(&error))
        };
        Ok(!self.request(list).await?.result.objects.is_empty())
    }
}

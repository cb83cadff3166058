//! What the HTTP clients for buckets and proxies have in common: TLS, lookups, and a bound on their sockets.
//!
//! A request that finds no idle connection starts a new one, and takes whichever is ready first. If that
//! is another, the library finishes the new one on a task of its own. Where connecting is slow, those
//! would pile up by the thousand whatever the limit on requests, so all but a few are dropped.

use super::dns::Resolver;
use futures::{FutureExt, future::BoxFuture};
use reqwest::{Client, ClientBuilder};
use std::{future::poll_fn, sync::Arc};
use tokio::{sync::Semaphore, task};
use tower::{BoxError, util::MapFutureLayer};

/// Connections in the making that no request is waiting for. They let the pool grow.
const SPARE_CONNECTIONS: usize = 4;

pub(crate) fn builder() -> ClientBuilder {
    // Fails if the host program has chosen a provider, which will do as well.
    let _ = ring().install_default();
    let spares = Arc::new(Semaphore::new(SPARE_CONNECTIONS));
    Client::builder()
        .dns_resolver(Resolver::default())
        .connector_layer(MapFutureLayer::new(move |connecting| unless_surplus(connecting, spares.clone())))
        // The host program may have compiled these in, and they would hide an object's length.
        .no_gzip()
        .no_brotli()
        .no_zstd()
        .no_deflate()
}

#[expect(deprecated, reason = "the other provider adds minutes to a build, and megabytes to the extension")]
pub(crate) fn ring() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

async fn unless_surplus<T>(
    mut connecting: BoxFuture<'static, Result<T, BoxError>>,
    spares: Arc<Semaphore>,
) -> Result<T, BoxError> {
    let (asker, mut spare) = (task::try_id(), None);
    // Yield first: the previous request's connection may be about to return to the pool, which saves making a
    // new one.
    task::yield_now().await;
    poll_fn(move |context| {
        if spare.is_none() && task::try_id() != asker {
            spare = Some(spares.clone().try_acquire_owned()?);
        }
        connecting.poll_unpin(context)
    })
    .await
}

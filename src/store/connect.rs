//! From a location to the store that serves it.

use super::{
    Location, ProxyStore, Store,
    backends::{
        cloud::{BucketStore, Environment, Variables},
        directory::DirectoryStore,
    },
    location::Bucket,
};
use crate::error::lock;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};
use url::Url;

/// Finds the store for a location, without contacting it.
pub(crate) trait Connector: Send + Sync {
    fn connect(&self, location: &Location) -> Arc<dyn Store>;

    /// The same, with variables that stand in for those of the process.
    fn connect_with(&self, location: &Location, _given: &Variables) -> Arc<dyn Store> {
        self.connect(location)
    }
}

/// The real stores. Databases in one bucket share its connections.
#[derive(Default)]
pub(crate) struct Stores {
    buckets: Mutex<HashMap<(Bucket, Environment), Arc<BucketStore>>>,
    proxies: Mutex<HashMap<Url, Arc<ProxyStore>>>,
}

impl Connector for Stores {
    fn connect(&self, location: &Location) -> Arc<dyn Store> {
        self.connect_with(location, &Variables::new())
    }

    fn connect_with(&self, location: &Location, given: &Variables) -> Arc<dyn Store> {
        match location {
            Location::Directory(path) => Arc::new(DirectoryStore::new(path.clone())),
            Location::Proxy(url) => {
                let connect = || Arc::new(ProxyStore::new(url.clone()));
                lock(&self.proxies).entry(url.clone()).or_insert_with(connect).clone()
            }
            Location::Bucket { bucket, .. } => {
                let mut buckets = lock(&self.buckets);
                let store = buckets.entry((bucket.clone(), Environment::capture(given)));
                store
                    .or_insert_with_key(|(bucket, env)| {
                        Arc::new(BucketStore::new(bucket.clone(), env.clone()))
                    })
                    .clone()
            }
        }
    }
}

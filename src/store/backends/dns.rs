//! Looking up a store's addresses.
//!
//! A lookup cannot be cancelled, and takes one of the few threads that also sync and close databases. So
//! all who want a name share one lookup, and a silent name server holds up nothing local.

use crate::{error::lock, platform::threads};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use std::{
    collections::BTreeMap,
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, String>>>;

#[derive(Default)]
pub(crate) struct Resolver {
    under_way: Arc<Mutex<BTreeMap<String, Lookup>>>,
    turns: AtomicUsize,
}

impl Resolver {
    fn look_up(&self, name: &str) -> Lookup {
        let start = || {
            let (name, under_way) = (name.to_owned(), self.under_way.clone());
            // A task of its own, so that it leaves the list even if no one is waiting for it any more.
            let job = tokio::spawn(async move {
                let address = (name.clone(), 0);
                let found = threads::blocking(move || address.to_socket_addrs().map(Vec::from_iter)).await;
                lock(&under_way).remove(&name);
                found.map_err(io::Error::other).flatten()
            });
            job.map(|ended| ended.map_err(io::Error::from).flatten().map_err(|cause| cause.to_string()))
        };
        lock(&self.under_way).entry(name.to_owned()).or_insert_with(|| start().boxed().shared()).clone()
    }
}

impl Resolve for Resolver {
    /// Starts each connection at the next of a name's addresses, to spread them over a store's servers.
    fn resolve(&self, name: Name) -> Resolving {
        let (lookup, turn) = (self.look_up(name.as_str()), self.turns.fetch_add(1, Ordering::Relaxed));
        Box::pin(async move {
            let mut addresses = lookup.await.map_err(io::Error::other)?;
            // The system has put first the family that it can reach.
            let preferred =
                addresses.iter().take_while(|one| one.is_ipv4() == addresses[0].is_ipv4()).count();
            addresses[..preferred].rotate_left(turn % preferred.max(1));
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

//! `graft proxy`: a remote, served over HTTP.
//!
//! The bucket stays the only truth. The proxy acknowledges no write that the bucket has not, and keeps
//! nothing that it could not read again, so any number of proxies and direct clients can mix.
//!
//! | module | job |
//! | --- | --- |
//! | `server` | sockets, TLS, shutdown |
//! | `connection`, `places` | one client's connection, and sharing the limit on them among tokens |
//! | `api` | the routes |
//! | `access` | tokens, and what each may read, create and delete |
//! | `heads`, `pages`, `commit`, `turn` | a volume's newest version, reading its pages, and adding to it in turn |
//! | `bucket` | the store behind it all, with the cache and the merging of reads |

mod access;
mod api;
mod bucket;
mod commit;
mod connection;
mod heads;
mod metrics;
mod pages;
mod places;
mod recent;
mod refusal;
mod server;
mod turn;

pub(crate) use access::Signer;
pub(crate) use server::Server;

use crate::{
    Result,
    format::VolumeId,
    platform::Platform,
    store::{Hedge, Location, Remote},
};
use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};
use tokio::sync::watch;

/// How many times the proxy tries a request to the bucket. It is low because the proxy's clients retry too.
const ATTEMPTS: u32 = 3;

pub(crate) struct Settings {
    pub listen: SocketAddr,
    /// Without one, whoever can connect may do anything.
    pub signer: Option<Signer>,
    /// The files of the certificate chain and its private key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub cache_dir: PathBuf,
    pub cache_limit: u64,
    pub interval: Duration,
    pub max_body: u64,
    pub max_connections: u32,
}

/// What the requests share.
struct Proxy {
    settings: Settings,
    platform: Platform,
    bucket: Arc<bucket::Bucket>,
    /// `bucket`, with retries and decoding.
    remote: Remote,
    heads: heads::Heads,
    lineage: access::Lineage,
    memory: api::Memory,
    places: places::Places,
    /// The volumes whose store has been seen to refuse an overwrite.
    proven: recent::Recent<VolumeId, ()>,
    metrics: Arc<metrics::Metrics>,
    stopping: watch::Sender<bool>,
}

impl Proxy {
    /// Errors name the remote as `public`, since where the bucket is is no business of a client's.
    fn new(behind: Remote, public: Location, settings: Settings) -> Result<Arc<Self>> {
        let metrics = Arc::new(metrics::Metrics::default());
        let bucket = Arc::new(bucket::Bucket::new(behind.clone(), &settings, metrics.clone())?);
        let remote = Remote {
            location: Arc::new(public),
            store: bucket.clone(),
            attempts: ATTEMPTS,
            hedge: Hedge::Off,
            ..behind
        };
        Ok(Arc::new(Self {
            platform: Platform::real(),
            heads: heads::Heads::new(remote.clone(), settings.interval),
            lineage: access::Lineage::new(remote.clone()),
            memory: api::Memory::new(settings.max_body, &metrics),
            places: places::Places::new(settings.max_connections, metrics.clone()),
            proven: recent::Recent::new(4096, Duration::MAX),
            stopping: watch::Sender::new(false),
            settings,
            bucket,
            remote,
            metrics,
        }))
    }

    fn now_ms(&self) -> i64 {
        self.platform.clock.now_ms()
    }

    /// Ends once shutdown has begun.
    async fn stopped(&self) {
        let _ = self.stopping.subscribe().wait_for(|&stopping| stopping).await;
    }

    /// Ends once `connection` should give its last answer: at shutdown, or to make room for another.
    async fn closing(&self, connection: &connection::Connection) {
        tokio::select! {
            () = self.stopped() => {}
            () = connection.told_to_end() => {}
        }
    }
}

/// Runs work that keeps a thread busy, away from the threads that serve the network.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| crate::error::err!(Io, "internal error in the proxy"))
}

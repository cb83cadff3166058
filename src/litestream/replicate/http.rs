//! A small HTTP server on Graft's own threads.

use crate::{Result, kernel::Runtime};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use std::{io, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Semaphore,
};

/// Clients must not take the descriptors that replication needs.
const MOST_CONNECTIONS: usize = 256;
const SILENCE: Duration = Duration::from_secs(30);

/// Serves `routes` for as long as the process runs, on each connection that `accept` gives.
pub(super) fn serve<Stream, Accepted>(routes: Router, accept: impl Fn() -> Accepted + Send + 'static)
where
    Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    Accepted: Future<Output = io::Result<Stream>> + Send,
{
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    drop(Runtime::global().spawn(async move {
        while let Ok(permit) = room.clone().acquire_owned().await {
            let Ok(stream) = accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let routes = TowerToHyperService::new(routes.clone());
            tokio::spawn(async move {
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(SILENCE);
                let _ = http.serve_connection(TokioIo::new(stream), routes).await;
                drop(permit);
            });
        }
        Result::Ok(())
    }));
}

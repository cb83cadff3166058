//! Sockets: listening, TLS, and shutdown.
//!
//! No connection is held for a client that has gone silent, and `places` decides which others stay.
//! On a signal it stops accepting, answers its subscribers, and finishes the requests under way.

use super::{
    Proxy, Settings, api,
    connection::{Activity, Connection},
};
use crate::{
    Result,
    error::err,
    platform::{
        process,
        signals::{self, SIGHUP, SIGINT, SIGTERM, Signals},
    },
    store::{Location, Remote, ring},
    text,
};
use axum::{
    Router,
    http::{HeaderValue, Request, header},
};
use futures::TryFutureExt;
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use socket2::SockRef;
use std::{io, path::Path, pin::pin, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

/// How long a client may keep a connection waiting: for a handshake, a request, or room to send.
pub(super) const SILENCE: Duration = Duration::from_secs(30);
/// It bounds a request's head, and what a connection buffers.
const BUFFER_BYTES: usize = 64 << 10;
const BACKLOG: i32 = 1024;
/// For the bucket, the cache, and the spare sockets of `places`.
const SPARE_FILES: u64 = 512;
const BLOCKING_THREADS: usize = 16;

pub(crate) struct Server {
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    signals: Signals,
    url: String,
    proxy: Arc<Proxy>,
}

impl Server {
    pub fn bind(remote: Remote, settings: Settings) -> Result<Self> {
        let address = settings.listen;
        if settings.signer.is_none() && !address.ip().is_loopback() {
            return Err(err!(
                Invalid,
                "{address} is not a loopback address, so anyone could read and delete every volume; \
                 give a signing key in --signing-key-file or GRAFT_SIGNING_KEY"
            ));
        }
        if let Location::Proxy(_) = *remote.location {
            return Err(err!(Invalid, "the remote of a proxy is a bucket or a directory, not another proxy"));
        }
        if !remote.location.is_conditional() {
            return Err(err!(
                Invalid,
                "a proxy serves many writers, so its bucket cannot have conditional=off"
            ));
        }
        allow_files(settings.max_connections)?;
        let tls = settings.tls.as_ref().map(|(chain, key)| acceptor(chain, key)).transpose()?;
        let listen = || {
            let listener = std::net::TcpListener::bind(address)?;
            SockRef::from(&listener).listen(BACKLOG)?;
            listener.set_nonblocking(true)?;
            io::Result::Ok((listener.local_addr()?, listener, signals::catch(&[SIGINT, SIGTERM, SIGHUP])?))
        };
        let (address, listener, signals) =
            listen().map_err(|cause| err!(Io, "cannot listen on {address}: {cause}"))?;
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let public = Location::parse(&format!("graft+{url}"), Path::new("."))?;
        Ok(Self { listener, tls, signals, url, proxy: Proxy::new(remote, public, settings)? })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until a signal. A second one ends the process at once, which loses nothing.
    pub fn run(self) -> Result<()> {
        let Self { listener, tls, mut signals, proxy, .. } = self;
        let stopping = proxy.stopping.clone();
        std::thread::spawn(move || {
            for signal in signals.forever() {
                if stopping.send_replace(true) {
                    signals::exit_for(signal);
                }
            }
        });
        let serve = || {
            let mut threads = tokio::runtime::Builder::new_multi_thread();
            let threads = threads.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
            threads.block_on(accept(listener, tls, proxy))
        };
        serve().map_err(|cause| err!(Io, "cannot serve: {cause}"))
    }
}

/// Raises the limit on open files, so that it is `max_connections` that turns clients away.
fn allow_files(max_connections: u32) -> Result<()> {
    let needed = u64::from(max_connections) + SPARE_FILES;
    match process::raise_file_limit(needed) {
        allowed if allowed < needed => Err(err!(
            Invalid,
            "it needs {needed} open files, and may have {allowed}; lower --max-connections or raise ulimit -n"
        )),
        _ => Ok(()),
    }
}

fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let certificates =
        CertificateDer::pem_slice_iter(text::read(chain)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    let certificates =
        certificates.ok_or_else(|| err!(Invalid, "{} holds no PEM certificate", chain.display()))?;
    // Neither the path nor the parser's words are repeated, since either could be the key.
    let key = text::read(key).ok().and_then(|pem| PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok());
    let key = key.ok_or_else(|| err!(Invalid, "--tls-key is not a readable file with a PEM private key"))?;
    let config = rustls::ServerConfig::builder_with_provider(ring().into())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(certificates, key));
    let config = config.map_err(|why| err!(Invalid, "cannot use --tls-cert with --tls-key: {why}"))?;
    Ok(Arc::new(config).into())
}

async fn accept(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    proxy: Arc<Proxy>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let routes = api::routes(&proxy);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = proxy.stopped() => break,
        };
        let Ok((socket, peer)) = accepted.inspect_err(|cause| tracing::warn!("cannot accept: {cause}"))
        else {
            // Out of files or memory, which trying again at once would not cure.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let open = tokio::select! {
            open = proxy.places.open(peer.ip()) => open,
            () = proxy.stopped() => break,
        };
        let (proxy, tls, routes) = (proxy.clone(), tls.clone(), routes.clone());
        tokio::spawn(async move {
            let _counted = proxy.metrics.connections.hold();
            tokio::select! {
                _ = connect(socket, tls, routes, &proxy, &open.connection) => {}
                () = open.connection.out_of_time() => {}
            }
            drop(open);
        });
    }
    drop(listener);
    let _ = timeout(proxy.remote.timeout, proxy.places.all_closed()).await;
    Ok(())
}

async fn connect(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    routes: Router,
    proxy: &Proxy,
    connection: &Arc<Connection>,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    // A client that stops reading would otherwise keep its share of the memory for responses.
    #[cfg(target_os = "linux")]
    SockRef::from(&socket).set_tcp_user_timeout(Some(SILENCE))?;
    match tls {
        None => converse(socket, routes, proxy, connection).await,
        Some(tls) => tokio::select! {
            secured = timeout(SILENCE, tls.accept(socket)) => converse(secured??, routes, proxy, connection).await,
            () = proxy.stopped() => {}
        },
    }
    Ok(())
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    routes: Router,
    proxy: &Proxy,
    connection: &Arc<Connection>,
) {
    let routes = TowerToHyperService::new(routes);
    let answer = service_fn(|mut request: Request<Incoming>| {
        let busy = connection.begin(Activity::Busy);
        request.extensions_mut().insert(connection.clone());
        routes.call(request).map_ok(move |mut response| {
            drop(busy);
            if connection.is_ending() {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            response
        })
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(SILENCE).max_buf_size(BUFFER_BYTES);
    http.max_header_size(BUFFER_BYTES);
    let mut serving = pin!(http.serve_connection(TokioIo::new(stream), answer));
    tokio::select! {
        _ = &mut serving => return,
        () = proxy.closing(connection) => serving.as_mut().graceful_shutdown(),
    }
    let _ = serving.await;
}

//! `/metrics`, under Litestream's names where they mean something here.

use super::{
    board::{Board, Vitals},
    http,
};
use crate::{
    Result,
    display::prometheus::{labels, metric},
    error::err,
    kernel::block_on,
    litestream::{
        log::{Level, log},
        paths::sidecar,
    },
    platform::{files::real_path, threads},
    store::Traffic,
};
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use std::{collections::BTreeMap, path::Path, sync::Arc};
use tokio::net::TcpListener;

/// A name, a kind, what it means, and its value for a database.
type Metric = (&'static str, &'static str, &'static str, fn(&Vitals) -> f64);

const METRICS: [Metric; 9] = [
    ("graft_healthy", "gauge", "1 while the database is being read and pushed without trouble", |db| {
        db.is_well().into()
    }),
    ("litestream_db_size", "gauge", "The size of the database's file", |db| file_bytes(db, "")),
    ("litestream_wal_size", "gauge", "The size of its WAL", |db| file_bytes(db, "-wal")),
    ("litestream_txid", "gauge", "The newest version that has been pushed", |db| db.version as f64),
    ("litestream_disk_full", "gauge", "1 while the local disk is too full to replicate", |db| {
        db.is_disk_full.into()
    }),
    ("litestream_sync_count", "counter", "How often the database was looked at for changes", |db| {
        db.looks as f64
    }),
    ("litestream_sync_seconds", "counter", "The time that took", |db| db.looking.as_secs_f64()),
    ("litestream_sync_error_count", "counter", "Failures to read the database, or to push it", |db| {
        db.errors as f64
    }),
    ("litestream_total_wal_bytes", "counter", "The bytes of pages read from the WAL", |db| {
        db.log_bytes as f64
    }),
];

/// `address` is `host:port`, or `:port` for every address.
pub(super) fn serve(address: &str, board: Arc<Board>) -> Result<()> {
    let address = address.to_owned();
    let bind = async move {
        let bound = match address.strip_prefix(':').and_then(|port| port.parse::<u16>().ok()) {
            Some(port) => {
                TcpListener::bind(
                    &[([0_u16; 8], port).into(), ([0_u8; 4], port).into()] as &[std::net::SocketAddr]
                )
                .await
            }
            None => TcpListener::bind(&address).await,
        };
        bound
            .and_then(|listener| Ok((listener.local_addr()?, listener)))
            .map_err(|cause| err!(Io, "cannot serve metrics: {cause}"))
    };
    let (address, listener) = block_on(bind)?;
    log(Level::Info, Path::new(""), format_args!("serving metrics at http://{address}/metrics"));
    let answer = async move || {
        let text = threads::blocking(move || render(&board.all())).await.unwrap_or_default();
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
    };
    let listener = Arc::new(listener);
    http::serve(Router::new().route("/metrics", get(answer)), move || {
        let listener = listener.clone();
        async move { Ok(listener.accept().await?.0) }
    });
    Ok(())
}

fn file_bytes(db: &Vitals, suffix: &str) -> f64 {
    let meta = real_path(&db.database.path).ok().and_then(|path| sidecar(&path, suffix).metadata().ok());
    meta.map_or(0.0, |meta| meta.len() as f64)
}

fn render(all: &[Vitals]) -> String {
    let (mut text, path) = (String::new(), |db: &Vitals| db.database.path.to_string_lossy().into_owned());
    for (name, kind, help, read) in METRICS {
        metric(&mut text, name, kind, help, all.iter().map(|db| (labels(&[("db", &path(db))]), read(db))));
    }
    let checkpoints = all.iter().flat_map(|db| {
        [("PASSIVE", db.checkpoints), ("TRUNCATE", db.truncations)]
            .map(|(mode, count)| (labels(&[("db", &path(db)), ("mode", mode)]), count as f64))
    });
    metric(&mut text, "litestream_checkpoint_count", "counter", "The checkpoints of the WAL", checkpoints);

    let requests = by_operation(all, |sum| {
        vec![("GET", sum.get), ("PUT", sum.put), ("LIST", sum.list), ("DELETE", sum.delete)]
    });
    metric(&mut text, "litestream_replica_operation_total", "counter", "The requests to replicas", requests);
    let bytes = by_operation(all, |sum| vec![("GET", sum.bytes_down), ("PUT", sum.bytes_up)]);
    metric(&mut text, "litestream_replica_operation_bytes", "counter", "The bytes that they carried", bytes);
    text
}

/// Adds up what `read` gives, for each kind of replica.
fn by_operation(all: &[Vitals], read: fn(&Traffic) -> Vec<(&'static str, u64)>) -> BTreeMap<String, f64> {
    let mut sums = BTreeMap::new();
    for db in all {
        for (operation, count) in db.traffic.iter().flat_map(read) {
            let labels = labels(&[("operation", operation), ("replica_type", db.database.replica.kind)]);
            *sums.entry(labels).or_default() += count as f64;
        }
    }
    sums
}

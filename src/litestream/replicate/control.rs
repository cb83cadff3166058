//! The control socket. It speaks HTTP, with the routes and the JSON of Litestream's.

use super::{
    board::{Board, Vitals},
    http,
    orders::{SyncRequest, Synced},
};
use crate::{
    Error, Result,
    kernel::{Runtime, block_on},
    litestream::config::monitoring::Socket,
    platform::FileId,
    point::format_time,
};
use axum::{
    Json, Router,
    extract::{Query, State},
    http::StatusCode,
    routing::{get, post},
};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};
use std::{
    fs::{self, Permissions},
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::{net::UnixListener, sync::oneshot, time::timeout};

const USUAL_TIMEOUT_SECONDS: u32 = 30;

/// Passes a request to the follower of a database.
pub(super) type Forward = Arc<dyn Fn(PathBuf, SyncRequest) + Send + Sync>;

/// Removes the socket's file when it is dropped, unless a later replicator has put its own there.
pub(super) struct SocketFile(PathBuf, Option<FileId>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if FileId::at(&self.0) == self.1 {
            let _ = fs::remove_file(&self.0);
        }
    }
}

#[derive(Clone)]
struct Replicator {
    board: Arc<Board>,
    forward: Forward,
    started_ms: i64,
}

type Refusal = (StatusCode, Json<Value>);
type Answer = Result<Json<Value>, Refusal>;

pub(super) fn serve(socket: &Socket, board: Arc<Board>, forward: Forward) -> Result<SocketFile> {
    let (path, mode) = (socket.path.clone(), Permissions::from_mode(socket.mode));
    let listener = Arc::new(block_on(async move {
        if path.symlink_metadata().is_ok_and(|meta| meta.file_type().is_socket()) {
            let _ = fs::remove_file(&path);
        }
        let bound = UnixListener::bind(&path)
            .and_then(|listener| fs::set_permissions(&path, mode).map(|()| listener));
        bound.map_err(|cause| Error::io("listen at", &path, &cause))
    })?);
    let routes = Router::new()
        .route("/sync", post(sync))
        .route("/txid", get(txid))
        .route("/list", get(list))
        .route("/info", get(info))
        .with_state(Replicator { board, forward, started_ms: Runtime::global().now_ms() });
    http::serve(routes, move || {
        let listener = listener.clone();
        async move { Ok(listener.accept().await?.0) }
    });
    Ok(SocketFile(socket.path.clone(), FileId::at(&socket.path)))
}

#[derive(Deserialize)]
struct Asked {
    path: PathBuf,
    #[serde(default)]
    wait: bool,
    /// In seconds. 0 for the usual.
    #[serde(default)]
    timeout: u32,
}

fn refuse(status: StatusCode, why: impl ToString) -> Refusal {
    (status, Json(json!({ "error": why.to_string() })))
}

impl Replicator {
    fn find(&self, path: &Path) -> Result<Vitals, Refusal> {
        self.board.find(path).ok_or_else(|| {
            refuse(StatusCode::NOT_FOUND, format_args!("database not found: {}", path.display()))
        })
    }
}

async fn sync(State(replicator): State<Replicator>, body: Bytes) -> Answer {
    let asked: Asked = serde_json::from_slice(&body).map_err(|why| refuse(StatusCode::BAD_REQUEST, why))?;
    let (before, (reply, answer)) = (replicator.find(&asked.path)?, oneshot::channel());
    let (path, seconds) =
        (&before.database.path, if asked.timeout == 0 { USUAL_TIMEOUT_SECONDS } else { asked.timeout });
    (replicator.forward)(path.clone(), SyncRequest { waits: asked.wait, reply });
    let Synced { local, pushed } = match timeout(Duration::from_secs(seconds.into()), answer).await {
        Ok(Ok(synced)) => synced.map_err(|error| refuse(StatusCode::INTERNAL_SERVER_ERROR, error))?,
        Ok(Err(_)) => {
            return Err(refuse(
                StatusCode::SERVICE_UNAVAILABLE,
                "the database is no longer being replicated",
            ));
        }
        Err(_) => {
            return Err(refuse(StatusCode::GATEWAY_TIMEOUT, format_args!("it took longer than {seconds} s")));
        }
    };
    let status = match () {
        () if local == before.version => "no_change",
        () if asked.wait => "synced",
        () => "synced_local",
    };
    Ok(Json(
        json!({ "status": status, "path": path.to_string_lossy(), "txid": local, "replicated_txid": pushed }),
    ))
}

async fn txid(State(replicator): State<Replicator>, Query(asked): Query<Asked>) -> Answer {
    Ok(Json(json!({ "txid": replicator.find(&asked.path)?.version })))
}

async fn list(State(replicator): State<Replicator>) -> Json<Value> {
    let describe = |vitals: &Vitals| {
        let mut database = json!({ "path": vitals.database.path.to_string_lossy(), "status": "replicating" });
        vitals.synced_ms.inspect(|&ms| database["last_sync_at"] = format_time(ms).into());
        database
    };
    Json(json!({ "databases": replicator.board.all().iter().map(describe).collect::<Vec<_>>() }))
}

async fn info(State(replicator): State<Replicator>) -> Json<Value> {
    Json(json!({
        "version": concat!("graft ", env!("CARGO_PKG_VERSION")),
        "pid": std::process::id(),
        "uptime_seconds": (Runtime::global().now_ms() - replicator.started_ms) / 1000,
        "started_at": format_time(replicator.started_ms),
        "database_count": replicator.board.count(),
    }))
}

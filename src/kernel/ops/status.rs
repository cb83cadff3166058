//! Describing where a database stands, without touching the network.

use crate::{
    Result,
    format::Lsn,
    kernel::{
        read::Snapshot,
        report::{Status, SyncState},
        sync::{divergence::divergence, turn::lease},
    },
    local::SyncPhase,
    point::format_time,
    store::MISSING_FOLDER,
};

pub(crate) fn status(snapshot: &Snapshot) -> Result<Status> {
    let (session, db) = (&snapshot.session, &snapshot.session.db);
    let (replica, unpushed) = (&snapshot.state.replica, snapshot.state.unpushed());
    let location = session.following()?.remote.location.clone();
    let is_missing = replica.base != Lsn::NONE && location.missing_folder().is_some();
    let missing = is_missing.then(|| format!("cannot use the remote {location}: {MISSING_FOLDER}"));
    let state = match snapshot.state.sync_phase() {
        SyncPhase::Synced | SyncPhase::Behind if is_missing => SyncState::Missing,
        SyncPhase::Synced => SyncState::Synced,
        SyncPhase::Behind => SyncState::Behind,
        SyncPhase::Ahead | SyncPhase::Pushing | SyncPhase::InDoubt => SyncState::Ahead,
        SyncPhase::Conflicted | SyncPhase::HistoryLost(_) => SyncState::Diverged,
    };
    let (confirmed_ms, traffic) = (db.log.shared.confirmed_at.get(), db.meter.traffic());
    Ok(Status {
        name: replica.control.name.clone(),
        volume: replica.control.volume.to_string(),
        remote: location.to_string(),
        version: snapshot.version(),
        time: snapshot.time()?,
        remote_version: replica.newest.0.max(snapshot.version()),
        state,
        unpushed,
        lag_seconds: db.lag()?.unwrap_or_default().as_secs_f64(),
        writer: lease::holder(&snapshot.state)?,
        rescue_fork: snapshot.state.rescue_fork().map(str::to_owned),
        pages: snapshot.page_count(),
        cached_pages: snapshot.count_local()?,
        page_size: snapshot.page_size(),
        sync: session.config.sync,
        encrypted: replica.control.encryption.is_some(),
        last_sync: (confirmed_ms != 0).then(|| format_time(confirmed_ms)),
        last_error: (db.log.locks.any_stopped_holder().map(|error| error.to_string()))
            .or(missing)
            .or_else(|| db.last_error())
            .or_else(|| divergence(&snapshot.state).map(|error| error.to_string())),
        requests: traffic.requests(),
        traffic,
    })
}

//! The verbs that move pages between this machine and the remote.

use super::{
    interrupt,
    output::{self, Report, count},
    progress,
    target::Target,
};
use crate::{
    Point, Result,
    report::{Status, SyncState},
};
use serde_json::json;
use std::path::Path;

pub(super) fn status(target: &Target) -> Result<Report> {
    let status = target.visit()?.status()?;
    let Status { version, remote_version, pages, page_size, cached_pages, .. } = status;
    let unpushed = count(status.unpushed, "transaction");
    let state = match status.state {
        SyncState::Synced => "synced".into(),
        SyncState::Missing => "the remote is missing".into(),
        SyncState::Ahead => format!("ahead, with {unpushed} to push"),
        SyncState::Behind => format!("behind, with the remote at version {remote_version}"),
        SyncState::Diverged if status.rescue_fork.is_some() => {
            format!("diverged, with {unpushed} unpushed; `graft reset` leaves them in the rescue fork")
        }
        SyncState::Diverged => {
            format!("diverged, with {unpushed} unpushed; `graft reset` saves them as a fork")
        }
    };
    let size = output::bytes(u64::from(pages) * u64::from(page_size));
    let rows = [
        ("name", Some(status.name.clone())),
        ("remote", Some(status.remote.clone())),
        ("volume", Some(format!("{}{}", status.volume, if status.encrypted { ", encrypted" } else { "" }))),
        (
            "version",
            Some(status.time.as_ref().map_or("none yet".into(), |time| format!("{version}, from {time}"))),
        ),
        ("state", Some(state)),
        ("lag", (status.unpushed > 0).then(|| format!("{:.1} s", status.lag_seconds))),
        ("rescue fork", status.rescue_fork.clone()),
        ("writer", status.writer.clone()),
        ("size", Some(format!("{size}: {pages} pages of {page_size} bytes, {cached_pages} of them here"))),
        ("last sync", Some(status.last_sync.clone().unwrap_or("never".into()))),
        ("last error", status.last_error.clone()),
    ];
    Report::new(
        status,
        output::table(rows.into_iter().filter_map(|(label, value)| Some([label.into(), value?]))),
    )
}

pub(super) fn push(target: &Target) -> Result<Report> {
    let db = target.visit()?;
    let version = progress::wait(&db, "Pushing", db.push())?;
    Report::new(json!({ "version": version }), format!("The remote has every commit, as version {version}."))
}

pub(super) fn pull(target: &Target) -> Result<Report> {
    let version = target.open()?.pull().wait()?;
    Report::new(json!({ "version": version }), format!("At version {version}."))
}

pub(super) fn fetch(target: &Target) -> Result<Report> {
    let version = target.visit()?.fetch().wait()?;
    Report::new(json!({ "remote_version": version }), format!("The remote is at version {version}."))
}

pub(super) fn hydrate(target: &Target) -> Result<Report> {
    let db = target.open()?;
    let pages = progress::wait(&db, "Downloading", db.hydrate())?;
    Report::new(json!({ "cached_pages": pages }), format!("All {pages} pages are here."))
}

pub(super) fn reset(target: &Target) -> Result<Report> {
    let db = target.visit()?;
    let reset = progress::wait(&db, "Saving", db.reset())?;
    let mut text = format!("At version {}.", reset.version);
    if let Some(name) = &reset.saved_as {
        text += &format!(" The local work is saved as the fork {name:?}.");
    }
    if reset.lost_pages > 0 {
        text +=
            &format!(" {} of it had been collected, and cannot be read.", count(reset.lost_pages, "page"));
    }
    Report::new(reset, text)
}

pub(super) fn export(target: &Target, path: &Path, point: Option<Point>, force: bool) -> Result<Report> {
    let db = target.visit()?;
    interrupt::remove_on_signal(
        Path::new(".").join(path).with_file_name(""),
        crate::kernel::partial_prefix(),
    );
    let exported = progress::wait(&db, "Exporting", db.export(path, point, force))?;
    let time = exported.time.as_ref().map(|time| format!(", from {time}")).unwrap_or_default();
    let text = format!(
        "Wrote {} to {} (version {}{time}).",
        output::bytes(exported.bytes),
        path.display(),
        exported.version
    );
    Report::new(exported, text)
}

//! `graft rm`: deleting a volume, in the remote and here. And `protect`, which prevents that.

use super::{
    interrupt,
    output::{self, Report, count},
    target::Target,
};
use crate::{
    Error, Result,
    error::err,
    kernel::block_on,
    local::{PageLog, marker},
    volume::Volume,
};
use serde_json::json;
use std::fs;

pub(super) fn protect(target: &Target, protected: bool) -> Result<Report> {
    let db = target.visit()?;
    if protected { db.protect() } else { db.unprotect() }.wait()?;
    let text = format!(
        "{:?} {}.",
        db.status()?.name,
        if protected { "is protected from `graft rm`" } else { "can be removed" }
    );
    Report::new(json!({ "protected": protected }), text)
}

pub(super) fn run(target: &Target, confirmed: bool) -> Result<Report> {
    let (remote, name) = target.remote()?;
    let status = if target.is_here() { Some(target.open()?.status()?) } else { None };
    let named = block_on({
        let (remote, name) = (remote.clone(), name.clone());
        async move { remote.named(&name).await }
    })?;
    // The name may have passed to a volume that this path never held.
    let named = named.filter(|named| status.as_ref().is_none_or(|s| s.volume == named.volume.to_string()));
    let mut doomed = Vec::from_iter(
        named.iter().map(|_| format!("{name:?} and all its history from {}", remote.location)),
    );
    doomed.extend(
        status.iter().map(|s| {
            format!("{}, with {} unpushed", target.path.display(), count(s.unpushed, "transaction"))
        }),
    );
    if doomed.is_empty() {
        return Err(err!(NotFound, "there is no volume named {name:?} in {}", remote.location));
    }
    if let Some(volume) = named.clone().map(|control| Volume::new(remote.clone(), control, None)) {
        block_on(async move { volume.check_removable().await })?;
    }
    if !confirmed && !ask(&format!("Delete {}? It cannot be undone. [y/N] ", doomed.join(", and "))) {
        return Err(err!(Invalid, "nothing was deleted; answer y, or pass --yes"));
    }

    let folder = marker::folder_of(&target.path);
    let _alone = status.as_ref().map(|_| PageLog::keep_out(&folder)).transpose()?;
    // The volume that was asked about, whatever has its name by now.
    let removal = named
        .map(|control| block_on(async move { crate::volume::remove::remove_named(&remote, control).await }));
    let collected = removal.transpose()?.unwrap_or_default();
    if status.is_some() {
        // Moved aside first, so that an interruption never leaves half a database at the path.
        let aside = folder.with_file_name(format!(".graft-removed-{}", std::process::id()));
        interrupt::watch();
        let removed = interrupt::held_off(|| {
            fs::rename(&folder, &aside)?;
            fs::remove_file(&target.path)?;
            fs::remove_dir_all(&aside)
        });
        removed.map_err(|cause| Error::io("remove", &target.path, &cause))?;
    }
    let mut text =
        format!("Deleted {}. That freed {}.", doomed.join(", and "), output::bytes(collected.freed_bytes));
    text.extend(
        collected.kept.iter().map(|kept| format!("\nKept {}: {}.", output::bytes(kept.bytes), kept.reason)),
    );
    Report::new(collected, text)
}

fn ask(question: &str) -> bool {
    output::note(question);
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes")
}

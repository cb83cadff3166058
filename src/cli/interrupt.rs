//! Ctrl-C. Whatever Graft does is safe to stop at any instant, so all that is left is to remove
//! temporary files.

use super::output;
use crate::{
    Error, Result,
    error::lock,
    platform::signals::{self, SIGHUP, SIGINT, SIGTERM},
};
use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    sync::{Mutex, Once},
};
use tempfile::TempDir;

/// Folders, each with how the names of the entries to remove start.
static LEFTOVERS: Mutex<Vec<(PathBuf, String)>> = Mutex::new(Vec::new());

/// On a signal, removes the entries of `folder` whose names start with `prefix`.
pub(super) fn remove_on_signal(folder: PathBuf, prefix: String) {
    lock(&LEFTOVERS).push((folder, prefix));
    watch();
}

/// A private folder that goes when it is dropped, or at a signal.
pub(super) fn temporary_folder() -> Result<TempDir> {
    let (parent, prefix) = (std::env::temp_dir(), format!("graft-{}-", std::process::id()));
    remove_on_signal(parent.clone(), prefix.clone());
    let made =
        tempfile::Builder::new().prefix(&prefix).permissions(fs::Permissions::from_mode(0o700)).tempdir();
    made.map_err(|cause| Error::io("use", &parent, &cause))
}

/// Runs steps that belong together. A signal waits for them.
pub(super) fn held_off<T>(steps: impl FnOnce() -> T) -> T {
    let _held = lock(&LEFTOVERS);
    steps()
}

pub(super) fn watch() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        // Without it, a signal still ends the program safely.
        let Ok(mut signals) = signals::catch(&[SIGINT, SIGTERM, SIGHUP]) else { return };
        std::thread::spawn(move || signals.forever().next().map(stop));
    });
}

fn stop(signal: i32) {
    // The lock is held until the process ends, so that `held_off` starts no steps on files being removed.
    let leftovers = lock(&LEFTOVERS);
    for (folder, prefix) in &*leftovers {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix)) {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
    output::note(
        "\ngraft: interrupted. Nothing is lost, and the next push or run finishes what was under way.\n",
    );
    // Not `exit`, which would wait for a last push.
    signals::exit_for(signal);
}

//! `graft mount`: serves a folder until a signal comes, or something else unmounts it.

use super::{
    args::{Common, MountArgs},
    output::{self, Report},
    target::Target,
};
use crate::{
    Error, Result,
    error::err,
    format::keys,
    kernel::block_on,
    mount::{Mount, Settings},
    platform::signals::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM},
    store::{Location, Remote},
};
use serde_json::json;

pub(super) fn run(args: MountArgs, common: &Common) -> Result<Report> {
    if common.name.is_some() {
        return Err(err!(Invalid, "a mount shows every volume of the remote, so it takes no --name"));
    }
    let mut target = Target::for_place(None, common)?;
    for (name, value) in [("cache_limit", &args.cache_limit), ("max_lag", &args.max_lag)] {
        target = value.iter().fold(target, |target, value| target.with(name, value));
    }
    let (remote, _) = target.remote()?;
    check_reachable(remote.clone())?;
    let location = remote.location.to_string();
    let settings = Settings { remote, config: target.config()?, allow_other: args.allow_other, report };

    // Catch signals before mounting, so that no signal can end the process and leave the mount behind.
    let mut signals = signals::catch(&[SIGINT, SIGTERM, SIGHUP, SIGQUIT])
        .map_err(|cause| err!(Io, "cannot catch signals: {cause}"))?;
    let waiting = signals.handle();
    let mount = Mount::start(&args.dir, settings, move || waiting.close())?;
    let dir = mount.dir().display().to_string();
    let text = format!("Mounted {location} on {dir}, read-only. Ctrl-C unmounts it.");
    let announced = Report::new(json!({ "dir": dir, "remote": location }), text)
        .and_then(|ready| ready.print(common.json));
    if announced.is_ok() {
        signals.forever().next();
    }
    mount.stop().and(announced).map(|_| Report::silent())
}

/// A wrong remote is better told now than as an empty folder, or as an error number later.
fn check_reachable(remote: Remote) -> Result<()> {
    if let Location::Directory(path) = &*remote.location
        && !path.is_dir()
    {
        return Err(err!(NotFound, "there is no remote at {}; give one with --remote", path.display()));
    }
    block_on(async move { remote.list(keys::NAMES).await.map(drop) })
}

fn report(error: &Error) {
    output::note(&format!("graft: {}\n", output::plain(&error.to_string())));
}

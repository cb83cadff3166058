//! `graft ls`: a remote's volumes, as a tree of forks.

use super::{
    output::{self, Report},
    target::Target,
};
use crate::{
    ErrorKind, Result,
    error::err,
    kernel::block_on,
    report::{Usage, VolumeEntry},
    store::Remote,
    volume::Volume,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

const PARALLEL_VOLUMES: usize = 8;

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    entry: VolumeEntry,
    #[serde(flatten)]
    usage: Option<Usage>,
}

async fn list(remote: Remote, with_sizes: bool) -> Result<Vec<Listed>> {
    let describe = |control| {
        let volume = Volume::new(remote.clone(), control, None);
        async move {
            let usage = match with_sizes.then(|| volume.usage()) {
                None => None,
                Some(usage) => match usage.await {
                    Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                    // One that is damaged, or half removed, is still listed.
                    measured => measured.ok(),
                },
            };
            Ok(Listed { entry: VolumeEntry::of(&volume.control), usage })
        }
    };
    let volumes: Vec<_> = remote.controls().await?.into_iter().map(describe).collect();
    stream::iter(volumes).buffered(PARALLEL_VOLUMES).try_collect().await
}

pub(super) fn run(target: &Target, with_sizes: bool) -> Result<Report> {
    let (remote, name) = target.remote()?;
    let location = remote.location.clone();
    let listed = block_on(list(remote, with_sizes))?;
    let usage: std::collections::BTreeMap<_, _> =
        listed.iter().map(|listed| (&listed.entry.name, listed.usage.as_ref())).collect();
    let volumes: Vec<_> = listed.iter().map(|listed| listed.entry.clone()).collect();
    // A misspelt directory would otherwise list the default remote.
    if target.names_a_database() && !target.is_here() && volumes.iter().all(|volume| volume.name != name) {
        return Err(err!(
            NotFound,
            "{name:?} is not a directory, a database here, or a volume in {location}"
        ));
    }
    let children = |parent: &VolumeEntry| {
        volumes.iter().filter(|v| v.parent_volume.as_ref() == Some(&parent.volume)).collect::<Vec<_>>()
    };
    let is_root = |volume: &&VolumeEntry| {
        !volumes.iter().any(|other| Some(&other.volume) == volume.parent_volume.as_ref())
    };

    // Each is a volume, the branch drawn before it, and what is drawn before those under it.
    let mut stack: Vec<_> =
        volumes.iter().filter(is_root).rev().map(|root| (root, String::new(), String::new())).collect();
    let mut rows = Vec::new();
    while let Some((volume, branch, indent)) = stack.pop() {
        let origin = match (&volume.parent, volume.parent_version) {
            (Some(parent), Some(version)) if branch.is_empty() => {
                format!("version {version} of {parent}, which is not here")
            }
            (_, Some(version)) => format!("version {version}"),
            _ => String::new(),
        };
        let origin = match (&volume.rescue_of, origin.is_empty()) {
            (Some(name), true) => format!("rescue fork of {name}"),
            (Some(_), false) => format!("{origin}; rescue fork"),
            (None, _) => origin,
        };
        let size = usage[&volume.name].map_or("-".into(), |usage| {
            format!(
                "{}{}",
                output::bytes(usage.stored_bytes),
                if usage.protected { ", protected" } else { "" }
            )
        });
        rows.push([format!("{branch}{}", volume.name), volume.created.clone(), size, origin]);
        for (from_last, child) in children(volume).into_iter().rev().enumerate() {
            let (branch, below) =
                if from_last == 0 { ("└── ", "    ") } else { ("├── ", "│   ") };
            stack.push((child, format!("{indent}{branch}"), format!("{indent}{below}")));
        }
    }
    let text = if rows.is_empty() {
        format!("{location} has no volumes.")
    } else {
        output::titled(["NAME", "CREATED", "SIZE", "FORKED FROM"], rows)
    };
    Report::new(&listed, text)
}

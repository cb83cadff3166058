//! Making a new volume of a database's local content, unpushed commits included.

use super::build::{self, Changed};
use crate::{
    ErrorKind, Result,
    error::err,
    format::{
        Content, Extent, Origin, PageMap, Pin, Source, Version, VolumeId, keys::Folder, proto::Control,
    },
    kernel::read::Snapshot,
    platform::Platform,
    volume::{self, MAX_RESTARTS, Volume, resolve},
};
use std::sync::Arc;

/// What a saved volume takes from the remote.
#[derive(PartialEq)]
pub(crate) enum Shares {
    /// Every page has to be here.
    Nothing,
    WhatItCan,
}

/// Makes a volume with the content of `snapshot`, whose first commit has `commit_id`.
pub(crate) async fn save_as(
    snapshot: &Snapshot,
    name: String,
    commit_id: u64,
    shares: Shares,
) -> Result<(Control, Version)> {
    let (session, state) = (&snapshot.session, &snapshot.state);
    session.state()?.check_features()?;
    let parent = session.volume(&state.replica);
    let shared = match state.base()?.filter(|_| shares == Shares::WhatItCan) {
        Some(base) => share(&session.runtime().platform, &parent, base, &name).await?,
        None => None,
    };
    let (id, shared) = shared.unzip();
    let id = id.unwrap_or_else(|| session.runtime().platform.id(VolumeId::new));
    let first = state.replica.base.next();
    let control = volume::fork::control(
        id,
        &name,
        session.db.now_ms(),
        first,
        &parent.control,
        shared.as_ref().map(|shared| shared.lsn),
    );
    session.remote.introduce(&control).await?;
    let mut fields = build::first_commit(
        session,
        &control,
        state.time_ms.max(state.base()?.map_or(0, |base| base.commit.time_ms)),
    )?;
    fields.id = commit_id;
    fields.transactions = state.unpushed();

    // What the remote cannot supply is uploaded from here, if it is here.
    let mut inherited = shared.map(|shared| shared.map.clone()).unwrap_or_default();
    let (mut pages, mut lost) = (state.unpushed_pages()?.collect::<Vec<_>>(), PageMap::default());
    let mut buffer = vec![0; snapshot.page_size() as usize];
    // A cache that cannot be opened just now must not pass for one that lacks the pages.
    session.db.cache.refresh(&session.db.log.dir)?;
    for page in inherited.gaps(snapshot.page_count()).into_iter().flatten() {
        if !state.is_unpushed(page)? {
            match snapshot.read_known(page, &mut buffer) {
                Ok(true) => pages.push((page, false)),
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
                _ => lost.push(Extent {
                    pages: page..page + 1,
                    origin: Origin::new(first, fields.id),
                    source: Source::Lost,
                }),
            }
        }
    }
    let lost_pages = count_lost(&lost);
    if lost_pages > 0 && shares == Shares::Nothing {
        let location = &session.remote.location;
        return Err(err!(
            NotFound,
            "{location} has lost {name:?}, and {lost_pages} of its pages were never fetched to here; put the remote back, or reset where there is a whole copy"
        ));
    }
    pages.sort_unstable();
    inherited = inherited.overlay(&lost);
    let changed = Changed::new(pages.into_iter(), &fields);
    let commit = build::encode(snapshot, &control, fields, &inherited, changed).await?;
    volume::fork::publish(&session.remote, &control, &commit.object).await?;
    Ok((control, commit.version(None)))
}

pub(crate) fn count_lost(map: &PageMap) -> u64 {
    let lost = map.extents().iter().filter(|extent| matches!(extent.source, Source::Lost));
    lost.map(|extent| extent.pages.len() as u64).sum()
}

/// Pins those pages of `base` that the remote still has. Returns the fork's id, and the pages.
async fn share(
    platform: &Platform,
    volume: &Volume,
    base: &Version,
    name: &str,
) -> Result<Option<(VolumeId, Arc<Content>)>> {
    // Collection may pass the version before its pin is in place.
    for _ in 0..MAX_RESTARTS {
        let found = match resolve::nearest(volume, base.commit.lsn).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => found?,
        };
        let Some(found) = found else { return Ok(None) };
        let content =
            Arc::new(Content { map: base.content().map.shared_with(&found.content.map), ..*found.content });
        let pin = Pin {
            name: name.to_owned(),
            created_ms: platform.clock.now_ms(),
            content,
            until: None,
            tag_id: None,
        };
        if let Some(id) = volume.place_pin(platform, Folder::Forks, &pin, &found).await? {
            return Ok(Some((id, pin.content)));
        }
    }
    Err(volume::kept_changing("the oldest retained version"))
}

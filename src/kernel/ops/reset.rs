//! The way out of divergence: keep the local content as a fork, then follow the remote.
//!
//! The fork is complete before anything local changes, so a crash at worst makes it twice.

use super::fork;
use crate::{
    ErrorKind, Result,
    error::err,
    format::{Content, Extent, PageMap, Pin, Source, Version, VolumeId, keys::Folder, proto},
    kernel::{
        context::{Session, health, task},
        read::{Snapshot, download},
        report::Reset,
        sync::{
            build::{self, Changed},
            divergence::divergence,
            join, pending,
        },
    },
    local::Lock,
    platform::Platform,
    volume::{self, MAX_RESTARTS, Volume, poll::descends, resolve},
};
use std::sync::Arc;

pub(crate) async fn reset(session: &Arc<Session>) -> Result<Reset> {
    let writer = session.db.log.locks.lock_async(Lock::Writer, session.config.timeout).await?;
    let (_guard, session) = &session.lock(Lock::Sync).await?;
    pending::check(session).await?;
    let snapshot = Snapshot::take(session, None)?;
    let (name, base) = (&snapshot.state.replica.control.name, snapshot.state.base()?);

    let (control, saved) = match session.remote.named(name).await? {
        Some(control) => (control, false),
        None if base.is_none() && divergence(&snapshot.state).is_none() => {
            return Err(err!(Invalid, "{} has no {name:?} to follow; push first", session.remote.location));
        }
        // The remote has lost the volume, so this is the only copy.
        None => (save(&snapshot, name.clone(), Shares::Nothing).await?.0, true),
    };
    session.cipher(&control)?;
    let volume = Volume::new(session.remote.clone(), control.clone(), session.key.as_ref());
    let head = volume.head(base.map(|base| &**base)).await?;
    let head = head
        .ok_or_else(|| err!(NotFound, "{name:?} has no version in {} to follow", session.remote.location))?;
    join::check_conditional_put(&session.db, &volume).await?;

    // If the remote has lost the base, even pushed work now exists only here.
    let continued = match base {
        Some(base) => descends(&volume, &head, base, snapshot.state.replica.diverged.is_some()).await?,
        None => true,
    };
    let mut reset = Reset { saved_as: None, version: head.version.commit.lsn.0, lost_pages: 0 };
    if !saved && (snapshot.state.unpushed() > 0 || !continued) {
        let (fork, lost_pages) =
            save(&snapshot, fork_name(&session.runtime().platform, name), Shares::WhatItCan).await?;
        (reset.saved_as, reset.lost_pages) = (Some(fork.name), lost_pages);
    }

    task::note_commit_sent();
    session.db.log.update_replica_state(Some(&writer), |update| {
        update.reset(control, head.floor.clone());
        update.move_to(&head.version, &head.floor)
    })?;
    session.db.sync_log().await?;
    download::cache_inline_pages(session, &head);
    session.db.log.shared.confirmed_at.set(session.db.now_ms());
    health::clear(&session.db.log);
    Ok(reset)
}

fn fork_name(platform: &Platform, name: &str) -> String {
    let time = jiff::Timestamp::from_millisecond(platform.clock.now_ms())
        .unwrap_or_default()
        .strftime("%Y%m%d-%H%M%S");
    format!("{}-diverged-{time}-{:04x}", &name[..name.floor_char_boundary(200)], platform.random.u64() as u16)
}

/// What a saved volume takes from the remote.
#[derive(PartialEq)]
enum Shares {
    /// Every page has to be here.
    Nothing,
    WhatItCan,
}

/// Makes a volume with the content of `snapshot`. Returns it, and how many of its pages are lost.
async fn save(snapshot: &Snapshot, name: String, shares: Shares) -> Result<(proto::Control, u64)> {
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
    let mut fields = fork::first_commit(
        session,
        &control,
        state.time_ms.max(state.base()?.map_or(0, |base| base.commit.time_ms)),
    )?;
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
                    origin: crate::format::Origin::new(first, fields.id),
                    source: Source::Lost,
                }),
            }
        }
    }
    let lost_pages = lost.extents().iter().map(|extent| extent.pages.len() as u64).sum();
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
    Ok((control, lost_pages))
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

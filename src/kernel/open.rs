//! Opening a database.
//!
//! The first open of a path must learn from the remote whether the name exists, and leaves nothing
//! behind if it cannot. That is what keeps an outage from looking like an empty database. Later
//! opens need no network.

use super::{
    background::{exit, warning::warn_of_same_volume},
    context::{
        Database, Registry, Runtime, Session, Task,
        health::{self, DOWN_PATIENCE},
        registry::Registered,
    },
    read::download,
    sync::{find, pull, sole_writer},
};
use crate::{
    Key, Result,
    error::err,
    format::{Cipher, Content, Lsn, VolumeId, keys, proto},
    local::{PageLog, marker},
    options::{Config, check_name},
    platform::{Dir, stderr},
    store::{Location, Meter},
    volume::{Volume, nameless::MOST_SEARCHED_TO_CREATE, poll::PollDepth},
};
use futures::TryFutureExt;
use std::{
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

/// How long an open that has local state waits for news.
const POLL_PATIENCE: Duration = Duration::from_secs(2);

/// A database that has been opened, before any handle counts as using it.
pub(super) struct Opened {
    pub session: Arc<Session>,
    /// The version that `at` chose.
    pub past: Option<Arc<Content>>,
}

struct Opening {
    registry: Arc<Registry>,
    runtime: Arc<Runtime>,
    path: PathBuf,
    dir: Dir,
    config: Config,
    key: Option<Key>,
    marked: bool,
}

/// `path` is absolute, with its links resolved.
///
/// Recovery runs on the caller's thread, whose stack may be as small as 16 KiB. So the steps before and after
/// it are functions that are never inlined, and their locals take no room meanwhile.
pub(super) fn open<T: From<Opened> + Send + 'static>(
    registry: &Arc<Registry>,
    path: PathBuf,
    config: Config,
) -> Task<T> {
    let runtime = &registry.runtime;
    let start = || {
        let opening = Opening::new(registry, path, config)?;
        if !PageLog::exists(&opening.dir)? {
            return Ok(runtime.start(|| opening.first().map_ok(T::from)));
        }
        let db = opening.database(None, Arc::default())?;
        let session = opening.session(db)?;
        Ok(match session.config.pulls_unasked() || session.config.at.is_some() {
            true => runtime.start(|| finish(session, true).map_ok(T::from)),
            false => Task::done(Ok(Opened { session, past: None }.into())),
        })
    };
    start().unwrap_or_else(|error| Task::done(Err(error)))
}

impl Opening {
    #[inline(never)]
    fn new(registry: &Arc<Registry>, path: PathBuf, config: Config) -> Result<Box<Self>> {
        let runtime = &registry.runtime;
        let dir = Dir::new(marker::folder_of(&path), runtime.platform.disk.clone());
        let marked = marker::exists(&path)?;
        let key = config.load_key()?;
        stderr::remember();
        if config.pushes_unasked() && !runtime.platform.is_simulated {
            exit::push_at_exit()?;
        }
        Ok(Box::new(Self {
            registry: registry.clone(),
            runtime: runtime.clone(),
            path,
            dir,
            config,
            key,
            marked,
        }))
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    async fn first(self: Box<Self>) -> Result<Opened> {
        let (location, name) = (self.config.remote_of(&self.path)?, self.config.name_of(&self.path));
        check_name(&name).map_err(|error| error.context("its path is too long to name a volume"))?;
        sole_writer::check_options(&self.config, &location)?;
        if self.config.is_outside_root(&self.path) {
            let path = &self.path;
            stderr::write(&format!(
                "graft: {path:?} is outside `root`, so it is the volume {name:?}, as any other file of that name is\n"
            ));
        }
        let remote = self.runtime.remote(location.clone(), &self.config, Arc::default()).bounded();
        let started_ms = self.runtime.now_ms();

        let (mut named, head) = remote.named_with_head(&name, self.key.as_ref()).await?.unzip();
        if named.is_none() && !remote.store.capabilities().serves_heads {
            let most =
                if self.marked || self.config.must_exist { usize::MAX } else { MOST_SEARCHED_TO_CREATE };
            named = remote.formerly_named(&name, most).await?;
        }
        if named.is_none() && self.marked {
            let (path, dir) = (self.path.display(), self.dir.path().display());
            return Err(err!(
                NotFound,
                "{path} is a Graft database, but its folder {dir} is missing and {location} has no volume {name:?}; \
                 put the folder back, give the right remote, or delete the file to start anew"
            ));
        }
        if named.is_none() && self.config.must_exist {
            return Err(err!(NotFound, "there is no volume named {name:?} in {location}"));
        }
        let (bound, random) = (named.is_some(), &self.runtime.platform.random);
        let control = named.unwrap_or_else(|| proto::Control {
            volume: self.runtime.platform.id(VolumeId::new),
            name,
            created_ms: started_ms,
            first: Lsn::FIRST,
            encryption: self
                .key
                .as_ref()
                .map(|key| key.describe([random.u64(), random.u64()].map(u64::to_le_bytes).as_flattened())),
            ..Default::default()
        });
        Cipher::for_volume(&control, self.key.as_ref())?;
        let head = match head.flatten() {
            None if bound => {
                Volume::new(remote.clone(), control.clone(), self.key.as_ref()).head(None).await?
            }
            head => head,
        };
        let volume = Volume::new(remote.clone(), control.clone(), self.key.as_ref());
        if bound && head.is_none() {
            // A fork gets its name only after its first commit, so it is never an empty database.
            if control.first > Lsn::FIRST || control.parent.is_some() {
                return Err(remote.missing(&keys::commit(control.volume, control.first)));
            }
            volume.check_never_written().await?;
        }

        let head = match (head, self.config.start_at.map(Lsn)) {
            (Some(head), Some(lsn)) if lsn < head.version.commit.lsn => {
                volume.version(lsn, &head.floor, Some(&head.version)).await?.or(Some(head))
            }
            (head, _) => head,
        };
        let mut image = proto::Image::new(location.to_remembered(self.folder())?, control, random.u64());
        if let Some(head) = &head {
            image.start_at(&head.version, &head.floor);
        }
        let runtime = self.runtime.clone();
        let open_locally = move || {
            let db = self.database(Some(Box::new(image)), remote.meter)?;
            self.session(db)
        };
        let session = runtime.platform.blocking(open_locally).await?;
        if let Some(head) = head {
            download::cache_inline_pages(&session, &head);
            session.db.log.shared.confirmed_at.set(started_ms);
        }
        finish(session, false).await
    }

    /// Checks the options against the local state.
    #[inline(never)]
    fn session(mut self: Box<Self>, (db, open): Registered) -> Result<Arc<Session>> {
        let (replica, path) = (db.log.current()?.replica.clone(), self.path.display());
        let mut remembered = Location::parse(&replica.remote, self.folder())?;
        if let Some(given) = self.config.remote.as_ref().filter(|given| !given.agrees_with(&remembered)) {
            return Err(err!(
                Invalid,
                "{path} replicates to {remembered}, not {given}; to move it, use `graft remote`"
            ));
        }
        if let Some(given) = self.config.name.as_ref().filter(|&given| *given != replica.control.name) {
            return Err(err!(
                Invalid,
                "{path} holds the volume named {:?}, not {given:?}; choose another path",
                replica.control.name
            ));
        }
        Cipher::for_volume(&replica.control, self.key.as_ref())?;
        let amended = self.config.remote.as_ref().and_then(|given| remembered.with_conditional_of(given));
        sole_writer::check_options(&self.config, amended.as_ref().unwrap_or(&remembered))?;
        let mut remembered_text = replica.remote.clone();
        if let Some(amended) = amended {
            (remembered_text, remembered) = (amended.to_string(), amended);
            db.update_replica_state(|update| update.amend_remote(&replica.remote, &remembered_text))?;
        }
        self.config.handover &= remembered.is_conditional();
        db.log.dir.restrict_like(&self.path);
        if !self.marked {
            db.log.mark(&self.path)?;
        }
        self.config.is_named_by_path = self.config.name.is_none();
        self.config.name = Some(replica.control.name.clone());
        self.warn_if_same_volume(&db, &remembered);
        let remote = self.runtime.remote(remembered, &self.config, db.meter.clone());
        Ok(Arc::new(Session {
            db,
            open,
            config: self.config,
            remote,
            remembered: remembered_text,
            key: self.key,
        }))
    }

    /// Warns if another path that is open in this process is the same volume, only because its file has the same name.
    fn warn_if_same_volume(&self, db: &Arc<Database>, remote: &Location) {
        if !self.config.is_named_by_path || db.memory.has_warned_of_same_volume.load(Relaxed) {
            return;
        }
        let is_same_volume = |other: &Arc<Session>| {
            other.config.is_named_by_path
                && other.config.name == self.config.name
                && *other.remote.location == *remote
                && !Arc::ptr_eq(&other.db, db)
        };
        if let Some(other) = self.registry.sessions().iter().flat_map(|open| open.all()).find(is_same_volume)
        {
            let folder = other.db.log.dir.path();
            let (path, other) = (self.path.clone(), marker::path_of(folder).unwrap_or(folder).to_owned());
            let (db, name) = (db.clone(), self.config.name_of(&path));
            let _ = self
                .runtime
                .spawn(async move {
                    warn_of_same_volume(&db, &path, &other, &name);
                    Ok(())
                })
                .wait();
        }
    }

    /// Opens the local state, which starts as `image` if there is none.
    fn database(&self, image: Option<Box<proto::Image>>, meter: Arc<Meter>) -> Result<Registered> {
        if let Some(open) = PageLog::id_in(&self.dir).and_then(|id| self.registry.find(id)) {
            return Ok(open);
        }
        let log = PageLog::open(self.dir.clone(), self.runtime.platform.clone(), image)?;
        Ok(self.registry.add(log, meter))
    }
}

/// Finds the version that `at` names, or else catches up with the remote if `poll` says so.
async fn finish(session: Arc<Session>, poll: bool) -> Result<Opened> {
    if let Some(point) = &session.config.at {
        let content = find::content(&session, point).await?;
        return Ok(Opened { session, past: Some(content) });
    }
    let db = &session.db;
    let kept_current = session.open.all().iter().any(|open| open.config.pulls_unasked());
    if poll && !(kept_current && db.log.shared.confirmed_at.age(db.clock()) < session.config.interval) {
        let patience = if health::is_known_down(&db.log) { DOWN_PATIENCE } else { POLL_PATIENCE };
        let hasty = session
            .with_remote(|remote| (remote.timeout, remote.attempts) = (remote.timeout.min(patience), 2));
        // The local copy is usable without the remote, so a failed pull is reported but does not fail the
        // open.
        match pull::pull(&hasty.bounded(), PollDepth::Thorough, None).await {
            Ok(_) => health::note_success(&db.log),
            Err(error) => db.report(&error),
        }
    }
    if !kept_current {
        // What an earlier process left unpushed goes at once.
        db.log.shared.pushed_at.set(0);
    }
    Ok(Opened { session, past: None })
}

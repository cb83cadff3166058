//! The public face of the kernel: one open database.

#[cfg(feature = "cli")]
use super::ops::{mirror, stream};
use super::{
    background::auto_sync,
    context::{Registry, Session, Task, health},
    open::{self, Opened},
    ops::{self, History, Span, checkpoint, export, fork, gc, protect, reset, restore, status, tag, verify},
    read::Snapshot,
    report::{
        Collected, Exported, Forked, Health, Reset, Restored, Status, Tag, Usage, Verified, VolumeEntry,
    },
    sync::{find, pull, turn::wait},
    write::{WriteLock, Writer},
};
use crate::{
    Error, Options, Point, Result, Retain,
    error::err,
    format::Content,
    local::Occasion,
    options::Config,
    platform::files::real_path,
    volume::{poll::PollDepth, remove},
};
use std::{
    mem::ManuallyDrop,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

/// An open database. Clones share it. Any number of handles, in any number of processes, can have
/// the same path open, each with its own options.
///
/// [`Handle::close`] makes a last push. Merely dropping a handle leaves that to the next open.
#[derive(Clone)]
pub struct Handle(Arc<Open>);

struct Open {
    session: ManuallyDrop<Arc<Session>>,
    /// The version that `at` chose.
    past: Option<Arc<Content>>,
    has_left: AtomicBool,
    /// The message for the open write transaction of this handle's SQLite connection, or else its next.
    #[cfg_attr(not(any(feature = "sqlite", feature = "extension")), expect(dead_code))]
    note: Mutex<Option<String>>,
}

impl Open {
    fn leave(&self) {
        if !self.has_left.swap(true, Ordering::Relaxed) {
            self.session.open.leave(&self.session);
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // In a forked child, its mutexes may be held by threads that no longer exist.
        if self.session.runtime().check_process().is_ok() {
            self.leave();
            // SAFETY: the session is not used again.
            unsafe { ManuallyDrop::drop(&mut self.session) };
        }
    }
}

#[doc(hidden)]
impl From<Opened> for Handle {
    fn from(Opened { session, past }: Opened) -> Self {
        let joined = session.open.join(&session);
        if session.config.pulls_unasked() {
            session.db.log.shared.used_at.set(session.db.now_ms());
            if Arc::ptr_eq(&joined, &session) {
                auto_sync::start(&session);
            }
        }
        Self(Arc::new(Open {
            session: ManuallyDrop::new(joined),
            past,
            has_left: AtomicBool::new(false),
            note: Mutex::default(),
        }))
    }
}

impl Handle {
    /// Opens the database at `path`, which is a replica if the remote has a volume of its name, and
    /// otherwise new.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Task<Self> {
        match real_path(path.as_ref()).and_then(|path| Ok((options.resolve(&path)?, path))) {
            Ok((config, path)) => Self::open_with(path, config),
            Err(error) => Task::done(Err(error)),
        }
    }

    /// The same, with options that are settled already.
    pub(crate) fn open_with(path: PathBuf, config: Config) -> Task<Self> {
        Self::open_in(Registry::global(), path, config)
    }

    pub(crate) fn open_in(registry: &Arc<Registry>, path: PathBuf, config: Config) -> Task<Self> {
        open::open(registry, path, config)
    }

    fn session(&self) -> &Arc<Session> {
        &self.0.session
    }

    /// Starts work that changes the remote.
    fn change<T, F>(&self, work: impl FnOnce(Arc<Session>) -> F + Send + 'static) -> Task<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        match self.session().check_writable() {
            Ok(()) => self.session().run(work),
            Err(error) => Task::done(Err(error)),
        }
    }

    /// Closes the handle, clones included. Unless `sync` is `manual` it first pushes, waiting at most
    /// `timeout`. An error means only that commits are left for the next open to push.
    pub fn close(self) -> Task<()> {
        let session = self.session();
        if let Err(error) = session.runtime().check_process() {
            return Task::done(Err(error));
        }
        self.0.leave();
        let others = session.open.all();
        let last = others.is_empty();
        let close_log = move |session: &Session| {
            if last && session.db.wrote.load(Ordering::Relaxed) {
                session.compact_log(Occasion::WriterCloses);
                return session.db.log.sync();
            }
            if last {
                session.compact_log(Occasion::ReaderCloses);
            }
            Ok(())
        };
        if !session.config.pushes_unasked() || others.iter().any(|other| other.config.pushes_unasked()) {
            return Task::done(close_log(session));
        }
        session.run(async move |session| {
            // A process that has closed it before probably opens it for every request, and keeps the turn.
            let (db, has_closed) = (&session.db, &session.db.memory.has_closed);
            let is_last = db.wrote.load(Ordering::Relaxed) && !has_closed.swap(true, Ordering::Relaxed);
            let pushed = auto_sync::flush(&session, is_last).await;
            session.db.runtime.clone().platform.blocking(move || close_log(&session)).await.and(pushed)
        })
    }

    /// A view of the database that never changes. It needs the network only under `max_lag`.
    pub fn snapshot(&self) -> Task<Snapshot> {
        let (session, past) = (self.session(), self.0.past.clone());
        if let Err(error) = session.runtime().check_process() {
            return Task::done(Err(error));
        }
        // Read first, so that busy readers do not fight over the cache line.
        if !session.db.log.shared.used.get() {
            session.db.log.shared.used.set(true);
        }
        if past.is_some() || !pull::is_lagging(session) {
            return Task::done(Snapshot::take(session, past));
        }
        session.run(async |session| {
            pull::pull(&session.bounded(), PollDepth::Quick, None).await?;
            Snapshot::take(&session, None)
        })
    }

    /// The database as it was at `point`.
    pub fn snapshot_at(&self, point: Point) -> Task<Snapshot> {
        self.session()
            .run(async move |session| Snapshot::take(&session, Some(find::content(&session, &point).await?)))
    }

    /// Starts a write transaction, waiting at most `timeout` for another to end, and for this machine's turn.
    pub fn writer(&self) -> Task<Writer> {
        if !pull::is_lagging(self.session()) {
            match self.try_lock() {
                Ok(None) => {}
                Ok(Some(lock)) => match wait::admit(self.session()) {
                    Ok(true) => return Task::done(lock.begin()),
                    Ok(false) => {}
                    Err(error) => return Task::done(Err(error)),
                },
                Err(error) => return Task::done(Err(error)),
            }
        }
        self.change(async |session| {
            let guard = wait::lock_writer(&session).await?;
            if pull::is_lagging(&session) {
                pull::pull(&session.bounded(), PollDepth::Quick, Some(&guard)).await?;
            }
            session.db.log.check_in_place()?;
            WriteLock::new(session, guard).begin()
        })
    }

    /// The writer's lock, if it is free, whoever has the turn.
    pub(crate) fn try_lock(&self) -> Result<Option<WriteLock>> {
        let session = self.session();
        session.check_writable()?;
        Ok(session.db.log.try_write()?.map(|guard| WriteLock::new(session.clone(), guard)))
    }

    /// Reports, without touching the network.
    pub fn status(&self) -> Result<Status> {
        let session = self.session();
        session.runtime().check_process()?;
        status::status(&Snapshot::take(session, self.0.past.clone())?)
    }

    /// Asks the remote whether the data is safe, for at most `timeout`. A commit that has waited longer than `max_lag`
    /// to be pushed is a problem. That is a minute, or three intervals if those are longer, unless it is given.
    pub fn health(&self, max_lag: Option<Duration>) -> Task<Health> {
        self.session().run(async move |session| ops::health::check(&session, max_lag).await)
    }

    /// What the volume stores in the remote.
    pub fn usage(&self) -> Task<Usage> {
        self.session().run(async |session| find::volume(&session).await?.usage().await)
    }

    /// Makes the volume refuse to be removed, from any machine.
    pub fn protect(&self) -> Task<()> {
        self.change(async |session| protect::protect(&session).await)
    }

    /// Lets the volume be removed again.
    pub fn unprotect(&self) -> Task<()> {
        self.change(async |session| find::volume(&session).await?.unprotect().await)
    }

    /// Ends once every local commit is in the remote. Gives the version that holds them.
    pub fn push(&self) -> Task<u64> {
        self.push_as(self.session().config.is_one_command)
    }

    /// `is_last` says that the program is about to end.
    pub(crate) fn push_as(&self, is_last: bool) -> Task<u64> {
        self.change(async move |session| {
            let in_doubt = session.state()?.replica.is_in_doubt();
            let mut version =
                if is_last { wait::push_last(&session).await } else { wait::push(&session).await }?;
            if in_doubt {
                // A transaction or restore whose outcome was unknown exists only in the remote.
                version = pull::pull_patiently(&session).await?;
            }
            health::clear(&session.db.log);
            auto_sync::mend_if_due(&session).await.unwrap_or_else(|error| session.db.report(&error));
            checkpoint::if_due(&session).await.unwrap_or_else(|error| session.db.report(&error));
            Ok(version.0)
        })
    }

    /// Moves to the remote's newest version, and gives it.
    pub fn pull(&self) -> Task<u64> {
        if let Some(point) = &self.session().config.at {
            return Task::done(Err(err!(
                Invalid,
                "a database opened at {point} stays there; open it without `at` to pull"
            )));
        }
        self.session().run(async |session| {
            let version = pull::pull_patiently(&session).await?;
            health::clear(&session.db.log);
            Ok(version.0)
        })
    }

    /// Learns the remote's newest version, without moving to it.
    pub fn fetch(&self) -> Task<u64> {
        self.session().run(async |session| Ok(pull::fetch(&session.bounded()).await?.0))
    }

    /// Downloads every missing page. Gives the number of pages that can now be read offline.
    pub fn hydrate(&self) -> Task<u32> {
        let past = self.0.past.clone();
        self.session().run(async move |session| export::hydrate(Snapshot::take(&session, past)?).await)
    }

    /// Writes the pages to a file, atomically: those at `point`, or else those of a snapshot.
    pub fn export(&self, path: impl AsRef<Path>, point: Option<Point>, overwrite: bool) -> Task<Exported> {
        let snapshot = point.map_or_else(|| self.snapshot(), |point| self.snapshot_at(point));
        let path = path.as_ref().to_owned();
        self.session().run(async move |session| {
            let mut snapshot = snapshot.await?;
            snapshot.session = session;
            export::export(snapshot, path, overwrite).await
        })
    }

    /// Names a version and keeps it past `retain`. Without a point, it pushes and names that version.
    pub fn tag(&self, name: &str, point: Option<Point>) -> Task<Tag> {
        let name = name.to_owned();
        self.change(async move |session| tag::tag(&session, name, point).await)
    }

    /// Removes a tag, and gives what it was.
    pub fn untag(&self, name: &str) -> Task<Tag> {
        let name = name.to_owned();
        self.change(async move |session| tag::untag(&session, &name).await)
    }

    /// The tags, newest version first.
    pub fn tags(&self) -> Task<Vec<Tag>> {
        self.session().run(async |session| {
            let pins = find::volume(&session).await?.tags().await?;
            let mut tags: Vec<_> = pins.iter().map(|(_, pin)| tag::describe(pin)).collect();
            tags.sort_by_key(|tag| std::cmp::Reverse(tag.version));
            Ok(tags)
        })
    }

    /// Makes a writable branch that shares this volume's pages. This handle stays where it is.
    pub fn fork(&self, name: &str, point: Option<Point>) -> Task<Forked> {
        let name = name.to_owned();
        self.change(async move |session| fork::fork(&session, name, point).await)
    }

    /// Pushes, then adds a version with the content at `point`.
    pub fn restore(&self, point: Point) -> Task<Restored> {
        self.change(async move |session| restore::restore(&session, &point).await)
    }

    /// Saves unpushed work as a fork, then follows the remote.
    pub fn reset(&self) -> Task<Reset> {
        self.change(async |session| reset::reset(&session).await)
    }

    /// Pushes, then checkpoints and compacts the newest version. Gives that version.
    pub fn checkpoint(&self) -> Task<u64> {
        self.change(async |session| Ok(checkpoint::on_command(&session).await?.0))
    }

    /// Deletes what no retained version, tag or fork needs. `retain` stands in for the option, this once.
    ///
    /// With a `retain` of zero, outdated pages are removed from this machine's files too.
    pub fn gc(&self, retain: Option<Retain>, dry_run: bool) -> Task<Collected> {
        let collect = async move |session: Arc<Session>| gc::on_command(&session, retain, dry_run).await;
        if dry_run { self.session().run(collect) } else { self.change(collect) }
    }

    /// Reads the remote and checks every hash. The error names each damaged or missing object.
    pub fn verify(&self) -> Task<Verified> {
        self.session().run(async |session| verify::verify(&session).await)
    }

    /// The retained versions, newest first, fetched as they are read.
    pub fn history(&self) -> Task<History> {
        self.history_within(Span::ALL)
    }

    pub(crate) fn history_within(&self, span: Span) -> Task<History> {
        self.session().run(|session| History::open(session, span))
    }

    /// Every volume in the remote, by name.
    pub fn volumes(&self) -> Task<Vec<VolumeEntry>> {
        self.session()
            .run(async |session| Ok(session.remote.controls().await?.iter().map(VolumeEntry::of).collect()))
    }

    /// Deletes the volume called `name` from the remote, history and all. Its forks keep working.
    pub fn remove_volume(&self, name: &str) -> Task<Collected> {
        let name = name.to_owned();
        self.change(async move |session| remove::remove(&session.remote, &name).await)
    }

    /// Copies the volume and its history to another remote, verifies it there, and replicates there
    /// from then on. The old remote is left as it was. Gives the number of objects copied.
    pub fn move_to(&self, remote: &str) -> Task<u64> {
        let location = crate::store::Location::parse(remote, Path::new("."))
            .map_err(|error| error.context("bad value for remote"));
        self.change(async move |session| super::ops::migrate::move_to(&session, location?).await)
    }

    /// Whether the options forbid writing.
    pub fn is_read_only(&self) -> bool {
        self.session().config.read_only
    }
}

#[cfg(feature = "cli")]
impl Handle {
    pub(crate) fn progress(&self) -> &super::context::database::Transfers {
        &self.session().db.transfers
    }

    pub(crate) fn traffic(&self) -> crate::store::Traffic {
        self.session().db.meter.traffic()
    }

    pub(crate) fn remote(&self) -> crate::store::Remote {
        self.session().remote.clone()
    }

    /// Pushes a copy of an ordinary file, at the background's pace. With `asks`, it finds out whether the volume has
    /// moved on even if there is nothing to push.
    pub(crate) fn push_mirror(&self, asks: bool) -> Task<mirror::Mirrored> {
        self.change(async move |session| {
            mirror::push(&session.with_remote(|remote| remote.patient = true), asks).await
        })
    }

    /// Like [`Self::pull`], but with no listing unless there is news. Only a `thorough` one notices an emptied remote.
    pub(crate) fn pull_if_newer(&self, is_thorough: bool) -> Task<u64> {
        let depth = if is_thorough { PollDepth::Thorough } else { PollDepth::Quick };
        self.session().run(async move |session| Ok(pull::pull(&session.bounded(), depth, None).await?.0))
    }

    /// Whether it has neither a version nor a local commit.
    pub(crate) fn is_blank(&self) -> Result<bool> {
        Ok(stream::is_blank(&*self.session().state()?))
    }

    /// Finds out what became of an interrupted [`Self::stream`]. Gives whether one that `is_wanted` can be made.
    pub(crate) fn prepare_to_stream(&self, is_wanted: bool) -> Task<bool> {
        self.change(async move |session| stream::prepare(&session, is_wanted).await)
    }

    /// Makes `pages` the first version, without storing them here.
    pub(crate) fn stream(&self, pages: super::read::snapshot::Streamed) -> Task<()> {
        self.change(async move |session| {
            stream::stream(&session.with_remote(|remote| remote.patient = true), pages).await
        })
    }

    /// Saves a copy of an ordinary file that has no right to the volume.
    pub(crate) fn rescue_mirror(&self) -> Task<mirror::Mirrored> {
        self.change(async |session| {
            mirror::save_to_rescue_fork(&session.with_remote(|remote| remote.patient = true)).await
        })
    }

    /// Lets the next push replace versions that were written by a file that was restored earlier, or never.
    pub(crate) fn announce_restoration(&self, restoration: crate::format::proto::Restoration) -> Result<()> {
        self.session().db.update_replica_state(|update| update.announce_restoration(restoration))
    }

    /// Whether a takeover has moved the base and then failed to put the file's content back on it.
    pub(crate) fn is_half_rebased(&self) -> Result<bool> {
        Ok(mirror::is_half_rebased(&*self.session().state()?))
    }

    /// Notes that the version that a takeover replaced needs no more attention.
    pub(crate) fn forget_replaced(&self) -> Result<()> {
        self.session().db.update_replica_state(|update| update.set_replaced(None))
    }

    /// The ids of this database as a writer, and of the one that wrote its base.
    pub(crate) fn writer_ids(&self) -> Result<(u64, Option<u64>)> {
        let state = self.session().state()?;
        Ok((state.replica.writer, state.base()?.map(|base| base.commit.receipt().writer)))
    }

    /// Tells replicas that the next commit is no SQLite transaction's, but the content of another file.
    pub(crate) fn announce_replacement(&self) -> Result<()> {
        self.session().db.update_replica_state(|update| update.announce_replacement())
    }

    /// Checkpoints and collects garbage, if either is due.
    pub(crate) fn maintenance(&self) -> Task<()> {
        self.change(auto_sync::maintenance_if_due)
    }
}

/// What the VFS needs beyond the public API.
#[cfg(any(feature = "sqlite", feature = "extension"))]
impl Handle {
    /// Whether it was opened by the process that this one was forked from.
    pub(crate) fn is_inherited(&self) -> bool {
        self.session().runtime().epoch.is_inherited()
    }

    /// Opens the same database afresh in a forked child, at the same version if it was opened at one.
    pub(crate) fn reopen(&self, path: PathBuf) -> Result<Self> {
        let mut config = self.session().config.clone();
        config.at = self.0.past.as_ref().map(|content| Point::Version(content.lsn.0));
        Self::open_with(path, config).wait()
    }

    /// The writer's lock, in this machine's turn. It fails at once if another connection has the lock. It blocks for
    /// the turn, unless `has_waited` says that the caller has just done so in vain.
    pub(crate) fn lock_in_turn(&self, has_waited: &mut bool) -> Result<WriteLock> {
        let session = self.session();
        for _ in 0..wait::TRIES {
            let lock = self.try_lock()?.ok_or_else(|| err!(Busy, "another connection is writing"))?;
            if wait::admit(session)? {
                *has_waited = false;
                return Ok(lock);
            }
            drop(lock);
            if *has_waited {
                wait::ask_to_write(session);
                break;
            }
            let waited = session.run(async |session| wait::to_write(&session).await).wait();
            *has_waited = waited.as_ref().is_err_and(|error| error.kind() == crate::ErrorKind::Busy);
            waited?;
        }
        Err(wait::not_our_turn(session))
    }

    /// Keeps `message` for [`Self::take_note`], in place of any that is there. An empty one is none.
    pub(crate) fn set_note(&self, message: &str) -> Result<()> {
        crate::local::Note::check(message)?;
        *crate::error::lock(&self.0.note) = (!message.is_empty()).then(|| message.to_owned());
        Ok(())
    }

    pub(crate) fn take_note(&self) -> Option<String> {
        crate::error::lock(&self.0.note).take()
    }

    pub(crate) fn steady_ms(&self) -> u64 {
        self.session().db.clock().steady_ms()
    }

    /// Whether a commit may find that another machine has committed first.
    pub(crate) fn may_lose_race(&self) -> bool {
        let session = self.session();
        session.config.sync == crate::SyncMode::Commit
            || (!self.is_inherited() && pull::is_overtaken(&session.db))
    }

    /// What is here now, whatever `max_lag` says.
    pub(crate) fn peek(&self) -> Result<Snapshot> {
        self.session().runtime().check_process()?;
        Snapshot::take(self.session(), self.0.past.clone())
    }

    /// Records a failure for `status`.
    pub(crate) fn report(&self, error: &Error) {
        if !self.is_inherited() {
            self.session().db.report(error);
        }
    }

    /// The last error, if it is not the one stamped `seen`.
    pub(crate) fn news(&self, seen: &mut u64) -> Option<String> {
        let db = &self.session().db;
        let stamp = db.log.shared.error_stamp.get();
        (!self.is_inherited() && std::mem::replace(seen, stamp) != stamp).then(|| db.last_error())?
    }
}

//! One process's commands, each with what its answer must mean.

use super::{
    machine::{Machine, Process},
    model::Node,
    transaction::Held,
    world::World,
};
use crate::{
    Error, ErrorKind, Handle, Point, Result, Retain, SyncMode,
    error::lock,
    format::{
        Lsn, VolumeId,
        keys::{self, Folder},
    },
    kernel::Registry,
    options::Config,
    platform::Clock,
    report::{Problem, ProblemKind},
};
use futures::{FutureExt, future::pending};
use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::time::sleep;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Op {
    /// A transaction of up to this many pages.
    Write(u32),
    /// A small transaction that stays open for this many milliseconds.
    SlowWrite(u64),
    Read,
    /// Takes a snapshot, to read much later.
    Hold,
    HoldPast,
    ReadHeld,
    Push,
    Pull,
    Fetch,
    Hydrate,
    Fork,
    /// Begins a fork, and dies as soon as it has pinned.
    DieForking,
    Tag,
    Untag,
    Restore,
    Reset,
    Checkpoint,
    /// Keeping this many milliseconds of history.
    Collect(u64),
    DryRun,
    Verify,
    Health,
    History,
    Remove,
    RemoveFork,
    Idle,
    /// Does nothing for this many milliseconds.
    Sleep(u64),
    Close,
}

pub(super) struct Client {
    pub world: Arc<World>,
    pub machine: Arc<Machine>,
    pub process: Arc<Process>,
    pub handle: Handle,
    pub sync: SyncMode,
    pub held: Vec<Held>,
}

/// Where a machine's database stands.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub volume: VolumeId,
    pub base: Lsn,
    pub node: Node,
}

/// Faults may make a command fail, but never report damage: nothing here damages anything.
fn check_error(machine: &Machine, error: &Error) {
    let text = error.to_string();
    let explained = match error.kind() {
        ErrorKind::Damaged => text.contains("is lost"),
        ErrorKind::Io => text.contains("a simulated fault"),
        ErrorKind::Full | ErrorKind::Refused | ErrorKind::ReadOnly => false,
        _ => true,
    };
    assert!(explained, "machine {} was told: {text}", machine.number);
}

impl Client {
    pub async fn open(
        machine: Arc<Machine>,
        process: Arc<Process>,
        registry: Arc<Registry>,
        mut config: Config,
    ) -> Result<Self> {
        machine.note(format_args!("opens {} with sync={:?}", machine.name, config.sync));
        config.name = Some(machine.name.clone());
        let (path, sync) = (lock(&machine.drive).path.clone(), config.sync);
        let handle = Handle::open_in(&registry, path, config).await.inspect_err(|error| {
            machine.note(format_args!("cannot open: {:?}", error.kind()));
            check_error(&machine, error);
        })?;
        let writer = handle.peek()?.log_state().replica.writer;
        lock(&machine.world.bucket).followed.insert(writer, machine.name.clone());
        Ok(Self { world: machine.world.clone(), machine, process, handle, sync, held: Vec::new() })
    }

    pub async fn run(mut self, mut next: impl FnMut() -> Option<Op>) {
        while let Some(op) = next().filter(|_| !self.world.has_failed()) {
            self.machine.note(format_args!("{op:?}"));
            self.process.writing.store(matches!(op, Op::Restore | Op::Reset), Ordering::Relaxed);
            let result = self.perform(op).await.and_then(|()| self.look().map(drop));
            self.process.writing.store(false, Ordering::Relaxed);
            self.machine.note(format_args!("{op:?} ends {:?}", result.as_ref().map_err(Error::kind)));
            lock(&self.world.bucket).audit();
            let reported = self.handle.news(&mut 0).filter(|text| text.contains("lifecycle rule"));
            assert_eq!(reported, None, "a writer's check has found a loss where there was none");
            if let Err(error) = result {
                check_error(&self.machine, &error);
                lock(&self.machine.failures).push((op, error));
            }
            if op == Op::Close {
                return;
            }
        }
    }

    pub async fn perform(&mut self, op: Op) -> Result<()> {
        let (before, handle, dice) = (self.look()?, self.handle.clone(), self.world.dice.clone());
        match op {
            Op::Write(pages) => self.write(pages, Duration::ZERO).await?,
            Op::SlowWrite(ms) => self.write(3, Duration::from_millis(ms)).await?,
            Op::Read => self.read(&self.hold(handle.snapshot().await?)).await?,
            Op::Hold => self.held.push(self.hold(handle.snapshot().await?)),
            Op::HoldPast => {
                let point = self.point(before);
                let held = self.hold_past(point).await?;
                self.held.extend(held);
            }
            Op::ReadHeld if self.held.is_empty() => {}
            Op::ReadHeld => {
                let held = self.held.swap_remove(dice.roll(0..self.held.len() as u32) as usize);
                self.read(&held).await?;
            }
            Op::Push => self.check_pushed(before, self.world.finish(handle.push()).await?)?,
            Op::Checkpoint => self.check_pushed(before, self.world.finish(handle.checkpoint()).await?)?,
            Op::Pull => self.pull(before).await?,
            Op::Fetch => _ = self.world.finish(handle.fetch()).await?,
            Op::Hydrate => _ = self.world.finish(handle.hydrate()).await?,
            Op::Fork => self.fork(before).await?,
            Op::DieForking => self.die_forking(before).await,
            Op::Tag => self.tag(before).await?,
            Op::Untag => _ = self.world.finish(handle.untag(&self.tag_name())).await?,
            Op::Restore => self.restore(before).await?,
            Op::Reset => self.reset().await?,
            Op::Collect(ms) => {
                _ = self.world.finish(handle.gc(Some(Retain::For(Duration::from_millis(ms))), false)).await?
            }
            Op::DryRun => _ = self.world.finish(handle.gc(Some(Retain::For(Duration::ZERO)), true)).await?,
            Op::Verify => _ = self.world.finish(handle.verify()).await?,
            Op::Health => self.health(before).await?,
            Op::History => self.history().await?,
            Op::Remove => self.remove(&self.machine.name).await?,
            Op::RemoveFork => self.remove(&self.fork_name()).await?,
            Op::Idle => sleep(dice.millis(1..300)).await,
            Op::Sleep(ms) => sleep(Duration::from_millis(ms)).await,
            Op::Close => self.world.finish(handle.close()).await?,
        }
        Ok(())
    }

    /// Whether `version`, of the volume that the database is on now, has all that it had `before`.
    fn check_pushed(&self, before: Standing, version: u64) -> Result<()> {
        let now = self.look()?;
        let model = lock(&self.world.model);
        let pushed = [before.volume, now.volume].map(|volume| model.try_version(volume, Lsn(version)));
        let kept = pushed.into_iter().flatten().any(|pushed| model.keeps(pushed, before.node));
        assert!(kept, "version {version} was said to have {}, and does not", before.node);
        Ok(())
    }

    /// A pull reaches at least what the remote had when it began.
    async fn pull(&self, before: Standing) -> Result<()> {
        let newest = lock(&self.world.model).newest(before.volume);
        self.world.finish(self.handle.pull()).await?;
        let (now, gone) = (self.look()?, lock(&self.world.bucket).has_let_go(before.volume, Lsn::MAX));
        let current = gone || lock(&self.world.model).descends(now.node, newest);
        assert!(current, "a pull stopped at {}, short of {newest}", now.node);
        Ok(())
    }

    fn point(&self, standing: Standing) -> Point {
        let dice = &self.world.dice;
        match dice.roll(0..6) {
            0 | 1 => Point::Tag(self.tag_name()),
            2 => Point::Time(self.machine.now_ms() - i64::from(dice.roll(0..500))),
            _ => Point::Version((standing.base.0 + 1).saturating_sub(dice.roll(0..4).into()).max(1)),
        }
    }

    fn fork_name(&self) -> String {
        format!("fork-{}", self.world.dice.roll(0..3))
    }

    fn tag_name(&self) -> String {
        format!("tag-{}", self.world.dice.roll(0..3))
    }

    /// Checks the version that a command took `point` to mean.
    fn check_point(&self, before: Standing, point: Option<Point>, version: u64) -> Result<()> {
        match point {
            None => return self.check_pushed(before, version),
            Some(Point::Version(asked)) => assert_eq!(version, asked),
            Some(_) => {}
        }
        Ok(())
    }

    async fn fork(&self, before: Standing) -> Result<()> {
        let point = self.world.dice.one_in(2).then(|| self.point(before));
        let forked = self.world.finish(self.handle.fork(&self.fork_name(), point.clone())).await?;
        lock(&self.world.bucket).promise(forked.volume.parse().unwrap());
        self.world.reach("a fork");
        self.check_point(before, point, forked.version)
    }

    async fn die_forking(&self, before: Standing) {
        let pins = || lock(&self.world.bucket).pins(before.volume, Folder::Forks).len();
        let (earlier, mut fork) = (pins(), self.handle.fork(&self.fork_name(), None));
        while pins() <= earlier && (&mut fork).now_or_never().is_none() {
            sleep(Duration::from_millis(1)).await;
        }
        self.process.kill();
        pending().await
    }

    async fn tag(&self, before: Standing) -> Result<()> {
        let (name, point) = (self.tag_name(), self.world.dice.one_in(2).then(|| self.point(before)));
        let tag = self.world.finish(self.handle.tag(&name, point.clone())).await?;
        let keys = [before.volume, self.look()?.volume].map(|volume| keys::tag(volume, &name));
        assert!(keys.iter().any(|key| lock(&self.world.bucket).archive.contains_key(key)), "there is no tag");
        self.world.reach("a tag");
        self.check_point(before, point, tag.version)
    }

    async fn restore(&self, before: Standing) -> Result<()> {
        let point = self.point(before);
        let restored = self.world.finish(self.handle.restore(point.clone())).await?;
        let (volume, lsn) = (self.look()?.volume, Lsn(restored.version));
        let from = lock(&self.world.bucket).volumes[&volume].commits[&lsn].restored_from;
        assert_eq!(from, Some(Lsn(restored.restored_from)), "version {lsn} is not the restore");
        self.world.reach("a restore");
        self.check_pushed(before, restored.version)?;
        self.check_point(before, Some(point), restored.restored_from)
    }

    /// The fork that a reset saves is checked by `Bucket::name` when it gets its name, and by
    /// the next `look`.
    async fn reset(&self) -> Result<()> {
        let reset = self.world.finish(self.handle.reset()).await?;
        if reset.saved_as.is_some() {
            self.world.reach(if reset.lost_pages > 0 { "a reset with lost pages" } else { "a saving reset" });
        }
        Ok(())
    }

    /// No race with a collection or a removal may pass for damage, and no commit may go uncounted.
    async fn health(&self, before: Standing) -> Result<()> {
        let health = self.world.finish(self.handle.health(None)).await?;
        for Problem { kind, message, .. } in &health.problems {
            let is_damage = matches!(kind, ProblemKind::Damaged | ProblemKind::HistoryDamaged);
            assert!(!is_damage, "machine {} was told: {message}", self.machine.number);
        }
        if health.unpushed == 0 {
            let (now, model) = (self.look()?, lock(&self.world.model));
            let is_safe = [before.volume, now.volume]
                .iter()
                .any(|&volume| model.keeps(model.newest(volume), before.node));
            assert!(is_safe, "{} is said to be pushed, and is not", before.node);
        }
        Ok(())
    }

    async fn history(&self) -> Result<()> {
        let (mut history, mut versions) = (self.handle.history().await?, Vec::new());
        while let batch @ [_, ..] = &history.next_batch().await?[..] {
            versions.extend(batch.iter().map(|entry| entry.version));
        }
        assert!(versions.is_sorted_by(|a, b| *a == b + 1), "the history has gaps: {versions:?}");
        Ok(())
    }

    async fn remove(&self, name: &str) -> Result<()> {
        if let Some(_removal) = self.world.removing(name) {
            self.world.finish(self.handle.remove_volume(name)).await?;
            self.world.reach("a removal");
        }
        Ok(())
    }
}

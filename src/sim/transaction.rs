//! Reading and writing pages, and holding each against the model.

use super::{
    client::{Client, Standing},
    image::{self, Image, LOST},
    model::{EMPTY, Node},
};
use crate::{
    ErrorKind, PageIdx, Point, Result, Snapshot, SyncMode, Writer,
    error::lock,
    format::{Lsn, keys},
    local::State,
};
use bytes::Bytes;
use futures::FutureExt;
use std::{sync::atomic::Ordering, time::Duration};
use tokio::time::sleep;

/// A volume grows to about this many pages.
const PAGES: u32 = 24;

/// A snapshot, and what it must read for as long as it is held.
pub(super) struct Held {
    snapshot: Snapshot,
    standing: Standing,
    past: bool,
}

fn index(page: u32) -> PageIdx {
    PageIdx::new(page).unwrap()
}

impl Client {
    /// What `state` claims to be. Reading its pages shows whether it is.
    fn standing(&self, state: &State) -> Standing {
        let (volume, base) = (state.replica.control.volume, state.replica.base);
        let (mut last, mut bytes) = (None, vec![0; state.page_size as usize]);
        for (page, _) in state.unpushed_pages().unwrap() {
            assert!(state.read(page, &mut bytes).unwrap(), "the unpushed page {page} has left the log");
            last = last.max(image::stamps(page, &bytes).into_iter().max());
        }
        assert_eq!(last.is_some(), state.unpushed() > 0, "unpushed commits and unpushed pages go together");
        Standing { volume, base, node: last.unwrap_or_else(|| lock(&self.world.model).version(volume, base)) }
    }

    /// Where the database stands now, which must follow from where it stood.
    pub fn look(&self) -> Result<Standing> {
        let snapshot = self.handle.peek()?;
        let (state, replica) = (snapshot.log_state(), &snapshot.log_state().replica);
        let standing @ Standing { volume, base, node } = self.standing(state);
        let (mut bucket, mut model) = (lock(&self.world.bucket), lock(&self.world.model));
        model.see(self.machine.number, node);
        if let Some(fork) = state.rescue_fork().filter(|_| state.unsaved() == 0) {
            assert!(model.keeps(EMPTY, node), "{fork} is said to have {node}, and does not");
        }
        let receipts = state.base()?.map_or(&[][..], |base| &base.commit.receipts);
        if receipts.iter().any(|receipt| receipt.writer == replica.writer) {
            bucket.promise(volume);
        }
        match &replica.pending {
            Some(pending) => {
                let landed = bucket.archive.get(&keys::commit(volume, pending.lsn)) == Some(&pending.object);
                if landed && bucket.has_let_go(volume, pending.lsn) && !bucket.has_let_go(volume, Lsn::MAX) {
                    self.world.reach("a commit that only its receipt can settle");
                }
            }
            None if !bucket.has_let_go(volume, Lsn::MAX) => {
                let won =
                    model.try_version(volume, base.next()).is_some_and(|next| model.descends(node, next));
                assert!(
                    !won,
                    "machine {} won version {}, and thinks it lost",
                    self.machine.number,
                    base.next()
                );
            }
            None => {}
        }
        Ok(standing)
    }

    pub fn hold(&self, snapshot: Snapshot) -> Held {
        Held { standing: self.standing(snapshot.log_state()), snapshot, past: false }
    }

    /// `None` if a reset moved the database to another volume meanwhile.
    pub async fn hold_past(&self, point: Point) -> Result<Option<Held>> {
        let volume = self.look()?.volume;
        let snapshot = self.handle.snapshot_at(point.clone()).await?;
        let base = Lsn(snapshot.version());
        assert!(!matches!(point, Point::Version(asked) if asked != base.0), "{point} gave version {base}");
        Ok((snapshot.log_state().replica.control.volume == volume).then(|| {
            let node = lock(&self.world.model).version(volume, base);
            Held { snapshot, standing: Standing { volume, base, node }, past: true }
        }))
    }

    /// Reads the pages in any order: all of them once the faults have stopped.
    pub async fn read(&self, Held { snapshot, standing, past }: &Held) -> Result<()> {
        let image = lock(&self.world.model).image(standing.node).clone();
        assert_eq!((snapshot.page_size(), snapshot.page_count()), (image.page_size, image.page_count()));
        let mut pages: Vec<_> = (1..=image.page_count()).collect();
        self.world.dice.shuffle(&mut pages);
        if !self.world.is_calm() && self.world.dice.one_in(2) {
            pages.truncate(3);
        }
        for page in pages {
            let mut read = snapshot.read_page(index(page));
            let read = match (&mut read).now_or_never() {
                Some(local) => local,
                None => {
                    let moved = !past && self.is_collected(snapshot, page);
                    let fetched = self.world.finish(read).await;
                    if moved && fetched.is_ok() {
                        self.world.reach("a relocated page");
                    }
                    fetched
                }
            };
            self.check_page(*standing, &image, page, read)?;
        }
        Ok(())
    }

    fn is_collected(&self, snapshot: &Snapshot, page: u32) -> bool {
        let base = snapshot.log_state().base().unwrap();
        let segment = base.and_then(|base| base.content().map.find(page)?.segment());
        segment.is_some_and(|segment| !lock(&self.world.bucket).objects.contains_key(&segment.key()))
    }

    /// A page is right or an error, and the error is true.
    fn check_page(&self, standing: Standing, image: &Image, page: u32, read: Result<Bytes>) -> Result<()> {
        let Standing { volume, base, node } = standing;
        match read {
            Ok(bytes) => assert_eq!(image::stamps(page, &bytes), image.page(page), "page {page} of {node}"),
            Err(error) if error.kind() == ErrorKind::Damaged && image.page(page)[0] == LOST => {
                self.world.reach("a read of a lost page");
            }
            Err(error) => {
                let collected = lock(&self.world.bucket).has_let_go(volume, base);
                let allowed = match error.kind() {
                    ErrorKind::NotFound => collected,
                    kind => kind != ErrorKind::Damaged,
                };
                assert!(allowed, "page {page} of version {base} cannot be read: {error}");
                return Err(error);
            }
        }
        Ok(())
    }

    /// Commits a transaction that writes up to `most` pages and stays open for `lasting`, or now and then rolls it back.
    pub async fn write(&self, most: u32, lasting: Duration) -> Result<()> {
        let (world, dice, number) = (&self.world, &self.world.dice, self.machine.number);
        if !lock(&self.machine.processes).iter().any(|process| process.writing.load(Ordering::Relaxed)) {
            assert!(self.handle.try_lock()?.is_some(), "background work holds the writer's lock");
        }
        self.process.writing.store(true, Ordering::Relaxed);
        let mut writer = self.handle.writer().await?;
        let standing = self.look()?;
        let node = lock(&world.model).begin(standing.node);
        let image = self.draft(&mut writer, standing, node, most).await?;
        if !lasting.is_zero() {
            sleep(lasting).await;
        }
        if !world.is_calm() && dice.one_in(16) {
            return Ok(());
        }

        let (durable, remotely) = (dice.one_in(2), self.sync == SyncMode::Commit);
        writer.set_durable(durable);
        lock(&world.model).propose(node, image, (!remotely).then_some(number));
        self.machine.note(format_args!("commits {node} on {}, durable={durable}", standing.node));
        if let Err(error) = world.finish(writer.commit()).await {
            if error.kind() != ErrorKind::InDoubt {
                lock(&world.model).refuse(node);
            }
            return Err(error);
        }
        if durable && !remotely {
            lock(&world.model).promise_durable(number, node);
        }
        let now = self.look()?;
        let model = lock(&world.model);
        assert!(model.keeps(now.node, node), "transaction {node} committed, and cannot be seen");
        let pushed = [standing, now].iter().any(|at| model.descends(model.newest(at.volume), node));
        assert!(
            pushed || !remotely,
            "transaction {node} committed with sync=commit, and is not in the remote"
        );
        Ok(())
    }

    async fn draft(&self, writer: &mut Writer, standing: Standing, node: Node, most: u32) -> Result<Image> {
        let dice = &self.world.dice;
        let original = lock(&self.world.model).image(standing.node).clone();
        let mut image = original.clone();
        if dice.one_in(if image.blocks.is_empty() { 1 } else { 24 }) {
            self.change_page_size(writer, &mut image).await?;
        }
        // Large pages make segments of several frames, and few enough of them keep a run quick.
        let pages = PAGES.min((192 << 10) / image.page_size);
        let put = |writer: &mut Writer, image: &mut Image| {
            let page = dice.roll(1..pages.min(image.page_count() + 3) + 1);
            image.write(page, std::iter::repeat(node));
            writer.write_page(index(page), &image.bytes(page))
        };
        for _ in 1..dice.roll(1..most + 1) {
            let page = dice.roll(1..image.page_count().max(1) + 1);
            let existed = page <= original.page_count() && image.page_size == original.page_size;
            match dice.roll(0..20) {
                0 => {
                    image.set_page_count(dice.roll(0..pages + 1));
                    writer.set_page_count(image.page_count());
                }
                1 if page <= image.page_count() => {
                    self.check_page(standing, &image, page, writer.read_page(index(page)).await)?;
                }
                // As a rollback to a savepoint does.
                2 if existed && original.page(page)[0] != LOST => {
                    image.write(page, original.page(page).iter().copied());
                    writer.write_page(index(page), &image.bytes(page))?;
                }
                3 | 4 => sleep(dice.millis(1..40)).await,
                _ => put(writer, &mut image)?,
            }
        }
        // A page of its own is what tells the transaction from every other.
        put(writer, &mut image)?;
        Ok(image)
    }

    async fn change_page_size(&self, writer: &mut Writer, image: &mut Image) -> Result<()> {
        for page in 1..=image.page_count() {
            let _ = writer.read_page(index(page)).await;
        }
        // Changing the size blocks on any page that is not here, and this thread runs everything.
        let here = |page| matches!(writer.read_page(index(page)).now_or_never(), Some(Ok(_)));
        // A miss catches up with other processes' changes to the cache, which may drop the pages before it.
        while let Some(missing) = (1..=image.page_count()).find(|&page| !here(page)) {
            image.set_page_count(missing - 1);
        }
        image.set_page_count(image.page_count().min((16 << 10) / image.page_size + 1));
        writer.set_page_count(image.page_count());
        image.set_page_size(self.world.dice.pick(&[512, 512, 512, 512, 512, 1024, 1024, 1024, 4096, 32768]));
        writer.set_page_size(image.page_size)
    }
}

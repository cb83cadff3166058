//! `graft doctor --thorough`: doing, under a scratch prefix, each thing that Graft relies on a store for.

use super::interrupt;
use crate::{
    Error, Handle, PageIdx, Result, Retain, SyncMode,
    error::err,
    kernel::{Runtime, block_on},
    options::Config,
    platform::files::real_path,
    store::{Claim, Location, Remote},
};
use bytes::Bytes;
use futures::future::try_join_all;
use std::time::Duration;
use tempfile::TempDir;

const RACES: usize = 8;
const RACERS: u8 = 6;
const LISTED: usize = 12;
/// Enough that they do not travel inside their commit.
const PAGES: u32 = 512;

const UNFIT: &str = "do not keep data in this store until this passes";
const NO_RACES: &str =
    "use a store that has conditional writes, or conditional=off and one machine that writes";

pub(super) struct Trial {
    pub name: &'static str,
    /// What was seen to work.
    pub outcome: Result<String>,
    pub fix: &'static str,
}

pub(super) fn run(remote: &Remote, config: &Config) -> Vec<Trial> {
    let scratch = match Scratch::under(remote, config) {
        Ok(scratch) => scratch,
        Err(error) => {
            return vec![Trial {
                name: "thorough",
                outcome: Err(error),
                fix: "run it on a bucket or a directory that you may write to",
            }];
        }
    };
    let mut trials = Vec::new();
    let mut add = |name, outcome: Result<String>, fix| {
        let has_passed = outcome.is_ok();
        trials.push(Trial { name, outcome, fix });
        has_passed
    };
    if remote.location.is_conditional() {
        add("racing creates", block_on(race(scratch.remote.clone())), NO_RACES);
    }
    add("listing", block_on(list(scratch.remote.clone())), UNFIT);
    add("ranges", block_on(read_ranges(scratch.remote.clone())), UNFIT);
    // Each of these needs the one before.
    let _ = add("push", scratch.push(), UNFIT)
        && add("cold read", scratch.read_cold(), UNFIT)
        && add("fork", scratch.fork(), UNFIT)
        && add("collection", scratch.collect(), "allow DeleteObject on the prefix");
    add(
        "cleaning up",
        block_on(clear(scratch.remote.clone())),
        "allow DeleteObject, and delete the folder `doctor`",
    );
    trials
}

fn expect(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(err!(Damaged, "{otherwise}")) }
}

async fn race(remote: Remote) -> Result<String> {
    let objects: Vec<_> = (0..RACERS).map(|racer| Bytes::from(vec![racer; 16 << 10])).collect();
    let race = async |number: usize| {
        let key = format!("races/{number}");
        let claims = try_join_all(objects.iter().map(|object| remote.claim(&key, object))).await?;
        let won = objects.iter().zip(claims).filter(|(_, claim)| matches!(claim, Claim::Won));
        let winners: Vec<_> = won.map(|(object, _)| Some(object.clone())).collect();
        expect(winners.len() == 1, &format!("{} of {RACERS} creates of one key succeeded", winners.len()))?;
        expect(remote.get(&key).await? == winners[0], "a create that was refused replaced the object")
    };
    try_join_all((0..RACES).map(race)).await?;
    Ok(format!("each of {RACES} races had one winner"))
}

async fn list(remote: Remote) -> Result<String> {
    let (object, mut leaves) = (Bytes::from_static(b"listed"), Vec::new());
    let listed = async || {
        let listed =
            remote.list("listed").await?.into_iter().filter(|found| found.bytes == object.len() as u64);
        Ok::<_, Error>(listed.map(|found| found.leaf).collect::<Vec<_>>())
    };
    for number in (0..LISTED).rev() {
        // A name from a user ends up in a key with such escapes.
        leaves.insert(0, format!("{number:02}%2F"));
        let key = format!("listed/{}", leaves[0]);
        expect(remote.get(&key).await?.is_none(), "an object was read before it was written")?;
        remote.create(&key, &object).await?;
        expect(
            remote.get(&key).await?.is_some(),
            "an object could not be read straight after it was written",
        )?;
        expect(listed().await? == leaves, "a listing lacked an object that had just been written")?;
    }
    let is_ordered = remote.first_few("listed").await?.objects.iter().zip(&leaves).all(|(a, b)| a.leaf == *b);
    remote.delete(&format!("listed/{}", leaves.remove(0))).await?;
    expect(listed().await? == leaves, "a listing had an object that had just been deleted")?;
    let order = if is_ordered { "in order" } else { "out of order, which costs a few more requests" };
    Ok(format!("new objects are listed at once, {order}"))
}

async fn read_ranges(remote: Remote) -> Result<String> {
    let object: Bytes = (0..1000_u32).flat_map(u32::to_le_bytes).collect();
    remote.create("ranges/object", &object).await?;
    for range in [0..1, 1234..2345, 3999..4000, 3000..5000, 4000..4001] {
        let read = remote.get_range("ranges/object", range.clone()).await?;
        let expected = object.slice(range.start as usize..object.len().min(range.end as usize));
        expect(read == Some(expected), &format!("the bytes {range:?} of an object of 4000 came back wrong"))?;
    }
    Ok("parts of an object are read exactly".into())
}

/// Deletes all that is under the remote's prefix.
async fn clear(remote: Remote) -> Result<String> {
    if let Location::Directory(path) = &*remote.location {
        std::fs::remove_dir_all(path).map_err(|cause| Error::io("remove", path, &cause))?;
        path.parent().inspect(|parent| _ = std::fs::remove_dir(parent));
    }
    let mut prefixes = vec![String::new()];
    while let Some(prefix) = prefixes.pop().filter(|_| remote.location.missing_folder().is_none()) {
        for name in remote.folders(&prefix, usize::MAX).await?.unwrap_or_default() {
            let folder = format!("{prefix}{name}");
            let keys: Vec<_> =
                remote.list(&folder).await?.iter().map(|found| format!("{folder}/{}", found.leaf)).collect();
            try_join_all(keys.iter().map(|key| remote.delete(key))).await?;
            prefixes.push(folder + "/");
        }
    }
    Ok(format!("{} is deleted", remote.location))
}

/// A remote of its own, and a folder for the databases that use it.
struct Scratch {
    remote: Remote,
    config: Config,
    folder: TempDir,
}

impl Scratch {
    fn under(remote: &Remote, config: &Config) -> Result<Self> {
        let name = format!("doctor/{:016x}", remote.random.u64());
        let location = match &*remote.location {
            _ if config.read_only => return Err(err!(ReadOnly, "it has to write, and mode=ro forbids that")),
            Location::Proxy(_) => return Err(err!(Invalid, "a proxy has no scratch prefix")),
            Location::Directory(path) => {
                let path = path.join(name);
                std::fs::create_dir_all(&path).map_err(|cause| Error::io("create", &path, &cause))?;
                Location::Directory(path)
            }
            Location::Bucket { bucket, .. } => {
                Location::Bucket { bucket: bucket.clone(), prefix: remote.full_key(&name) }
            }
        };
        let mut config = config.clone();
        (config.remote, config.at) = (Some(location.clone()), None);
        (config.sync, config.max_lag) = (SyncMode::Manual, None);
        let remote = Runtime::global().remote(location, &config, Default::default());
        Ok(Self { remote, config, folder: interrupt::temporary_folder()? })
    }

    /// The volume `name`, as the machine `machine` has it.
    fn open(&self, machine: &str, name: &str) -> Result<Handle> {
        let mut config = self.config.clone();
        config.name = Some(name.to_owned());
        Handle::open_with(real_path(&self.folder.path().join(machine))?, config).wait()
    }

    fn push(&self) -> Result<String> {
        let writer = self.open("writer", "trial")?;
        push_edition(&writer, 1)?;
        push_edition(&writer, 2)?;
        Ok("two versions of 2 MB are stored".into())
    }

    fn read_cold(&self) -> Result<String> {
        check_edition(&self.open("reader", "trial")?, 2)?;
        Ok("a new replica reads every page".into())
    }

    fn fork(&self) -> Result<String> {
        self.open("writer", "trial")?.fork("fork", Some(crate::Point::Version(1))).wait()?;
        check_edition(&self.open("forked", "fork")?, 1)?;
        Ok("a fork of the older version reads as that did".into())
    }

    fn collect(&self) -> Result<String> {
        let writer = self.open("writer", "trial")?;
        push_edition(&writer, 3)?;
        let before = writer.usage().wait()?.stored_bytes;
        writer.gc(Some(Retain::For(Duration::ZERO)), false).wait()?;
        expect(writer.usage().wait()?.stored_bytes < before, "it freed nothing")?;
        writer.verify().wait()?;
        check_edition(&self.open("later reader", "trial")?, 3)?;
        check_edition(&self.open("later forked", "fork")?, 1)?;
        Ok("old versions are deleted, and the newest and the fork are whole".into())
    }
}

/// Each page of one edition of a database, with bytes that do not compress.
fn pages_of(edition: u8) -> impl Iterator<Item = (PageIdx, [u8; 4096])> {
    let mut noise = blake3::Hasher::new().update(&[edition]).finalize_xof();
    (1..=PAGES).filter_map(PageIdx::new).map(move |page| {
        let mut bytes = [0; _];
        noise.fill(&mut bytes);
        (page, bytes)
    })
}

fn push_edition(handle: &Handle, edition: u8) -> Result<()> {
    let mut writer = handle.writer().wait()?;
    pages_of(edition).try_for_each(|(page, bytes)| writer.write_page(page, &bytes))?;
    writer.commit().wait()?;
    handle.push().wait().map(drop)
}

fn check_edition(handle: &Handle, edition: u8) -> Result<()> {
    handle.hydrate().wait()?;
    let snapshot = handle.snapshot().wait()?;
    pages_of(edition).try_for_each(|(page, bytes)| {
        expect(snapshot.read_page(page).wait()? == bytes[..], "a page is not what was pushed")
    })
}

//! A machine's disk: real files, with each change mirrored on a [`Platter`], and a plan of which
//! steps go wrong.

use super::{
    dice::Dice,
    machine::{Machine, Process},
    platter::{Change, Inode, Platter},
};
use crate::{
    error::lock,
    local::marker,
    platform::{Disk, RealDisk},
};
use memmap2::Mmap;
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mishap {
    /// The step returns an error. A write is left half done, and a sync drops the dirty bytes.
    Error,
    /// The process dies. A write is left half done.
    Kill,
    PowerCut,
}

pub(super) struct Drive {
    /// The database's marker.
    pub path: PathBuf,
    /// How many calls have changed or synced something.
    pub steps: u32,
    pub plan: BTreeMap<u32, Mishap>,
    /// How many steps had been taken as each opening of the database ended.
    pub opened_at: Vec<u32>,
    /// The steps that synced a file.
    pub synced_at: Vec<u32>,
    /// How many calls have looked for, opened or mapped a file, and which of them fail.
    pub reads: u32,
    pub failing_reads: Range<u32>,
    boot: u64,
    platter: Platter,
    inodes: BTreeMap<u64, Inode>,
    /// The database's folder is made without `Disk`, and lasts only once its parent is synced.
    folder_synced: bool,
    /// What `shared` has held. It is written through a map, so a power cut may leave any of these.
    shared: Vec<Vec<u8>>,
    /// What the power cut left, until the machine starts again.
    wreck: Option<BTreeMap<PathBuf, Vec<u8>>>,
}

impl Drive {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            steps: 0,
            plan: BTreeMap::new(),
            opened_at: Vec::new(),
            synced_at: Vec::new(),
            reads: 0,
            failing_reads: 0..0,
            boot: 1,
            platter: Platter::default(),
            inodes: BTreeMap::new(),
            folder_synced: false,
            shared: vec![Vec::new()],
            wreck: None,
        }
    }

    pub fn heal(&mut self) {
        (self.plan, self.failing_reads) = Default::default();
    }

    pub fn note_opened(&mut self) {
        self.opened_at.push(self.steps);
    }

    fn shared_path(&self) -> PathBuf {
        marker::folder_of(&self.path).join("shared")
    }

    fn remember_shared(&mut self) {
        self.shared.extend(fs::read(self.shared_path()));
    }

    /// `None` for `shared`.
    fn inode(&self, file: &File) -> Option<Inode> {
        self.inodes.get(&file.metadata().unwrap().ino()).copied()
    }

    fn change(&mut self, file: &File, change: Change) {
        if let Some(inode) = self.inode(file) {
            self.platter.change(inode, change);
        }
    }

    fn create(&mut self, path: &Path) -> io::Result<File> {
        let file = RealDisk.create(path)?;
        self.inodes.insert(file.metadata()?.ino(), self.platter.create(path));
        Ok(file)
    }

    fn write(&mut self, file: &File, offset: u64, bytes: Vec<u8>) -> io::Result<()> {
        RealDisk.write(file, offset, &[&bytes])?;
        self.change(file, Change::Write(offset as usize, bytes));
        Ok(())
    }

    pub fn cut_power(&mut self, dice: &Dice) {
        if self.wreck.is_some() {
            return;
        }
        self.remember_shared();
        let mut files = self.platter.wreck(dice);
        let recent = if dice.one_in(2) { self.shared.len() - 1 } else { 0 };
        files.insert(self.shared_path(), dice.pick(&self.shared[recent..]));
        if !self.folder_synced && dice.one_in(2) {
            files.retain(|path, _| *path == self.path);
        }
        self.wreck = Some(files);
    }

    /// Puts what a power cut left in place of the files, if there has been one.
    pub fn start(&mut self) {
        let Some(files) = self.wreck.take() else { return };
        let (folder, shared) = (marker::folder_of(&self.path), self.shared_path());
        let _ = (fs::remove_dir_all(&folder), fs::remove_file(&self.path));
        let (steps, plan, boot) = (self.steps, std::mem::take(&mut self.plan), self.boot + 1);
        *self = Self {
            steps,
            plan,
            boot,
            opened_at: std::mem::take(&mut self.opened_at),
            synced_at: std::mem::take(&mut self.synced_at),
            reads: self.reads,
            failing_reads: self.failing_reads.clone(),
            folder_synced: files.contains_key(&shared),
            ..Self::new(self.path.clone())
        };
        for (path, bytes) in files {
            let parent = path.parent().unwrap();
            fs::create_dir_all(parent).unwrap();
            if path == shared {
                fs::write(&path, &bytes).unwrap();
                self.shared = vec![bytes];
                continue;
            }
            let file = self.create(&path).unwrap();
            self.write(&file, 0, bytes).unwrap();
            self.platter.sync(self.platter.names[&path]);
            self.platter.sync_folder(parent);
        }
    }
}

/// The disk as one process uses it.
pub(super) struct ProcessDisk {
    pub machine: Arc<Machine>,
    pub process: Arc<Process>,
}

impl ProcessDisk {
    /// Takes one disk step. With no mishap planned for it, runs `whole`. Otherwise runs `spoilt`, which
    /// leaves the step part done or not done, and then causes the mishap.
    fn step<T>(
        &self,
        what: &str,
        whole: impl FnOnce(&mut Drive) -> io::Result<T>,
        spoilt: impl FnOnce(&mut Drive, Mishap),
    ) -> io::Result<T> {
        let failure = || Err(io::Error::other("a simulated fault"));
        // The destructors of a dead process still run, and must change nothing.
        if self.process.is_dead() {
            return failure();
        }
        let mut drive = lock(&self.machine.drive);
        drive.steps += 1;
        let step = drive.steps;
        if step.is_multiple_of(4) {
            drive.remember_shared();
        }
        let Some(mishap) = drive.plan.remove(&step) else { return whole(&mut drive) };
        spoilt(&mut drive, mishap);
        drop(drive);
        self.machine.note(format_args!("{mishap:?} at disk step {step}, a {what}"));
        match mishap {
            Mishap::Error => return failure(),
            Mishap::Kill => self.process.kill(),
            Mishap::PowerCut => self.machine.cut_power(),
        }
        if std::thread::panicking() {
            return failure();
        }
        // Unlike an error, this runs none of the code that would have cleaned up.
        std::panic::resume_unwind(Box::new("the process died"))
    }

    /// Runs a call that changes nothing on disk. It can only fail with an error: a crash here would leave the
    /// same files as a crash between the steps around it.
    fn read<T>(&self, what: &str, read: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let mut drive = lock(&self.machine.drive);
        drive.reads += 1;
        let (step, fails) = (drive.reads, drive.failing_reads.contains(&drive.reads));
        drop(drive);
        if !fails {
            return read();
        }
        self.machine.note(format_args!("Error at disk read {step}, {what}"));
        self.machine.world.reach("a failed open or map");
        Err(io::Error::other("a simulated fault"))
    }

    fn notice_write(&self, drive: &Drive, file: &File, bytes: &[u8]) {
        let is = |name| {
            drive.platter.names.get(&marker::folder_of(&drive.path).join(name)).copied() == drive.inode(file)
        };
        if bytes.starts_with(b"GREC\x01") && is("log") {
            self.machine.world.reach("a spill");
        } else if bytes.starts_with(&[0; 16]) && is("cache-map") {
            self.machine.world.reach("an eviction");
        }
    }
}

impl Disk for ProcessDisk {
    fn exists(&self, path: &Path) -> io::Result<bool> {
        self.read("a look", || RealDisk.exists(path))
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        self.read("an open", || RealDisk.open(path))
    }

    fn map(&self, file: &File, len: usize) -> io::Result<Mmap> {
        self.read("a map", || RealDisk.map(file, len))
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        self.step("create", |drive| drive.create(path), |_, _| {})
    }

    fn write(&self, file: &File, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let whole = |drive: &mut Drive| {
            let bytes = parts.concat();
            self.notice_write(drive, file, &bytes);
            drive.write(file, offset, bytes)
        };
        self.step("write", whole, |drive, mishap| {
            let (mut bytes, dice) = (parts.concat(), &self.machine.world.dice);
            if mishap == Mishap::Error || dice.one_in(2) {
                bytes.truncate(dice.roll(0..bytes.len().max(1) as u32) as usize);
            }
            drive.write(file, offset, bytes).unwrap();
        })
    }

    fn resize(&self, file: &File, len: u64) -> io::Result<()> {
        let resize = |drive: &mut Drive| {
            drive.change(file, Change::Resize(len as usize));
            RealDisk.resize(file, len)
        };
        self.step("resize", resize, |_, _| {})
    }

    fn allocate(&self, file: &File, bytes: Range<u64>) -> io::Result<()> {
        let allocate = |drive: &mut Drive| {
            drive.change(file, Change::Grow(bytes.end as usize));
            RealDisk.allocate(file, bytes)
        };
        self.step("allocate", allocate, |_, _| {})
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        let sync = |drive: &mut Drive| {
            drive.synced_at.push(drive.steps);
            drive.platter.sync(drive.inode(file).unwrap());
            Ok(())
        };
        self.step("sync", sync, |drive, mishap| {
            if mishap == Mishap::Error {
                self.machine.world.reach("a failed sync");
                drive.platter.fail_sync(drive.inode(file).unwrap());
            }
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let rename = |drive: &mut Drive| {
            if to.ends_with("index") {
                self.machine.world.reach("a saved index");
            } else if to.ends_with("log") && to.exists() {
                self.machine.world.reach("a local compaction");
            }
            RealDisk.rename(from, to).map(|()| drive.platter.rename(from, to))
        };
        self.step("rename", rename, |_, _| {})
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step("remove", |drive| RealDisk.remove(path).map(|()| drive.platter.remove(path)), |_, _| {})
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let sync = |drive: &mut Drive| {
            drive.folder_synced |= drive.path.parent() == Some(path);
            drive.platter.sync_folder(path);
            Ok(())
        };
        self.step("sync of a folder", sync, |_, _| {})
    }

    fn boot_id(&self) -> Option<u64> {
        Some(lock(&self.machine.drive).boot.wrapping_mul(0xD6E8_FEB8_6659_FD93))
    }
}

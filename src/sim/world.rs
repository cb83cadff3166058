//! One run: the bucket, the model, the trace, and the verdict.
//!
//! Checks are plain assertions. Tokio and the kernel both swallow a task's panic, so a hook notes
//! the first one on the thread, and that fails the run whoever raised it.

use super::{
    bucket::Bucket,
    dice::Dice,
    model::Model,
    store::{LONGEST_FLIGHT, REMOTE, Weather},
};
use crate::{
    ErrorKind, Key, Options, Result, Task, error::lock, format::keys, options::Config, testing::Race,
};
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt::{self, Write},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, Once, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};
use tempfile::TempDir;
use tokio::time::{Instant, timeout};

const EPOCH_MS: i64 = 1_800_000_000_000;
/// A run that takes longer than this on the simulated clock has hung.
const LONGEST_RUN: Duration = Duration::from_secs(1800);

thread_local! {
    /// `Some` while a run is on this thread, and inside it the first panic.
    static FAILURE: RefCell<Option<Option<String>>> = const { RefCell::new(None) };
}

pub(super) struct World {
    pub dice: Arc<Dice>,
    pub bucket: Mutex<Bucket>,
    pub model: Mutex<Model>,
    pub climate: Weather,
    pub halvings: u32,
    /// Set in a run where commands are interrupted, to decide when.
    pub interrupts: OnceLock<Dice>,
    /// Set once the faults have stopped.
    pub calm: AtomicBool,
    /// The keys of names, and until when a removal may still delete each.
    removals: Mutex<BTreeMap<String, Instant>>,
    started: Instant,
    folder: TempDir,
    machines: AtomicUsize,
    outcome: Mutex<Outcome>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub trace: String,
    /// The rare paths that the run took.
    pub reached: BTreeSet<&'static str>,
    pub races: BTreeSet<Race>,
    pub failure: Option<String>,
}

impl Outcome {
    /// Panics with the end of the trace if the run failed.
    #[track_caller]
    pub fn expect_pass(&self, run: impl fmt::Display) {
        if let Some(failure) = &self.failure {
            let lines: Vec<_> = self.trace.lines().collect();
            panic!("{}\n{run} failed: {failure}", lines[lines.len().saturating_sub(60)..].join("\n"));
        }
    }
}

/// Runs `scenario` in a new world.
pub(super) fn simulate(
    dice: Dice,
    climate: Weather,
    halvings: u32,
    scenario: impl AsyncFnOnce(Arc<World>),
) -> Outcome {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            FAILURE.with_borrow_mut(|run| match run {
                Some(first) => _ = first.get_or_insert_with(|| panic.to_string()),
                None => usual(panic),
            });
        }));
    });
    let tokio =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let world = tokio.block_on(async { Arc::new(World::new(dice, climate, halvings)) });
    FAILURE.set(Some(None));
    Race::take_met();
    let run = async { timeout(LONGEST_RUN, scenario(world.clone())).await.expect("the run hung") };
    let _ = panic::catch_unwind(AssertUnwindSafe(|| tokio.block_on(run)));
    drop(tokio);
    Outcome {
        failure: FAILURE.take().flatten(),
        races: Race::take_met(),
        ..std::mem::take(&mut lock(&world.outcome))
    }
}

impl World {
    fn new(dice: Dice, climate: Weather, halvings: u32) -> Self {
        let memory = Some(Path::new("/dev/shm")).filter(|memory| memory.is_dir());
        let mut bucket = Bucket::default();
        bucket.key = dice.one_in(8).then(|| Key::new([7; 32]));
        Self {
            dice: Arc::new(dice),
            bucket: Mutex::new(bucket),
            model: Mutex::new(Model::new()),
            climate,
            halvings,
            interrupts: OnceLock::new(),
            calm: AtomicBool::new(false),
            removals: Mutex::default(),
            started: Instant::now(),
            folder: memory.map_or_else(TempDir::new, TempDir::new_in).unwrap(),
            machines: AtomicUsize::new(0),
            outcome: Mutex::default(),
        }
    }

    /// The options of a process that syncs only on command.
    pub fn config(&self) -> Config {
        let mut options = Options::new().set("remote", REMOTE).unwrap().set("sync", "manual").unwrap();
        if self.climate.overwrites {
            options = options.set("conditional", "off").unwrap();
        }
        if let Some(key) = &lock(&self.bucket).key {
            options = options.key(key.clone());
        }
        options.apply(Config::default()).unwrap()
    }

    /// A number and a folder for a machine.
    pub fn new_folder(&self) -> (usize, PathBuf) {
        let number = self.machines.fetch_add(1, Ordering::Relaxed);
        let folder = self.folder.path().join(number.to_string());
        std::fs::create_dir(&folder).unwrap();
        (number, folder)
    }

    /// The true time.
    pub fn now_ms(&self) -> i64 {
        EPOCH_MS + self.started.elapsed().as_millis() as i64
    }

    pub fn is_calm(&self) -> bool {
        self.calm.load(Ordering::Relaxed)
    }

    pub fn weather(&self) -> Weather {
        if self.is_calm() { Weather::default() } else { self.climate }
    }

    /// Waits for a command, and now and then stops it part way, as `sqlite3_interrupt` does.
    pub async fn finish<T>(&self, mut command: Task<T>) -> Result<T> {
        if let Some(dice) = self.interrupts.get().filter(|dice| !self.is_calm() && dice.one_in(4)) {
            let patience = dice.millis(0..dice.pick(&[10, 40, 150]));
            if let Ok(result) = timeout(patience, &mut command).await {
                return result;
            }
            command.stop();
        }
        command.await.inspect_err(|error| match error.kind() {
            ErrorKind::Interrupted => self.reach("an interrupted command"),
            _ if error.to_string().starts_with("interrupted") => {
                self.reach("an interrupt with a commit sent")
            }
            _ => {}
        })
    }

    pub fn has_failed(&self) -> bool {
        FAILURE.with_borrow(|run| matches!(run, Some(Some(_))))
    }

    pub fn note(&self, event: fmt::Arguments) {
        if !self.has_failed() {
            writeln!(lock(&self.outcome).trace, "{:>6} {event}", self.now_ms() - EPOCH_MS).unwrap();
        }
    }

    pub fn reach(&self, path: &'static str) {
        lock(&self.outcome).reached.insert(path);
    }

    /// Keeps `name` from being taken again until the value is dropped, and its requests have landed.
    ///
    /// Stores have no conditional delete, so a removal that is overtaken by both another removal
    /// and a new volume of the same name deletes the new name. Runs stay clear of that.
    pub fn removing(self: &Arc<Self>, name: &str) -> Option<Removal> {
        let key = keys::name(name);
        lock(&self.bucket).doomed.insert(name.to_owned());
        let free = !self.is_being_removed(&key);
        free.then(|| {
            lock(&self.removals).insert(key.clone(), Instant::now() + LONGEST_RUN);
            Removal(self.clone(), key)
        })
    }

    pub fn is_being_removed(&self, key: &str) -> bool {
        lock(&self.removals).get(key).is_some_and(|&until| Instant::now() < until)
    }
}

pub(super) struct Removal(Arc<World>, String);

impl Drop for Removal {
    fn drop(&mut self) {
        lock(&self.0.removals).insert(std::mem::take(&mut self.1), Instant::now() + LONGEST_FLIGHT);
    }
}

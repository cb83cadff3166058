//! A machine: one database, a disk, a clock and a network, shared by processes that come and go.

use super::{
    client::{Client, Op},
    disk::{Drive, ProcessDisk},
    store::Network,
    world::World,
};
use crate::{
    Error,
    error::lock,
    kernel::{Registry, Runtime},
    options::Config,
    platform::{Clock, Platform},
};
use std::{
    fmt,
    sync::{
        Arc, Mutex, OnceLock, Weak,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::Duration,
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

pub(super) struct Machine {
    pub world: Arc<World>,
    pub number: usize,
    /// The volume that it replicates.
    pub name: String,
    pub drive: Mutex<Drive>,
    pub clock_error_ms: AtomicI64,
    pub offline_until: Mutex<Instant>,
    /// The request that brings this to 0 is held up, and `paused` told.
    pub pause_countdown: AtomicI64,
    pub paused: Notify,
    /// How long each segment takes to upload.
    pub upload_time: Mutex<Duration>,
    /// The commands that have failed.
    pub failures: Mutex<Vec<(Op, Error)>>,
    /// Those whose locks may still be held.
    pub processes: Mutex<Vec<Arc<Process>>>,
}

#[derive(Default)]
pub(super) struct Process {
    runtime: OnceLock<Weak<Runtime>>,
    dead: AtomicBool,
    /// It is running a command that takes the writer's lock.
    pub writing: AtomicBool,
}

impl Process {
    pub fn is_dead(&self) -> bool {
        self.dead.load(Ordering::Relaxed)
    }

    /// None of its tasks runs again, and dropping them frees its locks.
    pub fn kill(&self) {
        self.dead.store(true, Ordering::Relaxed);
        if let Some(runtime) = self.runtime.get().and_then(Weak::upgrade) {
            lock(&runtime.tasks).drain(..).for_each(|task| task.abort());
        }
    }
}

impl Clock for Machine {
    fn now_ms(&self) -> i64 {
        self.world.now_ms() + self.clock_error_ms.load(Ordering::Relaxed)
    }

    fn steady_ms(&self) -> u64 {
        self.world.now_ms() as u64
    }
}

impl Machine {
    pub fn new(world: &Arc<World>, name: &str) -> Arc<Self> {
        let (number, folder) = world.new_folder();
        Arc::new(Self {
            world: world.clone(),
            number,
            name: name.to_owned(),
            drive: Mutex::new(Drive::new(folder.join("db"))),
            clock_error_ms: AtomicI64::new(0),
            offline_until: Mutex::new(Instant::now()),
            pause_countdown: AtomicI64::new(0),
            paused: Notify::new(),
            upload_time: Mutex::default(),
            failures: Mutex::default(),
            processes: Mutex::default(),
        })
    }

    pub fn note(&self, event: fmt::Arguments) {
        self.world.note(format_args!("m{} {event}", self.number));
    }

    pub fn is_offline(&self) -> bool {
        Instant::now() < *lock(&self.offline_until)
    }

    pub fn cut_power(&self) {
        lock(&self.drive).cut_power(&self.world.dice);
        lock(&self.processes).iter().for_each(|process| process.kill());
        lock(&self.world.model).cut_power(self.number);
        self.world.reach("a power cut");
    }

    /// Runs `work` in a new process, which dies when it is done. `None` if it died sooner, or could
    /// not open the database.
    pub async fn process<T, F>(
        self: &Arc<Self>,
        config: Config,
        work: impl FnOnce(Client) -> F + Send + 'static,
    ) -> Option<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send,
    {
        lock(&self.drive).start();
        let process = Arc::new(Process::default());
        let platform = Platform {
            disk: Arc::new(ProcessDisk { machine: self.clone(), process: process.clone() }),
            clock: self.clone(),
            random: self.world.dice.clone(),
            halvings: self.world.halvings,
            is_simulated: true,
        };
        let runtime = Runtime::new(platform, Arc::new(Network(self.clone())));
        process.runtime.get_or_init(|| Arc::downgrade(&runtime));
        lock(&self.processes).push(process.clone());

        let open = Client::open(self.clone(), process.clone(), Registry::new(runtime.clone()), config);
        let machine = self.clone();
        let life = async move {
            let client = open.await?;
            lock(&machine.drive).note_opened();
            Ok(work(client).await)
        };
        let done = runtime.spawn(life).await;
        process.kill();
        // The clock moves only once every task that can run has, and so the dead ones are dropped.
        sleep(Duration::from_millis(1)).await;
        lock(&self.processes).retain(|other| !Arc::ptr_eq(other, &process));
        done.ok()
    }

    /// Runs `ops` in order, in as many processes as it takes. One that a death interrupts is not repeated.
    pub async fn run(self: &Arc<Self>, ops: Vec<Op>, config: impl Fn() -> Config) {
        let ops = Arc::new(Mutex::new(ops.into_iter()));
        while lock(&ops).len() > 0 && !self.world.has_failed() {
            let (left, before) = (ops.clone(), lock(&ops).len());
            let work = async move |client: Client| client.run(move || lock(&left).next()).await;
            self.process(config(), work).await;
            // Opening may fail for good, as when the volume has been deleted.
            if lock(&ops).len() == before {
                lock(&ops).next();
            }
        }
    }
}

//! What all the databases of a process share: a few threads, connections to buckets, and limits.

use super::Task;
use super::transfer_pool::TransferPool;
use crate::{
    Result,
    error::{err, lock},
    options::Config,
    platform::{
        Platform,
        fork::{Epoch, PerProcess},
        memory, threads,
    },
    store::{Connector, Location, Meter, Remote, Stores},
};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, OnceLock, mpsc},
};
use tokio::{runtime::Handle as Threads, sync::Semaphore};

const WORKER_THREADS: usize = 2;
/// The most attempts at one request.
pub(super) const ATTEMPTS: u32 = 8;
/// Downloads of up to 4 MiB of pages that no statement is waiting for yet.
const BULK_READS: usize = 8;
/// Segments in memory on their way to a remote.
const UPLOADS: usize = 5;
/// Local compactions. They must leave blocking threads for everything else.
const COMPACTIONS: usize = 2;

pub(crate) struct Runtime {
    pub platform: Platform,
    pub connector: Arc<dyn Connector>,
    /// Every task of a simulated process, for a crash to end.
    #[cfg(test)]
    pub tasks: Mutex<Vec<tokio::task::AbortHandle>>,
    pub(in crate::kernel) epoch: Epoch,
    threads: OnceLock<Threads>,
    starting: Mutex<()>,
    pub(in crate::kernel) bulk_reads: TransferPool,
    pub(in crate::kernel) uploads: TransferPool,
    pub(in crate::kernel) compactions: Semaphore,
}

impl Runtime {
    pub fn new(platform: Platform, connector: Arc<dyn Connector>) -> Arc<Self> {
        Arc::new(Self {
            platform,
            connector,
            #[cfg(test)]
            tasks: Mutex::default(),
            epoch: Epoch::current(),
            threads: OnceLock::new(),
            starting: Mutex::default(),
            bulk_reads: TransferPool::new(BULK_READS),
            uploads: TransferPool::new(UPLOADS),
            compactions: Semaphore::new(COMPACTIONS),
        })
    }

    /// This process's own.
    pub fn global() -> &'static Arc<Self> {
        static GLOBAL: PerProcess<Arc<Runtime>> = PerProcess::new();
        GLOBAL.get(|| Self::new(Platform::real(), Arc::new(Stores::default())))
    }

    pub fn now_ms(&self) -> i64 {
        self.platform.clock.now_ms()
    }

    /// The way to the remote at `location`, on the terms that `config` sets.
    pub fn remote(&self, location: Location, config: &Config, meter: Arc<Meter>) -> Remote {
        let mut remote = Remote {
            store: self.connector.connect_with(&location, &config.variables),
            location: Arc::new(location),
            meter,
            random: self.platform.random.clone(),
            timeout: config.timeout,
            attempts: ATTEMPTS,
            waits_out_throttling: false,
            hedge: config.hedge,
            patient: false,
            deadline: None,
        };
        remote.amend_caller(|caller| {
            caller.token = config.token.clone();
            caller.reader = config.name.clone();
        });
        remote
    }

    pub(in crate::kernel) fn check_process(&self) -> Result<()> {
        if self.epoch.is_inherited() {
            return Err(err!(
                Invalid,
                "a database cannot be carried across fork(); open it again in the child"
            ));
        }
        Ok(())
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Task<T> {
        self.start(|| work)
    }

    /// Like [`Self::spawn`], but makes the future on one of Graft's threads, since the caller's stack may be
    /// too small for it.
    pub fn start<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        work: impl FnOnce() -> F + Send + 'static,
    ) -> Task<T> {
        if self.platform.is_simulated {
            let task = Task::start(&Threads::current(), work);
            #[cfg(test)]
            lock(&self.tasks).extend(task.abort_handle());
            return task;
        }
        match self.check_process().and_then(|()| self.threads()) {
            Ok(threads) => Task::start(threads, work),
            Err(error) => Task::done(Err(error)),
        }
    }

    /// A failure to start them, as for want of descriptors, is not remembered.
    fn threads(&self) -> Result<&Threads> {
        let _guard = self.threads.get().is_none().then(|| lock(&self.starting));
        match self.threads.get() {
            Some(threads) => Ok(threads),
            None => start_threads().map(|started| self.threads.get_or_init(|| started)),
        }
    }
}

/// Tokio is built on a thread of its own, and its first worker reports back. If the system refuses the
/// second worker, the builder never returns, and yet the first one does all the work.
fn start_threads() -> Result<Threads> {
    memory::prepare_for_threads((WORKER_THREADS + 1) * threads::STACK_BYTES)?;
    let (sender, receiver) = mpsc::channel();
    threads::start(move || {
        let (mut builder, worker) = (tokio::runtime::Builder::new_multi_thread(), sender.clone());
        builder.worker_threads(WORKER_THREADS).thread_stack_size(threads::STACK_BYTES);
        builder.thread_name("graft").enable_all();
        builder.on_thread_start(move || _ = worker.send(Ok(Threads::current())));
        match catch_unwind(AssertUnwindSafe(|| builder.build())) {
            // The threads last as long as the process.
            Ok(Ok(built)) => std::mem::forget(built),
            Ok(Err(cause)) => _ = sender.send(Err(threads::cannot_start(cause))),
            Err(_) => _ = sender.send(Err(threads::cannot_start("the system allows no more"))),
        }
    })?;
    receiver.recv().map_err(threads::cannot_start)?
}

/// Does `work` on Graft's threads, and waits for it.
#[cfg(feature = "cli")]
pub(crate) fn block_on<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    Runtime::global().spawn(work).wait()
}

//! Starting threads, and a small pool of them for work that blocks.
//!
//! When no thread can be started, the work fails at once or is left to a thread that is already there.
//! Tokio's own pool would queue it for a thread that never comes.

use super::{fork::PerProcess, memory, signals::SignalsDeferred};
use crate::{
    Error, Result,
    error::{err, lock},
};
use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Condvar, Mutex, PoisonError},
    thread::Thread,
    time::Duration,
};
use tokio::sync::oneshot;

pub(crate) const STACK_BYTES: usize = 2 << 20;
/// For compression, the disk and name lookups.
const POOL_THREADS: usize = 7;
/// A thread of the pool ends after this long with nothing to do.
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// Starts a thread that receives no signals, since those are the host's to handle. A write to a closed
/// socket then fails, rather than raise SIGPIPE. Any thread that it starts receives none either.
pub(crate) fn start(work: impl FnOnce() + Send + 'static) -> Result<Thread> {
    memory::prepare_for_threads(STACK_BYTES)?;
    let _inherited = SignalsDeferred::begin();
    let started = std::thread::Builder::new().name("graft".into()).stack_size(STACK_BYTES).spawn(work);
    started.map(|started| started.thread().clone()).map_err(cannot_start)
}

pub(crate) fn cannot_start(cause: impl std::fmt::Display) -> Error {
    err!(Io, "cannot start Graft's threads: {cause}")
}

/// Runs work that keeps a thread busy, away from the threads that serve the network. Once it has been
/// polled, the work runs to its end even if no one is waiting for it any more.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    static POOL: PerProcess<Pool> = PerProcess::new();
    let (sender, receiver) = oneshot::channel();
    let job = move || _ = sender.send(catch_unwind(AssertUnwindSafe(work)));
    POOL.get(Pool::default).submit(Box::new(job))?;
    let outcome = receiver.await.map_err(|_| err!(Io, "Graft's threads have stopped"))?;
    outcome.map_err(|panic| Error::from_panic(&*panic))
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Pool {
    queue: Mutex<Queue>,
    submitted: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle_threads: usize,
}

impl Pool {
    fn submit(&'static self, job: Job) -> Result<()> {
        let mut queue = lock(&self.queue);
        if queue.jobs.len() >= queue.idle_threads && queue.threads < POOL_THREADS {
            match start(|| self.serve()) {
                Ok(_) => queue.threads += 1,
                Err(error) if queue.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        queue.jobs.push_back(job);
        self.submitted.notify_one();
        Ok(())
    }

    fn serve(&self) {
        while let Some(job) = self.next_job() {
            job();
        }
    }

    /// `None` if this thread is to end.
    fn next_job(&self) -> Option<Job> {
        let mut queue = lock(&self.queue);
        queue.idle_threads += 1;
        let waited = self.submitted.wait_timeout_while(queue, IDLE_LIFETIME, |queue| queue.jobs.is_empty());
        let (mut queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
        queue.idle_threads -= 1;
        let job = queue.jobs.pop_front();
        queue.threads -= usize::from(job.is_none());
        job
    }
}

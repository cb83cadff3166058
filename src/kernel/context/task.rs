//! One result that both blocking and async callers can wait for, and how a blocked caller is interrupted.
//!
//! An interrupted task is dropped at its next `await`, and the caller waits for that. To the remote this
//! is the same as a crash or a timeout at that step, which the protocol survives.

use crate::{
    Error, Result,
    error::{err, lock},
};
use std::{
    cell::Cell,
    pin::{Pin, pin},
    sync::{
        Arc, Condvar, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};
use tokio::task::JoinHandle;

/// How often a blocked caller checks for an interrupt.
const INTERRUPT_PERIOD: Duration = Duration::from_millis(20);
/// After an interrupt, a task that has sent a commit runs for this many more periods, so that the caller can
/// learn the outcome rather than get `InDoubt`.
const PERIODS_FOR_A_SENT_COMMIT: u32 = 50;

thread_local! {
    /// Set during [`interruptible`].
    static IS_INTERRUPTED: Cell<Option<*const dyn Fn() -> bool>> = const { Cell::new(None) };
}

tokio::task_local! {
    static HAS_SENT_COMMIT: Arc<AtomicBool>;
}

/// Work that has already started. Block on it with [`Task::wait`], or `.await` it on any executor.
///
/// Dropping a task does not stop it.
#[must_use = "wait for it or await it, to learn whether it worked"]
pub struct Task<T>(Progress<T>);

enum Progress<T> {
    Done(Option<Result<T>>),
    Running { handle: JoinHandle<Result<T>>, has_sent_commit: Arc<AtomicBool> },
}

/// Runs `work`, in which any [`Task::wait`] stops its task once `is_interrupted` says so. That is asked as
/// each wait begins, and often afterwards.
#[cfg(any(feature = "sqlite", feature = "extension"))]
pub(crate) fn interruptible<T>(is_interrupted: &dyn Fn() -> bool, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<*const dyn Fn() -> bool>);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_INTERRUPTED.set(self.0);
        }
    }
    // SAFETY: only the lifetime changes, and the pointer is taken away again before this call ends.
    let check = unsafe { std::mem::transmute::<&dyn Fn() -> bool, *const dyn Fn() -> bool>(is_interrupted) };
    let _restore = Restore(IS_INTERRUPTED.replace(Some(check)));
    work()
}

/// Notes that this task is making a transaction, a restore or a reset, which may stand even if it is stopped.
pub(crate) fn note_commit_sent() {
    let _ = HAS_SENT_COMMIT.try_with(|sent| sent.store(true, Relaxed));
}

impl<T: Send + 'static> Task<T> {
    /// Starts the future that `work` makes. It is made on one of `threads`, since it can be larger than
    /// the caller's stack.
    pub(in crate::kernel) fn start<F: Future<Output = Result<T>> + Send + 'static>(
        threads: &tokio::runtime::Handle,
        work: impl FnOnce() -> F + Send + 'static,
    ) -> Self {
        let has_sent_commit = Arc::<AtomicBool>::default();
        let running = HAS_SENT_COMMIT.scope(has_sent_commit.clone(), async { Box::pin(work()).await });
        Self(Progress::Running { handle: threads.spawn(running), has_sent_commit })
    }
}

impl<T> Task<T> {
    pub(crate) fn done(result: Result<T>) -> Self {
        Self(Progress::Done(Some(result)))
    }

    /// Stops the work. Unless it was over by then, it ends as `Interrupted`, or as `InDoubt` if it has sent
    /// a commit.
    pub(crate) fn stop(&self) {
        if let Progress::Running { handle, .. } = &self.0 {
            handle.abort();
        }
    }

    #[cfg(test)]
    pub(in crate::kernel) fn abort_handle(&self) -> Option<tokio::task::AbortHandle> {
        let Progress::Running { handle, .. } = &self.0 else { return None };
        Some(handle.abort_handle())
    }

    fn has_sent_commit(&self) -> bool {
        matches!(&self.0, Progress::Running { has_sent_commit, .. } if has_sent_commit.load(Relaxed))
    }

    /// Blocks this thread until the work is done.
    pub fn wait(self) -> Result<T> {
        match self.0 {
            Progress::Done(Some(result)) => result,
            _ => self.block(),
        }
    }

    fn block(mut self) -> Result<T> {
        let signal = Arc::new(Signal::default());
        let waker = Waker::from(signal.clone());
        // SAFETY: it is set only during `interruptible`, whose caller keeps it alive.
        let is_interrupted = IS_INTERRUPTED.get().map(|check| unsafe { &*check });
        is_interrupted.inspect(|check| _ = check());
        let mut periods_interrupted = 0;
        loop {
            // The caller may be a task of the host's own tokio. If that has used up its cooperative budget,
            // tokio would put off the wake-up until the task yields, which it never does here.
            let polled = pin!(tokio::task::unconstrained(&mut self)).poll(&mut Context::from_waker(&waker));
            if let Poll::Ready(result) = polled {
                return result;
            }
            signal.wait(if is_interrupted.is_some() { INTERRUPT_PERIOD } else { Duration::MAX });
            if periods_interrupted > 0 || is_interrupted.is_some_and(|check| check()) {
                periods_interrupted += 1;
                if !self.has_sent_commit() || periods_interrupted > PERIODS_FOR_A_SENT_COMMIT {
                    self.stop();
                }
            }
        }
    }
}

impl<T> Unpin for Task<T> {}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let joined = match &mut self.0 {
            Progress::Done(result) => Ok(result.take().expect("a task was polled after it finished")),
            Progress::Running { handle, .. } => std::task::ready!(Pin::new(handle).poll(context)),
        };
        Poll::Ready(joined.unwrap_or_else(|failure| match failure.try_into_panic() {
            Ok(panic) => Err(Error::from_panic(&*panic)),
            Err(_) if self.has_sent_commit() => Err(err!(
                InDoubt,
                "interrupted; the outcome of the commit is unknown, and will be settled at the next contact"
            )),
            Err(_) => Err(err!(Interrupted, "interrupted")),
        }))
    }
}

#[derive(Default)]
struct Signal {
    woken: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    fn wait(&self, longest: Duration) {
        let waited = self.changed.wait_timeout_while(lock(&self.woken), longest, |woken| !*woken);
        *waited.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        *lock(&self.woken) = true;
        self.changed.notify_one();
    }
}

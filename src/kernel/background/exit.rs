//! The last push, when the process exits.
//!
//! `exit()` may be called from a signal handler, on a thread that was in the middle of anything and holds a
//! lock for good: one of Graft's, or `malloc`'s. So the exit handler allocates nothing and locks nothing. It
//! wakes a thread that was started for this, and waits a bounded time:
//!
//! 1. That thread first takes each of those locks once. If it has not done so in two seconds it never will,
//!    and the commits are left for the next open to push.
//! 2. It then pushes, which takes at most `timeout`.
//!
//! The log's `Append` lock, which a commit holds for most of its time, is never among them: signals wait
//! while it is held.

use super::auto_sync;
use crate::{
    Result,
    error::lock,
    kernel::context::{OpenSessions, Registry},
    platform::{
        fork::{Epoch, PerProcess},
        memory, process, signals, stderr, threads,
    },
};
use std::{
    ptr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    thread::Thread,
    time::Duration,
};

const LOCKS_PATIENCE_MS: u64 = 2000;
/// Beyond `timeout`, for the work around the push.
const MARGIN_MS: u64 = 1000;

/// The thread that makes the last push, and how far it has come. Pushes are numbered, since a later exit
/// handler may commit and so need another.
struct LastPusher {
    epoch: Epoch,
    thread: Thread,
    requested: AtomicU64,
    begun: AtomicU64,
    finished: AtomicU64,
    timeout_ms: AtomicU64,
}

static PUSHER: AtomicPtr<LastPusher> = AtomicPtr::new(ptr::null_mut());
/// Whether the exit handler is still to run.
static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
/// The thread that has called `exit()`, or 0.
static EXITING_THREAD: AtomicUsize = AtomicUsize::new(0);
/// Whether that thread may be running a signal handler.
static IS_IN_SIGNAL_HANDLER: AtomicBool = AtomicBool::new(false);

/// Sees to it that the open databases are pushed when this process exits.
pub(crate) fn push_at_exit() -> Result<()> {
    static IS_STARTED: PerProcess<Mutex<bool>> = PerProcess::new();
    let mut is_started = lock(IS_STARTED.get(Mutex::default));
    if !*is_started {
        let (sender, receiver) = std::sync::mpsc::channel::<&'static LastPusher>();
        let thread = threads::start(move || receiver.iter().for_each(LastPusher::serve))?;
        let pusher: &'static _ = Box::leak(Box::new(LastPusher::new(thread)));
        let _ = sender.send(pusher);
        PUSHER.store(ptr::from_ref(pusher).cast_mut(), SeqCst);
        *is_started = true;
    }
    if EXITING_THREAD.load(SeqCst) == 0 {
        register();
    }
    Ok(())
}

/// A commit from an exit handler that runs after Graft's needs Graft's to run once more. Commits on other
/// threads do not count, or a busy one would keep the process from ever ending.
pub(crate) fn note_commit() {
    let exiting = EXITING_THREAD.load(SeqCst);
    if exiting != 0 && exiting == process::thread_id() {
        register();
    }
}

fn register() {
    if !IS_REGISTERED.swap(true, SeqCst) {
        process::at_exit(handle_exit);
    }
}

extern "C" fn handle_exit() {
    EXITING_THREAD.store(process::thread_id(), SeqCst);
    IS_REGISTERED.store(false, SeqCst);
    // SAFETY: it is null, or has been leaked.
    let pusher = unsafe { PUSHER.load(SeqCst).as_ref() };
    let Some(pusher) = pusher.filter(|pusher| !pusher.epoch.is_inherited()) else { return };
    IS_IN_SIGNAL_HANDLER.store(signals::are_any_blocked(), SeqCst);
    let number = pusher.requested.fetch_add(1, SeqCst) + 1;
    pusher.thread.unpark();
    let is_over = wait_until(&pusher.begun, number, LOCKS_PATIENCE_MS)
        && wait_until(&pusher.finished, number, pusher.timeout_ms.load(SeqCst).saturating_add(MARGIN_MS));
    if !is_over {
        stderr::write(
            "graft: the push at exit could not finish, so the last commits may be only on this machine\n",
        );
    }
}

/// It counts its sleeps and reads no clock, so time that the process spends frozen does not count.
fn wait_until(counter: &AtomicU64, number: u64, patience_ms: u64) -> bool {
    for _ in 0..patience_ms.saturating_mul(2) {
        if counter.load(SeqCst) >= number {
            return true;
        }
        std::thread::sleep(Duration::from_micros(500));
    }
    false
}

impl LastPusher {
    fn new(thread: Thread) -> Self {
        Self {
            epoch: Epoch::current(),
            thread,
            requested: AtomicU64::new(0),
            begun: AtomicU64::new(0),
            finished: AtomicU64::new(0),
            timeout_ms: AtomicU64::new(0),
        }
    }

    fn serve(&self) {
        loop {
            match self.requested.load(SeqCst) {
                number if number > self.finished.load(SeqCst) => {
                    let _ = std::panic::catch_unwind(|| self.push_all(number));
                    self.begun.store(number, SeqCst);
                    self.finished.store(number, SeqCst);
                }
                _ => std::thread::park(),
            }
        }
    }

    fn push_all(&self, number: u64) {
        let pusher = |open: Arc<OpenSessions>| open.all().into_iter().find(|s| s.config.pushes_unasked());
        let sessions: Vec<_> = Registry::global().sessions().into_iter().filter_map(pusher).collect();
        let Some(timeout) = sessions.iter().map(|session| session.config.timeout).max() else { return };

        // Waiting for the allocator can take seconds on a large heap, so do it only in a signal handler.
        // Nothing else can have stopped a thread inside `malloc`.
        if IS_IN_SIGNAL_HANDLER.load(SeqCst) {
            memory::wait_for_allocator();
        }
        sessions.iter().for_each(|session| session.db.wait_for_mutexes());
        let flushes: Vec<_> = sessions
            .iter()
            .map(|session| session.run(async |session| auto_sync::flush(&session, true).await))
            .collect();
        self.timeout_ms.store(timeout.as_millis().try_into().unwrap_or(u64::MAX), SeqCst);
        self.begun.store(number, SeqCst);
        flushes.into_iter().for_each(|flush| _ = flush.wait());
    }
}

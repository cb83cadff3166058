//! Signals: keeping the host's handlers from running at a bad moment, and handling the `graft` program's own.

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
#[cfg(feature = "cli")]
pub(crate) use signal_hook::{
    consts::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
    iterator::Signals,
};

/// While it lives, signals for this thread wait. It must be dropped on the thread that made it.
pub(crate) struct SignalsDeferred(Option<SigSet>);

impl SignalsDeferred {
    pub fn begin() -> Self {
        let mut signals = SigSet::all();
        // A fault cannot wait: if it were blocked, the process would end without the host's crash report.
        for fault in [Signal::SIGBUS, Signal::SIGFPE, Signal::SIGILL, Signal::SIGSEGV, Signal::SIGSYS] {
            signals.remove(fault);
        }
        Self(signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).ok())
    }
}

impl Drop for SignalsDeferred {
    fn drop(&mut self) {
        if let Some(before) = self.0 {
            let _ = before.thread_set_mask();
        }
    }
}

/// Whether this thread has a signal blocked, as it has while it handles one.
pub(crate) fn are_any_blocked() -> bool {
    SigSet::thread_get_mask().is_ok_and(|blocked| blocked.iter().next().is_some())
}

/// Has `signals` queued in place of their usual effect. SIGHUP is left out if it is ignored, as `nohup` has it.
#[cfg(feature = "cli")]
pub(crate) fn catch(signals: &[i32]) -> std::io::Result<Signals> {
    Signals::new(signals.iter().filter(|&&signal| signal != SIGHUP || !is_ignored(signal)))
}

#[cfg(feature = "cli")]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Ends the process as `signal` would have, had it not been caught.
#[cfg(feature = "cli")]
pub(crate) fn die_of(signal: i32) -> ! {
    let _ = signal_hook::low_level::emulate_default_handler(signal);
    exit_for(signal)
}

/// Ends the process with the status that a shell gives for `signal`. No exit handler runs.
#[cfg(feature = "cli")]
pub(crate) fn exit_for(signal: i32) -> ! {
    signal_hook::low_level::exit(128 + signal)
}

/// Sends `signal` to a child. It must not have been waited for, or its id could be another process's.
#[cfg(feature = "cli")]
pub(crate) fn send(child: &std::process::Child, signal: i32) {
    let _ =
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id() as i32), Signal::try_from(signal).ok());
}

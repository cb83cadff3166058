//! This process: its machine, its user, its limits and its exit.

#[cfg(feature = "cli")]
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub(crate) fn user_id() -> u32 {
    nix::unistd::geteuid().as_raw()
}

#[cfg(feature = "cli")]
pub(crate) fn group_id() -> u32 {
    nix::unistd::getegid().as_raw()
}

/// Empty if the machine has none.
pub(crate) fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// Identifies this thread, and is never 0. It allocates nothing, so a signal handler may call it.
pub(crate) fn thread_id() -> usize {
    // SAFETY: it takes no argument and cannot fail.
    unsafe { libc::pthread_self() as usize }
}

/// Has `exit()` call `handler` once.
pub(crate) fn at_exit(handler: extern "C" fn()) {
    // SAFETY: the handler is a plain function, and the library that holds it is never unloaded.
    unsafe { libc::atexit(handler) };
}

/// Raises the limit on open files to `wanted`, or as near as the system allows. Returns the limit then.
#[cfg(feature = "cli")]
pub(crate) fn raise_file_limit(wanted: u64) -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let raised = wanted.min(hard).max(soft);
    setrlimit(Resource::RLIMIT_NOFILE, raised, hard).map_or(soft, |()| raised)
}

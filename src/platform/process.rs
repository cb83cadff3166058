//! This process: its machine, its user, its limits and its exit.

#[cfg(feature = "cli")]
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::os::unix::fs::MetadataExt;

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

/// Identifies this process to the others of this machine: its id, and above that its namespace of ids.
pub(crate) fn identity() -> u64 {
    let namespace = std::fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino());
    namespace << 32 | u64::from(std::process::id())
}

/// The id of the process `other`, if it is stopped, as by Ctrl-Z. One in another container cannot be seen.
pub(crate) fn id_if_stopped(other: u64) -> Option<u32> {
    let id = (other >> 32 == identity() >> 32).then_some(other as u32)?;
    let status = std::fs::read(format!("/proc/{id}/stat")).ok()?;
    // The state follows the program's name, which is in brackets and may hold any byte.
    status.rsplit(|&byte| byte == b')').next()?.starts_with(b" T").then_some(id)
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

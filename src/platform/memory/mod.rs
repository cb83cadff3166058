//! Running short of memory without aborting the host.
//!
//! Rust aborts the process when an allocation fails. Three things keep that from happening:
//!
//! 1. Under a tight limit, such as `ulimit -v`, Graft uses less: see [`is_scarce`].
//! 2. Large buffers come from [`buffer`], [`zeros`] and [`append`], which return an error.
//! 3. In the extension, any other allocation that fails is served from a reserve. The next [`check`]
//!    then fails, which ends the work before it has used the reserve up.

#[cfg(any(feature = "extension", test))]
mod reserve;

use crate::{Error, Result, error::err};
use memmap2::{MmapMut, MmapOptions};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use std::{
    cell::Cell,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

/// With less room than this under its limit, a process is short of address space.
const PLENTY_BYTES: usize = 1 << 30;
/// After an allocation has failed, work resumes once this much can be had.
const RECOVERED_BYTES: usize = 16 << 20;

static HAS_RUN_OUT: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Set while the caller can cope with a failure, and so must leave the reserve alone.
    static CAN_FAIL: Cell<bool> = const { Cell::new(false) };
}

#[cfg(feature = "extension")]
#[global_allocator]
static ALLOCATOR: reserve::WithReserve<std::alloc::System> = reserve::WithReserve::new(std::alloc::System);

/// Whether the process has a limit on its memory, and is within a gigabyte of it. Graft then reads
/// its cache without mapping it, and has fewer transfers under way at once.
pub(crate) fn is_scarce() -> bool {
    let is_limited = |resource| getrlimit(resource).is_ok_and(|(soft, _)| soft != RLIM_INFINITY);
    (is_limited(Resource::RLIMIT_AS) || is_limited(Resource::RLIMIT_DATA)) && !can_have(PLENTY_BYTES)
}

/// How many semaphore permits a large transfer takes. It is more when memory is scarce, so that fewer run at
/// once.
pub(crate) fn transfer_weight() -> u32 {
    if is_scarce() { 4 } else { 1 }
}

/// Fails if memory has run out, and has not come back since. Until then it costs nothing.
pub(crate) fn check() -> Result<()> {
    if HAS_RUN_OUT.load(Relaxed) {
        if !can_have(RECOVERED_BYTES) {
            return Err(out_of_memory());
        }
        HAS_RUN_OUT.store(false, Relaxed);
    }
    Ok(())
}

/// An empty buffer with room for `bytes`.
pub(crate) fn buffer(bytes: usize) -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    make_room(&mut buffer, bytes).map(|()| buffer)
}

pub(crate) fn zeros(bytes: usize) -> Result<Vec<u8>> {
    let mut zeros = buffer(bytes)?;
    zeros.resize(bytes, 0);
    Ok(zeros)
}

/// Zeros that go back to the system when they are dropped, where `malloc` might keep them.
pub(crate) fn mapped_zeros(bytes: usize) -> Result<MmapMut> {
    MmapMut::map_anon(bytes).map_err(|_| out_of_memory())
}

pub(crate) fn append(buffer: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
    make_room(buffer, bytes.len()).map(|()| buffer.extend_from_slice(bytes))
}

fn make_room(buffer: &mut Vec<u8>, bytes: usize) -> Result<()> {
    if buffer.capacity() - buffer.len() >= bytes {
        return Ok(());
    }
    CAN_FAIL.set(true);
    let reserved = buffer.try_reserve(bytes);
    CAN_FAIL.set(false);
    reserved.map_err(|_| out_of_memory())
}

/// Fails unless `bytes` can be had. It is for work that allocates that much in many pieces.
pub(crate) fn require(bytes: usize) -> Result<()> {
    if can_have(bytes) { Ok(()) } else { Err(out_of_memory()) }
}

/// Fails unless there is room for new threads whose stacks take `stack_bytes` in all. The C library ends
/// the process if a new thread cannot make its first few allocations.
pub(crate) fn prepare_for_threads(stack_bytes: usize) -> Result<()> {
    // glibc would set aside 64 MiB of address space for each thread, until none was left.
    #[cfg(target_env = "gnu")]
    if is_scarce() {
        // SAFETY: it only changes a setting of the allocator, under the allocator's own lock.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
    require(stack_bytes + (4 << 20))
}

/// Returns once no other thread is inside `malloc`, where the C library gives a way to tell.
pub(crate) fn wait_for_allocator() {
    // SAFETY: it only gathers statistics, for which it takes each arena's lock in turn.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallinfo()
    };
}

fn can_have(bytes: usize) -> bool {
    MmapOptions::new().len(bytes).no_reserve_swap().map_anon().is_ok()
}

fn out_of_memory() -> Error {
    err!(Io, "out of memory; free some, or raise the process's limit (ulimit -v)")
}

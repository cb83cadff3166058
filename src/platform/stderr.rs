//! Writing a warning to the host's standard error, which may be closed, full, or reused for one of its files.

use super::FileId;
use nix::{
    fcntl::{FcntlArg, FdFlag, OFlag, fcntl},
    poll::{PollFd, PollFlags, PollTimeout, poll},
};
use std::{
    fs::File,
    io::{self, Write},
    os::{fd::AsFd, unix::fs::FileTypeExt},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

/// What descriptor 2 was when Graft first looked, or `None` if it was closed.
static ORIGINAL: OnceLock<Option<FileId>> = OnceLock::new();

static IS_SILENCED: AtomicBool = AtomicBool::new(false);

/// Notes which file standard error is, and whether it is wanted. Call it early, before the host can have closed that.
pub(crate) fn remember() {
    ORIGINAL.get_or_init(|| {
        if std::env::var("GRAFT_LOG").is_ok_and(|level| level.eq_ignore_ascii_case("off")) {
            silence();
        }
        Some(FileId::of(&duplicate().ok()?.metadata().ok()?))
    });
}

/// Turns the warnings off, for a program that reports the same things itself.
pub(crate) fn silence() {
    IS_SILENCED.store(true, Ordering::Relaxed);
}

/// Writes `line`, which ends in a newline, unless that could block, or could put it into a file that is not a log.
/// It allocates nothing. Where possible call it on one of Graft's threads, on which a closed pipe raises no signal.
pub(crate) fn write(line: &str) {
    if !IS_SILENCED.load(Ordering::Relaxed)
        && let Ok(mut stderr) = duplicate()
        && is_standard_error(&stderr).unwrap_or(false)
        && has_room(&stderr)
    {
        let _ = stderr.write_all(line.as_bytes());
    }
}

fn duplicate() -> io::Result<File> {
    io::stderr().as_fd().try_clone_to_owned().map(File::from)
}

/// A program that has closed descriptor 2 gets that number for the next file or socket that it opens. Nearly
/// every runtime marks those close-on-exec, which a real standard error never is. For the rest, a file other than
/// the original counts only if it is a terminal, a pipe or open for appending.
fn is_standard_error(file: &File) -> io::Result<bool> {
    if FdFlag::from_bits_retain(fcntl(io::stderr(), FcntlArg::F_GETFD)?).contains(FdFlag::FD_CLOEXEC) {
        return Ok(false);
    }
    let metadata = file.metadata()?;
    let appends = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?).contains(OFlag::O_APPEND);
    let is_original = ORIGINAL.get() == Some(&Some(FileId::of(&metadata)));
    Ok(is_original || appends || metadata.file_type().is_char_device() || metadata.file_type().is_fifo())
}

fn has_room(file: &File) -> bool {
    let mut polled = [PollFd::new(file.as_fd(), PollFlags::POLLOUT)];
    poll(&mut polled, PollTimeout::ZERO).is_ok() && polled[0].revents() == Some(PollFlags::POLLOUT)
}

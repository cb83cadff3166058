//! Starting a follower's pushes, and taking in what became of them.

use super::{Follower, Shortfall};
use crate::{
    ErrorKind, Handle, Point, Result, Task,
    kernel::Mirrored,
    litestream::{
        log::{Level, log},
        mirror::{Mirror, admission::diverged},
    },
};
use futures::FutureExt;
use std::{path::Path, time::Duration};
use tokio::time::Instant;

/// How often a database with nothing to push is checked for being still in the replica.
const IDLE_CHECK: Duration = Duration::from_secs(60);

impl Follower {
    /// Collects the push that has ended, and starts the one that is due.
    pub(super) fn keep_pushing(&mut self) -> Result<()> {
        if let Some(pushed) = self.push.as_mut().and_then(FutureExt::now_or_never) {
            self.push = None;
            let ended = self.end_push(pushed);
            if ended.is_err() || !self.is_incomplete {
                self.answer_sent(&ended);
            }
            ended?;
            self.behind_since = None;
            if self.maintenance.is_none() && self.shortfall.is_none() && !self.is_incomplete {
                self.maintenance = self.mirror.as_ref().map(|mirror| mirror.handle.maintenance());
            }
        }
        if let Some(kept) = self.maintenance.as_mut().and_then(FutureExt::now_or_never) {
            self.maintenance = None;
            kept.unwrap_or_else(|error| log(Level::Error, &self.database.path, error));
        }
        if self.push.is_some() {
            return Ok(());
        }
        // Any that are still unanswered need another push.
        self.unsent.append(&mut self.sent);
        self.unsent.retain(|request| !request.reply.is_closed());
        let (is_dirty, is_awaited) =
            (self.mirror.as_ref().is_some_and(|mirror| mirror.dirty), !self.unsent.is_empty());
        let asks =
            is_awaited || self.pushed_at.elapsed() >= IDLE_CHECK || (!is_dirty && self.pushes.failures > 0);
        if !self.is_incomplete && (is_awaited || (self.pushes.is_due() && (is_dirty || asks))) {
            self.pushes.next = Instant::now() + self.database.replica.sync_interval;
            self.push = self.start_push(asks);
            self.sent = std::mem::take(&mut self.unsent);
        }
        Ok(())
    }

    fn answer_sent(&mut self, ended: &Result<()>) {
        for request in std::mem::take(&mut self.sent) {
            let _ = request.reply.send(match &self.shortfall {
                Some(Shortfall::Diverged(why)) => Err(diverged(why)),
                _ => ended.clone().and_then(|()| self.synced()).map(|synced| synced.as_pushed()),
            });
        }
    }

    /// With nothing to send, a push learns what has happened to the replica only if it `asks`. There is none until
    /// the file has been read.
    pub(super) fn start_push(&mut self, asks: bool) -> Option<Task<Mirrored>> {
        let mirror = self.mirror.as_mut().filter(|mirror| !mirror.handle.is_blank().unwrap_or(false))?;
        self.is_checking = asks && !mirror.dirty;
        (mirror.dirty, self.pushed_at) = (false, Instant::now());
        Some(mirror.push(asks || self.version.is_none()))
    }

    pub(super) fn end_push(&mut self, pushed: Result<Mirrored>) -> Result<()> {
        let (Some(mirror), path) = (&mut self.mirror, &self.database.path) else { return Ok(()) };
        self.pushes.note(pushed.is_ok());
        mirror.dirty |= pushed.is_err() && !self.is_checking;
        let shortfall = match pushed? {
            Mirrored::Pushed { version, replaced } => {
                (self.version, self.shortfall) = (Some(version), None);
                log(Level::Debug, path, format_args!("pushed version {version}"));
                mirror.note_pushed()?;
                let kept = replaced.map_or(Ok(()), |replaced| keep_replaced(&mirror.handle, path, replaced));
                mirror.dirty |= kept.is_err();
                return kept;
            }
            // All that this file has written is in the volume's history.
            Mirrored::Superseded { newest, .. } if self.version.is_some() => {
                self.version = Some(newest);
                return Ok(());
            }
            Mirrored::Incomplete { must_copy } => {
                (mirror.must_copy, mirror.dirty) = (mirror.must_copy || must_copy, true);
                (self.source, self.is_incomplete) = (None, true);
                return Ok(());
            }
            Mirrored::Superseded { version, newest, may_take_over } => {
                let why =
                    format!("the replica is at version {newest}, and this file follows version {version}");
                if may_take_over { Shortfall::Unchanged(why) } else { Shortfall::Diverged(why) }
            }
            Mirrored::Rescued(fork) => {
                log(Level::Debug, path, format_args!("pushed to the rescue fork {fork}"));
                Shortfall::Diverged(format!(
                    "another file has the volume, so this one goes to the rescue fork {fork}"
                ))
            }
            Mirrored::HistoryLost { is_deleted: true, .. } => return Err(diverged("its volume was deleted")),
            Mirrored::HistoryLost { .. } => {
                log(Level::Warn, path, "the replica has lost this file's history; comparing the two afresh");
                (self.source, self.version, self.shortfall, self.is_incomplete) = (None, None, None, true);
                return self.mirror.take().map_or(Ok(()), Mirror::forget);
            }
        };
        if self.shortfall.as_ref() != Some(&shortfall) {
            match &shortfall {
                Shortfall::Unchanged(why) => {
                    log(Level::Info, path, format_args!("{why}; it takes over once it changes"))
                }
                Shortfall::Diverged(why) => log(Level::Warn, path, diverged(why)),
            }
        }
        self.shortfall = Some(shortfall);
        Ok(())
    }
}

/// Tags the last version of the file that this one has taken over from, since it has writes that this one lacks.
fn keep_replaced(handle: &Handle, path: &Path, version: u64) -> Result<()> {
    let tag = format!("before-takeover-{version}");
    let kept = match handle.tag(&tag, Some(Point::Version(version))).wait() {
        Ok(_) => format!("the tag {tag} keeps it"),
        Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
        Err(error) => format!("it could not be tagged: {error}"),
    };
    let took_over =
        format_args!("took over the volume from another file, which had reached version {version}");
    log(Level::Warn, path, format_args!("{took_over}; {kept}"));
    handle.forget_replaced()
}

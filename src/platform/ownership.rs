//! Keeping a command that runs as root, or as another user, from locking an application out of its files.

use std::{
    fs::{File, Metadata, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
};

const ROOT: u32 = 0;
const STICKY: u32 = 0o1000;

/// Whether what this process makes in `folder` should be [handed over](hand_over). A sticky folder, such
/// as `/tmp`, is one where each user keeps their own.
pub(crate) fn is_guest_in(folder: &Metadata) -> bool {
    let user = super::process::user_id();
    let has_other_writers = folder.uid() != user || (user == ROOT && folder.mode() & 0o022 != 0);
    has_other_writers && folder.mode() & STICKY == 0
}

/// Lets whoever may write to `like` use `new` too: `new` takes its owner and group if this process may give
/// them, and the permissions of each class of user that may write to it.
pub(crate) fn hand_over(new: &File, like: &Metadata) {
    let _ = fchown(new, Some(like.uid()), Some(like.gid())).or_else(|_| fchown(new, None, Some(like.gid())));
    let Ok(made) = new.metadata() else { return };
    let classes = [0o700, 0o007].into_iter().chain((made.gid() == like.gid()).then_some(0o070));
    let writers: u32 = classes.filter(|class| like.mode() & class & 0o222 != 0).sum();
    let granted = writers & if made.is_dir() { 0o777 } else { 0o666 };
    let _ = new.set_permissions(Permissions::from_mode(made.mode() & 0o7777 | granted));
}

//! Keeping SQLite's shared cache from giving a connection what another one asked for.
//!
//! With `cache=shared`, SQLite asks the VFS for the full path, and if a file with that path is open already,
//! uses it without calling `xOpen`. The second URI's options, such as `at`, would go unread. So connections
//! that ask for different things are given different spellings of the path: `dir/app.db`, `dir/./app.db`.
//! Those that ask for the same thing share a cache, as they do with a plain file.
//!
//! SQLite does not tell a VFS that a file is to be shared. It shows in the calls: the full path is asked for
//! twice before such a file is opened, once for the lookup and once for the open, and only once otherwise.
//!
//! Other threads can open and close files between those calls. So each spelling that is given out is recorded
//! at once, and keeps its meaning until its file closes or its lookup is over.

use crate::{
    Key, Options, Point,
    error::lock,
    options::Config,
    platform::{files::real_path, fork::without_fork},
};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, sync::Mutex};

/// All that a connection asks of its file, with the environment and `graft.toml` taken into account.
#[derive(PartialEq)]
pub(crate) struct Request {
    config: Config,
    key: Option<Key>,
    has_functions: bool,
}

impl Request {
    /// `None` if it can share with nothing: it is in error, or names a point that may mean another version
    /// by now, as a tag or a time may.
    pub fn new(path: &[u8], options: &Options, has_functions: bool) -> Option<Box<Self>> {
        let config = options.resolve(&real_path(as_path(path)).ok()?).ok()?;
        let key = config.load_key().ok()?;
        matches!(config.at, None | Some(Point::Version(_)))
            .then(|| Box::new(Self { config, key, has_functions }))
    }
}

/// A spelling that has been given out.
struct Claim {
    spelling: Vec<u8>,
    /// `None` if it is not known, and so equal to no other.
    request: Option<Box<Request>>,
    /// Whether a lookup can find a file under it, now or in a moment.
    is_shared: bool,
    holder: Holder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    /// A thread that is opening a database.
    Thread(usize),
    /// An open file, by its address.
    File(usize),
}

impl Holder {
    fn this_thread() -> Self {
        thread_local!(static PLACE: u8 = const { 0 });
        Self::Thread(PLACE.with(|place| std::ptr::from_ref(place).addr()))
    }
}

/// A child of `fork()` inherits SQLite's list of shared files, so it keeps this one too.
fn with_claims<T>(work: impl FnOnce(&mut Vec<Claim>) -> T) -> T {
    static CLAIMS: Mutex<Vec<Claim>> = Mutex::new(Vec::new());
    without_fork(|| work(&mut lock(&CLAIMS)))
}

/// Paths compare by their components, whatever their spelling.
fn as_path(spelling: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(spelling))
}

/// The spelling of the full path `path` under which SQLite finds a file that was opened for the same
/// request, or none at all. `request` is called only if the shared cache is in use for the path.
pub(crate) fn spelling(path: &[u8], request: impl FnOnce() -> Option<Box<Request>>) -> Vec<u8> {
    let holder = Holder::this_thread();
    let is_here = |claim: &&Claim| as_path(&claim.spelling) == as_path(path);
    let is_unshared = with_claims(|claims| {
        let is_unshared =
            !claims.iter().filter(is_here).any(|claim| claim.is_shared || claim.holder == holder);
        if is_unshared {
            claims.retain(|claim| claim.holder != holder);
            claims.push(Claim { spelling: path.to_vec(), request: None, is_shared: false, holder });
        }
        is_unshared
    });
    if is_unshared {
        return path.to_vec();
    }

    let request = request();
    with_claims(|claims| {
        let is_shared = claims.iter().filter(is_here).any(|claim| claim.holder == holder);
        claims.retain(|claim| claim.holder != holder);
        // A spelling for a lookup must not find another request's shared file. A spelling for a file that
        // will be shared must also avoid those that other threads are looking up.
        let others: Vec<_> =
            claims.iter().filter(is_here).filter(|claim| claim.is_shared || is_shared).collect();
        let is_same = |claim: &&Claim| request.is_some() && claim.request == request;
        let is_safe = |spelling: &Vec<u8>| {
            others.iter().copied().filter(|claim| claim.spelling == *spelling).all(|c| is_same(&c))
        };
        let in_use = others.iter().copied().filter(is_same).map(|claim| claim.spelling.clone());
        let spelling =
            in_use.chain((0..).map(|number| respell(path, number))).find(is_safe).unwrap_or_default();
        claims.push(Claim { spelling: spelling.clone(), request, is_shared, holder });
        spelling
    })
}

/// This thread has opened the file at the address `file`. If that `has_failed`, no one is to share it.
pub(crate) fn opened(file: usize, has_failed: bool) {
    let holder = Holder::this_thread();
    with_claims(|claims| {
        claims.retain(|claim| claim.holder != holder || claim.is_shared);
        for claim in claims.iter_mut().filter(|claim| claim.holder == holder) {
            claim.holder = Holder::File(file);
            claim.request.take_if(|_| has_failed);
        }
    });
}

/// This thread's lookup has found a file that was open already.
pub(crate) fn found() {
    let holder = Holder::this_thread();
    with_claims(|claims| claims.retain(|claim| claim.holder != holder));
}

pub(crate) fn closed(file: usize) {
    with_claims(|claims| claims.retain(|claim| claim.holder != Holder::File(file)));
}

/// A different spelling for each number: its binary digits, as `./` and `/`, go before the file's name.
fn respell(path: &[u8], number: usize) -> Vec<u8> {
    let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
    let digits = (0..usize::BITS - number.leading_zeros()).rev();
    let filler: String = digits.map(|digit| if number >> digit & 1 == 1 { "./" } else { "/" }).collect();
    [folder, filler.as_bytes(), name].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn each_number_spells_the_same_path_in_its_own_way() {
        let spellings: BTreeSet<_> = (0..1000).map(|number| respell(b"/dir/app.db", number)).collect();
        assert_eq!(spellings.len(), 1000);
        assert!(spellings.iter().all(|path| as_path(path) == Path::new("/dir/app.db")));
        assert_eq!([0, 1].map(|number| respell(b"/a.db", number)), [&b"/a.db"[..], b"/./a.db"]);
    }
}

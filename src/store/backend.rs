//! What every back end of the object store implements: four operations, each one attempt. Retries are the caller's.

use super::Token;
use crate::format::Lsn;
use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{ops::Range, sync::Arc, time::Duration};

/// A store lists at least this many objects when it is asked for the first few.
pub(crate) const FEW: usize = 4;

/// The text in these is safe to show.
#[derive(Clone, Debug)]
pub(crate) enum StoreError {
    NotFound,
    /// A create met an object, or a concurrent create that may yet fail.
    Exists,
    /// The store understood, did nothing, and will say the same again.
    Refused(String),
    /// The store is there, and asks to be tried later. A write may have been applied.
    Throttled(String),
    /// Anything else. A write may have been applied.
    Unavailable(String),
    /// The body broke off after these bytes.
    Cut(Bytes),
}

/// A shortage of memory or threads on this machine, which may pass.
impl From<crate::Error> for StoreError {
    fn from(error: crate::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

pub(crate) type Attempt<T> = Result<T, StoreError>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Listed {
    /// The last part of the key.
    pub leaf: String,
    pub bytes: u64,
    /// When it was written, by the store's clock.
    pub modified_ms: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub objects: Vec<Listed>,
    /// What to ask for the next page with.
    pub next: Option<String>,
    /// On the last page: the pages are known to have given the object that sorts first. A store that
    /// stops early cannot know that, since it may list in any order.
    #[serde(default)]
    pub has_first: bool,
}

impl Listing {
    /// The only page of a listing that leaves nothing out.
    pub fn whole(objects: Vec<Listed>) -> Self {
        Self { objects, next: None, has_first: true }
    }
}

#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// A range past the object's end gives what there is of it.
    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Attempt<Bytes>;
    /// Creates the object if it is absent. A bucket with `conditional=off` stores it in any case.
    async fn create(&self, key: &str, object: Bytes) -> Attempt<()>;
    async fn delete(&self, key: &str) -> Attempt<()>;
    /// One page of the objects in a folder, in any order. With `first_few`, the pages may end once
    /// they have given a few, which in most stores are those that sort first.
    async fn list(&self, folder: &str, first_few: bool, page: Option<String>) -> Attempt<Listing>;
    /// Whether another program has put anything under a folder, at any depth. A store that holds only
    /// volumes says no.
    #[cfg(feature = "cli")]
    async fn is_occupied(&self, _folder: &str) -> Attempt<bool> {
        Ok(false)
    }
    /// One page of the names of the folders directly under `prefix`, which is empty or ends in a slash, and what to
    /// ask for the next page with. A store that cannot tell gives none.
    async fn folders(&self, _prefix: &str, _page: Option<String>) -> Attempt<(Vec<String>, Option<String>)> {
        Ok((Vec::new(), None))
    }
    /// Removes what interrupted creates have left in a folder, where a store keeps such things.
    async fn remove_partial(&self, _folder: &str) {}

    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }
    /// Who is asking, for a store that checks. `None` for any other.
    fn caller(&self) -> Option<&Caller> {
        None
    }
    /// The same store for another caller. `None` if it makes no difference.
    fn for_caller(&self, _caller: Caller) -> Option<Arc<dyn Store>> {
        None
    }
    /// Gives the newest version of the volume `name` once it is past `after`, or else when `wait` is over.
    /// It needs [`Capabilities::announces_versions`].
    async fn wait_for_version(&self, _name: &str, _after: Lsn, _wait: Duration) -> Attempt<Newest> {
        Err(StoreError::Refused("it does not announce new versions".into()))
    }
}

/// What a store does beyond keeping objects. A bucket or a directory does none of it, and a proxy all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Capabilities {
    /// It grants access by volume name. So it must be told a new volume's name before anything is written
    /// there, and of a parent's segments it gives a fork only the frames that the fork inherits.
    pub checks_access_by_name: bool,
    /// One request gives a name's volume together with its newest version.
    pub serves_heads: bool,
    /// It answers [`Store::wait_for_version`].
    pub announces_versions: bool,
}

/// Who makes a store's requests, and what they ask of it.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    pub token: Option<Token>,
    /// The volume that reads are for. A fork has no right of its own to its parent's segments.
    pub reader: Option<String>,
    /// Reads must come from the bucket itself.
    pub uncached: bool,
    /// It has versions there, so a remote that does not exist has gone missing, and is not just new.
    pub has_history: bool,
}

/// A volume's newest version, as the store last saw it.
#[derive(Deserialize)]
pub(crate) struct Newest {
    pub volume: String,
    pub version: u64,
}

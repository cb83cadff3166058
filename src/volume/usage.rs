//! What a volume takes in the remote, by listing it.

use super::{Volume, protection::unless_unknown_to_proxy};
use crate::{
    Result,
    format::{envelope, keys::Folder},
};
use futures::{
    FutureExt,
    future::{try_join, try_join_all},
};
use serde::Serialize;

/// What a volume stores.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Usage {
    /// The size of all its objects, history included.
    pub stored_bytes: u64,
    /// The part of that which the pages of the newest version take.
    pub live_bytes: u64,
    /// What a fork's newest version reads from other volumes, which store it.
    pub shared_bytes: u64,
    /// How many objects it has.
    pub objects: u64,
    /// Whether it refuses `rm`.
    pub protected: bool,
}

impl Volume {
    pub async fn usage(&self) -> Result<Usage> {
        let folders = Folder::ALL.map(|folder| folder.of(self.id()));
        let listings =
            try_join_all(folders.iter().map(|folder| self.remote.list(folder).map(unless_unknown_to_proxy)));
        let (listings, head) = try_join(listings, self.head(None)).await?;
        let Some(head) = head else { return Ok(Usage::default()) };
        // Its control, and the copy of that which is its name.
        let mut usage = Usage {
            stored_bytes: 2 * envelope::seal(&*self.control).len() as u64,
            objects: 2,
            ..Usage::default()
        };
        for (folder, objects) in Folder::ALL.into_iter().zip(listings) {
            usage.stored_bytes += objects.iter().map(|object| object.bytes).sum::<u64>();
            usage.objects += objects.len() as u64;
            usage.protected |= folder == Folder::Protection && !objects.is_empty();
        }
        for (segment, pages) in head.version.content().map.segments().into_values() {
            let total =
                if segment.volume == self.id() { &mut usage.live_bytes } else { &mut usage.shared_bytes };
            *total += segment.stored_bytes() * u64::from(pages) / u64::from(segment.pages);
        }
        Ok(usage)
    }
}

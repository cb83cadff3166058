//! Single requests through the storage library, which buckets and proxies both use.

use super::failure::{self, classify};
use crate::{
    platform::memory,
    store::{Attempt, StoreError, stall::note_progress},
};
use bytes::Bytes;
use futures::StreamExt;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, path::Path};
use std::ops::Range;

pub(super) fn path(key: &str) -> Attempt<Path> {
    Path::parse(key).map_err(|_| StoreError::Refused(format!("{key:?} is not a valid key")))
}

pub(super) async fn get(store: &dyn ObjectStore, key: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
    let found = match store.get_opts(&path(key)?, GetOptions::new().with_range(range)).await {
        Ok(found) => found,
        Err(error) if failure::is_bad_range(&error) => return Ok(Bytes::new()),
        Err(error) => return Err(classify(&error)),
    };
    let mut body = memory::buffer((found.range.end - found.range.start).min(16 << 20) as usize)?;
    let mut chunks = found.into_stream();
    while let Some(chunk) = chunks.next().await {
        note_progress();
        match chunk {
            Ok(chunk) => memory::append(&mut body, &chunk)?,
            Err(_) => return Err(StoreError::Cut(body.into())),
        }
    }
    Ok(body.into())
}

pub(super) async fn create(store: &dyn ObjectStore, key: &str, object: Bytes) -> Attempt<()> {
    store
        .put_opts(&path(key)?, object.into(), PutMode::Create.into())
        .await
        .map(drop)
        .map_err(|e| classify(&e))
}

/// Stores the object whether or not one is there.
pub(super) async fn put(store: &dyn ObjectStore, key: &str, object: Bytes) -> Attempt<()> {
    store.put(&path(key)?, object.into()).await.map(drop).map_err(|error| classify(&error))
}

pub(super) async fn delete(store: &dyn ObjectStore, key: &str) -> Attempt<()> {
    store.delete(&path(key)?).await.map_err(|error| classify(&error))
}

//! One open file: byte ranges of a snapshot, as plain SQLite can read them.
//!
//! The bytes are those of an export, except that the header never says WAL. SQLite could not open
//! such a file without making others beside it.

use super::replica::Replica;
use crate::{PageIdx, Result, Snapshot, error::err, sqlite::present_as_rollback_file};
use std::{sync::Arc, time::Duration};
use tokio::{sync::Mutex, time::Instant};

/// Read-ahead widens with the misses of a transaction. A mount cannot see where one ends, so a pause
/// this long stands in for that.
const TRANSACTION_GAP: Duration = Duration::from_millis(250);

pub(super) struct OpenFile {
    /// One read at a time: read-ahead knows a scan by the order of its misses.
    reader: Mutex<Reader>,
    replica: Arc<Replica>,
}

struct Reader {
    snapshot: Snapshot,
    last_read: Instant,
}

impl OpenFile {
    pub fn new(replica: Arc<Replica>, snapshot: Snapshot) -> Self {
        Self { reader: Mutex::new(Reader { snapshot, last_read: Instant::now() }), replica }
    }

    /// Gives fewer than `len` bytes only at the end of the file.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Vec<u8>> {
        let mut reader = self.reader.lock().await;
        if reader.last_read.elapsed() > TRANSACTION_GAP {
            // A clone starts with no cache misses counted, so read-ahead treats it as a new transaction.
            reader.snapshot = reader.snapshot.clone();
        }
        let read = read_range(&reader.snapshot, offset, len).await;
        reader.last_read = Instant::now();
        let (name, version) = (self.replica.name(), reader.snapshot.version());
        read.map_err(|error| error.context(format_args!("cannot read version {version} of {name:?}")))
    }
}

async fn read_range(snapshot: &Snapshot, offset: u64, len: u32) -> Result<Vec<u8>> {
    let page_size = u64::from(snapshot.page_size());
    let end = offset.saturating_add(len.into()).min(u64::from(snapshot.page_count()) * page_size);
    let (mut bytes, mut at) = (Vec::with_capacity(len as usize), offset);
    while at < end {
        let index = PageIdx::new((at / page_size + 1) as u32).ok_or_else(|| err!(Invalid, "no such page"))?;
        let mut page = Vec::from(snapshot.read_page(index).await?);
        if index == PageIdx::FIRST {
            present_as_rollback_file(&mut page);
        }
        let (start, taken) = (at % page_size, (page_size - at % page_size).min(end - at));
        bytes.extend_from_slice(&page[start as usize..][..taken as usize]);
        at += taken;
    }
    Ok(bytes)
}

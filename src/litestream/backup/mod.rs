//! A replica that Litestream wrote. It is only ever listed and read.
//!
//! It has ten levels of LTX files, each named for the transactions that it covers: single ones at level
//! 0, merged ones above, and snapshots at level 9. A state is rebuilt from a chain of files that runs
//! without a gap from the first transaction.

mod ltx;

use super::{
    config::replica::Replica,
    log::{Level, log},
};
use crate::{
    Error, ErrorKind, Result, Task,
    error::err,
    format::keys,
    kernel::{Runtime, block_on},
    options::Config,
    point::format_time,
    store::Remote,
};
use bytes::{Buf, Bytes};
use futures::future::try_join_all;
use ltx::{DatabaseChecksum, Decoder, Header};
use std::{
    collections::{BinaryHeap, VecDeque},
    fs::File,
    io::{self, Read},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};

pub(crate) const PARALLEL_READS: u16 = 8;
/// How stores say that they allow no key with an empty, `.` or `..` part, and so hold none.
const NO_SUCH_KEYS: [&str; 3] = ["InvalidObjectName", "InvalidResourceName", "InvalidURI"];
const LEVELS: u8 = 10;
const CHUNK_BYTES: u64 = 4 << 20;

/// The field order matters: `Backup::chain` takes the greatest file, which reaches the latest transaction.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LtxFile {
    pub last: u64,
    pub level: u8,
    pub first: u64,
    pub key: String,
    pub bytes: u64,
    pub modified_ms: Option<i64>,
}

/// Where to stop.
#[derive(Clone, Copy)]
pub(crate) enum Until {
    Newest,
    /// Milliseconds since 1970.
    Time(i64),
    Transaction(u64),
}

pub(crate) struct Backup {
    remote: Remote,
    /// By first transaction. There is at least one.
    pub files: Vec<LtxFile>,
}

/// The files that make up one state.
pub(crate) struct Chain {
    remote: Remote,
    pub files: Vec<LtxFile>,
    /// That of the last file.
    pub header: Header,
}

impl Backup {
    pub fn find(replica: &Replica, config: &Config) -> Result<Option<Self>> {
        search(replica, config, async |remote| {
            // Litestream lays out S3 one way, and its other stores another.
            let folders = (0..LEVELS)
                .flat_map(|level| [(level, format!("{level:04x}")), (level, format!("ltx/{level}"))]);
            let mut files =
                try_join_all(folders.map(|(level, folder)| list(&remote, level, folder))).await?.concat();
            files.sort_by_key(|file| file.first);
            Ok((!files.is_empty()).then_some(Self { remote, files }))
        })
    }

    /// Fails if the replica is in Litestream 0.3's layout, so that it is not taken for an empty one.
    pub fn refuse_old_layout(replica: &Replica, config: &Config) -> Result<()> {
        let look =
            async |remote: Remote| Ok(remote.is_occupied("generations").await?.then_some(remote.location));
        search(replica, config, look)?.map_or(Ok(()), |location| {
            Err(err!(
                Invalid,
                "{location} holds a backup from Litestream 0.3, which Graft cannot read; restore it once with that \
                 Litestream, then replicate or import the file that it gives"
            ))
        })
    }

    /// At each step, the file that reaches furthest without passing `until`.
    pub fn chain(&self, until: Until) -> Result<Chain> {
        let (mut chain, mut reached) = (Vec::new(), 0);
        let (mut later, mut usable) = (self.files.iter().peekable(), BinaryHeap::new());
        loop {
            usable.extend(std::iter::from_fn(|| later.next_if(|file| file.first - 1 <= reached)));
            let Some(file) = usable.pop().filter(|file| file.last > reached) else { break };
            if self.is_within(file, until)? {
                reached = file.last;
                chain.push(file.clone());
            }
        }
        let place = &self.remote.location;
        if let Some(stranded) = later.next()
            && self.is_within(stranded, until)?
        {
            let (from, to) = (reached + 1, stranded.first - 1);
            return Err(err!(
                Damaged,
                "Litestream's backup in {place} lacks transactions {from:x} to {to:x}"
            ));
        }
        match (until, chain.last()) {
            (Until::Transaction(wanted), _) if wanted != reached => {
                Err(err!(NotFound, "Litestream's backup in {place} has no state at transaction {wanted:x}"))
            }
            (_, Some(last)) => {
                Ok(Chain { header: self.header(last)?, remote: self.remote.clone(), files: chain })
            }
            (_, None) => {
                let oldest = self.files.iter().min_by_key(|file| (file.first, file.last));
                let oldest =
                    oldest.map(|file| self.header(file)).transpose()?.map_or(0, |header| header.time_ms);
                let oldest = format_time(oldest);
                Err(err!(
                    NotFound,
                    "Litestream's backup in {place} has nothing so old: it starts at {oldest}"
                ))
            }
        }
    }

    /// When its last transaction was committed.
    pub fn last_time_ms(&self) -> Result<i64> {
        self.files.iter().max().map_or(Ok(0), |file| Ok(self.header(file)?.time_ms))
    }

    fn is_within(&self, file: &LtxFile, until: Until) -> Result<bool> {
        Ok(match until {
            Until::Newest => true,
            // Strictly before, as Litestream has it.
            Until::Time(time_ms) => self.header(file)?.time_ms < time_ms,
            Until::Transaction(last) => file.last <= last,
        })
    }

    fn header(&self, file: &LtxFile) -> Result<Header> {
        let bytes = download(&self.remote, file, 0..file.bytes.min(ltx::HEADER_BYTES as u64)).wait()?;
        Header::parse(&bytes).map_err(|cause| unreadable(&self.remote, file, cause))
    }
}

/// Looks where Litestream would write for this replica, and then at the replica's own location. Some stores tidy keys,
/// and the configuration may have changed.
fn search<T: Send + 'static, F: Future<Output = Result<Option<T>>> + Send + 'static>(
    replica: &Replica,
    config: &Config,
    look: impl Fn(Remote) -> F,
) -> Result<Option<T>> {
    let found = match replica.litestreams_remote(config).map(|remote| block_on(look(remote))) {
        Some(Err(error)) if NO_SUCH_KEYS.iter().any(|code| error.to_string().contains(code)) => None,
        // The credentials may allow only the tidy prefix. That will do if there is something there to go on with.
        Some(Err(error))
            if error.kind() == ErrorKind::Refused && error.to_string().contains("AccessDenied") =>
        {
            let remote = replica.remote(config);
            let found = block_on(look(remote.clone()))?;
            if found.is_none() && !block_on(async move { remote.is_occupied(keys::NAMES).await })? {
                let place = &replica.location;
                return Err(err!(
                    Refused,
                    "{error}. If Litestream left no backup there, write the replica's path as in {place}"
                ));
            }
            let place = replica.location.to_string();
            log(
                Level::Warn,
                Path::new(&place),
                format_args!("any backup by Litestream is out of reach: {error}"),
            );
            return Ok(found);
        }
        found => found.transpose()?.flatten(),
    };
    match found {
        None if replica.location.missing_folder().is_none() => block_on(look(replica.remote(config))),
        found => Ok(found),
    }
}

async fn list(remote: &Remote, level: u8, folder: String) -> Result<Vec<LtxFile>> {
    let files = remote.list(&folder).await?.into_iter().filter_map(|object| {
        let (first, last) = object.leaf.strip_suffix(".ltx")?.split_once('-')?;
        let (first, last) = (u64::from_str_radix(first, 16).ok()?, u64::from_str_radix(last, 16).ok()?);
        let key = format!("{folder}/{}", object.leaf);
        (1..=last).contains(&first).then_some(LtxFile {
            last,
            level,
            first,
            key,
            bytes: object.bytes,
            modified_ms: object.modified_ms,
        })
    });
    Ok(files.collect())
}

fn download(remote: &Remote, file: &LtxFile, range: Range<u64>) -> Task<Bytes> {
    let (remote, key) = (remote.clone(), file.key.clone());
    Runtime::global().spawn(async move {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        match remote.get_range(&key, range.clone()).await? {
            Some(bytes) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
            _ => Err(err!(
                Stale,
                "{} has gone or changed; if Litestream is running, try again",
                remote.describe(&key)
            )),
        }
    })
}

fn unreadable(remote: &Remote, file: &LtxFile, cause: io::Error) -> Error {
    match cause.downcast::<Error>() {
        Ok(error) => error,
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
            Error::damaged(remote.describe(&file.key), "it is cut short")
        }
        Err(cause) => Error::damaged(remote.describe(&file.key), cause),
    }
}

/// The bytes of some files, one after another, downloaded a few chunks ahead.
struct Downloads<I> {
    chunks: I,
    ahead: VecDeque<Task<Bytes>>,
    parallel: usize,
    current: Bytes,
}

impl<I: Iterator<Item = Task<Bytes>>> Read for Downloads<I> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.ahead.extend(self.chunks.by_ref().take(self.parallel - self.ahead.len()));
            let next = self.ahead.pop_front().map(Task::wait).transpose();
            self.current = next.map_err(io::Error::other)?.unwrap_or_default();
        }
        (&mut self.current).reader().read(into)
    }
}

impl Chain {
    /// Writes the database to a new file, verifying every checksum. After an error the file is rubbish.
    pub fn write(&self, path: &Path, parallel: u16) -> Result<()> {
        let failed = |cause| Error::io("write", path, &cause);
        let output = File::create_new(path).map_err(failed)?;
        let chunks = self.files.iter().flat_map(|file| {
            let starts = (0..file.bytes).step_by(CHUNK_BYTES as usize);
            starts.map(|start| download(&self.remote, file, start..file.bytes.min(start + CHUNK_BYTES)))
        });
        let mut downloads =
            Downloads { chunks, ahead: VecDeque::new(), parallel: parallel.into(), current: Bytes::new() };
        let (page_size, mut promised) = (self.header.page_size, None);
        let (mut bytes, offset) =
            (vec![0; page_size as usize], |pages| u64::from(pages) * u64::from(page_size));

        for file in &self.files {
            let damaged = |cause| unreadable(&self.remote, file, cause);
            let mut decoder = Decoder::new(downloads.by_ref().take(file.bytes)).map_err(damaged)?;
            let header = decoder.header;
            if (header.first, header.last, header.page_size) != (file.first, file.last, page_size) {
                return Err(damaged(io::Error::other(
                    "its header disagrees with its name, or with the other files",
                )));
            }
            while let Some(page) = decoder.next_page(&mut bytes).map_err(damaged)? {
                output.write_all_at(&bytes, offset(page - 1)).map_err(failed)?;
            }
            promised = decoder.finish().map_err(damaged)?;
            output.set_len(offset(header.page_count)).map_err(failed)?;
        }
        if let Some(promised) = promised {
            let mut checksum = DatabaseChecksum::default();
            for page in 1..=self.header.page_count {
                output.read_exact_at(&mut bytes, offset(page - 1)).map_err(failed)?;
                checksum.add(page, &bytes);
            }
            if checksum.finish() != promised {
                let backup = format!("Litestream's backup in {}", self.remote.location);
                return Err(Error::damaged(backup, "the database that it gives fails its checksum"));
            }
        }
        output.sync_all().map_err(failed)
    }
}

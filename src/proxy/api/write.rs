//! The routes that write pages or a range of bytes, as one commit on a given base.

use super::extract::{Params, Subject, page_runs};
use crate::{
    format::{Lsn, MAX_PAGES, SQLITE_MAGIC, is_page_size},
    proxy::{
        Proxy,
        access::Caller,
        commit::{Base, Change},
        connection::Client,
        refusal::{Answer, refuse},
    },
    store::Access,
};
use axum::{
    Extension, Json,
    body::Body,
    http::{HeaderMap, StatusCode},
};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};
use std::ops::Range;

const DEFAULT_PAGE_SIZE: u32 = 4096;

/// Where a body goes.
enum Place {
    Pages(Vec<Range<u32>>),
    Offset(u64),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PagesParams {
    base: u64,
    pages: String,
    page_count: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BytesParams {
    base: u64,
    #[serde(default)]
    offset: u64,
    page_count: Option<u32>,
}

type Written = Answer<(StatusCode, Json<Value>)>;

pub(super) async fn pages(
    caller: Caller,
    Extension(client): Extension<Client>,
    Subject(name): Subject,
    Params(params): Params<PagesParams>,
    headers: HeaderMap,
    body: Body,
) -> Written {
    let place = Place::Pages(page_runs(&params.pages)?);
    Write { name, base: Lsn(params.base), place, page_count: params.page_count }
        .commit(caller, &client, &headers, body)
        .await
}

pub(super) async fn bytes(
    caller: Caller,
    Extension(client): Extension<Client>,
    Subject(name): Subject,
    Params(params): Params<BytesParams>,
    headers: HeaderMap,
    body: Body,
) -> Written {
    let place = Place::Offset(params.offset);
    Write { name, base: Lsn(params.base), place, page_count: params.page_count }
        .commit(caller, &client, &headers, body)
        .await
}

struct Write {
    name: String,
    base: Lsn,
    place: Place,
    page_count: Option<u32>,
}

impl Write {
    async fn commit(self, caller: Caller, client: &Client, headers: &HeaderMap, body: Body) -> Written {
        caller.require(Access::Write, &self.name)?;
        let proxy = &caller.proxy;
        let body = proxy.memory.receive(client, body).await?;
        if body.is_empty() && self.page_count.is_none() {
            return Err(refuse!(Invalid, "the body is empty"));
        }
        let id = self.id(headers.get("idempotency-key").map_or(&[], |key| key.as_bytes()), &body);
        let committed =
            proxy.commit(&self.name, self.base, id, |base| self.change(proxy, base, body)).await?;
        let status = if committed.repeated { StatusCode::OK } else { StatusCode::CREATED };
        Ok((status, Json(json!({ "version": committed.version.0 }))))
    }

    /// The commit's id: a hash of the request, so that a retry gets the same id and can find its own commit.
    fn id(&self, idempotency_key: &[u8], body: &[u8]) -> u64 {
        let place = match &self.place {
            Place::Pages(runs) => json!(runs),
            Place::Offset(offset) => json!(offset),
        };
        let request = json!([self.base.0, place, self.page_count, idempotency_key]).to_string();
        let hash = blake3::Hasher::new().update(request.as_bytes()).update(body).finalize();
        u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
    }

    async fn change(&self, proxy: &Proxy, base: Option<Base>, body: Bytes) -> Answer<Change> {
        let old = base.as_ref().map(|base| &*base.content);
        let page_size = old.map_or_else(|| self.first_page_size(&body), |old| old.page_size);
        let (runs, bytes) = match &self.place {
            Place::Pages(runs) => (runs.clone(), body),
            Place::Offset(_) if body.is_empty() => (Vec::new(), body),
            Place::Offset(offset) => whole_pages(proxy, base.as_ref(), page_size, *offset, &body).await?,
        };
        let count = count(&runs);
        if !is_page_size(page_size) || bytes.len() as u64 != count * u64::from(page_size) {
            return Err(refuse!(
                Invalid,
                "the body is not {count} page(s) of the volume's size, a power of two from 512 to 65536"
            ));
        }
        if runs.first().is_some_and(|run| run.start == 1)
            && declared_page_size(&bytes).is_some_and(|size| size != page_size)
        {
            return Err(refuse!(
                Invalid,
                "the SQLite header names another page size than the volume's {page_size}"
            ));
        }
        let last = runs.last().map_or(0, |run| run.end - 1);
        let page_count = self.page_count.unwrap_or(last.max(old.map_or(0, |old| old.page_count)));
        if !(last..=MAX_PAGES).contains(&page_count) {
            return Err(refuse!(
                Invalid,
                "`page_count` must be from {last}, the last page written, to {MAX_PAGES}"
            ));
        }
        Ok(Change { page_size, page_count, pages: runs.into_iter().flatten().collect(), bytes })
    }

    /// The page size of a new volume.
    fn first_page_size(&self, body: &[u8]) -> u32 {
        match &self.place {
            Place::Pages(runs) => (body.len() as u64 / count(runs)).try_into().unwrap_or(0),
            Place::Offset(0) => declared_page_size(body).unwrap_or(DEFAULT_PAGE_SIZE),
            Place::Offset(_) => DEFAULT_PAGE_SIZE,
        }
    }
}

fn count(runs: &[Range<u32>]) -> u64 {
    runs.iter().map(|run| run.len() as u64).sum()
}

/// What the header says, if `file` starts with one of SQLite's.
fn declared_page_size(file: &[u8]) -> Option<u32> {
    let &[high, low, ..] = file.strip_prefix(SQLITE_MAGIC)? else { return None };
    // 65536 does not fit, and is written as 1.
    Some(u32::from(high) << 8 | u32::from(low) << 16).filter(|&size| is_page_size(size))
}

/// The pages that bytes at `offset` touch, with the rest of the first and the last taken from `base`.
async fn whole_pages(
    proxy: &Proxy,
    base: Option<&Base>,
    page_size: u32,
    offset: u64,
    body: &[u8],
) -> Answer<(Vec<Range<u32>>, Bytes)> {
    let size = page_size as usize;
    let last = offset.saturating_add(body.len() as u64).div_ceil(page_size.into());
    let last = u32::try_from(last).ok().filter(|&last| last <= MAX_PAGES);
    let last = last.ok_or_else(|| refuse!(Invalid, "`offset` is past the end of the largest database"))?;
    let (first, skipped) =
        ((offset / u64::from(page_size)) as u32 + 1, (offset % u64::from(page_size)) as usize);
    let mut bytes = vec![0; (last - first + 1) as usize * size];
    for (page, partial) in [(first, skipped > 0), (last, skipped + body.len() < bytes.len())] {
        if let Some(Base { volume, content }) = base.filter(|base| partial && page <= base.content.page_count)
        {
            let old = proxy.read_pages(volume, content, page..page + 1).await?;
            bytes[(page - first) as usize * size..][..size].copy_from_slice(&old);
        }
    }
    bytes[skipped..][..body.len()].copy_from_slice(body);
    Ok((Vec::from_iter(Some(first..last + 1)), bytes.into()))
}

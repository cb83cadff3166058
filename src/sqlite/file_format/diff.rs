//! Which tables and indexes differ between two versions.
//!
//! The page maps say which pages changed. To learn whose they are, it reads the inner pages of each
//! b-tree, and of the leaves only those that changed.

use super::{
    btree::{self, Page, Payload, u32_at},
    header, lock_page,
};
use crate::{Handle, PageIdx, Point, Result, Snapshot, error::err};
use serde::Serialize;
use std::collections::BTreeMap;

const SCHEMA: &str = "sqlite_schema";
const BATCH_BYTES: usize = 4 << 20;

#[derive(Serialize)]
pub(crate) struct Change {
    pub name: String,
    /// Pages of it that were changed, added or freed.
    pub pages_changed: u64,
}

/// The most changed first.
pub(crate) fn diff(handle: &Handle, a: Point, b: Point) -> Result<Vec<Change>> {
    let (a, b) = (handle.snapshot_at(a), handle.snapshot_at(b));
    let (mut a, mut b) = (Layout::read(a.wait()?)?, Layout::read(b.wait()?)?);
    let mut changed = vec![false; a.owners.len().max(b.owners.len())];
    for page in a
        .snapshot
        .changed_since(&b.snapshot)?
        .into_iter()
        .chain(b.snapshot.changed_since(&a.snapshot)?)
        .flatten()
    {
        changed[page as usize] = true;
    }
    // Page 1 also has the file header, which changes whenever the file grows.
    if a.first.get(header::BYTES..) == b.first.get(header::BYTES..) && changed.len() > 1 {
        changed[1] = false;
    }

    let differs =
        |a: &Layout, b: &Layout, page: u32| changed[page as usize] || a.owner(page) != b.owner(page);
    let pages = 1..changed.len() as u32;
    let suspects: Vec<_> = pages.clone().map(|page| differs(&a, &b, page)).collect();
    for layout in [&mut a, &mut b] {
        layout.claim_overflow(|leaf| suspects[leaf as usize - 1])?;
    }
    // An overflow page that was overwritten in place hangs from a leaf that did not change.
    if a.has_strays(&changed)? || b.has_strays(&changed)? {
        for layout in [&mut a, &mut b] {
            layout.claim_overflow(|leaf| !suspects[leaf as usize - 1])?;
        }
    }

    let mut counts = BTreeMap::<&str, u64>::new();
    for page in pages.filter(|&page| differs(&a, &b, page)) {
        let (before, after) = (a.owner(page), b.owner(page));
        before
            .into_iter()
            .chain(after.filter(|_| after != before))
            .for_each(|name| *counts.entry(name).or_default() += 1);
    }
    let mut changes: Vec<_> =
        counts.into_iter().map(|(name, pages_changed)| Change { name: name.into(), pages_changed }).collect();
    changes.sort_by_key(|change| std::cmp::Reverse(change.pages_changed));
    Ok(changes)
}

/// Whose each page of one version is, as far as is known.
struct Layout {
    snapshot: Snapshot,
    first: Vec<u8>,
    usable: usize,
    names: Vec<String>,
    /// By page number: one more than an index into `names`, or 0.
    owners: Vec<u32>,
    leaves: Vec<u32>,
}

impl Layout {
    fn read(snapshot: Snapshot) -> Result<Self> {
        let owners = vec![0; snapshot.page_count() as usize + 1];
        let mut layout =
            Self { snapshot, first: Vec::new(), usable: 0, names: Vec::new(), owners, leaves: Vec::new() };
        if layout.snapshot.page_count() == 0 {
            return Ok(layout);
        }
        layout.first = layout.page(1)?;
        layout.usable = layout.first.len() - usize::from(layout.first[20]);
        if !header::is_header(&layout.first) || layout.usable < 480 {
            return Err(layout.malformed(1));
        }
        layout.claim_tree(SCHEMA.into(), 1)?;
        for leaf in layout.leaves.clone() {
            let bytes = layout.page(leaf)?;
            for payload in layout.parse(leaf, &bytes, Page::payloads)? {
                let row = btree::schema_row(&layout.record(&payload)?, btree::encoding(&layout.first));
                match row.ok_or_else(|| layout.malformed(leaf))? {
                    (_, 0) => {}
                    (name, root) => layout.claim_tree(name, root)?,
                }
            }
        }
        layout.leaves.sort_unstable();
        Ok(layout)
    }

    fn owner(&self, page: u32) -> Option<&str> {
        Some(&self.names[self.owners.get(page as usize)?.checked_sub(1)? as usize])
    }

    fn malformed(&self, page: u32) -> crate::Error {
        err!(
            Damaged,
            "page {page} of version {} is not what a SQLite database has there",
            self.snapshot.version()
        )
    }

    fn page(&self, page: u32) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.snapshot.page_size() as usize];
        self.snapshot.read_into(PageIdx::new(page).ok_or_else(|| self.malformed(page))?, &mut bytes)?;
        Ok(bytes)
    }

    fn parse<'a, T>(&self, page: u32, bytes: &'a [u8], read: fn(&Page<'a>) -> Option<T>) -> Result<T> {
        Page::parse(page, &bytes[..self.usable]).as_ref().and_then(read).ok_or_else(|| self.malformed(page))
    }

    /// A page has one owner, which is also what stops a walk of a damaged file from going round.
    fn claim(&mut self, page: u32, owner: u32) -> Result<()> {
        match self.owners.get_mut(page as usize).filter(|slot| **slot == 0 && page != 0) {
            Some(slot) => *slot = owner,
            None => return Err(self.malformed(page)),
        }
        Ok(())
    }

    fn claim_tree(&mut self, name: String, root: u32) -> Result<()> {
        self.names.push(name);
        let (owner, mut level) = (self.names.len() as u32, vec![root]);
        loop {
            level.iter().try_for_each(|&page| self.claim(page, owner))?;
            // Every leaf is at the same depth.
            if self.parse(level[0], &self.page(level[0])?, |page| Some(page.is_leaf()))? {
                self.leaves.extend(level);
                return Ok(());
            }
            level.sort_unstable();
            level = self.visit(&level)?;
        }
    }

    fn claim_overflow(&mut self, wanted: impl Fn(u32) -> bool) -> Result<()> {
        let leaves: Vec<_> = self.leaves.iter().copied().filter(|&leaf| wanted(leaf)).collect();
        self.visit(&leaves).map(drop)
    }

    /// Reads b-tree pages given in ascending order, claims their overflow pages, and returns their children.
    fn visit(&mut self, pages: &[u32]) -> Result<Vec<u32>> {
        let (size, mut children) = (self.snapshot.page_size() as usize, Vec::new());
        for batch in pages.chunks(BATCH_BYTES / size) {
            for (&page, bytes) in
                batch.iter().zip(self.snapshot.read_pages(batch.to_vec()).wait()?.chunks(size))
            {
                children.extend(self.parse(page, bytes, Page::children)?);
                for payload in self.parse(page, bytes, Page::payloads)? {
                    let mut next = payload.overflow;
                    while let Some(overflow) = next {
                        self.claim(overflow, self.owners[page as usize])?;
                        next = u32_at(&self.page(overflow)?, 0).filter(|&next| next != 0);
                    }
                }
            }
        }
        Ok(children)
    }

    fn record(&self, payload: &Payload<'_>) -> Result<Vec<u8>> {
        /// The columns that are wanted come before the SQL, which may be long.
        const ENOUGH_BYTES: usize = 1 << 20;
        let (mut record, mut next) = (payload.local.to_vec(), payload.overflow);
        while let Some(page) = next.filter(|_| record.len() < payload.len.min(ENOUGH_BYTES)) {
            let bytes = self.page(page)?;
            record.extend_from_slice(&bytes[4..self.usable]);
            next = u32_at(&bytes, 0);
        }
        Ok(record)
    }

    /// Whether a changed page is neither claimed, nor free, nor SQLite's own bookkeeping.
    fn has_strays(&self, changed: &[bool]) -> Result<bool> {
        let mut stray: Vec<_> =
            self.owners.iter().zip(changed).map(|(&owner, &changed)| changed && owner == 0).collect();
        let mut clear = |page: usize| stray.get_mut(page).into_iter().for_each(|stray| *stray = false);
        clear(lock_page(self.snapshot.page_size()) as usize);
        if u32_at(&self.first, 52).is_some_and(|largest_root| largest_root != 0) {
            (2..changed.len()).step_by(self.usable / 5 + 1).for_each(&mut clear);
        }
        let mut trunk = u32_at(&self.first, 32);
        for _ in 0..self.owners.len() {
            let Some(page) = trunk.filter(|&page| page != 0) else { break };
            let bytes = self.page(page)?;
            let leaves =
                (0..u32_at(&bytes, 4).unwrap_or(0) as usize).map_while(|at| u32_at(&bytes, 8 + 4 * at));
            leaves.chain([page]).for_each(|free| clear(free as usize));
            trunk = u32_at(&bytes, 0);
        }
        Ok(stray.contains(&true))
    }
}

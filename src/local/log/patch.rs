//! Storing a page as its difference from an earlier copy in the log.
//!
//! Most small commits change a few bytes of a page, and the cost of appending is in the bytes. A
//! patch is always against a whole copy, never another patch, so a read is one copy and one patch.

use bytes::{Buf, BufMut};
use std::borrow::Cow;

/// Set in a page's offset if a patch is there, and not the page.
pub(super) const FLAG: u64 = 1 << 47;

/// Runs are counted in these.
const UNIT: usize = 16;

/// The page at `offset` of `log`, which may have [`FLAG`] set. `None` if it does not lie within `log`.
pub(super) fn page_at(log: &[u8], offset: u64, page_size: usize) -> Option<Cow<'_, [u8]>> {
    if offset & FLAG == 0 {
        return whole_at(log, offset, page_size).map(Cow::Borrowed);
    }
    let mut page = vec![0; page_size];
    read(log, offset, &mut page).map(|()| page.into())
}

/// The same, into a buffer of the page's size.
pub(super) fn read(log: &[u8], offset: u64, into: &mut [u8]) -> Option<()> {
    let (whole, mut runs) = split(log, offset)?;
    into.copy_from_slice(whole_at(log, whole, into.len())?);
    let Some(patch) = &mut runs else { return Some(()) };
    loop {
        let [at, len] =
            [patch.try_get_u16_le().ok()?, patch.try_get_u16_le().ok()?].map(|n| usize::from(n) * UNIT);
        if len == 0 {
            return Some(());
        }
        into.get_mut(at..at + len)?.copy_from_slice(patch.split_off(..len)?);
    }
}

/// Appends to `out` a patch that gives `page`, whose copy before is at `offset` of `log`. Returns
/// false, and appends nothing, if that would take more than a quarter of the page.
pub(super) fn write(log: &[u8], offset: u64, page: &[u8], out: &mut Vec<u8>) -> bool {
    let whole = split(log, offset).and_then(|(whole, _)| Some((whole, whole_at(log, whole, page.len())?)));
    let Some((whole, before)) = whole else { return false };
    let (start, (old, new)) = (out.len(), (before.as_chunks::<UNIT>().0, page.as_chunks::<UNIT>().0));
    out.put_u64_le(whole);
    let mut at = 0;
    while let Some(same) = old[at..].iter().zip(&new[at..]).position(|(old, new)| old != new) {
        at += same;
        let len = old[at..].iter().zip(&new[at..]).take_while(|(old, new)| old != new).count();
        if out.len() - start + len * UNIT > page.len() / 4 {
            out.truncate(start);
            return false;
        }
        out.put_u16_le(at as u16);
        out.put_u16_le(len as u16);
        out.put_slice(new[at..at + len].as_flattened());
        at += len;
    }
    out.put_u32_le(0);
    true
}

/// The offset of the whole copy, and if `offset` is that of a patch, the bytes from its runs on.
fn split(log: &[u8], offset: u64) -> Option<(u64, Option<&[u8]>)> {
    if offset & FLAG == 0 {
        return Some((offset, None));
    }
    let mut patch = log.get((offset & !FLAG) as usize..)?;
    Some((patch.try_get_u64_le().ok()?, Some(patch)))
}

fn whole_at(log: &[u8], offset: u64, page_size: usize) -> Option<&[u8]> {
    log.get(offset as usize..)?.get(..page_size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_reads_back_until_it_has_drifted_too_far_for_a_patch() {
        let mut random = fastrand::Rng::with_seed(1);
        for page_size in [512, 4096, 65536] {
            let mut page: Vec<u8> = (0..page_size).map(|_| random.u8(..)).collect();
            let (mut log, mut offset, mut patches) = (page.clone(), 0, 0);
            loop {
                page[if patches == 0 { page_size - 1 } else { random.usize(..page_size) }] ^= 1;
                let mut patch = Vec::new();
                if !write(&log, offset, &page, &mut patch) {
                    assert!(patch.is_empty() && patches >= page_size / 128);
                    break;
                }
                (offset, patches) = (log.len() as u64 | FLAG, patches + 1);
                log.extend(patch);
                assert_eq!(page_at(&log, offset, page_size).unwrap(), &page[..]);
                assert!(page_at(&log[..log.len() - 1], offset, page_size).is_none());
            }
        }
    }
}

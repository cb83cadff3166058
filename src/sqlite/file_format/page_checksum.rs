//! The checksum that SQLite's `cksumvfs` extension keeps in the last eight bytes of each page.

/// The reserved bytes of a database that has these checksums.
pub(crate) const BYTES: usize = 8;

/// Two running sums over the page's little-endian words, each of which feeds the other.
fn of(page: &[u8]) -> [u8; BYTES] {
    let (words, _) = page[..page.len() - BYTES].as_chunks::<4>();
    let (mut even, mut odd) = (0_u32, 0_u32);
    for &[first, second] in words.as_chunks().0 {
        even = even.wrapping_add(u32::from_le_bytes(first)).wrapping_add(odd);
        odd = odd.wrapping_add(u32::from_le_bytes(second)).wrapping_add(even);
    }
    (u64::from(odd) << 32 | u64::from(even)).to_le_bytes()
}

pub(crate) fn is_valid(page: &[u8]) -> bool {
    page.ends_with(&of(page))
}

pub(crate) fn update(page: &mut [u8]) {
    let (checksum, start) = (of(page), page.len() - BYTES);
    page[start..].copy_from_slice(&checksum);
}

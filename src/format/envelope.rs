//! The wrapper around every metadata object: a header, inline frames if any, then a message.
//!
//! The checksum covers the header and the message. Frames carry their own, so an object can be
//! kept without them and still be verified. In an encrypted volume a MAC of the checksum follows.

use super::{Decoded, Malformed, ensure, proto};
use bytes::{Buf, BufMut, Bytes};
use std::ops::Range;

pub(crate) const HEADER_BYTES: usize = 48;
pub(crate) const CHECKSUM: Range<usize> = 16..48;
pub(crate) const MAX_MESSAGE_BYTES: usize = 256 << 20;

const MAC_BYTES: usize = 32;
const MAGIC: &[u8; 4] = b"GRFT";
const FORMAT_VERSION: u16 = 1;
const COMPRESSED: u8 = 1;
const COMPRESS_FROM_BYTES: usize = 1024;
/// A message that would shrink more than this is stored as it is, so that a reader can refuse a
/// small object that claims to be huge.
const MAX_EXPANSION: usize = 32;

/// An envelope's checksum, which is also the object's identity.
pub(crate) type Hash = [u8; 32];

/// A message that is stored as an object.
pub(crate) trait Stored: prost::Message + Default {
    const TYPE: u8;
}

impl Stored for proto::Control {
    const TYPE: u8 = 1;
}
impl Stored for proto::Commit {
    const TYPE: u8 = 2;
}
impl Stored for proto::Checkpoint {
    const TYPE: u8 = 3;
}
impl Stored for proto::Floor {
    const TYPE: u8 = 4;
}
impl Stored for proto::Pin {
    const TYPE: u8 = 5;
}
impl Stored for proto::Turn {
    const TYPE: u8 = 6;
}

pub(crate) fn seal<M: Stored>(message: &M) -> Bytes {
    seal_with_frames(message, &[])
}

pub(crate) fn seal_with_frames<M: Stored>(message: &M, frames: &[u8]) -> Bytes {
    let (mut body, mut flags) = (message.encode_to_vec(), 0);
    if body.len() >= COMPRESS_FROM_BYTES
        && let Ok(packed) = zstd::bulk::compress(&body, 1)
        && (packed.len() + 1..=packed.len() * MAX_EXPANSION).contains(&body.len())
    {
        (body, flags) = (packed, COMPRESSED);
    }
    let mut object = Vec::with_capacity(HEADER_BYTES + frames.len() + body.len());
    object.put_slice(MAGIC);
    object.put_u16_le(FORMAT_VERSION);
    object.put_u8(M::TYPE);
    object.put_u8(flags);
    object.put_u32_le(frames.len() as u32);
    object.put_u32_le(body.len() as u32);
    object.put_slice(&checksum(&object, &body));
    object.put_slice(frames);
    object.put_slice(&body);
    object.into()
}

/// Splits an object into the envelope that [`open`] reads, and its inline frames.
pub(crate) fn detach(object: &Bytes) -> Decoded<(Bytes, Bytes)> {
    let end = frames_end(object)?;
    let envelope = [&object[..HEADER_BYTES], &object[end..]].concat();
    Ok((envelope.into(), object.slice(HEADER_BYTES..end)))
}

/// Decodes an envelope that has no frames in it.
pub(crate) fn open<M: Stored>(envelope: &Bytes) -> Decoded<M> {
    decode(message_of(envelope, M::TYPE)?)
}

pub(super) fn decode<M: Stored>(message: Bytes) -> Decoded<M> {
    M::decode(message).map_err(|_| Malformed::Damaged("its message cannot be decoded"))
}

/// The message in an envelope, checked and expanded.
pub(super) fn message_of(envelope: &Bytes, wanted_type: u8) -> Decoded<Bytes> {
    let mut body = checked_body(envelope)?;
    ensure(stored_type(envelope) == wanted_type, "it is another kind of object")?;
    if envelope[7] == COMPRESSED {
        body = expand(&body)?;
    }
    ensure(envelope[7] <= COMPRESSED, "it has unknown flags")?;
    ensure(body.len() <= MAX_MESSAGE_BYTES, "it is larger than 256 MiB")?;
    Ok(body)
}

fn checked_body(envelope: &Bytes) -> Decoded<Bytes> {
    check_header(envelope)?;
    let mac = mac(envelope).filter(|mac| matches!(mac.len(), 0 | MAC_BYTES));
    let mac = mac.ok_or(Malformed::Damaged("its length is wrong"))?;
    let body = envelope.slice(HEADER_BYTES..envelope.len() - mac.len());
    ensure(checksum(envelope, &body) == hash(envelope), "its checksum does not match")?;
    Ok(body)
}

/// Where an object's inline frames end, and its message starts.
fn frames_end(object: &[u8]) -> Decoded<usize> {
    check_header(object)?;
    let end = HEADER_BYTES + (&object[8..]).get_u32_le() as usize;
    ensure(end <= object.len(), "it is cut short").map(|()| end)
}

/// The size of an object's message once expanded, by its own word. 0 if it cannot be opened.
#[cfg(feature = "cli")]
pub(crate) fn message_bytes(object: &[u8]) -> u64 {
    match frames_end(object).map(|start| &object[start..]) {
        Ok(body) if object[7] == COMPRESSED => {
            zstd::zstd_safe::get_frame_content_size(body).ok().flatten().unwrap_or(0)
        }
        body => body.map_or(0, |body| body.len() as u64),
    }
}

pub(super) fn is_envelope(object: &[u8]) -> bool {
    object.starts_with(MAGIC)
}

/// The [`Stored::TYPE`] in an envelope that has a whole header.
pub(super) fn stored_type(envelope: &[u8]) -> u8 {
    envelope[6]
}

/// Whether `object` starts as an envelope does, and does not end as that envelope should.
pub(crate) fn is_torn(object: &Bytes) -> bool {
    is_envelope(object) && detach(object).and_then(|(envelope, _)| checked_body(&envelope)).is_err()
}

/// What follows the message in an envelope that has a whole header and no frames.
pub(super) fn mac(envelope: &[u8]) -> Option<&[u8]> {
    envelope.get(HEADER_BYTES + (&envelope[12..]).get_u32_le() as usize..)
}

/// The checksum in the header of an envelope that was sealed or opened here.
pub(crate) fn hash(envelope: &[u8]) -> Hash {
    std::array::from_fn(|at| envelope[CHECKSUM.start + at])
}

fn check_header(object: &[u8]) -> Decoded<()> {
    ensure(object.len() >= HEADER_BYTES, "it is cut short")?;
    ensure(is_envelope(object), "it is not a Graft object")?;
    check_version((&object[4..]).get_u16_le(), FORMAT_VERSION)
}

/// A release reads every format version up to its own `newest`.
fn check_version(stored: u16, newest: u16) -> Decoded<()> {
    ensure(stored != 0, "its format version is 0")?;
    if stored <= newest { Ok(()) } else { Err(Malformed::Newer(stored)) }
}

fn checksum(header: &[u8], body: &[u8]) -> Hash {
    blake3::Hasher::new().update(&header[..CHECKSUM.start]).update(body).finalize().into()
}

fn expand(packed: &[u8]) -> Decoded<Bytes> {
    let limit = (packed.len() * MAX_EXPANSION).min(MAX_MESSAGE_BYTES) as u64;
    let size = zstd::zstd_safe::get_frame_content_size(packed).ok().flatten();
    let size = size.filter(|&size| size <= limit).ok_or(Malformed::Damaged("it expands past the limit"))?;
    let body = zstd::bulk::decompress(packed, size as usize);
    body.map(Bytes::from).map_err(|_| Malformed::Damaged("it cannot be decompressed"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_with_a_higher_format_version_still_reads_the_lower_ones() {
        assert_eq!([1, 2].map(|stored| check_version(stored, 2)), [Ok(()), Ok(())]);
        assert_eq!(check_version(3, 2), Err(Malformed::Newer(3)));
        assert!(matches!(check_version(0, 2), Err(Malformed::Damaged(_))));
    }
}

//! Each decoder of the remote format, given any bytes under a valid checksum.

use super::*;
use crate::testing::{Target, fuzz};
use std::sync::LazyLock;

static EXAMPLE: LazyLock<Example> = LazyLock::new(Example::plain);

fn read_envelope(input: &[u8]) {
    let Ok((envelope, frames)) = envelope::detach(&Bytes::copy_from_slice(input)) else { return };
    assert_eq!(envelope.len() + frames.len(), input.len());
    let mut envelope = envelope.to_vec();
    if let Some(mac) = envelope::mac(&envelope) {
        let message = &envelope[envelope::HEADER_BYTES..envelope.len() - mac.len()];
        let checksum = blake3::hash(&[&envelope[..16], message].concat());
        envelope[envelope::CHECKSUM].copy_from_slice(checksum.as_bytes());
    }
    let envelope = Bytes::from(envelope);
    #[cfg(feature = "cli")]
    let _ = inspect::describe("", &envelope);
    if let Ok(control) = envelope::open::<proto::Control>(&envelope) {
        if let Ok(cipher) = Cipher::for_volume(&control, Some(&Key::new([0x4b; 32]))) {
            assert!(cipher.authenticate(&envelope).is_err());
        }
        assert!(keys::name(&control.name).len() <= 255);
        assert_eq!(envelope::open(&envelope::seal(&control)), Ok(control));
    }
    let _ = (envelope::open::<proto::Floor>(&envelope), Commit::from_envelope(&envelope));
}

#[test]
fn envelopes_survive_any_bytes() {
    let Example { control, commits: [_, commit], floor, .. } = Example::encrypted();
    let name = (0..400).map(|number| number.to_string()).collect();
    let compressed = envelope::seal(&proto::Control { name, ..control.clone() });
    assert_eq!(compressed[7], 1);
    fuzz(Target::new(read_envelope), &[envelope::seal(&control), compressed, envelope::seal(&floor), commit]);
}

/// Does with a version what readers, diffs and checkpoints do.
fn use_content(content: &Content) {
    let Content { lsn, page_size, page_count, map, .. } = content;
    let mut next = 1;
    for extent in map.extents() {
        assert!(next <= extent.pages.start && extent.pages.start < extent.pages.end);
        next = extent.pages.end;
        for page in [extent.pages.start, extent.pages.end - 1] {
            assert_eq!(map.find(page), Some(extent));
            if let Some((segment, frame)) = extent.frame_of(page) {
                assert_eq!(segment.page_size, *page_size);
                assert!(!segment.byte_range(frame..frame + 1).is_empty());
                assert!(segment.key().starts_with(&segment.volume.to_string()));
            }
        }
    }
    assert!(next <= page_count + 1);
    assert_eq!(content.changed_since(content), map.gaps(*page_count));
    assert_eq!(map.truncated(page_count / 2).overlay(map), *map);
    let stored: u32 = map.segments().values().map(|(_, pages)| pages).sum();
    assert!(stored <= *page_count);
    let again = PageMap::from_proto(&map.to_proto(), *lsn, *page_size, *page_count);
    assert_eq!(again.as_ref(), Ok(map));
}

fn join(commit: Commit, checkpoint: Checkpoint) {
    let version = Version::new(Arc::new(commit), Some(Arc::new(checkpoint)));
    assert!(version.successor().lsn > version.commit.lsn);
    use_content(version.content());
}

fn read_commit(message: &[u8]) {
    let Ok((commit, _)) = Commit::decode(&envelope_around(2, 0, message)) else { return };
    let _ = (
        commit.inline_segment(),
        commit.outcome_of(&commit.receipt()),
        Version::required(&commit, &EXAMPLE.floor),
    );
    join(commit, Checkpoint::decode(&EXAMPLE.checkpoint).unwrap());
}

#[test]
fn commits_survive_any_bytes() {
    fuzz(Target::new(read_commit), &EXAMPLE.commits.each_ref().map(message_of));
}

fn read_checkpoint(message: &[u8]) {
    let Ok(checkpoint) = Checkpoint::decode(&envelope_around(3, 0, message)) else { return };
    use_content(&checkpoint.content);
    join(Commit::decode(&EXAMPLE.commits[1]).unwrap().0, checkpoint);
}

#[test]
fn checkpoints_survive_any_bytes() {
    fuzz(Target::new(read_checkpoint), &[message_of(&EXAMPLE.checkpoint)]);
}

fn read_pin(message: &[u8]) {
    if let Ok(pin) = Pin::decode(&envelope_around(5, 0, message)) {
        use_content(&pin.content);
    }
}

#[test]
fn pins_survive_any_bytes() {
    fuzz(Target::new(read_pin), &[message_of(&EXAMPLE.tag)]);
}

/// A Splinter ends in a CRC and a magic number.
const SPLINTER_FOOTER_BYTES: usize = 12;

fn read_page_set(body: &[u8]) {
    let encoded = [body, &crc_fast::crc64_nvme(body).to_le_bytes(), b"\x59\x11\xa7\xe2"].concat();
    if let Ok(count) = PageSet::count(&encoded.into(), MAX_PAGES) {
        assert!(count <= MAX_PAGES.into());
    }
}

#[test]
fn page_sets_survive_any_bytes() {
    let every = |step: u32| PageSet::from_ranges((1..600).map(|n| n * step..n * step + 1));
    let sets = [PageSet::from_ranges([]), PageSet::from_ranges([1..9, 70..900]), every(2), every(7_000_000)];
    let bodies = sets.map(|set| set.encode()).map(|set| set.slice(..set.len() - SPLINTER_FOOTER_BYTES));
    fuzz(Target::new(read_page_set), &bodies);
}

/// Decodes `body` as the one frame of a segment of two pages.
pub(super) fn decode_frame(body: &[u8]) -> Decoded<Frame> {
    let mut stored = segment(EXAMPLE.control.volume, Lsn::FIRST, PAGE_SIZE).to_proto();
    (stored.pages, stored.frame_bytes) = (2, vec![body.len() as u32 + 16]);
    let segment = Segment::from_proto(&stored)?;
    segment.decode(&EXAMPLE.cipher, 0..1, &frame_around(&segment, 0, body)).next().unwrap()
}

fn read_frame(body: &[u8]) {
    if let Ok(frame) = decode_frame(body) {
        assert_eq!(frame.pages().map(|(_, _, page)| page.len()).collect::<Vec<_>>(), [512, 512]);
    }
}

#[test]
fn frames_survive_any_bytes() {
    let (_, frame) = Commit::decode(&EXAMPLE.commits[0]).unwrap();
    let text: String = (0..500).map(|number| number.to_string()).collect();
    let bodies =
        [frame[..frame.len() - 16].to_vec(), zstd::bulk::compress(&text.as_bytes()[..1048], 1).unwrap()];
    assert!(bodies.iter().all(|body| decode_frame(body).is_ok()));
    fuzz(Target::new(read_frame), &bodies);
}

fn read_key(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let escaped = keys::escape(&text);
    assert!(escaped.len() <= 200 && !escaped.contains('/') && !escaped.starts_with('.'));
    assert!(keys::parse_cbe64(&text).is_none_or(|number| keys::cbe64(number) == text));
    assert!(text.parse::<VolumeId>().ok().is_none_or(|id| id.to_string() == text));
    assert!(keys::parse_segment(&text).is_none_or(|(_, slot, _)| text[1..].starts_with(&keys::cbe64(slot))));
}

#[test]
fn object_keys_survive_any_bytes() {
    let (id, slot) = (EXAMPLE.control.volume, keys::cbe64(7));
    fuzz(Target::new(read_key), &[format!("L{slot}-{id}"), id.to_string(), slot, "../é.db".into()]);
}

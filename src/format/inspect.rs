//! Describes any stored object as JSON, for `graft inspect`. It shows where pages are, and never their bytes.

use super::{
    Checkpoint, Commit, Decoded, Lsn, Malformed, PageMap, Pin, SegmentId, Source, VolumeId, ensure,
    envelope::{self, Stored},
    keys, proto, segment,
};
use bytes::Bytes;
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

/// The length of a hash. Longer byte strings are whole objects, which may hold rows.
const LONGEST_SHOWN_BYTES: usize = 32;

/// Describes `object`, after checking its checksums. `leaf` is the last part of its key, which only a
/// segment needs: a segment has no header, and its checksums depend on the id in its key.
pub(crate) fn describe(leaf: &str, object: &Bytes) -> Decoded<Value> {
    if let Some((_, _, id)) = keys::parse_segment(leaf) {
        return describe_segment(id, object);
    }
    if object == keys::TOMBSTONE {
        return Ok(json!({ "kind": "tombstone" }));
    }
    ensure(envelope::is_envelope(object), "it is not a Graft object")?;
    let (envelope, _) = envelope::detach(object)?;
    let (kind, fields, map) = match envelope::stored_type(&envelope) {
        proto::Control::TYPE => ("control", fields::<proto::Control>(&envelope)?, None),
        proto::Floor::TYPE => ("floor", fields::<proto::Floor>(&envelope)?, None),
        proto::Turn::TYPE => ("turn", fields::<proto::Turn>(&envelope)?, None),
        proto::Commit::TYPE => {
            ("commit", fields::<proto::Commit>(&envelope)?, Some(Commit::from_envelope(&envelope)?.changes))
        }
        proto::Checkpoint::TYPE => {
            let map = Checkpoint::decode(&envelope)?.content.map;
            ("checkpoint", fields::<proto::Checkpoint>(&envelope)?, Some(map))
        }
        proto::Pin::TYPE => {
            ("pin", fields::<proto::Pin>(&envelope)?, Some(Pin::decode(&envelope)?.content.map.clone()))
        }
        _ => return Err(Malformed::Damaged("it is of no known kind")),
    };
    let mut description = json!({ "kind": kind, "bytes": object.len(), "fields": fields });
    if let Some(map) = map {
        description["pages"] = describe_map(&map);
    }
    Ok(description)
}

fn fields<M: Stored + Serialize>(envelope: &Bytes) -> Decoded<Value> {
    Ok(json!(envelope::open::<M>(envelope)?))
}

fn describe_map(map: &PageMap) -> Value {
    let runs = map.extents().iter().map(|extent| {
        let stored_in = match &extent.source {
            Source::Zeros => "zeros".to_owned(),
            Source::Lost => "lost".to_owned(),
            Source::Stored(segment, _) => segment.key(),
        };
        json!({
            "first": extent.pages.start,
            "last": extent.pages.end - 1,
            "version": extent.origin.lsn(),
            "stored_in": stored_in,
        })
    });
    runs.collect()
}

fn describe_segment(id: SegmentId, object: &Bytes) -> Decoded<Value> {
    let mut description = json!({ "kind": "segment", "bytes": object.len() });
    match segment::find_frames(id, object)? {
        Some(frames) => {
            let frames =
                frames.into_iter().map(|frame| json!({ "offset": frame.start, "bytes": frame.len() }));
            description["frames"] = frames.collect();
        }
        None => description["note"] = json!("it is encrypted or damaged; `graft verify` tells which"),
    }
    Ok(description)
}

/// Shows a `bytes` field of a message.
pub(crate) fn show_bytes<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    if bytes.len() > LONGEST_SHOWN_BYTES {
        return serializer.collect_str(&format_args!("({} bytes)", bytes.len()));
    }
    serializer.serialize_str(&bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// Shows an `optional bytes` field.
pub(crate) fn show_optional_bytes<S: Serializer>(
    bytes: &Option<Bytes>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match bytes {
        Some(bytes) => show_bytes(bytes, serializer),
        None => serializer.serialize_none(),
    }
}

impl Serialize for Lsn {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0)
    }
}

impl Serialize for VolumeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for SegmentId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

//! The authors and messages of local commits, which wait in the log for the version that they become part of.

use crate::{
    Result,
    error::err,
    format::proto::{Label, Remark},
};
use prost::Message;

/// The longest message of one transaction.
const NOTE_BYTES: usize = 4096;
/// A version keeps about this much of its transactions' messages, and this many of their authors.
const MESSAGES_BYTES: usize = 16 << 10;
const MOST_AUTHORS: usize = 8;
const LEFT_OUT: &str = "(more notes were left out)";

/// What one transaction says of itself.
#[derive(Clone, Default)]
pub(crate) struct Note {
    pub author: Option<std::sync::Arc<str>>,
    pub message: Option<String>,
}

impl Note {
    pub fn check(message: &str) -> Result<()> {
        if message.len() > NOTE_BYTES {
            return Err(err!(Invalid, "a transaction's note may have at most {NOTE_BYTES} bytes"));
        }
        Ok(())
    }

    pub fn label(&self) -> Label {
        Label { author: self.author.as_deref().map(str::to_owned), message: self.message.clone() }
    }

    /// The bytes that end a commit record's data: a `Label`, and its checksum. None if it says nothing.
    pub(super) fn encode(&self) -> Vec<u8> {
        if self.author.is_none() && self.message.is_none() {
            return Vec::new();
        }
        let mut bytes = self.label().encode_to_vec();
        bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
        bytes
    }
}

/// Those of the commits that have not been pushed, oldest first.
#[derive(Clone, Default)]
pub(crate) struct Notes {
    pub(super) authors: Vec<Remark>,
    pub(super) messages: Vec<Remark>,
}

impl Notes {
    /// Adds what the commit `seq` has stored. A note that is damaged is left out, and its commit stands.
    pub(super) fn add(&mut self, seq: u64, stored: &[u8]) {
        let sound = stored
            .split_last_chunk()
            .filter(|(label, sum)| crc_fast::crc32_iscsi(label).to_le_bytes() == **sum);
        let Some(Ok(Label { author, message })) = sound.map(|(label, _)| Label::decode(label)) else {
            return;
        };
        if let Some(text) = author {
            let has_room = self.authors.len() < MOST_AUTHORS;
            match self.authors.iter_mut().find(|known| known.text == text) {
                Some(known) => known.seq = seq,
                None if has_room => self.authors.push(Remark { seq, text }),
                None => {}
            }
        }
        if let Some(text) = message {
            let text = if self.bytes() + text.len() > MESSAGES_BYTES { LEFT_OUT.to_owned() } else { text };
            match self.messages.last_mut() {
                Some(last) if last.text == text => last.seq = seq,
                _ => self.messages.push(Remark { seq, text }),
            }
        }
    }

    /// The size of the messages, with a line break after each.
    pub(super) fn bytes(&self) -> usize {
        self.messages.iter().map(|message| message.text.len() + 1).sum()
    }

    /// Those of the commits after `seq`.
    pub fn after(&self, seq: u64) -> Self {
        let later = |remarks: &[Remark]| remarks.iter().filter(|remark| remark.seq > seq).cloned().collect();
        Self { authors: later(&self.authors), messages: later(&self.messages) }
    }

    /// The label of a version that has all these commits.
    pub fn label(&self) -> Label {
        let join = |remarks: &[Remark], separator| {
            let texts: Vec<_> = remarks.iter().map(|remark| &*remark.text).collect();
            (!texts.is_empty()).then(|| texts.join(separator))
        };
        Label { author: join(&self.authors, ", "), message: join(&self.messages, "\n") }
    }
}

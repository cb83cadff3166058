//! A proxy's bearer token: `graft1.{grants}.{signature}`.
//!
//! Only a proxy checks the signature. A client reads its own grants just to leave alone the maintenance
//! that would be refused.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// It is a secret, so it has no `Debug`.
#[derive(Clone, PartialEq)]
pub(crate) struct Token(Arc<str>);

impl Token {
    pub const PREFIX: &str = "graft1.";

    pub fn new(text: &str) -> Self {
        Self(text.trim().into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// What it says that it grants.
    pub fn unverified_grants(&self) -> Option<Grants> {
        let (grants, _signature) = self.0.strip_prefix(Self::PREFIX)?.split_once('.')?;
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(grants).ok()?).ok()
    }
}

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Access {
    Read,
    /// Add versions, tags, checkpoints and forks.
    Write,
    /// Also delete history, as garbage collection and removing a volume do.
    Admin,
}

/// A field that this release does not know could be a restriction, so it makes the token invalid.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Grants {
    pub expires_ms: i64,
    /// Whether each name stands for every name that starts with it.
    pub prefix: bool,
    pub volumes: Vec<(Access, String)>,
}

impl Grants {
    pub fn allow(&self, access: Access, name: &str) -> bool {
        self.volumes.iter().filter(|(granted, _)| *granted >= access).any(|(granted, given)| {
            name.strip_prefix(given.as_str()).is_some_and(|rest| {
                rest.is_empty() || self.prefix || (*granted >= Access::Write && is_left_by_resets(rest))
            })
        })
    }
}

/// Whether `suffix` is what one reset or more add to a name. A writer that could not save its work
/// under such a name would have no way out of divergence.
fn is_left_by_resets(suffix: &str) -> bool {
    const PATTERN: &[u8] = b"-diverged-########-######-####";
    let fits =
        |(byte, &wanted): (u8, &u8)| if wanted == b'#' { byte.is_ascii_hexdigit() } else { byte == wanted };
    suffix.len().is_multiple_of(PATTERN.len()) && suffix.bytes().zip(PATTERN.iter().cycle()).all(fits)
}

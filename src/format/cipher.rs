//! Client-side encryption of frames, with XChaCha20-Poly1305.
//!
//! A frame's nonce is its segment's id and its number there, so it decrypts in no other place.

use super::{Decoded, SegmentId, VolumeId, ensure, envelope, proto};
use crate::{Result, error::err};
use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use bytes::Bytes;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce, aead::Aead};
use std::fmt;

/// A 256-bit secret for client-side encryption.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    /// A key from 32 random bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// A key from 32 random bytes written in hex or base64.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let hex = blake3::Hash::from_hex(text).ok().map(Into::into);
        hex.or_else(|| STANDARD_PAD_INDIFFERENT.decode(text).ok()?.try_into().ok()).map(Self).ok_or_else(
            || {
                err!(
                    Invalid,
                    "a key is 32 random bytes in hex or base64; make one with `openssl rand -hex 32`"
                )
            },
        )
    }

    /// The record that a new volume keeps of this key.
    pub(crate) fn describe(&self, salt: &[u8]) -> proto::Encryption {
        let key_check = self.derive("graft 1 key check", salt).to_vec().into();
        proto::Encryption { salt: salt.to_vec().into(), key_check }
    }

    pub(crate) fn derive(&self, purpose: &str, salt: &[u8]) -> [u8; 32] {
        blake3::Hasher::new_derive_key(purpose).update(&self.0).update(salt).finalize().into()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// How one volume's frames are sealed and hashed. Forks share their parent's.
#[derive(Clone, Default)]
pub(crate) struct Cipher(Option<Secrets>);

#[derive(Clone)]
struct Secrets {
    aead: XChaCha20Poly1305,
    hash_key: [u8; 32],
    mac_key: [u8; 32],
}

impl Cipher {
    /// Fails unless `key` is exactly what the volume was made with.
    pub fn for_volume(control: &proto::Control, key: Option<&Key>) -> Result<Self> {
        let name = &control.name;
        match (&control.encryption, key) {
            (None, None) => Ok(Self(None)),
            (None, Some(_)) => {
                Err(err!(Invalid, "a key was given, but {name:?} is not encrypted; open it with no key"))
            }
            (Some(_), None) => {
                Err(err!(Invalid, "{name:?} is encrypted, and no key was given; set key_file or GRAFT_KEY"))
            }
            (Some(stored), Some(key)) if key.describe(&stored.salt) != *stored => {
                Err(err!(Invalid, "wrong key: {name:?} was encrypted with another one"))
            }
            (Some(stored), Some(key)) => Ok(Self(Some(Secrets {
                aead: XChaCha20Poly1305::new(&key.derive("graft 1 frames", &stored.salt).into()),
                hash_key: key.derive("graft 1 page hashes", &stored.salt),
                mac_key: key.derive("graft 1 metadata", &stored.salt),
            }))),
        }
    }

    pub(super) fn has_key(&self) -> bool {
        self.0.is_some()
    }

    /// A hasher for plain pages. With a key, its output says nothing of them.
    pub fn hasher(&self) -> blake3::Hasher {
        self.0
            .as_ref()
            .map_or_else(blake3::Hasher::new, |secrets| blake3::Hasher::new_keyed(&secrets.hash_key))
    }

    /// Adds the MAC to a sealed object. Without it, whoever can write to the bucket could point a
    /// page map at other frames.
    pub fn sign(&self, object: Bytes) -> Bytes {
        self.mac(&object).map_or_else(|| object.clone(), |mac| [&object[..], mac.as_bytes()].concat().into())
    }

    /// Checks the MAC of an envelope that has been opened.
    pub fn authenticate(&self, envelope: &[u8]) -> Decoded<()> {
        let authentic =
            self.mac(envelope).is_none_or(|mac| envelope::mac(envelope).is_some_and(|given| mac == *given));
        ensure(authentic, "it fails authentication")
    }

    fn mac(&self, object: &[u8]) -> Option<blake3::Hash> {
        Some(blake3::keyed_hash(&self.0.as_ref()?.mac_key, &envelope::hash(object)))
    }

    pub(super) fn seal(&self, segment: SegmentId, frame: u32, plain: Vec<u8>) -> Option<Vec<u8>> {
        self.encrypt(&nonce(segment, frame), plain)
    }

    pub(super) fn open<'a>(&self, segment: SegmentId, frame: u32, sealed: &'a [u8]) -> Option<Plain<'a>> {
        self.decrypt(&nonce(segment, frame), sealed)
    }

    /// Seals the label of the commit `id` in `volume`. The two make its nonce, and no frame's is like it.
    pub(super) fn seal_label(&self, volume: VolumeId, id: u64, plain: Vec<u8>) -> Option<Vec<u8>> {
        self.encrypt(&label_nonce(volume, id), plain)
    }

    pub(super) fn open_label<'a>(&self, volume: VolumeId, id: u64, sealed: &'a [u8]) -> Option<Plain<'a>> {
        self.decrypt(&label_nonce(volume, id), sealed)
    }

    fn encrypt(&self, nonce: &XNonce, plain: Vec<u8>) -> Option<Vec<u8>> {
        match &self.0 {
            None => Some(plain),
            Some(secrets) => secrets.aead.encrypt(nonce, plain.as_slice()).ok(),
        }
    }

    fn decrypt<'a>(&self, nonce: &XNonce, sealed: &'a [u8]) -> Option<Plain<'a>> {
        match &self.0 {
            None => Some(sealed.into()),
            Some(secrets) => secrets.aead.decrypt(nonce, sealed).ok().map(Into::into),
        }
    }
}

fn label_nonce(volume: VolumeId, id: u64) -> XNonce {
    let mut nonce = [0; 24];
    nonce[..16].copy_from_slice(&volume.to_bytes());
    nonce[16..].copy_from_slice(&id.to_le_bytes());
    nonce.into()
}

type Plain<'a> = std::borrow::Cow<'a, [u8]>;

fn nonce(segment: SegmentId, frame: u32) -> XNonce {
    let mut nonce = [0; 24];
    nonce[..16].copy_from_slice(&segment.to_bytes());
    nonce[16..20].copy_from_slice(&frame.to_le_bytes());
    nonce.into()
}

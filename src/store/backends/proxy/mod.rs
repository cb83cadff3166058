//! A `graft proxy` as the remote. It is a store like any other, with more capabilities.

mod store;

pub(crate) use store::ProxyStore;
#[cfg(feature = "cli")]
pub(crate) use store::{SIGNATURE_HEADER, is_loopback};

/// A folder that only a proxy has, with a [`RolledUp`] for each name.
pub(crate) const HEADS: &str = "heads";

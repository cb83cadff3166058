//! The three kinds of store: a directory, a bucket in a cloud, and a proxy. The other files are what they share.

pub(super) mod cloud;
pub(super) mod directory;
mod dns;
pub(super) mod failure;
pub(super) mod http;
mod objects;
pub(crate) mod proxy;

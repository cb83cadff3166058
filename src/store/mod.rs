//! The object store: where it is, and how to reach it. It knows objects and folders, and no volumes.

mod backend;
mod backends;
mod backoff;
mod client;
mod connect;
mod location;
mod search;
mod stall;
mod token;
mod traffic;

pub(crate) use backend::{Attempt, FEW, Listed, Listing, Newest, Store, StoreError};
pub(crate) use backends::cloud::Variables;
pub(crate) use backends::directory::MISSING_FOLDER;
pub(crate) use backends::failure::NO_BUCKET;
pub(crate) use backends::proxy;
use backends::proxy::ProxyStore;
#[cfg(feature = "cli")]
pub(crate) use backends::{
    failure::{NO_CERTIFICATES, lacks_conditions, root_cause},
    http::{builder as http_builder, ring},
};
pub(crate) use backoff::Backoff;
pub(crate) use client::{Claim, Remote};
pub(crate) use connect::{Connector, Stores};
pub(crate) use location::Location;
pub(crate) use search::last_present;
#[cfg(feature = "cli")]
pub(crate) use token::Grants;
pub(crate) use token::{Access, Token};
pub use traffic::Traffic;
pub(crate) use traffic::{Hedge, Meter};

//! Protecting an open database's volume from `rm`.

use crate::{
    Result,
    error::err,
    format::Lsn,
    kernel::{
        context::Session,
        sync::{find, turn::wait},
    },
};
use std::sync::Arc;

pub(crate) async fn protect(session: &Arc<Session>) -> Result<()> {
    if session.state()?.replica.base == Lsn::NONE && wait::push(session).await? == Lsn::NONE {
        let name = session.state()?.replica.control.name.clone();
        if session.remote.named(&name).await?.is_none() {
            return Err(err!(NotFound, "there is nothing to protect yet: write to {name:?} first"));
        }
    }
    find::volume(session).await?.protect().await
}

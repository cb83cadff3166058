//! Verifying an open database's volume.

use crate::{
    Result,
    kernel::{context::Session, report::Verified, sync::find},
    volume,
};

pub(crate) async fn verify(session: &Session) -> Result<Verified> {
    let session = session.with_remote(|remote| remote.amend_caller(|caller| caller.uncached = true));
    let volume = find::volume(&session).await?;
    let known = session.state()?.replica.clone();
    // Without the right key, every page would seem to be damaged.
    session.cipher(&volume.control)?;
    volume::verify::verify(&volume, &session.runtime().platform, known.newest, known.floor.number).await
}

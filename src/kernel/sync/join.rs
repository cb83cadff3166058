//! Joining a database that has no base yet to a volume: a new one, or the one that has its name.

use crate::{
    Result,
    format::{
        Lsn, VolumeId,
        proto::{self, Control},
    },
    kernel::context::{Database, Session},
    volume::Volume,
};

/// Makes sure, once for each local database, that the remote honours conditional creates.
pub(crate) async fn check_conditional_put(db: &Database, volume: &Volume) -> Result<()> {
    if !db.state()?.replica.proven {
        volume.check_conditional_put().await?;
        db.update_replica_state(|update| update.mark_proven())?;
    }
    Ok(())
}

/// Creates the volume and its name, or adopts the volume that has the name.
pub(super) async fn create_volume(session: &Session) -> Result<()> {
    let (remote, mut ours) = (&session.remote, session.state()?.replica.control.clone());
    if let Some(theirs) = remote.named(&ours.name).await? {
        return adopt(session, theirs);
    }
    // This database may have joined a volume that has since been removed. That volume's id stays marked as
    // deleted, so create the new volume under a new id.
    if Volume::new(remote.clone(), ours.clone(), None).floor(&proto::Floor::default()).await?.deleted {
        let (volume, created_ms) = (session.runtime().platform.id(VolumeId::new), session.runtime().now_ms());
        ours = Control { volume, created_ms, first: Lsn::FIRST, parent: None, ..ours };
        adopt(session, ours.clone())?;
    }
    // The proposed id must outlive a power cut, or the retry would leave this volume behind.
    session.db.confirm_log().await?;
    let volume = Volume::new(remote.clone(), ours, None);
    adopt(session, volume.create(check_conditional_put(&session.db, &volume)).await?)
}

/// Joins a database that has no base to the volume that has its name. If both have data, the first push diverges.
pub(crate) fn adopt(session: &Session, control: Control) -> Result<()> {
    session.cipher(&control)?;
    session.db.update_replica_state(|update| update.adopt_volume(control))
}

//! Garbage collection: deciding how much history to keep, and raising the floor to it.

use super::{checkpoint, erase};
use crate::{
    Result, Retain,
    format::{Lsn, Version, proto::Floor},
    kernel::{
        context::Session,
        report::Collected,
        sync::{find, join},
    },
    local::Lock,
    options::Config,
    store::Access,
    volume::{
        Volume,
        checkpoint::Compaction,
        floor::{raise, raised},
        remove, resolve,
        sweep::{self, Sweep},
    },
};
use std::{sync::Arc, time::Duration};

const LONGEST_PERIOD: Duration = Duration::from_secs(6 * 3600);
/// After this long, a fork that still has no name is taken to have been interrupted.
const FORK_PATIENCE_MS: i64 = 3600 * 1000;

fn retention(config: &Config, newest: &Version) -> Retain {
    config.retain.unwrap_or(Retain::from_ms(newest.commit.retain_ms))
}

/// Whether an automatic collection should run: there has been a push since the last one, that was a
/// while ago, the volume is old enough to have something to lose, and this client may delete.
pub(crate) fn is_due(session: &Session, base: &Version) -> bool {
    let (db, Retain::For(retain)) = (&session.db, retention(&session.config, base)) else { return false };
    let period = (retain / 8).max(session.config.interval * 10).min(LONGEST_PERIOD);
    let age_ms =
        |created_ms: i64| u128::try_from(db.runtime.now_ms().saturating_sub(created_ms)).unwrap_or(0);
    db.log.shared.collected_version.get() != base.commit.lsn
        && db.log.shared.collected_at.age(db.clock()) >= period
        && session.state().is_ok_and(|state| {
            let control = &state.replica.control;
            age_ms(control.created_ms) >= retain.max(period).as_millis()
                && session.remote.may(Access::Admin, &control.name)
        })
}

pub(crate) async fn if_due(session: &Arc<Session>) -> Result<()> {
    let Some((_guard, session)) = &session.try_lock(Lock::Maintenance)? else { return Ok(()) };
    let state = session.state()?;
    let Some(lsn) = state.base()?.filter(|base| is_due(session, base)).map(|base| base.commit.lsn) else {
        return Ok(());
    };
    let volume = session.volume(&state.replica);
    drop(state);
    session.db.log.shared.collected_at.set(session.db.now_ms());
    collect(session, &volume, None, Sweep::Routine)
        .await
        .map_err(|error| error.context("cannot collect garbage"))?;
    session.db.log.shared.collected_version.set(lsn);
    Ok(())
}

pub(crate) async fn on_command(
    session: &Arc<Session>,
    retain: Option<Retain>,
    dry_run: bool,
) -> Result<Collected> {
    let chosen = retain.or(session.config.retain);
    let recorded = session.state()?.base()?.map(|base| Retain::from_ms(base.commit.retain_ms));
    let erases = !dry_run && chosen.or(recorded) == Some(Retain::For(Duration::ZERO));
    if erases {
        erase::sync_first(session).await?;
    }
    let (_guard, session) = &session.lock(Lock::Maintenance).await?;
    let how = if dry_run { Sweep::DryRun } else { Sweep::Thorough };
    let mut collected = collect(session, &find::volume(session).await?, retain, how).await?;
    if erases {
        erase::erase_outdated_pages(&session.db).await?;
        collected.warning = erase::warning(&*session.state()?, Lsn(collected.oldest_version));
    }
    Ok(collected)
}

async fn collect(
    session: &Arc<Session>,
    volume: &Volume,
    retain: Option<Retain>,
    how: Sweep,
) -> Result<Collected> {
    let base = session.state()?.base()?.cloned();
    let Some(head) = volume.head(base.as_deref()).await? else {
        return Ok(Collected { dry_run: how == Sweep::DryRun, ..Collected::default() });
    };
    head.version.commit.check_writable()?;
    // The floor is read afresh, since a commit's copy of it could be wrong, and this decides what is deleted.
    let (newest, mut floor) =
        (head.version.commit.lsn, volume.alive(volume.floor(&Floor::default()).await?)?);
    let mut oldest = match retain.unwrap_or_else(|| retention(&session.config, &head.version)) {
        Retain::Forever => None,
        // With `retain=0` only the newest version is kept, so no clock is read.
        Retain::For(Duration::ZERO) => Some(head),
        Retain::For(span) => {
            let now_ms = session.runtime().now_ms();
            let now_ms = if how == Sweep::DryRun { now_ms } else { volume.no_later_than_now(now_ms).await? };
            let cutoff_ms = now_ms.saturating_sub(span.as_millis().try_into().unwrap_or(i64::MAX));
            resolve::at_time(volume, &mut floor, cutoff_ms).await?
        }
    };
    if how == Sweep::DryRun {
        let raised = oldest.as_ref().map(|oldest| raised(&floor, oldest));
        return sweep::dry_run(volume, &floor, raised).await;
    }

    join::check_conditional_put(&session.db, volume).await?;
    if let Some(only) = oldest.as_mut().filter(|oldest| oldest.version.commit.lsn == newest) {
        // With one version left, only compaction can free the outdated pages in its segments.
        let compaction = if how == Sweep::Thorough { Compaction::Scrub } else { Compaction::Routine };
        let compacted = checkpoint::make(session, volume, compaction).await?;
        // If a commit arrived meanwhile, the checkpoint is of that newer version. Unless `retain` is zero,
        // raising the floor to it could delete a version that should still be kept.
        if compacted.version.commit.lsn == newest
            || retain.unwrap_or_else(|| retention(&session.config, &compacted.version)).to_ms() == 0
        {
            *only = compacted;
        }
    }
    if let Some(oldest) = oldest {
        floor = raise(volume, floor, |floor| raised(floor, &oldest)).await?;
    }
    remove::clean_up_forks(volume, session.runtime().now_ms().saturating_sub(FORK_PATIENCE_MS)).await?;
    let collected = sweep::sweep(volume, floor.clone(), how).await?;
    session.db.update_replica_state(|update| {
        if update.before.replica.control.volume == volume.id() {
            update.keep_higher_floor(&floor);
        }
    })?;
    Ok(collected)
}

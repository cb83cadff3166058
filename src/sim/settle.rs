//! What must hold once the faults stop: every machine converges, all that is retained reads back
//! and verifies, and garbage collection leaves nothing that is not needed.

use super::{
    bucket::{self, Bucket},
    client::{Client, Op},
    machine::Machine,
    store::LONGEST_FLIGHT,
    world::World,
};
use crate::{
    ErrorKind, Point, SyncMode,
    error::lock,
    format::{
        Lsn, VolumeId, envelope,
        keys::{self, Folder},
        proto::Control,
    },
    local::marker,
};
use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering},
};
use tokio::time::sleep;

/// Past any clock's error, so that every interrupted fork is overdue.
const MUCH_LATER_MS: i64 = 1000 * 24 * 3600 * 1000;

pub(super) async fn settle(world: &Arc<World>, machines: &[Arc<Machine>]) {
    converge(world, machines).await;
    let mut tended = BTreeSet::new();
    loop {
        // Collecting a volume may finish an interrupted fork, which is then one more.
        let named = lock(&world.bucket).named();
        let Some(control) = named.into_iter().find(|control| tended.insert(control.volume)) else { break };
        on(&newcomer(world, &control.name), tend).await;
    }
    check_leaks(&lock(&world.bucket));
    remove_where(world, |_, _| true).await;
    check_leaks(&lock(&world.bucket));
}

pub(super) async fn converge(world: &Arc<World>, machines: &[Arc<Machine>]) {
    world.calm.store(true, Ordering::Relaxed);
    world.note(format_args!("the faults stop"));
    machines.iter().for_each(|machine| lock(&machine.drive).heal());
    sleep(LONGEST_FLIGHT * 2).await;
    // An interrupted removal is finished by running it again.
    remove_where(world, |bucket, volume| !bucket.volumes[&volume].is_live()).await;
    if world.dice.one_in(2) {
        for machine in machines {
            check_saved_or_reported(machine).await;
        }
    }
    // One machine's push may make a volume for the others to follow, hence the second round.
    for machine in machines.iter().chain(machines) {
        on(machine, give_up_work).await;
    }
    for machine in machines {
        on(machine, catch_up).await;
    }
}

/// With default options and no command, a machine's commits reach its volume or a rescue fork, or else it says
/// why not. Returns whether they did.
pub(super) async fn check_saved_or_reported(machine: &Arc<Machine>) -> bool {
    let check = async |client: Client| {
        let _ = client.handle.clone().close().await;
        let standing = client.look().unwrap();
        let model = lock(&client.world.model);
        let is_pushed = client.handle.status().unwrap().unpushed == 0;
        let is_saved = is_pushed || model.keeps(model.newest(standing.volume), standing.node);
        let is_deleted = || lock(&client.world.bucket).has_let_go(standing.volume, Lsn::MAX);
        let error = client.handle.status().unwrap().last_error.unwrap_or_default();
        assert!(
            is_saved || (is_deleted() && error.contains("deleted")),
            "{} is not saved: {error}",
            standing.node
        );
        is_saved
    };
    let mut config = machine.world.config();
    config.sync = SyncMode::Auto;
    machine.process(config, check).await.expect("the machine cannot open its database")
}

async fn on<F: Future<Output = ()> + Send>(
    machine: &Arc<Machine>,
    work: impl FnOnce(Client) -> F + Send + 'static,
) {
    let done = machine.process(machine.world.config(), work).await;
    assert!(done.is_some(), "machine {} cannot open its database", machine.number);
    lock(&machine.world.bucket).audit();
}

fn newcomer(world: &Arc<World>, name: &str) -> Arc<Machine> {
    let machine = Machine::new(world, name);
    machine.clock_error_ms.store(MUCH_LATER_MS, Ordering::Relaxed);
    machine
}

async fn remove_where(world: &Arc<World>, doomed: impl Fn(&Bucket, VolumeId) -> bool) {
    loop {
        let mut named = lock(&world.bucket).named();
        named.retain(|control| doomed(&lock(&world.bucket), control.volume));
        if named.is_empty() {
            return;
        }
        world.dice.shuffle(&mut named);
        let remove = async move |client: Client| {
            for control in named {
                lock(&client.world.bucket).doomed.insert(control.name.clone());
                client.handle.remove_volume(&control.name).await.unwrap();
                lock(&client.world.bucket).audit();
            }
        };
        on(&newcomer(world, "janitor"), remove).await;
    }
}

/// The volume that has the machine's name, if it has a version to follow.
fn followed(client: &Client) -> Option<VolumeId> {
    let bucket = lock(&client.world.bucket);
    let named = bucket.named().into_iter().find(|control| control.name == client.machine.name);
    named.map(|control| control.volume).filter(|volume| !bucket.volumes[volume].commits.is_empty())
}

/// Pushes what the machine has, or else saves it as a fork.
async fn give_up_work(mut client: Client) {
    if let Err(error) = client.perform(Op::Push).await {
        assert_eq!(error.kind(), ErrorKind::Diverged, "{error}");
        if let Err(error) = client.perform(Op::Reset).await {
            // It has no whole copy of a removed volume, or its name is held by one with no version yet.
            assert!(followed(&client).is_none() && error.kind() == ErrorKind::NotFound, "{error}");
        }
    }
    client.look().unwrap();
}

async fn catch_up(mut client: Client) {
    let Some(volume) = followed(&client) else { return };
    if let Err(error) = client.perform(Op::Pull).await {
        let former = client.look().unwrap().volume;
        let deleted = lock(&client.world.bucket).has_let_go(former, Lsn::MAX);
        assert!(deleted && error.kind() == ErrorKind::Diverged, "{error}");
        client.perform(Op::Reset).await.unwrap();
    }
    assert_eq!(client.look().unwrap().node, lock(&client.world.model).newest(volume), "it has not converged");
    client.perform(Op::Read).await.unwrap();
}

/// Reads all that a volume retains from a cold start, then collects all that it can.
async fn tend(mut client: Client) {
    let volume = client.look().unwrap().volume;
    let (mut points, holds) = {
        let bucket = lock(&client.world.bucket);
        let (record, tags) = (&bucket.volumes[&volume], bucket.tags(volume));
        let versions = record.commits.range(record.floor.lsn..).map(|(lsn, _)| Point::Version(lsn.0));
        let points: Vec<_> = versions.chain(tags.into_iter().map(|pin| Point::Tag(pin.name))).collect();
        (points, bucket.pins(volume, Folder::Holds))
    };
    client.world.dice.shuffle(&mut points);
    for point in points {
        client.read(&client.hold_past(point).await.unwrap().unwrap()).await.unwrap();
    }
    client.handle.verify().await.unwrap();

    let unfinished: BTreeSet<_> =
        holds.into_iter().filter(|pin| pin.until.is_none()).map(|pin| pin.name).collect();
    for tag in unfinished {
        client.handle.untag(&tag).await.unwrap();
    }
    // Segments uploaded for a version that never landed are collected only once that version
    // exists, so push one more.
    client.perform(Op::Write(1)).await.unwrap();
    client.perform(Op::Push).await.unwrap();
    client.perform(Op::Collect(0)).await.unwrap();
    client.handle.verify().await.unwrap();
    check_cache_is_erased(&client);
}

/// Reading the history has filled the cache with old pages, and the collection must have left none of them.
fn check_cache_is_erased(client: &Client) {
    const LABEL_BYTES: usize = 8;
    let node = client.look().unwrap().node;
    let image = lock(&client.world.model).image(node).clone();
    let folder = marker::folder_of(&lock(&client.machine.drive).path);
    for slots in ["cache", "cache-past"].into_iter().filter_map(|name| std::fs::read(folder.join(name)).ok())
    {
        for slot in slots.chunks(LABEL_BYTES + image.page_size as usize) {
            let (page, bytes) = (u32::from_le_bytes(*slot.first_chunk().unwrap()), &slot[LABEL_BYTES..]);
            let is_current = || page <= image.page_count() && bytes == image.bytes(page);
            assert!(
                bytes.iter().all(|&byte| byte == 0) || is_current(),
                "an old page {page} is still cached"
            );
        }
    }
}

/// Every object is needed, stays by design, or is out of reach of any collection.
fn check_leaks(bucket: &Bucket) {
    let mut needed = BTreeSet::new();
    for (&volume, record) in bucket.volumes.iter().filter(|(_, record)| record.is_live()) {
        needed.extend(bucket.needed(volume));
        for folder in [Folder::Tags, Folder::Untagged] {
            needed.extend(bucket.within(&folder.of(volume)).map(|(key, _)| key.clone()));
        }
        needed.insert(keys::name(&record.control.as_ref().unwrap().name));
        let oldest =
            record.commits.range(record.floor.lsn..).next().and_then(|(_, commit)| commit.turn.as_ref());
        let turns = bucket.within(&Folder::Turns.of(volume)).map(|(key, _)| key.clone());
        // The newest sorts first.
        needed.extend(
            turns.filter(|key| *key <= Folder::Turns.slot(volume, oldest.map_or(0, |note| note.number))),
        );
        need_ancestors(bucket, record.control.clone().unwrap(), &mut needed);
    }
    for (key, object) in bucket.objects.iter().filter(|(key, _)| !needed.contains(*key)) {
        let stays = bucket::place(key).is_some_and(|(volume, folder)| {
            let abandoned = folder == "control" && envelope::open::<Control>(object).unwrap().abandoned;
            folder == "floor" || abandoned || is_out_of_reach(bucket, volume, key)
        });
        assert!(stays, "{key} has leaked");
    }
}

fn need_ancestors(bucket: &Bucket, mut control: Control, needed: &mut BTreeSet<String>) {
    while let Some(parent) = control.parent {
        let pin = Folder::Forks.key(parent.volume, control.volume);
        let object = bucket.objects.get(&pin).unwrap_or_else(|| panic!("{pin} is gone, and still needed"));
        needed.extend(bucket::segment_keys(&crate::format::Pin::decode(object).unwrap().content.map));
        needed.extend([pin, keys::control(parent.volume)]);
        control = bucket.volumes[&parent.volume].control.clone().unwrap();
    }
}

/// Collection starts from a name, so it cannot find what arrives in a volume after its deletion, or
/// a volume whose maker died before either naming it or pinning a parent.
fn is_out_of_reach(bucket: &Bucket, volume: VolumeId, key: &str) -> bool {
    let pinned = || bucket.archive.keys().any(|key| key.ends_with(&format!("/forks/{volume}")));
    let never_found = bucket.volumes[&volume].control.is_none() && !pinned();
    bucket.posthumous.contains(key) || never_found || is_held_by_a_late_pin(bucket, volume, key)
}

/// A fork's pin that arrives in a deleted volume can keep the last removal from freeing it, and so
/// from releasing what it holds in its ancestors.
fn is_held_by_a_late_pin(bucket: &Bucket, volume: VolumeId, key: &str) -> bool {
    let parent = |volume: &VolumeId| Some(bucket.volumes[volume].control.as_ref()?.parent.as_ref()?.volume);
    let late = bucket.posthumous.iter().filter_map(|key| bucket::place(key));
    let pinned = late.filter(|(_, folder)| *folder == "forks").map(|(pinned, _)| pinned);
    !key.contains("/checkpoints/")
        && pinned.flat_map(|pinned| std::iter::successors(Some(pinned), parent)).any(|held| held == volume)
}

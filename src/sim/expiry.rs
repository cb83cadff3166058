//! Random runs in which a lifecycle rule deletes objects, and the writer has to upload them again.

use super::{
    bucket,
    client::{Client, Op},
    dice::Dice,
    machine::Machine,
    settle::converge,
    store::Weather,
    world::{Outcome, World, simulate},
};
use crate::{error::lock, report::ProblemKind};
use futures::future::select;
use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
};
use tokio::time::sleep;

const MIX: [Op; 9] = {
    use Op::*;
    [Write(3), Write(20), Write(20), Push, Push, Push, Checkpoint, Restore, Collect(0)]
};

pub(super) fn run(seed: u64) -> Outcome {
    let dice = Dice::new(seed);
    let weather = Weather { failures: dice.pick(&[0, 6, 20]), paged: dice.one_in(2), ..Weather::default() };
    let halvings = dice.pick(&[0, 6, 8]);
    simulate(dice, weather, halvings, async |world| {
        let (dice, writer) = (&world.dice, Machine::new(&world, "app"));
        let ops = [Op::Write(20)].into_iter().chain((0..dice.roll(4..30)).map(|_| dice.pick(&MIX)));
        writer.run(ops.collect(), || world.config()).await;
        converge(&world, std::slice::from_ref(&writer)).await;
        writer.run(vec![Op::Write(3), Op::Push, Op::Hydrate], || world.config()).await;

        expire(&world);
        world.calm.store(false, Ordering::Relaxed);
        let interrupted = (0..3).map(|_| writer.process(world.config(), mend));
        let attempts = async {
            for attempt in interrupted {
                attempt.await;
            }
        };
        select(pin!(attempts), pin!(kill_now_and_then(&writer))).await;
        lock(&writer.processes).iter().for_each(|process| process.kill());
        world.calm.store(true, Ordering::Relaxed);
        sleep(super::store::LONGEST_FLIGHT).await;
        assert_eq!(writer.process(world.config(), mend).await, Some(true), "the volume is still damaged");

        let read = async |mut client: Client| {
            let standing = client.look().unwrap();
            assert_eq!(standing.node, lock(&client.world.model).newest(standing.volume));
            client.perform(Op::Hydrate).await.unwrap();
            client.perform(Op::Read).await.unwrap();
        };
        Machine::new(&world, "app")
            .process(world.config(), read)
            .await
            .expect("a new machine cannot open it");
    })
}

/// Deletes any objects but the newest commit and the floors.
fn expire(world: &World) {
    let mut bucket = lock(&world.bucket);
    let folder = |key: &str| bucket::place(key).map(|(_, folder)| folder.to_owned()).unwrap_or_default();
    let newest = bucket.objects.keys().find(|key| folder(key) == "log").cloned();
    let one_in = world.dice.pick(&[1, 2, 6]);
    bucket.has_expired = true;
    bucket.objects.retain(|key, _| {
        Some(key) == newest.as_ref() || folder(key) == "floor" || !world.dice.one_in(one_in)
    });
}

/// Returns whether the newest version is whole afterwards.
async fn mend(client: Client) -> bool {
    let _ = client.handle.health(None).await;
    let _ = client.handle.push().await;
    let health = client.handle.health(None).await.unwrap();
    health.problems.iter().all(|problem| problem.kind == ProblemKind::HistoryDamaged)
}

async fn kill_now_and_then(machine: &Arc<Machine>) {
    loop {
        sleep(machine.world.dice.millis(1..600)).await;
        lock(&machine.processes).first().inspect(|process| process.kill());
    }
}

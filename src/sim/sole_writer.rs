//! Random runs with `conditional=off`, on a store that would let any object be overwritten. One machine writes, and
//! others read. Then a second machine tries to take over.

use super::{
    client::{Client, Op},
    dice::Dice,
    machine::Machine,
    seeds::{config, misbehave, mix},
    settle::{converge, settle},
    store::Weather,
    world::{Outcome, World, simulate},
};
use crate::{ErrorKind, SyncMode, error::lock, options::Config};
use futures::future::{join3, select};
use std::{
    pin::pin,
    sync::{Arc, Mutex, atomic::Ordering},
};

/// What the application does while an operator runs commands beside it.
const WRITING: [Op; 6] = [Op::Write(3), Op::Write(20), Op::Push, Op::Read, Op::Idle, Op::Close];
const READING: [Op; 6] = [Op::Pull, Op::Read, Op::HoldPast, Op::ReadHeld, Op::Idle, Op::Verify];

pub(super) fn run(seed: u64) -> Outcome {
    let dice = Dice::new(seed);
    let weather = Weather {
        stalls: dice.pick(&[0, 30, 100]),
        failures: dice.pick(&[0, 6, 20, 100]),
        paged: dice.one_in(2),
        unordered: dice.one_in(4),
        overwrites: true,
    };
    let halvings = dice.pick(&[0, 6, 8]);
    simulate(dice, weather, halvings, async |world| {
        let (dice, writer, reader) = (&world.dice, Machine::new(&world, "app"), Machine::new(&world, "app"));
        let mut commands = mix(dice);
        commands.retain(|op| !matches!(op, Op::Remove | Op::RemoveFork));
        let ops = |mix: &[Op]| (0..dice.roll(8..32)).map(|_| dice.pick(mix)).collect();
        let lives = join3(
            writer.run(ops(&commands), || without_sync_commit(&world)),
            writer.run(ops(&WRITING), || without_sync_commit(&world)),
            reader.run(ops(&READING), || without_sync_commit(&world)),
        );
        let machines = [writer.clone(), reader.clone()];
        select(pin!(lives), pin!(misbehave(&world, &Mutex::new(machines.to_vec())))).await;
        converge(&world, &machines).await;
        take_over(&world, &writer).await;
        settle(&world, &machines).await;
    })
}

fn without_sync_commit(world: &World) -> Config {
    let mut config = config(world);
    if config.sync == SyncMode::Commit {
        config.sync = SyncMode::Auto;
    }
    config
}

/// A new machine cannot write straight after `writer` has, and can a while later.
async fn take_over(world: &Arc<World>, writer: &Arc<Machine>) {
    writer.clock_error_ms.store(0, Ordering::Relaxed);
    writer.run(vec![Op::Write(3), Op::Push], || world.config()).await;
    let take_over = async |mut client: Client| {
        let standing = client.look().unwrap();
        let dated_ms = lock(&client.world.bucket).volumes[&standing.volume].commits[&standing.base].time_ms;
        // A clock that was ahead may have left the volume's dates ahead.
        client.machine.clock_error_ms.store(dated_ms - client.world.now_ms(), Ordering::Relaxed);
        assert_eq!(client.perform(Op::Write(3)).await.map_err(|error| error.kind()), Err(ErrorKind::Busy));
        for op in [Op::Sleep(15_000), Op::Write(3), Op::Push] {
            client.perform(op).await.unwrap();
        }
    };
    let mut config = world.config();
    config.sync = SyncMode::Auto;
    Machine::new(world, "app").process(config, take_over).await.expect("a new machine cannot open it");
}

//! Random runs of machines that all write to one volume with default options, as in a deploy.
//!
//! With a working network, none may ever diverge, whatever their clocks say. With partitions and crashes, every
//! commit must still reach the volume or a rescue fork, with no one asking.

use super::{
    client::Op,
    dice::Dice,
    machine::Machine,
    settle::{check_saved_or_reported, settle},
    store::Weather,
    world::{Outcome, World, simulate},
};
use crate::{ErrorKind, SyncMode, error::lock, format::keys, options::Config};
use futures::future::{join_all, select};
use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};
use tokio::time::{Instant, sleep};

pub(super) fn run(seed: u64) -> Outcome {
    let dice = Dice::new(seed);
    let has_faults = dice.one_in(2);
    let weather = match has_faults {
        true => Weather { stalls: dice.pick(&[0, 100]), failures: dice.pick(&[0, 20]), ..Weather::default() },
        false => Weather::default(),
    };
    let halvings = dice.pick(&[0, 6]);
    simulate(dice, weather, halvings, async |world| {
        let machines: Vec<_> = (0..world.dice.roll(2..5)).map(|_| Machine::new(&world, "app")).collect();
        world.calm.store(true, Ordering::Relaxed);
        machines[0].run(vec![Op::Write(3), Op::Close], || config(&world, SyncMode::Auto)).await;
        world.calm.store(!has_faults, Ordering::Relaxed);

        let is_slow = world.dice.one_in(3);
        let lives = machines.iter().map(|machine| live(machine, is_slow));
        select(pin!(join_all(lives)), pin!(misbehave(&world, &machines, has_faults))).await;

        world.calm.store(true, Ordering::Relaxed);
        for machine in &machines {
            *lock(&machine.offline_until) = Instant::now();
            *lock(&machine.upload_time) = Duration::ZERO;
        }
        for machine in &machines {
            assert!(check_saved_or_reported(machine).await, "machine {} has unsaved commits", machine.number);
        }
        if !has_faults {
            check_undisturbed(&world, &machines, is_slow);
        }
        settle(&world, &machines).await;
    })
}

fn config(world: &World, sync: SyncMode) -> Config {
    let mut config = world.config();
    config.sync = sync;
    config.interval = Duration::from_secs(world.dice.pick(&[1, 1, 10]));
    config
}

/// A machine's processes write, pause and restart. Each closes the database before it ends.
async fn live(machine: &Arc<Machine>, is_slow: bool) {
    let (world, dice) = (&machine.world, &machine.world.dice);
    let mut mix = vec![Op::Write(3), Op::Write(3), Op::Write(20), Op::Idle, Op::Idle, Op::Read];
    let sometimes = [Op::Close, Op::Sleep(2800), Op::Sleep(7000), Op::Push, Op::Restore, Op::Collect(0)];
    mix.extend(sometimes.into_iter().filter(|_| dice.one_in(3)));
    if is_slow && dice.one_in(2) {
        mix.push(Op::SlowWrite(dice.pick(&[5000, 20_000])));
    } else if is_slow {
        *lock(&machine.upload_time) = Duration::from_secs(dice.pick(&[1, 6]));
    }
    let modes = dice.pick(&[
        &[SyncMode::Auto][..],
        &[SyncMode::Auto],
        &[SyncMode::Commit],
        &[SyncMode::Auto, SyncMode::Commit],
    ]);
    let ops = || (0..dice.roll(4..16)).map(|_| dice.pick(&mix)).chain([Op::Close]).collect();
    sleep(dice.millis(0..3000)).await;
    join_all((0..dice.pick(&[1, 1, 2])).map(|_| machine.run(ops(), || config(world, dice.pick(modes)))))
        .await;
}

/// Sets clocks wrong in every run. With `has_faults`, it also cuts machines off, and ends their processes.
async fn misbehave(world: &World, machines: &[Arc<Machine>], has_faults: bool) {
    let dice = &world.dice;
    loop {
        sleep(dice.millis(1..4000)).await;
        let machine = dice.pick(machines);
        match dice.roll(0..if has_faults { 6 } else { 1 }) {
            0 => {
                let error_ms = dice.pick(&[3000, 7_200_000]) * dice.pick(&[-1, 0, 1]);
                machine.note(format_args!("has its clock out by {error_ms} ms"));
                machine.clock_error_ms.store(error_ms, Ordering::Relaxed);
            }
            1 => {
                machine.note(format_args!("loses power"));
                machine.cut_power();
            }
            2 => {
                machine.note(format_args!("loses a process"));
                lock(&machine.processes).first().inspect(|process| process.kill());
            }
            _ => {
                machine.note(format_args!("is cut off"));
                *lock(&machine.offline_until) = Instant::now() + dice.millis(1..12_000);
            }
        }
    }
}

/// No machine has diverged, and a write has failed only where that is allowed.
fn check_undisturbed(world: &World, machines: &[Arc<Machine>], is_slow: bool) {
    let names = lock(&world.bucket).within(keys::NAMES).count();
    assert_eq!(names, 1, "a machine with a working network has diverged");
    for machine in machines {
        for (op, error) in lock(&machine.failures).iter() {
            let is_allowed = match error.kind() {
                // Only two machines that both commit directly can race each other.
                ErrorKind::Stale => true,
                ErrorKind::Busy | ErrorKind::Unavailable => is_slow,
                // A point to restore, or a snapshot's version, may not be retained.
                kind => kind == ErrorKind::NotFound,
            };
            assert!(is_allowed, "{op:?} failed on machine {}: {error}", machine.number);
        }
    }
    world.reach("turns with no fault");
}

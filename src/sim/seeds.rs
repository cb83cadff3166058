//! Random runs. Each seed draws its own mix of commands, options and faults, since a rare path is
//! likelier where the others are switched off.

use super::{
    client::Op,
    dice::Dice,
    disk::Mishap,
    expiry,
    machine::Machine,
    settle::settle,
    sole_writer,
    store::Weather,
    turns,
    world::{Outcome, World, simulate},
};
use crate::{Retain, SyncMode, error::lock, options::Config, testing::Race};
use futures::future::{join, join_all, select};
use std::{
    collections::BTreeMap,
    ops::Range,
    pin::pin,
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};
use tokio::time::{Instant, sleep};

const USUAL_SEEDS: Range<u64> = 0..500;

/// The usual seeds must take each of these.
const RARE_PATHS: [&str; 25] = [
    "a checkpoint",
    "a commit that only its receipt can settle",
    "a failed open or map",
    "a failed sync",
    "a fork",
    "a local compaction",
    "a power cut",
    "a pushed segment",
    "a read of a lost page",
    "a relocated page",
    "a removal",
    "a reopened checkpoint slot",
    "a reopened log slot",
    "a rescue fork",
    "a reset with lost pages",
    "a restore",
    "a saved index",
    "a saving reset",
    "a spill",
    "a tag",
    "a turn",
    "an eviction",
    "an interrupt with a commit sent",
    "an interrupted command",
    "turns with no fault",
];

fn run(seed: u64) -> Outcome {
    if seed % 8 == 7 {
        return turns::run(seed);
    }
    if seed % 32 == 6 {
        return expiry::run(seed);
    }
    if seed % 16 == 14 {
        return sole_writer::run(seed);
    }
    #[cfg(feature = "cli")]
    if seed % 32 == 22 {
        return super::streaming::run(seed);
    }
    let dice = Dice::new(seed);
    let weather = Weather {
        stalls: dice.pick(&[0, 30, 100, 300]),
        failures: dice.pick(&[0, 6, 20, 100]),
        paged: dice.one_in(2),
        unordered: dice.one_in(4),
        overwrites: false,
    };
    let halvings = dice.pick(&[0, 5, 6, 6, 8, 8, 10]);
    simulate(dice, weather, halvings, async |world| {
        if matches!(seed % 8, 2 | 3) {
            world.interrupts.get_or_init(|| Dice::new(seed.rotate_left(32)));
        }
        let (mix, machines) = (mix(&world.dice), Mutex::new(Vec::new()));
        let lives = (0..world.dice.roll(2..5)).map(|number| live(&world, number, &mix, &machines));
        let faults = join(misbehave(&world, &machines), fail_reads(seed, &machines));
        select(pin!(join_all(lives)), pin!(faults)).await;
        let machines = lock(&machines).clone();
        settle(&world, &machines).await;
    })
}

/// The commands of one run, each as many times as it is likely.
pub(super) fn mix(dice: &Dice) -> Vec<Op> {
    let always = [(Op::Write(3), 6), (Op::Write(20), 2), (Op::Push, 5), (Op::Pull, 4), (Op::Reset, 2)];
    let sometimes = [
        (Op::Read, 2),
        (Op::Hold, 1),
        (Op::HoldPast, 1),
        (Op::ReadHeld, 1),
        (Op::Fetch, 1),
        (Op::Hydrate, 1),
        (Op::Fork, 1),
        (Op::Tag, 1),
        (Op::Untag, 1),
        (Op::Restore, 1),
        (Op::Checkpoint, 1),
        (Op::Collect(0), 3),
        (Op::Collect(300), 1),
        (Op::Verify, 1),
        (Op::Health, 1),
        (Op::History, 1),
        (Op::Idle, 1),
        (Op::Close, 1),
    ];
    let sometimes = sometimes.map(|(op, weight)| (op, weight * dice.pick(&[0, 1, 1, 2])));
    let rarely = [Op::DryRun, Op::Remove, Op::RemoveFork].map(|op| (op, usize::from(dice.one_in(4))));
    let weights = always.into_iter().chain(sometimes).chain(rarely);
    weights.flat_map(|(op, weight)| std::iter::repeat_n(op, weight)).collect()
}

/// One machine's part. The later ones start late, and may take up a fork.
async fn live(world: &Arc<World>, number: u32, mix: &[Op], machines: &Mutex<Vec<Arc<Machine>>>) {
    let (dice, mut names) = (&world.dice, vec!["app".to_owned()]);
    if number >= 2 {
        sleep(dice.millis(0..2000)).await;
        names.extend(lock(&world.bucket).named().into_iter().map(|control| control.name));
    }
    let machine = Machine::new(world, &dice.pick(&names));
    lock(machines).push(machine.clone());
    let ops = || (0..dice.roll(8..32)).map(|_| dice.pick(mix)).collect();
    join_all((0..dice.pick(&[1, 1, 2, 3])).map(|_| machine.run(ops(), || config(world)))).await;
}

pub(super) fn config(world: &World) -> Config {
    let (dice, mut config) = (&world.dice, world.config());
    config.sync = dice.pick(&[SyncMode::Manual, SyncMode::Auto, SyncMode::Commit]);
    config.handover = dice.one_in(2);
    config.interval = Duration::from_millis(dice.pick(&[80, 400]));
    config.timeout = Duration::from_millis(dice.pick(&[200, 2000]));
    config.max_lag = dice.one_in(6).then(|| Duration::from_millis(dice.pick(&[0, 100])));
    config.retain = dice.one_in(3).then(|| Retain::For(Duration::from_millis(dice.pick(&[0, 300]))));
    config.cache_limit = dice.one_in(3).then(|| dice.pick(&[4 << 10, 16 << 10]));
    config
}

/// Does things to machines at any moment, for as long as it is polled.
pub(super) async fn misbehave(world: &World, machines: &Mutex<Vec<Arc<Machine>>>) {
    let dice = &world.dice;
    let longest_lull_ms = dice.pick(&[100, 400, 2000]);
    loop {
        sleep(dice.millis(1..longest_lull_ms)).await;
        let machine = dice.pick(&lock(machines));
        match dice.roll(0..8) {
            0 => {
                machine.note(format_args!("loses power"));
                machine.cut_power();
            }
            1 | 2 => {
                machine.note(format_args!("loses a process"));
                lock(&machine.processes).first().inspect(|process| process.kill());
            }
            3 => {
                let error_ms = dice.pick(&[1000, 7_200_000, 2_600_000_000]) * dice.pick(&[-1, 0, 1]);
                machine.note(format_args!("has its clock out by {error_ms} ms"));
                machine.clock_error_ms.store(error_ms, Ordering::Relaxed);
            }
            4 => *lock(&machine.offline_until) = Instant::now() + dice.millis(1..1500),
            _ => {
                let mut drive = lock(&machine.drive);
                let mut step = drive.steps;
                for _ in 0..dice.roll(1..4) {
                    step += dice.roll(1..8);
                    drive.plan.insert(
                        step,
                        dice.pick(&[Mishap::Error, Mishap::Error, Mishap::Kill, Mishap::PowerCut]),
                    );
                }
            }
        }
    }
}

/// Under one seed in four, now and then leaves a machine short of descriptors or memory.
async fn fail_reads(seed: u64, machines: &Mutex<Vec<Arc<Machine>>>) {
    let dice = Dice::new(!seed);
    if seed % 4 != 1 {
        return;
    }
    loop {
        sleep(dice.millis(1..400)).await;
        let machine = dice.pick(&lock(machines));
        let mut drive = lock(&machine.drive);
        let first = drive.reads + dice.roll(1..12);
        drive.failing_reads = first..first + dice.pick(&[1, 1, 2, 3, 10]);
    }
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("GRAFT_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("GRAFT_SEEDS is a seed, or a range such as 0..1000");
    Some(match text.split_once("..") {
        Some((start, end)) => number(start)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

#[test]
fn every_invariant_holds_under_any_seed() {
    let seeds = chosen_seeds().unwrap_or(USUAL_SEEDS);
    let (mut reached, mut failed) = (BTreeMap::<_, u64>::new(), Vec::new());
    let mut met_by = BTreeMap::<Race, Vec<u64>>::new();
    for seed in seeds.clone() {
        let outcome = run(seed);
        if seeds.end - seeds.start == 1 {
            println!("{}", outcome.trace);
        }
        outcome.reached.iter().for_each(|&path| *reached.entry(path).or_default() += 1);
        outcome.races.iter().for_each(|&race| met_by.entry(race).or_default().push(seed));
        if let Some(failure) = outcome.failure {
            println!("GRAFT_SEEDS={seed} {}", failure.replace('\n', " "));
            failed.push(seed);
        }
    }
    println!("Of the seeds {seeds:?}, this many reached each rare path: {reached:#?}");
    for (race, seeds) in met_by {
        println!(
            "{} seeds met the race {race:?}, starting with {:?}",
            seeds.len(),
            &seeds[..seeds.len().min(3)]
        );
    }
    assert!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
    if seeds.end - seeds.start >= USUAL_SEEDS.end {
        assert_eq!(reached.into_keys().collect::<Vec<_>>(), RARE_PATHS);
    }
}

/// A change to the kernel's requests or disk steps can steer a seed away from its race. A long run of
/// `every_invariant_holds_under_any_seed` prints seeds to put in its place.
#[test]
fn each_pinned_seed_meets_its_race_and_passes() {
    let pinned = [
        (2, Race::FailedWriteMayBeWhole),
        (90, Race::JoinedToVolumeMidCommand),
        // Every checkpoint has expired, and the newest version uses none.
        (8774, Race::LostSegmentFound),
        (17, Race::PendingCommitNotSynced),
        (10, Race::RecoveredUnsyncedRecord),
        (4, Race::UnpublishedRecordDropped),
        (13, Race::UploadResumed),
    ];
    let strayed = pinned.into_iter().filter(|&(seed, race)| {
        let outcome = run(seed);
        outcome.expect_pass(seed);
        !outcome.races.contains(&race)
    });
    assert_eq!(strayed.collect::<Vec<_>>(), [], "these seeds no longer meet their races");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert!(run(seed).trace == run(seed).trace, "seed {seed} ran two ways");
    }
    assert!(run(0).trace != run(1).trace);
}

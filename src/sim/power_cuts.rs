//! One scripted life of a database, run again for each of its disk steps with that step going wrong.
//!
//! The script commits, spills, compacts, saves the index, pushes, pulls, resets and recovers. After
//! the mishap it carries on, so what recovery left is also written to, pushed and read back.

use super::{
    client::Op::{self, *},
    dice::Dice,
    disk::Mishap,
    machine::Machine,
    settle::converge,
    store::Weather,
    world::{Outcome, simulate},
};
use crate::{SyncMode, error::lock};
use futures::future::join;
use std::{collections::BTreeSet, ops::Range};

type Life = (u64, SyncMode);

/// Each takes its own pages, page sizes and choice of durable commits.
const LIVES: [Life; 3] = [(1, SyncMode::Manual), (2, SyncMode::Auto), (3, SyncMode::Commit)];
const HALVINGS: u32 = 10;

const ALONE: &[Op] = &[Write(3), Write(20), Push, Write(3), Close, Write(20), Write(3), Write(20)];
/// These two run at once, so that pushes sync and compact the log under an open transaction.
const WRITING: &[Op] = &[Write(20), Write(3), Write(20), Write(20)];
const PUSHING: &[Op] = &[Push, Push, Push, Checkpoint];
const ELSEWHERE: &[Op] = &[Pull, Write(20), Push];
const FOLLOWING: &[Op] = &[Pull, Read, Write(3), Hydrate];
const RESETTING: &[Op] = &[Push, Reset, Read, Write(3), Close];

/// What the script asked of its [`Drive`](super::disk::Drive).
#[derive(Default)]
struct Usage {
    steps: u32,
    reads: u32,
    opened_at: Vec<u32>,
    synced_at: Vec<u32>,
}

fn run((seed, sync): Life, plan: &[(u32, Mishap)], failing_reads: Range<u32>) -> (Outcome, Usage) {
    let mut usage = Usage::default();
    let outcome = simulate(Dice::new(seed), Weather::default(), HALVINGS, async |world| {
        let [here, there] = [(); 2].map(|()| Machine::new(&world, "app"));
        lock(&here.drive).plan.extend(plan.iter().copied());
        lock(&here.drive).failing_reads = failing_reads;
        let config = |sync| {
            let mut config = world.config();
            (config.sync, config.cache_limit) = (sync, (sync == SyncMode::Auto).then_some(8 << 10));
            config
        };
        let (manual, chosen) = (|| config(SyncMode::Manual), || config(sync));
        here.run(ALONE.into(), manual).await;
        join(here.run(WRITING.into(), chosen), here.run(PUSHING.into(), manual)).await;
        here.run(vec![Push], manual).await;
        for ops in [FOLLOWING, RESETTING] {
            there.run(ELSEWHERE.into(), manual).await;
            here.run(ops.into(), chosen).await;
        }
        let (steps, reads) = {
            let drive = lock(&here.drive);
            (drive.steps, drive.reads)
        };
        // So that a recovery follows even the last step.
        here.run(vec![Write(3), Close], manual).await;
        usage = {
            let drive = lock(&here.drive);
            Usage { steps, reads, opened_at: drive.opened_at.clone(), synced_at: drive.synced_at.clone() }
        };
        here.cut_power();
        converge(&world, &[here]).await;
    });
    (outcome, usage)
}

/// Runs each life with each of the plans that `plans` makes for each of its steps.
/// The first `certain` mishaps of each must happen. The life may end before the others.
fn at_every_step(certain: usize, plans: impl Fn(Life, u32) -> Vec<Vec<(u32, Mishap)>>) {
    let (mut points, mut runs, mut reached) = (0, 0, BTreeSet::new());
    for life in LIVES {
        let (whole, Usage { steps, .. }) = run(life, &[], 0..0);
        whole.expect_pass(format_args!("{life:?}"));
        reached.extend(whole.reached);
        points += steps;
        for plan in (1..=steps).flat_map(|step| plans(life, step)) {
            let (outcome, ..) = run(life, &plan, 0..0);
            outcome.expect_pass(format_args!("{life:?} with {plan:?}"));
            for (step, _) in &plan[..certain] {
                assert!(outcome.trace.contains(&format!("at disk step {step},")), "{plan:?} never happened");
            }
            runs += 1;
        }
    }
    for path in ["a spill", "a local compaction", "a saved index", "a saving reset", "a pushed segment"] {
        assert!(reached.contains(path), "the script never reaches {path}");
    }
    assert!(runs >= points, "only {runs} runs were planned");
    println!("{points} disk steps, {runs} runs");
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_durable() {
    at_every_step(1, |_, step| vec![vec![(step, Mishap::PowerCut)]]);
}

#[test]
fn a_power_cut_at_any_step_of_recovery_loses_nothing_durable() {
    for first in [Mishap::PowerCut, Mishap::Kill] {
        at_every_step(2, |life, step| {
            let (_, usage) = run(life, &[(step, first)], 0..0);
            let opened = usage.opened_at.into_iter().find(|&opened| opened >= step).expect("a later open");
            // A record that a dead process never published is written again only at the next sync.
            let synced = usage.synced_at.into_iter().find(|&synced| synced > opened && first == Mishap::Kill);
            let recovered = synced.unwrap_or(opened);
            (step + 1..=recovered).map(|later| vec![(step, first), (later, Mishap::PowerCut)]).collect()
        });
    }
}

#[test]
fn a_death_at_any_step_loses_nothing_committed() {
    at_every_step(1, |_, step| {
        vec![vec![(step, Mishap::Kill)], vec![(step, Mishap::Kill), (step + 8, Mishap::PowerCut)]]
    });
}

/// What a failed sync dropped shows only if the power goes before the log is next rewritten.
#[test]
fn an_error_at_any_step_loses_nothing_committed() {
    let then_cut = |step, later| vec![(step, Mishap::Error), (step + later, Mishap::PowerCut)];
    at_every_step(1, |_, step| vec![vec![(step, Mishap::Error)], then_cut(step, 3), then_cut(step, 8)]);
}

/// A shortage of descriptors or memory lasts a while, so what handles one failure meets another.
#[test]
fn a_failure_to_open_or_map_any_file_loses_nothing_committed() {
    let mut points = 0;
    for life in LIVES {
        let (_, Usage { reads, .. }) = run(life, &[], 0..0);
        points += reads;
        for failing in (1..=reads).flat_map(|read| [read..read + 1, read..read + 3]) {
            let (outcome, ..) = run(life, &[], failing.clone());
            outcome.expect_pass(format_args!("{life:?} with reads {failing:?} failing"));
            assert!(outcome.reached.contains("a failed open or map"), "{failing:?} never happened");
        }
    }
    println!("{points} opens and maps");
}

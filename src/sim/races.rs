//! Named races, tried at every request: one machine's command is held up there while another does
//! its worst. Unlike a seed, these still meet their race after the kernel's requests have changed.

use super::{
    client::Op::{self, *},
    dice::Dice,
    machine::Machine,
    settle::settle,
    store::Weather,
    world::simulate,
};
use crate::{SyncMode, error::lock, store::Hedge};
use futures::future::{Either, join, select};
use std::{pin::pin, sync::atomic::Ordering};

const HALVINGS: u32 = 8;
const HISTORY: &[Op] = &[Write(20), Push, Write(3), Push, Write(20), Push];
/// Pushes two versions and collects the first, which empties the slot that the other machine is
/// about to write.
const OVERTAKE: &[Op] = &[Pull, Write(20), Push, Write(20), Push, Collect(0)];

struct Race {
    /// What the first machine does undisturbed.
    before: &'static [Op],
    sync: SyncMode,
    held_up: &'static [Op],
    /// What the second does while the first is held up.
    meanwhile: &'static [Op],
    /// The second replicates the first machine's fork, as soon as that has a name.
    second_follows_fork: bool,
    /// What another process on the first then begins, to be held up until the command is over.
    beside: &'static [Op],
}

impl Race {
    const USUAL: Self = Self {
        before: HISTORY,
        sync: SyncMode::Manual,
        held_up: &[],
        meanwhile: OVERTAKE,
        second_follows_fork: false,
        beside: &[],
    };

    fn run_at_every_request(&self) {
        let requests = (1..).take_while(|&request| self.run(request)).count();
        assert!(requests > 1, "the command made no requests to hold up");
    }

    /// Returns whether the command got as far as `request`.
    fn run(&self, request: i64) -> bool {
        let mut raced = false;
        let outcome = simulate(Dice::new(1), Weather::default(), HALVINGS, async |world| {
            let (first, mut second) = (Machine::new(&world, "app"), Machine::new(&world, "app"));
            first.run(self.before.into(), || world.config()).await;
            first.pause_countdown.store(request, Ordering::Relaxed);
            let config = || {
                let mut config = world.config();
                // A second try would go round the request that is held up.
                (config.sync, config.hedge) = (self.sync, Hedge::Off);
                config
            };
            let command = pin!(first.run(self.held_up.into(), config));
            if let Either::Right((_, command)) = select(command, pin!(first.paused.notified())).await {
                raced = true;
                if let Some(fork) = lock(&world.bucket).named().get(1).filter(|_| self.second_follows_fork) {
                    second = Machine::new(&world, &fork.name);
                }
                second.run(self.meanwhile.into(), || world.config()).await;
                first.pause_countdown.store(self.beside.len() as i64, Ordering::Relaxed);
                join(command, first.run(self.beside.into(), config)).await;
            }
            first.pause_countdown.store(0, Ordering::Relaxed);
            settle(&world, &[second, first.clone()]).await;
        });
        outcome.expect_pass(format_args!("holding up request {request}"));
        raced
    }
}

#[test]
fn a_push_into_a_reopened_slot_is_not_acknowledged() {
    Race { held_up: &[Write(3), Push], ..Race::USUAL }.run_at_every_request();
}

#[test]
fn a_fork_or_tag_that_collection_overtakes_is_whole_or_refused() {
    Race { held_up: &[Fork, Tag], ..Race::USUAL }.run_at_every_request();
}

#[test]
fn a_dry_run_that_collection_overtakes_reports_no_damage() {
    Race { held_up: &[DryRun], ..Race::USUAL }.run_at_every_request();
}

#[test]
fn a_collection_that_a_removal_overtakes_reports_no_damage() {
    Race { held_up: &[Collect(60_000)], meanwhile: &[Remove], ..Race::USUAL }.run_at_every_request();
}

#[test]
fn a_transaction_that_lands_as_its_volume_is_removed_is_not_called_undone() {
    Race { sync: SyncMode::Commit, held_up: &[Write(3)], meanwhile: &[Remove], ..Race::USUAL }
        .run_at_every_request();
}

#[test]
fn a_removed_volume_does_not_get_its_name_back_from_a_replica_that_adopted_it() {
    Race { before: &[Write(3)], held_up: &[Push], meanwhile: &[Write(3), Pull, Remove], ..Race::USUAL }
        .run_at_every_request();
}

#[test]
fn a_database_whose_volume_is_removed_before_its_first_version_can_still_reset() {
    Race { before: &[Write(3)], held_up: &[Push], meanwhile: &[Remove], ..Race::USUAL }
        .run_at_every_request();
}

#[test]
fn a_pull_that_a_reset_interrupts_still_reaches_the_newest_version() {
    Race { held_up: &[Reset], meanwhile: &[Write(3), Push], beside: &[Pull], ..Race::USUAL }
        .run_at_every_request();
}

#[test]
fn a_fork_that_is_named_but_not_yet_confirmed_verifies() {
    Race { held_up: &[Fork], meanwhile: &[Verify], second_follows_fork: true, ..Race::USUAL }
        .run_at_every_request();
}

#[test]
fn a_fork_interrupted_during_a_removal_pins_nothing_for_good() {
    Race { held_up: &[Remove], meanwhile: &[DieForking], ..Race::USUAL }.run_at_every_request();
}

//! Transactions that spill and rewrite their pages while the log moves on under them, beside a model.

use super::*;
use crate::platform::Platform;

const PAGES: u32 = 120;

#[test]
fn a_transaction_reads_and_commits_what_it_last_wrote() {
    for seed in 0..40 {
        let (mut dice, (folder, first)) = (fastrand::Rng::with_seed(seed), example());
        let platform = Platform { halvings: dice.u32(8..14), ..Platform::real() };
        let log = PageLog::open(first.dir.clone(), platform, None).unwrap();
        // The byte that each page is full of.
        let (mut model, mut page) = (vec![0, 2], [0; PAGE_SIZE]);
        for _ in 0..3 {
            let state = log.current().unwrap();
            let mut draft = Draft::new(PAGE_SIZE as u32, state.page_count);
            for _ in 0..500 {
                let number = dice.u32(1..=PAGES);
                match dice.u32(0..200) {
                    0 => log.compact(log.current().unwrap(), false).unwrap(),
                    1 => publish_a_record(&log),
                    2 => draft.prepare(&log, false).unwrap(),
                    3 => {
                        draft.resize(number);
                        model.resize(number as usize, 0);
                    }
                    _ => {
                        // So few values that a page is often put back as it was.
                        let byte = dice.u8(1..8);
                        draft.write(&log, &state, number, &[byte; PAGE_SIZE]).unwrap();
                        model.resize(model.len().max(number as usize), 0);
                        model[number as usize - 1] = byte;
                    }
                }
                let number = dice.u32(1..=model.len() as u32);
                assert!(draft.read(number, &mut page).unwrap() || state.read(number, &mut page).unwrap());
                assert_eq!(page, [model[number as usize - 1]; PAGE_SIZE], "seed {seed}, page {number}");
            }
            draft.commit(&log, state.seq, false).unwrap();
        }
        drop((first, log));

        let state = folder.open(None).unwrap().current().unwrap();
        assert_eq!(state.page_count as usize, model.len());
        for (number, byte) in (1..).zip(model) {
            assert!(state.read(number, &mut page).unwrap());
            assert_eq!(page, [byte; PAGE_SIZE], "seed {seed}, page {number}");
        }
    }
}

#[test]
fn rewritten_pages_that_cannot_be_replaced_do_not_gather_in_memory() {
    let (_folder, first) = example();
    let log = PageLog::open(first.dir.clone(), Platform { halvings: 10, ..Platform::real() }, None).unwrap();
    let state = log.current().unwrap();
    let mut draft = Draft::new(PAGE_SIZE as u32, state.page_count);
    for byte in [7, 8] {
        (1..=1000).for_each(|page| draft.write(&log, &state, page, &[byte; PAGE_SIZE]).unwrap());
        assert!(draft.pages_in_memory() < 40);
        publish_a_record(&log);
    }
}

fn publish_a_record(log: &PageLog) {
    log.update_replica_state(None, |update| {
        update.rewind();
        Ok(())
    })
    .unwrap();
}

//! A compaction that is cut short as it replaces the log, with another process looking on.

use super::*;
use crate::platform::Platform;

#[test]
fn a_compaction_after_an_unfinished_one_loses_no_later_commit() {
    let (folder, first) = example();
    let platform = Platform { halvings: 31, ..Platform::real() };
    let second = PageLog::open(first.dir.clone(), platform, None).unwrap();
    (0..8).for_each(|_| commit_bytes(&second, 2, &[second.current().unwrap().seq as u8; PAGE_SIZE]));

    // As if the first had died straight after its rename.
    let (generation, tail) = first.shared.published.get();
    first.compact(first.current().unwrap(), false).unwrap();
    first.shared.published.set(generation, tail);
    first.shared.switching.set(true);

    second.compact_if_due(None, Occasion::Running).unwrap();
    commit(&second, 3);
    drop((first, second));

    assert_eq!(folder.open(None).unwrap().current().unwrap().page_count, 3);
}

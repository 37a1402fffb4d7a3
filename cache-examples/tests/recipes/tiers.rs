use std::thread;

use cache_tiers::{DiskTier, prelude::*};

use crate::crowd::on_threads;

#[test]
fn put_if_absent_has_one_winner_while_keys_move_between_the_levels() {
    let folder = tempfile::tempdir().unwrap();
    let owners: TieredCache<u32, u64> = CacheBuilder::new()
        .maximum_size(2)
        .tier(DiskTier::overflow(folder.path(), "owners"))
        .build()
        .unwrap();
    let claim = |key, caller| {
        (
            thread::yield_now(),
            owners.put_if_absent(key, caller).unwrap(),
        )
            .1
    };
    let found = on_threads(|caller| Vec::from_iter((0..30).map(|key| claim(key, caller))));
    let winners = Vec::from_iter((0..30).map(|key| owners.get_if_present(&key).unwrap()));
    for (caller, found) in (0..).zip(found) {
        let unless_own = |&winner| (caller != winner).then_some(winner);
        assert_eq!(found, Vec::from_iter(winners.iter().map(unless_own)));
    }
}

use std::thread;
use std::time::Duration;

use cache_manager::{CacheManager, ExpiryPolicy, ManualTicker};

use crate::crowd::{CALLERS, on_threads};

#[test]
fn put_if_absent_has_one_winner_in_each_lifetime() {
    let (ticker, lifetime) = (ManualTicker::new(), Duration::from_secs(600));
    let clock = ticker.clone();
    let users = CacheManager::new()
        .builder::<u64, u64>("users")
        .configure(move |cache| cache.ticker(clock))
        .expiry(ExpiryPolicy::Created(lifetime))
        .create()
        .unwrap();
    for _ in 0..2 {
        let claim = |id, caller| {
            (
                thread::yield_now(),
                users.put_if_absent(id, caller).unwrap(),
            )
                .1
        };
        let won = on_threads(|caller| Vec::from_iter((0..50).filter(|&id| claim(id, caller))));
        assert_eq!(won.concat().len(), 50);
        for (caller, ids) in (0..).zip(won) {
            assert!(ids.iter().all(|id| users.get(id).unwrap() == Some(caller)));
        }
        ticker.advance(lifetime);
    }
}

#[test]
fn a_count_kept_by_compare_and_replace_loses_no_step() {
    let visits = CacheManager::new().builder("visits").create().unwrap();
    visits.put(7, 0).unwrap();
    let try_to_add = || {
        let old = visits.get(&7).unwrap().unwrap();
        thread::yield_now();
        visits.compare_and_replace(7, &old, old + 1).unwrap()
    };
    on_threads(|_| (0..5).for_each(|_| while !try_to_add() {}));
    assert_eq!(visits.get(&7).unwrap(), Some(5 * CALLERS));
}

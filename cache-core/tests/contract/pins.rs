//! Entries that are kept from eviction, and the order of the others.

use std::thread;

use cache_core::{Cache, EvictionPolicy, ManualTicker, RemovalCause};

use crate::fixtures::*;

#[test]
fn a_pinned_entry_outlasts_any_traffic_until_its_last_guard_is_dropped() {
    for builder in builders() {
        let cache = builder.maximum_size(10).build();
        cache.put(0_u32, 0_u32);
        let (first, second) = (cache.pin(&0).unwrap(), cache.pin(&0).unwrap());
        drop(first);
        cache.put(0, 1);
        assert_eq!(cache.get_if_present(&0), Some(1));
        cache.put_all((1..500).map(|key| (key, key)));
        assert_eq!(
            (*second, cache.peek(&0), cache.entry_count()),
            (0, Some(1), 10)
        );
        assert_sound(&cache);
        drop(second);
        cache.set_maximum_size(0);
        assert_eq!(cache.entry_count(), 0);
        assert!(cache.pin(&0).is_none());
    }
}

#[test]
fn when_all_are_pinned_a_new_entry_is_evicted_at_once() {
    let sized = builders().map(|builder| builder.maximum_size(2));
    let weighed = builders().map(|builder| builder.weigher(|_, _| 5).maximum_weight(14));
    for builder in sized.chain(weighed) {
        let removals = Removals::new();
        let cache = builder.removal_listener(removals.listener()).build();
        cache.put_all([(1_u32, 1_u32), (2, 2)]);
        let _guards = [1, 2].map(|key| cache.pin(&key));
        assert_eq!(cache.get_or_load(&3, || 3), 3);
        assert_eq!(removals.take(), [(3, 3, RemovalCause::Size)]);
        assert_eq!(sorted(cache.iter()), [(1, 1), (2, 2)]);
        assert_sound(&cache);
    }
}

#[test]
fn expiry_and_invalidation_end_a_pin_for_good() {
    let ticker = ManualTicker::new();
    let builder = Cache::builder().expire_after_write(secs(1));
    let cache = builder.ticker(ticker.clone()).build();
    cache.put_all([(1_u32, 1_u32), (2, 2)]);
    let old = [1, 2].map(|key| cache.pin(&key));
    cache.invalidate(&1);
    ticker.advance(secs(1));
    cache.clean_up();
    assert_eq!(cache.entry_count(), 0);
    cache.put_all([(1, 1), (2, 2)]);
    let new = cache.pin(&1);
    drop(old);
    cache.set_maximum_size(0);
    assert_eq!(sorted(cache.iter()), [(1, 1)]);
    drop((cache, new));
}

#[test]
fn under_contention_no_pinned_entry_is_evicted() {
    for builder in builders().step_by(5) {
        let cache = builder.maximum_size(3).build();
        thread::scope(|scope| {
            for thread in 0..4_u32 {
                let cache = &cache;
                scope.spawn(move || {
                    for key in (0..300).map(|n| (n + thread) % 9) {
                        cache.put(key, key);
                        if let Some(_guard) = cache.pin(&key) {
                            cache.put(100 + key, key);
                            assert_eq!(cache.peek(&key), Some(key));
                        }
                    }
                });
            }
        });
        assert_eq!(cache.entry_count(), 3);
        assert_sound(&cache);
    }
}

#[test]
fn the_hottest_entries_are_those_that_are_read() {
    let weighs_reads = |policy: &_| *policy != EvictionPolicy::Fifo;
    for policy in POLICIES.into_iter().filter(weighs_reads) {
        for segments in [1, 4] {
            let cache = shaped(policy, segments).build();
            cache.put_all((0..1_000_u32).map(|key| (key, key)));
            let hot = || (0..1_000).step_by(50);
            (hot().chain(hot())).for_each(|key| _ = cache.get_if_present(&key));
            let hottest = cache.hottest(150);
            assert_eq!(hottest.len(), 150);
            assert!(hot().all(|key| hottest.contains(&(key, key))), "{policy:?}");
            assert_eq!(sorted(cache.hottest(usize::MAX)), sorted(cache.iter()));
        }
    }
}

#[test]
fn a_pin_takes_nothing_from_an_entrys_standing() {
    let builder = Cache::builder().eviction_policy(EvictionPolicy::Lfu);
    let cache = builder.maximum_size(2).build();
    cache.put_all([('a', 0), ('b', 0)]);
    "aaaaaaaabb"
        .chars()
        .for_each(|key| _ = cache.get_if_present(&key));
    drop(cache.pin(&'a'));
    cache.put('c', 0);
    assert_eq!(sorted(cache.iter()), [('a', 0), ('c', 0)]);
}

#[test]
fn a_value_that_cannot_fit_beside_the_pinned_ones_displaces_nothing() {
    for builder in builders() {
        let builder = builder.weigher(|_, weight: &u32| u64::from(*weight));
        let cache = builder.maximum_weight(100).build();
        cache.put(0_u32, 30);
        let guard = cache.pin(&0);
        cache.put(0, 60);
        cache.put_all((1..=40).map(|key| (key, 1)));
        cache.put(99, 50);
        assert_eq!((cache.entry_count(), cache.peek(&99)), (41, None));
        drop(guard);
        let _guard = cache.pin(&0);
        cache.invalidate(&0);
        cache.put(99, 100);
        assert_eq!(sorted(cache.iter()), [(99, 100)]);
        assert_sound(&cache);
    }
}

//! The bounds on count and weight.

use std::thread;

use cache_core::EvictionPolicy::{Adaptive, Fifo, Lfu, Lru};
use cache_core::RemovalCause::{Replaced, Size};
use cache_core::{Cache, CacheBuilder};

use crate::fixtures::*;

const GIB: u64 = 1 << 30;

/// Caches in which each value is its own weight.
fn weighed(maximum: u64) -> impl Iterator<Item = (Cache<u32, u64>, Removals<u32, u64>)> {
    builders().map(move |builder| {
        let removals = Removals::new();
        let builder = builder.maximum_weight(maximum).weigher(|_, value| *value);
        (
            builder.removal_listener(removals.listener()).build(),
            removals,
        )
    })
}

fn assert_holds_exactly(builder: CacheBuilder<u64, u64>, maximum: u64) {
    let cache = builder.maximum_size(maximum).record_stats().build();
    cache.put_all((0..maximum).map(|n| (n, n)));
    assert_eq!(
        (cache.entry_count(), cache.stats().eviction_count()),
        (maximum, 0)
    );
    cache.put(maximum, 0);
    assert_eq!(
        (cache.entry_count(), cache.stats().eviction_count()),
        (maximum, 1)
    );
    assert_sound(&cache);
}

#[test]
fn nothing_is_evicted_until_the_whole_cache_is_full() {
    for maximum in [0, 1, 2, 100] {
        builders().for_each(|builder| assert_holds_exactly(builder, maximum));
    }
    assert_holds_exactly(CacheBuilder::new(), 100_000);
}

#[test]
fn one_segment_can_use_the_whole_budget() {
    assert_holds_exactly(shaped(Adaptive, 64).hasher(Colliding::default()), 200);
}

#[test]
fn racing_writers_evict_nothing_from_a_cache_that_has_room() {
    for builder in builders() {
        let cache = builder.maximum_size(2_000).build();
        thread::scope(|scope| {
            for part in 0..4 {
                let cache = &cache;
                scope.spawn(move || cache.put_all((0..500).map(|n| ((part, n), n))));
            }
        });
        assert_eq!(cache.iter().count(), 2_000);
    }
}

#[test]
fn the_bounds_hold_and_match_iteration_once_racing_writes_have_returned() {
    for builder in builders() {
        let builder = builder.maximum_size(100).maximum_weight(1_000);
        let cache = builder.weigher(|_, value: &u64| *value).build();
        thread::scope(|scope| {
            for seed in 0..4 {
                let (cache, mut random) = (&cache, fastrand::Rng::with_seed(seed));
                let write = move |_| (random.u32(..400), random.u64(..21));
                scope.spawn(move || cache.put_all((0..1_000).map(write)));
            }
        });
        let weights: Vec<u64> = cache.iter().map(|(_, weight)| weight).collect();
        assert_eq!(cache.entry_count(), weights.len() as u64);
        assert_eq!(cache.weighted_size(), weights.iter().sum::<u64>());
        assert!(cache.entry_count() <= 100 && cache.weighted_size() <= 1_000);
        assert_sound(&cache);
    }
}

#[test]
fn a_new_entry_can_be_read_back_from_a_cache_full_of_popular_keys() {
    for maximum in [1, 2, 100] {
        for builder in builders() {
            let cache = builder.maximum_size(maximum).build();
            for key in (0..maximum).cycle().take(8 * maximum as usize) {
                cache.get_or_load(&key, || key);
            }
            for key in 1_000..1_200 {
                cache.put(key, key);
                assert_eq!(cache.get_if_present(&key), Some(key));
            }
            assert_eq!(cache.entry_count(), maximum);
        }
    }
}

#[test]
fn a_value_that_is_too_heavy_displaces_only_its_keys_older_value() {
    for (cache, removals) in weighed(1_000) {
        cache.put_all([(1, 600), (2, 5), (3, 1_001), (2, 1_001)]);
        assert_eq!(
            removals.take(),
            [(3, 1_001, Size), (2, 5, Replaced), (2, 1_001, Size)]
        );
        assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 600)]);
        assert_sound(&cache);
    }
}

#[test]
fn a_value_as_heavy_as_the_maximum_displaces_all_the_others() {
    for key in [0, 500] {
        for (cache, _) in weighed(1_000) {
            cache.put_all((0..100).map(|key| (key, 10)));
            cache.put(key, 1_000);
            assert_eq!(cache.iter().collect::<Vec<_>>(), [(key, 1_000)]);
            assert_sound(&cache);
        }
    }
}

#[test]
fn weights_beyond_32_bits_add_up() {
    for (cache, removals) in weighed(12 * GIB) {
        cache.put_all((0..3).map(|key| (key, 5 * GIB)));
        assert_eq!(
            (cache.weighted_size(), removals.count_of(Size)),
            (10 * GIB, 1)
        );
    }
}

#[test]
fn the_greatest_weight_fits_the_greatest_maximum_once() {
    for (cache, removals) in weighed(u64::MAX) {
        cache.put_all([(0, 0), (1, u64::MAX), (2, u64::MAX)]);
        assert_eq!(removals.take(), [(1, u64::MAX, Size)]);
        assert_eq!(cache.weighted_size(), u64::MAX);
        cache.put(3, 1);
        assert_eq!(sorted(&cache), [(0, 0), (3, 1)]);
        assert_sound(&cache);
    }
}

#[test]
fn an_unbounded_total_saturates_and_comes_back_exactly() {
    let cache = CacheBuilder::new().weigher(|_, value| *value).build();
    cache.put_all([(0, u64::MAX), (1, u64::MAX), (2, u64::MAX), (3, 7)]);
    assert_eq!((cache.entry_count(), cache.weighted_size()), (4, u64::MAX));
    cache.invalidate_many(&[0, 1, 2]);
    assert_eq!(cache.weighted_size(), 7);
}

#[test]
fn weight_zero_is_never_evicted_for_weight() {
    for (cache, _) in weighed(50) {
        cache.put_all((0..400).map(|key| (key, u64::from(key % 2) * 10)));
        cache.set_maximum_weight(0);
        cache.put(400, 0);
        assert!(sorted(&cache).into_iter().eq((0..=200).map(|n| (2 * n, 0))));
        assert_sound(&cache);
    }
}

#[test]
fn weight_zero_still_counts_towards_the_size() {
    for (cache, removals) in weighed(50) {
        cache.set_maximum_size(3);
        cache.put_all((0..10).map(|key| (key, 0)));
        assert_eq!((cache.entry_count(), removals.count_of(Size)), (3, 7));
    }
}

#[test]
fn removal_subtracts_the_weight_recorded_at_the_write() {
    use std::sync::{Arc, Mutex};
    let cache = CacheBuilder::new()
        .weigher(|_, text: &Arc<Mutex<String>>| text.lock().unwrap().len() as u64)
        .build();
    let text = Arc::new(Mutex::new("four".to_owned()));
    cache.put_all([(1, Arc::clone(&text)), (2, Arc::clone(&text))]);
    text.lock().unwrap().push_str(" and more");
    cache.invalidate(&1);
    assert_eq!(cache.weighted_size(), 4);
}

#[test]
fn the_maximum_size_can_be_set_lowered_and_raised() {
    for builder in builders() {
        let removals = Removals::new();
        let cache = builder.removal_listener(removals.listener()).build();
        cache.put_all((0..1_000).map(|n| (n, n)));
        assert_eq!(cache.maximum_size(), None);
        cache.set_maximum_size(10);
        assert_eq!((cache.entry_count(), removals.count_of(Size)), (10, 990));
        cache.set_maximum_size(500);
        cache.put_all((1_000..1_490).map(|n| (n, n)));
        assert_eq!(
            (cache.entry_count(), cache.maximum_size()),
            (500, Some(500))
        );
        assert_sound(&cache);
    }
}

#[test]
fn without_a_weigher_each_entry_weighs_one() {
    for builder in builders() {
        let cache = builder.build();
        assert_eq!(cache.maximum_weight(), None);
        cache.set_maximum_weight(20);
        cache.put_all((0..50).map(|n| (n, n)));
        assert_eq!(
            (cache.weighted_size(), cache.maximum_weight()),
            (20, Some(20))
        );
        assert_sound(&cache);
    }
}

#[test]
fn each_plain_policy_evicts_its_own_victim() {
    for (policy, victim) in [(Fifo, 'a'), (Lru, 'b'), (Lfu, 'c')] {
        let builder = CacheBuilder::new().maximum_size(3).concurrency_level(1);
        let cache = builder.eviction_policy(policy).build();
        cache.put_all("abc".chars().map(|key| (key, ())));
        "bbbcaa"
            .chars()
            .for_each(|key| cache.get_if_present(&key).unwrap());
        cache.put('d', ());
        assert!(!cache.contains_key(&victim), "{policy:?}");
    }
}

#[test]
fn the_default_policy_keeps_popular_keys_through_a_scan() {
    let cache = CacheBuilder::new().maximum_size(200).build();
    for key in (0..100).cycle().take(1_000).chain(1_000..3_000) {
        cache.get_or_load(&key, || ());
    }
    let kept = (0..100).filter(|key| cache.contains_key(key)).count();
    assert!(kept >= 90, "{kept}");
}

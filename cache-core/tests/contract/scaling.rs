//! What writers on many cores share: locks, and the totals. It is counted, not timed.

use std::thread;

use cache_core::{Cache, CacheBuilder, EvictionPolicy, seam};

use crate::fixtures::*;

type Builder = CacheBuilder<u32, u32>;

fn by_value(builder: Builder, maximum: u64) -> Builder {
    let builder = builder.weigher(|_, &value| value.into());
    builder.maximum_weight(maximum).hasher(Seeded::default())
}

#[test]
fn a_concurrency_level_splits_small_caches_too() {
    let segments = |builder: Builder| seam::engine(&builder.build()).segment_count();
    let level = |level| Builder::new().concurrency_level(level);
    assert_eq!([1, 3, 8].map(|n| segments(level(n))), [1, 2, 8]);
    assert_eq!(segments(level(8).maximum_size(4_000)), 8);
    assert_eq!(segments(by_value(level(8), 4_000)), 8);
    assert_eq!(segments(level(8).maximum_size(10)), 1);
    assert_eq!(segments(Builder::new().maximum_size(4_000)), 1);
}

/// Of so many writes with weights from 1 to 199, how many reach the totals.
fn shared_among(cache: &Cache<u32, u32>, writes: u32, keys: u32) -> u64 {
    let engine = seam::engine(cache);
    let before = engine.shared_writes();
    for _ in 0..writes {
        cache.put(fastrand::u32(..keys), fastrand::u32(1..200));
    }
    engine.shared_writes() - before
}

#[test]
fn once_writers_have_collided_few_writes_reach_the_totals() {
    fastrand::seed(1);
    // A cache with room to spare, and one that evicts.
    for (maximum, keys) in [(1 << 30, 8_000), (800_000, 30_000)] {
        let cache = by_value(shaped(EvictionPolicy::Adaptive, 8), maximum).build();
        shared_among(&cache, 20_000, keys);
        let alone = shared_among(&cache, 10_000, keys);
        for _ in 0..200 {
            seam::engine(&cache).simulate_collision();
            shared_among(&cache, 10, keys);
        }
        // They come in bursts, while the room that one segment has given back is shared out.
        let together = shared_among(&cache, 50_000, keys) / 5;
        println!("{alone} alone, {together} after a collision");
        assert!(alone > 9_000 && together < 100, "{alone}, {together}");
        assert_sound(&cache);
        let sum: u64 = cache.iter().map(|(_, value)| u64::from(value)).sum();
        assert_eq!(cache.weighted_size(), sum);
        assert!(keys < 10_000 || (sum <= maximum && sum > maximum / 32 * 31));
    }
}

#[test]
fn colliding_writers_fill_a_cache_exactly_before_it_evicts() {
    let sized = builders().map(|builder| builder.maximum_size(4_000));
    let weighed = builders().map(|builder| by_value(builder, 12_000));
    for builder in sized.chain(weighed).step_by(2) {
        let cache = builder.record_stats().build();
        let fill = |keys: std::ops::Range<u32>| {
            thread::scope(|scope| {
                for thread in 0..4 {
                    let (cache, keys) = (&cache, keys.clone().skip(thread).step_by(4));
                    scope.spawn(move || {
                        for key in keys {
                            seam::engine(cache).simulate_collision();
                            cache.put(key, 3);
                        }
                    });
                }
            });
            assert_sound(&cache);
        };
        fill(0..4_000);
        assert_eq!(
            (cache.entry_count(), cache.stats().eviction_count()),
            (4_000, 0)
        );
        fill(4_000..6_000);
        assert_eq!(cache.entry_count(), 4_000);
    }
}

#[test]
fn one_heavy_value_can_take_the_room_that_was_lent_to_others() {
    fastrand::seed(1);
    let cache = by_value(shaped(EvictionPolicy::Adaptive, 4), 100_000).build();
    for _ in 0..3 {
        seam::engine(&cache).simulate_collision();
        shared_among(&cache, 3_000, 5_000);
    }
    cache.put(u32::MAX, 100_000);
    assert_eq!(sorted(cache.iter()), [(u32::MAX, 100_000)]);
    assert_sound(&cache);
}

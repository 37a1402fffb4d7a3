//! Guards the default policy's hit ratio on generated workloads.
//!
//! Keys and hashes are seeded, so a figure changes only when the code does. Each is held against
//! what the workload allows, or against LRU where that is the policy to beat.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use cache_core::{Cache, CacheBuilder, EvictionPolicy};

const SIZE: u64 = 500;

fn builder() -> CacheBuilder<u64, ()> {
    CacheBuilder::new().hasher(BuildHasherDefault::<DefaultHasher>::default())
}

fn adaptive() -> Cache<u64, ()> {
    builder().maximum_size(SIZE).build()
}

fn lru() -> Cache<u64, ()> {
    builder()
        .maximum_size(SIZE)
        .eviction_policy(EvictionPolicy::Lru)
        .build()
}

/// The percentage of `keys` that hit, when each miss is followed by a put.
fn replay(cache: &Cache<u64, ()>, keys: impl IntoIterator<Item = u64>) -> f64 {
    let (mut hits, mut requests) = (0.0, 0.0);
    for key in keys {
        requests += 1.0;
        match cache.get_if_present(&key) {
            Some(()) => hits += 1.0,
            None => cache.put(key, ()),
        }
    }
    100.0 * hits / requests
}

#[track_caller]
fn assert_at_least(ratio: f64, floor: f64) {
    assert!(ratio >= floor, "hit {ratio:.2}%, below {floor:.2}%");
}

/// Endless draws of keys from 0 up, each less popular than the one before.
#[derive(Clone)]
struct Zipf {
    cumulative: Vec<f64>,
    rng: fastrand::Rng,
}

impl Zipf {
    fn new(keys: u64) -> Self {
        let sums = (1..=keys).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-0.9);
            Some(*sum)
        });
        let (cumulative, rng) = (sums.collect(), fastrand::Rng::with_seed(keys));
        Self { cumulative, rng }
    }

    fn total(&self) -> f64 {
        self.cumulative[self.cumulative.len() - 1]
    }

    /// The hit ratio of a cache that always holds the `size` most popular keys.
    fn ideal(&self, size: u64) -> f64 {
        100.0 * self.cumulative[size as usize - 1] / self.total()
    }
}

impl Iterator for Zipf {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        let point = self.rng.f64() * self.total();
        Some(self.cumulative.partition_point(|&sum| sum < point) as u64)
    }
}

fn laps(keys: Range<u64>, count: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, count).flatten()
}

/// New keys, each read again once after `delay` others: only recency finds these hits.
fn echoes(keys: Range<u64>, delay: u64) -> impl Iterator<Item = u64> {
    keys.flat_map(move |key| [key + delay, key])
}

#[test]
fn zipf_comes_close_to_holding_the_most_popular_keys() {
    let (cache, mut zipf) = (adaptive(), Zipf::new(40 * SIZE));
    replay(&cache, zipf.by_ref().take(30_000));
    let ideal = zipf.ideal(SIZE);
    assert_at_least(replay(&cache, zipf.take(60_000)), ideal - 3.0);
}

#[test]
fn a_loop_keeps_as_much_of_itself_as_fits() {
    for len in [SIZE + SIZE / 10, 2 * SIZE, 10 * SIZE] {
        let cache = adaptive();
        replay(&cache, laps(0..len, 3));
        let ideal = 100.0 * SIZE as f64 / len as f64;
        assert_at_least(replay(&cache, laps(0..len, 10)), 0.95 * ideal);
    }
}

#[test]
fn a_scan_does_not_flush_the_working_set() {
    let (cache, working_set) = (adaptive(), 0..SIZE * 4 / 5);
    replay(&cache, laps(working_set.clone(), 3));
    replay(&cache, SIZE..40 * SIZE);
    assert_at_least(replay(&cache, working_set), 99.0);
}

#[test]
fn shifting_popularity_is_followed_better_than_by_lru() {
    let draws = Zipf::new(40 * SIZE).zip(0..80_000);
    let keys = draws.map(|(key, position)| key + position / 20_000 * 1_000_000);
    assert_at_least(
        replay(&adaptive(), keys.clone()),
        replay(&lru(), keys) + 5.0,
    );
}

#[test]
fn the_window_widens_when_only_recency_pays() {
    let cache = adaptive();
    replay(&cache, laps(0..2 * SIZE, 10));
    replay(&cache, echoes(10_000..20_000, SIZE / 4));
    assert_at_least(replay(&cache, echoes(20_000..30_000, SIZE / 4)), 49.0);
}

#[test]
fn the_window_narrows_again_for_a_loop_that_almost_fits() {
    let (cache, len) = (adaptive(), SIZE + SIZE / 5);
    replay(&cache, echoes(10_000..20_000, SIZE / 4));
    replay(&cache, laps(0..len, 20));
    assert_at_least(replay(&cache, laps(0..len, 10)), 0.95 * 100.0 / 1.2);
}

#[test]
fn a_loop_longer_than_the_history_displaces_stale_entries() {
    let (cache, len) = (adaptive(), 6 * SIZE);
    replay(&cache, laps(10_000..10_000 + SIZE, 5));
    replay(&cache, laps(0..len, 10));
    assert_at_least(replay(&cache, laps(0..len, 5)), 0.9 * 100.0 / 6.0);
}

#[test]
fn unequal_weights_do_not_let_newcomers_in_untested() {
    let weighted = |policy| {
        let builder = builder().weigher(|key: &u64, _: &()| 1 << (key % 8));
        builder
            .maximum_weight(32 * SIZE)
            .eviction_policy(policy)
            .build()
    };
    let keys = Zipf::new(40 * SIZE).take(60_000);
    let lru = replay(&weighted(EvictionPolicy::Lru), keys.clone());
    assert_at_least(replay(&weighted(EvictionPolicy::Adaptive), keys), lru + 8.0);
}

#[test]
fn sixty_four_segments_hit_as_often_as_one() {
    let size = 64 * 2048;
    let keys = Zipf::new(16 * size).take(600_000);
    let [one, many] = [1, 64].map(|level| {
        let cache = builder()
            .maximum_size(size)
            .concurrency_level(level)
            .build();
        let ratio = replay(&cache, keys.clone());
        assert_eq!(cache.entry_count(), size);
        ratio
    });
    assert_at_least(many, one - 0.2);
}

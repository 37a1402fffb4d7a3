//! `compute`, whose closure runs with no lock, against everything else on its key.

use cache_core::Cache;

use super::explore::{explore, explore_lanes, race};
use super::fixture::{KEY, Removals, one_segment};

fn add_ten(cache: &Cache<u8, u32>) -> Option<u32> {
    cache.compute(KEY, |old| Some(old.unwrap_or(0) + 10))
}

#[test]
fn two_computes_lose_no_update() {
    let expected = [(Some(10), Some(20)), (Some(20), Some(10))];
    explore_lanes(expected, |lane| {
        race(&lane.one_segment().build(), add_ten, add_ten)
    });
}

#[test]
fn a_put_comes_wholly_before_or_after_a_compute() {
    let expected = [(Some(10), Some(2)), (Some(12), Some(12))];
    explore_lanes(expected, |lane| {
        let cache = lane.one_segment().build();
        let (computed, ()) = race(&cache, add_ten, |cache| cache.put(KEY, 2));
        (computed, cache.get_if_present(&KEY))
    });
}

#[test]
fn a_load_never_overwrites_a_compute() {
    explore_lanes([Some(10), Some(12)], |lane| {
        let cache = lane.one_segment().build();
        let (computed, _) = race(&cache, add_ten, |cache| cache.get_or_load(&KEY, || 2));
        assert_eq!(cache.get_if_present(&KEY), computed);
        computed
    });
}

#[test]
fn nothing_computed_from_a_cleared_value_survives() {
    let expected = [
        (Some(10), "1 Explicit".to_owned()),
        (None, "1 Explicit, 11 Explicit".to_owned()),
        (None, "1 Replaced, 11 Explicit".to_owned()),
    ];
    explore(expected, || {
        let (cache, removals) = Removals::of(one_segment());
        cache.put(KEY, 1);
        race(&cache, add_ten, Cache::invalidate_all);
        (cache.get_if_present(&KEY), removals.list())
    });
}

#[test]
fn nothing_computed_from_an_evicted_value_survives_a_clear() {
    explore_lanes([None, Some(10)], |lane| {
        let cache = lane.one_segment().maximum_size(1).build();
        cache.put(KEY, 1);
        race(&cache, add_ten, |cache| {
            cache.put(1, 2);
            cache.invalidate_all();
        });
        cache.get_if_present(&KEY)
    });
}

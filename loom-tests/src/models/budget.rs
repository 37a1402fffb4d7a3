//! Writers in two segments against the one budget. `race` checks the totals and the bounds.

use cache_core::Cache;
use cache_core::seam::engine;

use super::explore::{explore, explore_lanes, race};
use super::fixture::{FAR_KEY, KEY, two_segments, values};

fn put(key: u8, value: u32) -> impl FnOnce(&Cache<u8, u32>) {
    move |cache| cache.put(key, value)
}

#[test]
fn two_puts_that_fit_evict_nothing() {
    explore_lanes([vec![1, 2]], |lane| {
        let cache = lane.two_segments().maximum_size(2).build();
        race(&cache, put(KEY, 1), put(FAR_KEY, 2));
        values(&cache)
    });
}

#[test]
fn two_puts_into_room_for_one_leave_exactly_one() {
    explore_lanes([vec![1], vec![2]], |lane| {
        let cache = lane.two_segments().maximum_size(1).build();
        race(&cache, put(KEY, 1), put(FAR_KEY, 2));
        values(&cache)
    });
}

#[test]
fn two_puts_into_a_full_cache_leave_it_full() {
    explore_lanes([1], |lane| {
        let cache = lane.two_segments().maximum_size(1).build();
        cache.put(1, 3);
        race(&cache, put(KEY, 1), put(FAR_KEY, 2));
        cache.entry_count()
    });
}

#[test]
fn a_load_and_a_put_into_room_for_one_leave_exactly_one() {
    explore_lanes([vec![1], vec![2]], |lane| {
        let cache = lane.two_segments().maximum_size(1).build();
        race(&cache, put(KEY, 1), |cache| {
            cache.get_or_load(&FAR_KEY, || 2)
        });
        values(&cache)
    });
}

#[test]
fn two_puts_that_are_too_heavy_together_leave_exactly_one() {
    explore([vec![6], vec![7]], || {
        let builder = two_segments().weigher(|_, &value| u64::from(value));
        let cache = builder.maximum_weight(10).build();
        race(&cache, put(KEY, 6), put(FAR_KEY, 7));
        values(&cache)
    });
}

#[test]
fn a_put_obeys_a_maximum_size_that_is_being_lowered() {
    explore_lanes([0], |lane| {
        let cache = lane.two_segments().maximum_size(1).build();
        race(&cache, put(KEY, 1), |cache| cache.set_maximum_size(0));
        cache.entry_count()
    });
}

#[test]
fn a_put_obeys_a_maximum_weight_that_is_being_set() {
    explore([0], || {
        let cache = two_segments().weigher(|_, _| 6).build();
        race(&cache, put(KEY, 1), |cache| cache.set_maximum_weight(5));
        cache.weighted_size()
    });
}

/// Room for 100, of which the first segment has 64 and, by now, credit for one more.
fn lending() -> Cache<u8, u32> {
    let builder = two_segments().weigher(|_, &value| u64::from(value));
    let cache = builder.maximum_weight(100).build();
    engine(&cache).simulate_collision();
    cache.put_all([(KEY, 65), (KEY, 64)]);
    cache
}

#[test]
fn credit_that_is_not_used_is_recalled_before_anything_is_evicted() {
    explore([vec![36, 63]], || {
        let cache = lending();
        race(&cache, put(KEY, 63), put(FAR_KEY, 36));
        values(&cache)
    });
}

#[test]
fn credit_that_is_used_during_its_recall_still_counts() {
    explore([true], || {
        let cache = lending();
        race(&cache, put(KEY, 65), put(FAR_KEY, 36));
        values(&cache).len() == 1
    });
}

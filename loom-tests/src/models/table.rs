//! A read without a lock, against every change to the table.
//!
//! Loom sees each access to a node or a bucket array, so it reports one that is read before it is
//! published, or freed or reused without being ordered after its last reader.

use cache_core::{Cache, EvictionPolicy};

use super::explore::{explore_lanes, race};
use super::fixture::{KEY, Lane};

/// Boxed values have a destructor, so their nodes are freed and not reused.
fn holding(lane: Lane, keys: impl IntoIterator<Item = u8>, capacity: usize) -> Cache<u8, Box<u32>> {
    let cache = lane.one_segment().initial_capacity(capacity).build();
    cache.put_all(keys.into_iter().map(|key| (key, Box::new(1))));
    cache
}

fn read(cache: &Cache<u8, Box<u32>>) -> Option<u32> {
    cache.get_if_present(&KEY).map(|value| *value)
}

#[test]
fn a_read_races_the_first_insert_of_a_segment() {
    explore_lanes([None, Some(2)], |lane| {
        race(&holding(lane, [], 0), read, |cache| {
            cache.put(KEY, Box::new(2))
        })
        .0
    });
}

#[test]
fn a_read_races_an_insert_into_a_published_array() {
    explore_lanes([None, Some(2)], |lane| {
        race(&holding(lane, [1], 2), read, |cache| {
            cache.put(KEY, Box::new(2))
        })
        .0
    });
}

#[test]
fn a_read_never_misses_a_key_that_is_being_replaced() {
    explore_lanes([Some(1), Some(2)], |lane| {
        let cache = holding(lane, [KEY], 1);
        race(&cache, read, |cache| cache.put(KEY, Box::new(2))).0
    });
}

#[test]
fn a_read_races_a_removal_and_the_freeing_of_its_node() {
    explore_lanes([None, Some(1)], |lane| {
        race(&holding(lane, [KEY], 1), read, |cache| {
            cache.invalidate(&KEY)
        })
        .0
    });
}

#[test]
fn a_read_never_misses_a_key_during_a_resize() {
    explore_lanes([Some(1)], |lane| {
        race(&holding(lane, [KEY], 1), read, |cache| {
            cache.put(1, Box::new(2))
        })
        .0
    });
}

#[test]
fn a_read_in_the_old_array_races_a_removal_from_the_new_one() {
    explore_lanes([None, Some(1)], |lane| {
        let resize_and_remove = |cache: &Cache<_, _>| {
            cache.put(1, Box::new(2));
            cache.invalidate(&KEY);
        };
        race(&holding(lane, [KEY], 1), read, resize_and_remove).0
    });
}

#[test]
fn a_read_never_takes_the_key_that_inherits_its_slot() {
    explore_lanes([None, Some(1)], |lane| {
        let swap_keys = |cache: &Cache<_, _>| {
            cache.invalidate(&KEY);
            cache.put(1, Box::new(2));
        };
        race(&holding(lane, [KEY], 1), read, swap_keys).0
    });
}

#[test]
fn a_read_finds_a_key_past_a_full_bucket_while_a_neighbour_leaves() {
    explore_lanes([Some(1)], |lane| {
        // Seven keys fill the bucket, and two pass it.
        let cache = holding(lane, (1..=8).chain([KEY]), 9);
        race(&cache, read, |cache| cache.invalidate(&8)).0
    });
}

#[test]
fn a_read_races_the_eviction_of_its_entry() {
    explore_lanes([None, Some(1)], |lane| {
        let builder = lane.one_segment().maximum_size(1);
        let cache = builder.initial_capacity(2).build();
        cache.put(KEY, Box::new(1));
        race(&cache, read, |cache| cache.put(1, Box::new(2))).0
    });
}

#[test]
fn a_read_that_reorders_races_the_eviction_of_its_entry() {
    explore_lanes([None, Some(1)], |lane| {
        let builder = lane.one_segment().eviction_policy(EvictionPolicy::Lru);
        let cache = builder.maximum_size(1).initial_capacity(1).build();
        cache.put(KEY, Box::new(1));
        race(&cache, read, |cache| cache.put(1, Box::new(2))).0
    });
}

/// A value with no destructor, whose clones know where the original was.
struct Located {
    number: u32,
    address: usize,
}

impl Clone for Located {
    fn clone(&self) -> Self {
        Self {
            number: self.number,
            address: std::ptr::from_ref(self).addr(),
        }
    }
}

#[test]
fn a_read_races_the_reuse_of_its_allocation() {
    // In the outcomes with `true`, the third value took the allocation of the first.
    let expected = (1..=3).flat_map(|number| [(number, false), (number, true)]);
    explore_lanes(expected, |lane| {
        let cache = lane.one_segment().build();
        let put = |number| cache.put(KEY, Located { number, address: 0 });
        let read = |cache: &Cache<u8, Located>| cache.get_if_present(&KEY).unwrap();
        put(1);
        let first = read(&cache).address;
        let (seen, ()) = race(&cache, read, |_| (2..=3).for_each(put));
        (seen.number, read(&cache).address == first)
    });
}

#[test]
fn a_read_races_a_reuse_that_it_has_put_off() {
    explore_lanes([1, 2, 3, 4, 5].map(Some), |lane| {
        let cache = lane.one_segment().build();
        cache.put(KEY, 1_u32);
        let overwrite = |cache: &Cache<_, _>| (2..=5).for_each(|number| cache.put(KEY, number));
        race(&cache, |cache| cache.get_if_present(&KEY), overwrite).0
    });
}

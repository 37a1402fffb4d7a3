//! Deadlines and timers under races. `race` checks that no timer is late or will be missed.

use std::time::Duration;

use cache_core::{Cache, ManualTicker};

use super::explore::{explore, race};
use super::fixture::{FAR_KEY, KEY, Removals, Seconds, one_segment, two_segments, values};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_timer_that_is_set_during_a_search_for_expired_entries_still_fires() {
    explore(["1 Expired, 2 Expired".to_owned()], || {
        let ticker = ManualTicker::new();
        let builder = two_segments().ticker(ticker.clone());
        let (cache, removals) = Removals::of(builder.expire_after_write(SECOND));
        let read = |cache: &Cache<u8, u32>| assert_eq!(cache.get_if_present(&KEY), None);
        cache.put(KEY, 1);
        ticker.advance(SECOND);
        race(&cache, read, |cache| cache.put(FAR_KEY, 2));
        ticker.advance(SECOND);
        read(&cache);
        removals.list()
    });
}

#[test]
fn the_first_two_lifetimes_in_a_cache_without_a_clock_both_hold() {
    explore([[None, None]], || {
        let ticker = ManualTicker::new();
        let cache = two_segments().ticker(ticker.clone()).build();
        let put = |key| move |cache: &Cache<u8, u32>| cache.put_with_ttl(key, 1, SECOND);
        ticker.advance(SECOND);
        race(&cache, put(KEY), put(FAR_KEY));
        assert_eq!(cache.iter().count(), 2);
        ticker.advance(SECOND);
        [KEY, FAR_KEY].map(|key| cache.get_if_present(&key))
    });
}

/// Races `write`, which sets out in a cache with no clock, against the lifetime that starts one.
fn races_the_first_lifetime(write: fn(&Cache<u8, u32>), expected: [&[u32]; 2]) {
    explore(expected.map(<[u32]>::to_vec), move || {
        let ticker = ManualTicker::new();
        let cache = one_segment().maximum_size(1).ticker(ticker.clone()).build();
        race(&cache, write, |cache| cache.put_with_ttl(KEY, 1, SECOND));
        ticker.advance(SECOND);
        values(&cache)
    });
}

#[test]
fn an_overwrite_that_races_the_first_lifetime_leaves_no_timer() {
    races_the_first_lifetime(|cache| cache.put(KEY, 2), [&[], &[2]]);
}

#[test]
fn an_eviction_by_a_load_that_races_the_first_lifetime_leaves_no_timer() {
    races_the_first_lifetime(|cache| _ = cache.get_or_load(&1, || 2), [&[], &[2]]);
}

#[test]
fn a_slow_read_never_takes_back_the_time_that_a_later_read_gave() {
    explore([Some(10 * SECOND)], || {
        let seconds = Seconds::default();
        let builder = one_segment().ticker(seconds.clone());
        let cache = builder.expire_after_access(10 * SECOND).build();
        cache.put(KEY, 1);
        seconds.advance(1);
        let read = |cache: &Cache<u8, u32>| assert_eq!(cache.get_if_present(&KEY), Some(1));
        race(&cache, read, |cache| {
            seconds.advance(1);
            read(cache);
        });
        cache.entry_info(&KEY).unwrap().time_left()
    });
}

/// A value lives as many seconds as it says, plus what the old one had left. A read ends the limit.
struct Accruing;

impl cache_core::Expiry<u8, u32> for Accruing {
    fn after_create(&self, _: &u8, &value: &u32) -> Option<Duration> {
        Some(value * SECOND)
    }

    fn after_update(&self, _: &u8, &value: &u32, left: Option<Duration>) -> Option<Duration> {
        Some(value * SECOND + left?)
    }

    fn after_read(&self, _: &u8, _: &u32, _: Option<Duration>) -> Option<Duration> {
        None
    }
}

fn accruing() -> Cache<u8, u32> {
    let builder = one_segment().ticker(ManualTicker::new());
    builder.expire_after(Accruing).build()
}

#[test]
fn the_expiry_of_the_second_of_two_puts_is_told_of_the_first() {
    explore([Some(3 * SECOND)], || {
        let cache = accruing();
        race(&cache, |cache| cache.put(KEY, 1), |cache| cache.put(KEY, 2));
        cache.entry_info(&KEY).unwrap().time_left()
    });
}

#[test]
fn the_expiry_of_a_read_never_applies_to_a_newer_value() {
    explore(
        [
            (None, Some(2 * SECOND)),
            (Some(1), Some(2 * SECOND)),
            (Some(2), None),
        ],
        || {
            let cache = accruing();
            cache.put(KEY, 1);
            let (seen, ()) = race(
                &cache,
                |cache| cache.get_if_present(&KEY),
                |cache| {
                    cache.invalidate(&KEY);
                    cache.put(KEY, 2);
                },
            );
            (seen, cache.entry_info(&KEY).unwrap().time_left())
        },
    );
}

#[test]
fn an_entry_that_was_seen_as_expired_is_not_revived_by_a_read() {
    // The read, the look at the deadline, and a later look.
    explore([(None, false, false), (Some(1), true, true)], || {
        let seconds = Seconds::default();
        let builder = one_segment().ticker(seconds.clone());
        let cache = builder.expire_after_access(2 * SECOND).build();
        cache.put(KEY, 1_u32);
        seconds.advance(1);
        let (read, is_seen) = race(
            &cache,
            |cache| cache.get_if_present(&KEY),
            |cache| {
                seconds.advance(1);
                cache.contains_key(&KEY)
            },
        );
        (read, is_seen, cache.contains_key(&KEY))
    });
}

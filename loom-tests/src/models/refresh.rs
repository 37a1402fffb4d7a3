//! Reloads against writes and against each other.

use std::time::Duration;

use cache_core::seam::{
    self, Freshness, Lifetime, Owner, RefreshTiming, Reload, ReloadReason, engine,
};
use cache_core::{Cache, ManualTicker};

use super::explore::{explore, explore_lanes, race};
use super::fixture::{KEY, one_segment};

/// A cache with room for one entry, whose value 1 is due for a reload.
fn due() -> Cache<u8, u32> {
    let (ticker, interval) = (ManualTicker::new(), Duration::from_secs(1));
    let mut builder = one_segment().maximum_size(1).ticker(ticker.clone());
    seam::settings(&mut builder).refresh = Some(RefreshTiming {
        interval,
        jitter: Duration::ZERO,
        first_backoff: interval,
        longest_backoff: interval,
    });
    let cache = builder.build();
    cache.put(KEY, 1);
    ticker.advance(interval);
    cache
}

/// Adds 10 to the value if it is due. Returns whether this call did the reload.
fn reload(cache: &Cache<u8, u32>) -> bool {
    match engine(cache).begin_reload(KEY, ReloadReason::Due, Owner::thread()) {
        Reload::Lead(flight, old) => {
            flight.complete(&(old.unwrap() + 10), Lifetime::Default);
            true
        }
        Reload::Running(_) | Reload::Claimed(_) | Reload::Needless => false,
    }
}

fn wins_against_a_reload(write: fn(&Cache<u8, u32>), value: Option<u32>) {
    explore([(false, value), (true, value)], move || {
        let cache = due();
        let (reloaded, ()) = race(&cache, reload, write);
        (reloaded, cache.get_if_present(&KEY))
    });
}

#[test]
fn a_put_wins_against_a_reload() {
    wins_against_a_reload(|cache| cache.put(KEY, 2), Some(2));
}

#[test]
fn a_compute_wins_against_a_reload() {
    wins_against_a_reload(|cache| _ = cache.compute(KEY, |_| Some(2)), Some(2));
}

#[test]
fn invalidate_wins_against_a_reload() {
    wins_against_a_reload(|cache| cache.invalidate(&KEY), None);
}

#[test]
fn invalidate_all_wins_against_a_reload() {
    wins_against_a_reload(Cache::invalidate_all, None);
}

#[test]
fn an_eviction_wins_against_a_reload() {
    wins_against_a_reload(|cache| cache.put(1, 2), None);
}

#[test]
fn two_readers_reload_a_due_value_once() {
    explore([(false, true), (true, false)], || {
        let cache = due();
        let reloaded = race(&cache, reload, reload);
        let hit = engine(&cache).hit(&KEY).unwrap();
        assert_eq!((hit.value, hit.freshness), (11, Freshness::Fresh));
        reloaded
    });
}

/// A cache with no time limit reloads only on request.
fn wins_against_a_requested_reload(write: fn(&Cache<u8, u32>), value: Option<u32>) {
    explore_lanes([value], move |lane| {
        let cache = lane.one_segment().maximum_size(1).build();
        cache.put(KEY, 1);
        let begun = engine(&cache).begin_reload(KEY, ReloadReason::Requested, Owner::thread());
        let Reload::Lead(flight, Some(1)) = begun else {
            panic!("the reload got {begun:?}");
        };
        race(&cache, write, |_| flight.complete(&11, Lifetime::Default));
        cache.get_if_present(&KEY)
    });
}

#[test]
fn a_put_wins_against_a_requested_reload() {
    wins_against_a_requested_reload(|cache| cache.put(KEY, 2), Some(2));
}

#[test]
fn an_eviction_wins_against_a_requested_reload() {
    wins_against_a_requested_reload(|cache| cache.put(1, 2), None);
}

#[test]
fn an_eviction_by_a_load_wins_against_a_requested_reload() {
    wins_against_a_requested_reload(|cache| _ = cache.get_or_load(&1, || 2), None);
}

#[test]
fn an_eviction_by_a_load_wins_against_a_reload_that_began_after_the_load() {
    explore_lanes([None], |lane| {
        let cache = lane.one_segment().maximum_size(1).build();
        cache.put(KEY, 1);
        let load = |cache: &Cache<u8, u32>| cache.get_or_load(&1, || 2);
        race(&cache, load, |cache| {
            let begun = engine(cache).begin_reload(KEY, ReloadReason::Requested, Owner::thread());
            if let Reload::Lead(flight, Some(1)) = begun {
                flight.complete(&11, Lifetime::Default);
            }
        });
        cache.get_if_present(&KEY)
    });
}

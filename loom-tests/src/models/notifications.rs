//! A value that several calls remove at once is reported exactly once.

use std::time::Duration;

use cache_core::{Cache, ManualTicker};

use super::explore::{explore, race};
use super::fixture::{KEY, Removals, one_segment};

type Call = fn(&Cache<u8, u32>);

/// Races two calls on a full cache whose value 1 has this `age`, and expires at 10 seconds.
fn reports(age: u64, first: Call, second: Call, expected: &[&str]) {
    let expected = expected.iter().map(ToString::to_string);
    explore(expected, move || {
        let ticker = ManualTicker::new();
        let builder = one_segment().maximum_size(1).ticker(ticker.clone());
        let (cache, removals) = Removals::of(builder.expire_after_write(Duration::from_secs(10)));
        cache.put(KEY, 1);
        ticker.advance(Duration::from_secs(age));
        race(&cache, first, second);
        removals.list()
    });
}

const INVALIDATE: Call = |cache| cache.invalidate(&KEY);

#[test]
fn two_invalidations_report_once() {
    reports(0, INVALIDATE, INVALIDATE, &["1 Explicit"]);
}

#[test]
fn an_invalidation_and_a_clear_report_once() {
    reports(0, INVALIDATE, Cache::invalidate_all, &["1 Explicit"]);
}

#[test]
fn an_invalidation_and_an_overwrite_report_each_value_once() {
    let expected = ["1 Explicit", "1 Replaced, 2 Explicit"];
    reports(0, INVALIDATE, |cache| cache.put(KEY, 2), &expected);
}

#[test]
fn an_invalidation_and_an_eviction_report_once() {
    let expected = ["1 Explicit", "1 Size"];
    reports(0, INVALIDATE, |cache| cache.put(1, 2), &expected);
}

#[test]
fn a_read_and_an_overwrite_report_an_expired_value_once() {
    let read: Call = |cache| assert_ne!(cache.get_if_present(&KEY), Some(1));
    reports(10, read, |cache| cache.put(KEY, 2), &["1 Expired"]);
}

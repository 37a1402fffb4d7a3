//! The check can fail: each of these histories is rejected, and accepted once it is mended.

use std::ops::Range;

use crate::history::{Event, is_linearizable};
use crate::specification::Step::{self, *};

fn accepts(steps: &[(Range<u64>, Step)]) -> bool {
    let event = |((span, step), thread)| Event {
        thread,
        key: 0,
        span,
        step,
    };
    is_linearizable(
        &steps
            .iter()
            .cloned()
            .zip(0..)
            .map(event)
            .collect::<Vec<_>>(),
    )
}

/// After `before`, the step `wrong` cannot happen during `span`, and the step `right` can.
#[track_caller]
fn assert_rejects(before: &[(Range<u64>, Step)], span: Range<u64>, wrong: Step, right: Step) {
    assert!(!accepts(&[before, &[(span.clone(), wrong)]].concat()));
    assert!(accepts(&[before, &[(span, right)]].concat()));
}

#[test]
fn a_stale_read_is_rejected() {
    let puts = [(0..1, Write(Some(1))), (2..3, Write(Some(2)))];
    assert_rejects(&puts, 4..5, Read(Some(1)), Read(Some(2)));
}

#[test]
fn a_miss_during_an_overwrite_is_rejected() {
    let puts = [(0..1, Write(Some(1))), (2..5, Write(Some(2)))];
    assert_rejects(&puts, 3..4, Read(None), Read(Some(1)));
}

#[test]
fn a_read_that_goes_back_in_time_is_rejected() {
    let seen = [(0..9, Write(Some(1))), (1..2, Read(Some(1)))];
    assert_rejects(&seen, 3..4, Read(None), Read(Some(1)));
}

#[test]
fn a_lost_update_is_rejected() {
    let update = |old, new| Exchange {
        old,
        new: Some(new),
    };
    let first = [(0..2, update(None, 1))];
    assert_rejects(&first, 1..3, update(None, 2), update(Some(1), 2));
}

#[test]
fn two_loads_at_once_are_rejected() {
    let load = [(0..1, BeginLoad(1)), (4..5, StoreLoad(1))];
    assert_rejects(&load, 2..3, BeginLoad(2), Obtain(1));
}

const INVALIDATED_LOAD: [(Range<u64>, Step); 3] = [
    (0..1, BeginLoad(1)),
    (2..3, Write(None)),
    (6..7, StoreLoad(1)),
];

#[test]
fn a_load_that_outlives_an_invalidation_is_rejected() {
    assert_rejects(&INVALIDATED_LOAD, 8..9, Read(Some(1)), Read(None));
}

#[test]
fn joining_an_invalidated_load_is_rejected() {
    assert_rejects(&INVALIDATED_LOAD, 4..5, Obtain(1), BeginLoad(2));
}

//! Running a model under all its schedules.
//!
//! Only the race itself is explored. Setting up, which includes a thread's first read, follows
//! one schedule, which leaves the preemptions for the race.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use cache_core::Cache;
use cache_core::seam::{Value, engine};
use loom::sync::mpsc::channel;

use super::fixture::Lane;

/// How often a schedule may switch away from a thread that could go on. With crossbeam-epoch, whose
/// own atomics loom sees too, each call has many times the steps.
const PREEMPTIONS: usize = if cfg!(feature = "read-counters") {
    4
} else {
    2
};

/// Which call of a race starts. Loom looks for conflicts only with the latest access to an object,
/// so one order alone misses schedules.
#[derive(Clone, Copy, PartialEq)]
enum Starter {
    First,
    Second,
}

// Loom's threads are coroutines, which share this with the test that runs them.
std::thread_local!(static STARTER: Cell<Starter> = const { Cell::new(Starter::First) });

/// Checks that the schedules of `model` give all the `expected` outcomes, and no other.
pub fn explore<R: Ord + Debug + Send + 'static>(
    expected: impl IntoIterator<Item = R>,
    model: impl Fn() -> R + Send + Sync + 'static,
) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(PREEMPTIONS);
    builder.max_branches = 20_000;
    builder.expect_explicit_explore = true;
    let (model, seen) = (Arc::new(model), Arc::new(Mutex::new((BTreeSet::new(), 0))));
    for starter in [Starter::First, Starter::Second] {
        STARTER.set(starter);
        let (model, seen) = (Arc::clone(&model), Arc::clone(&seen));
        builder.check(move || {
            let outcome = model();
            let (outcomes, executions) = &mut *seen.lock().unwrap();
            outcomes.insert(outcome);
            *executions += 1_u64;
        });
    }
    let (outcomes, executions) = &*seen.lock().unwrap();
    print!("({executions} executions) ");
    assert_eq!(*outcomes, expected.into_iter().collect(), "the outcomes");
}

/// Explores `model` in each lane. Both must give the `expected` outcomes.
pub fn explore_lanes<R: Ord + Debug + Send + 'static>(
    expected: impl IntoIterator<Item = R> + Clone,
    model: impl Fn(Lane) -> R + Copy + Send + Sync + 'static,
) {
    for lane in [Lane::Bare, Lane::Full] {
        print!("{lane:?} ");
        explore(expected.clone(), move || model(lane));
    }
}

fn take_a_seat<V: Value>(cache: &Cache<u8, V>) {
    assert!(!cache.contains_key(&u8::MAX));
}

/// Runs two calls at once, and then checks that they have left the cache whole and idle.
pub fn race<V: Value, A: 'static, B>(
    cache: &Cache<u8, V>,
    first: impl FnOnce(&Cache<u8, V>) -> A + 'static,
    second: impl FnOnce(&Cache<u8, V>) -> B,
) -> (A, B) {
    race_after(take_a_seat, cache, first, second)
}

/// The same, but the thread that runs `first` has never read before.
#[cfg(feature = "read-counters")]
pub fn race_a_new_thread<V: Value, A: 'static, B>(
    cache: &Cache<u8, V>,
    first: impl FnOnce(&Cache<u8, V>) -> A + 'static,
    second: impl FnOnce(&Cache<u8, V>) -> B,
) -> (A, B) {
    race_after(|_| (), cache, first, second)
}

fn race_after<V: Value, A: 'static, B>(
    prepare_first: fn(&Cache<u8, V>),
    cache: &Cache<u8, V>,
    first: impl FnOnce(&Cache<u8, V>) -> A + 'static,
    second: impl FnOnce(&Cache<u8, V>) -> B,
) -> (A, B) {
    let ((tell_main, main_hears), (tell_other, other_hears)) = (channel(), channel());
    let (handle, starter) = (cache.clone(), STARTER.get());
    take_a_seat(cache);
    let other = loom::thread::spawn(move || {
        prepare_first(&handle);
        tell_main.send(()).unwrap();
        match starter {
            Starter::First => loom::explore(),
            Starter::Second => other_hears.recv().unwrap(),
        }
        let result = first(&handle);
        tell_main.send(()).unwrap();
        other_hears.recv().unwrap();
        result
    });
    main_hears.recv().unwrap();
    if starter == Starter::Second {
        tell_other.send(()).unwrap();
        loom::explore();
    }
    let second = second(cache);
    main_hears.recv().unwrap();
    loom::stop_exploring();
    tell_other.send(()).unwrap();
    let first = other.join().unwrap();

    engine(cache).validate();
    assert_eq!(engine(cache).flight_count(), 0, "flights left behind");
    (first, second)
}

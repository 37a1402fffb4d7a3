//! `invoke` and `invoke_all`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cache_manager::EventKind::{Created, Removed, Updated};
use cache_manager::{CacheError, MutableEntry};

use crate::fixtures::{Loads, Log, Pause, builder, in_each_shape, listen, on_threads};

fn add_one(entry: &mut MutableEntry<'_, u32, i64>) -> i64 {
    let sum = entry.value().map_or(1, |value| value + 1);
    entry.set(sum);
    sum
}

#[test]
fn invoke_is_atomic() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        on_threads(|_| {
            for turn in 0..200 {
                cache.invoke(turn % 2, add_one).unwrap();
            }
        });
        assert_eq!([0, 1].map(|key| cache.get(&key).unwrap()), [Some(400); 2]);
    });
}

#[test]
fn only_a_processors_net_change_is_applied() {
    in_each_shape(|builder| {
        let calls = Log::default();
        let cache = builder.writer(calls.writer()).create().unwrap();
        let events = listen(&cache);
        let twice = |entry: &mut MutableEntry<'_, u32, i64>| {
            let before = (*entry.key(), entry.exists());
            entry.set(7);
            entry.remove();
            add_one(entry);
            before
        };
        assert_eq!(cache.invoke(1, twice).unwrap(), (1, false));
        assert_eq!(cache.invoke(1, add_one).unwrap(), 2);
        assert_eq!(
            cache.invoke(1, |entry| entry.value().copied()).unwrap(),
            Some(2)
        );
        cache.invoke(1, |entry| entry.remove()).unwrap();
        assert_eq!(calls.take(), ["write 1=1", "write 1=2", "delete 1"]);
        assert_eq!(
            events.take(),
            [
                (Created, 1, None, Some(1)),
                (Updated, 1, Some(1), Some(2)),
                (Removed, 1, Some(2), None)
            ]
        );
    });
}

#[test]
fn a_processor_that_fails_or_panics_changes_nothing() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        cache.put(1, 10).unwrap();
        let failed = cache.try_invoke(1, |entry| Err::<(), _>(add_one(entry)));
        assert_eq!(failed.unwrap(), Err(11));
        let panics = || cache.invoke(1, |entry| assert_eq!(add_one(entry), 0));
        assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
        assert_eq!(cache.invoke(1, add_one).unwrap(), 11);
    });
}

#[test]
fn a_processor_that_writes_its_own_key_panics_and_does_not_hang() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        let own = || cache.invoke(1, |_| cache.put(1, 10));
        assert!(catch_unwind(AssertUnwindSafe(own)).is_err());
        cache.invoke(1, |_| cache.put(2, 20)).unwrap().unwrap();
        assert_eq!([1, 2].map(|key| cache.get(&key).unwrap()), [None, Some(20)]);
    });
}

#[test]
fn a_processor_loads_only_a_value_that_it_asks_for() {
    in_each_shape(|builder| {
        let (loads, calls) = (Loads::default(), Log::default());
        let cache = builder
            .loader(loads.clone())
            .writer(calls.writer())
            .create()
            .unwrap();
        assert!(!cache.invoke(1, |entry| entry.exists()).unwrap());
        assert_eq!(
            cache.invoke(2, |entry| entry.value().copied()).unwrap(),
            Some(20)
        );
        assert_eq!(cache.invoke(3, add_one).unwrap(), 31);
        assert_eq!(cache.get_if_present(&2).unwrap(), Some(20));
        assert_eq!(loads.take(), [[2], [3]]);
        assert_eq!(calls.take(), ["write 3=31"]);
    });
}

#[test]
fn invoke_all_gives_each_key_its_own_result() {
    let cache = builder().loader(Loads::default()).create().unwrap();
    let results = cache.invoke_all([1, 666, 2, 1], add_one).unwrap();
    assert!(matches!(
        (&results[&1], &results[&2], &results[&666]),
        (Ok(11), Ok(21), Err(CacheError::Load(_)))
    ));
    assert!(!cache.contains_key(&666).unwrap());
}

#[test]
fn reads_see_the_old_value_while_a_processor_runs() {
    in_each_shape(|builder| {
        let (cache, (pause, stop)) = (builder.create().unwrap(), Pause::new());
        cache.put(1, 10).unwrap();
        let invoke = || cache.invoke(1, |entry| (add_one(entry), stop()).0).unwrap();
        let sum = pause.during(invoke, || {
            cache.put(2, 20).unwrap();
            assert_eq!(cache.get(&1).unwrap(), Some(10));
        });
        assert_eq!((sum, cache.get(&1).unwrap()), (11, Some(11)));
    });
}

#[test]
fn removing_what_a_processor_has_just_created_tells_the_writer_nothing() {
    // `s` sets, `r` removes and `v` asks for the value. The source has key 1, and the cache key 2.
    let cases: [(u32, &str, &[&str]); 9] = [
        (100, "sr", &[]),
        (100, "vsr", &[]),
        (100, "ssrr", &[]),
        (100, "srsr", &[]),
        (100, "srs", &["write 100=7"]),
        (100, "r", &["delete 100"]),
        (100, "rsr", &["delete 100"]),
        (1, "vsr", &["delete 1"]),
        (2, "sr", &["delete 2"]),
    ];
    for (key, steps, told) in cases {
        let calls = Log::default();
        let builder = builder().loader(Loads::default());
        let cache = builder.writer(calls.writer()).create().unwrap();
        cache.get(&2).unwrap();
        let process = |entry: &mut MutableEntry<'_, u32, i64>| {
            for step in steps.chars() {
                match step {
                    's' => entry.set(7),
                    'r' => entry.remove(),
                    _ => drop(entry.value()),
                }
            }
        };
        cache.invoke(key, process).unwrap();
        assert_eq!(calls.take(), told, "{steps} on {key}");
    }
}

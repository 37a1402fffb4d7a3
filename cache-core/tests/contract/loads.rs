//! One load for each key, whoever asks and however it ends.

use std::sync::Arc;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use cache_core::{Cache, CacheBuilder, EvictionPolicy, ManualTicker, seam};

use crate::fixtures::*;

type Numbers = Cache<u32, u32>;
type Loaded = Result<u32, &'static str>;
type Form = fn(&Numbers, &dyn Fn() -> Loaded) -> Loaded;

/// Each way to load key 1. An infallible form turns a failure into a panic.
const FORMS: [Form; 6] = [
    |cache, load| Ok(cache.get_or_load(&1, || load().unwrap())),
    |cache, load| {
        Ok(block_on(
            cache.get_or_load_async(&1, async { load().unwrap() }),
        ))
    },
    |cache, load| cache.try_get_or_load(&1, load),
    |cache, load| block_on(cache.try_get_or_load_async(&1, async { load() })),
    |cache, load| {
        cache
            .try_get_or_load_shared(&1, load)
            .map_err(|error| *error)
    },
    |cache, load| {
        block_on(cache.try_get_or_load_shared_async(&1, async { load() })).map_err(|error| *error)
    },
];
const OWN_ERROR: [Form; 2] = [FORMS[2], FORMS[3]];
const SHARED_ERROR: [Form; 2] = [FORMS[4], FORMS[5]];

fn counted() -> Numbers {
    CacheBuilder::new().record_stats().build()
}

/// Lets `leader` end with `ending` once all the `waiters` wait. A waiter that loads gets 20.
fn race(
    cache: &Numbers,
    (leader, ending): (Form, fn() -> Loaded),
    waiters: &[Form],
) -> (thread::Result<Loaded>, Vec<Loaded>) {
    let gate = Gate::default();
    thread::scope(|scope| {
        let leader = scope.spawn(|| leader(cache, &|| gate.hold(ending)()));
        gate.reached.wait();
        let spawn = |&form: &Form| scope.spawn(move || form(cache, &|| Ok(20)));
        let threads: Vec<_> = waiters.iter().map(spawn).collect();
        wait_until(|| cache.stats().wait_count() == waiters.len() as u64);
        gate.exit.open();
        let results = threads.into_iter().map(|thread| thread.join().unwrap());
        (leader.join(), results.collect())
    })
}

#[test]
fn callers_of_every_form_share_one_load() {
    for leader in FORMS {
        let cache = counted();
        let (led, waited) = race(&cache, (leader, || Ok(10)), &FORMS);
        assert_eq!((led.unwrap(), waited), (Ok(10), vec![Ok(10); 6]));
        let stats = cache.stats();
        assert_eq!(
            (stats.hit_count(), stats.miss_count(), stats.load_count()),
            (0, 7, 1)
        );
        assert_sound(&cache);
    }
}

#[test]
fn finding_no_value_and_claiming_the_key_are_one_step() {
    let (cache, loads, barrier) = (counted(), AtomicU32::new(0), Barrier::new(10));
    let load = |key| {
        loads.fetch_add(1, SeqCst);
        thread::yield_now();
        key
    };
    thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| {
                barrier.wait();
                for key in 0..300 {
                    assert_eq!(cache.get_or_load(&key, || load(key)), key);
                }
            });
        }
    });
    let stats = cache.stats();
    assert_eq!((loads.into_inner(), stats.load_success_count()), (300, 300));
    assert_eq!(stats.hit_count() + stats.miss_count(), 3_000);
    assert_eq!(stats.miss_count() - stats.wait_count(), 300);
}

#[test]
fn a_hit_runs_no_loader() {
    let cache = counted();
    cache.put(1, 10);
    for form in FORMS {
        assert_eq!(form(&cache, &|| unreachable!()), Ok(10));
    }
    assert_eq!(
        (cache.stats().hit_count(), cache.stats().miss_count()),
        (6, 0)
    );
}

#[test]
fn a_callers_own_error_stays_with_it_and_one_waiter_loads() {
    for leader in OWN_ERROR {
        let cache = counted();
        let (led, waited) = race(&cache, (leader, || Err("down")), &FORMS);
        assert_eq!((led.unwrap(), waited), (Err("down"), vec![Ok(20); 6]));
        let stats = cache.stats();
        assert_eq!(
            (stats.load_failure_count(), stats.load_success_count()),
            (1, 1)
        );
        assert_eq!(stats.request_count(), 7);
    }
}

#[test]
fn a_shared_error_reaches_only_those_who_asked_to_share() {
    for leader in SHARED_ERROR {
        let cache = counted();
        let (led, waited) = race(&cache, (leader, || Err("down")), &FORMS);
        assert_eq!(led.unwrap(), Err("down"));
        assert_eq!(waited[..4], [Ok(20); 4]);
        assert_eq!(waited[4..], [Err("down"); 2]);
        assert_eq!(cache.stats().load_count(), 2);
    }
}

#[test]
fn a_waiter_that_expects_another_type_of_error_loads_for_itself() {
    let cache = counted();
    let leader = start(cache.try_get_or_load_shared_async(&1, later(Err("text"))));
    let waiter = start(cache.try_get_or_load_shared_async(&1, async { Err(404) }));
    assert_eq!(block_on(leader), Err(Arc::new("text")));
    assert_eq!(block_on(waiter), Err(Arc::new(404)));
}

#[test]
fn a_panic_stays_with_the_leader_and_one_waiter_takes_over() {
    for leader in FORMS {
        let cache = counted();
        let (led, waited) = race(&cache, (leader, || panic!("broken")), &FORMS);
        assert_eq!(seam::panic_message(&*led.unwrap_err()), "broken");
        assert_eq!(waited, [Ok(20); 6]);
        assert_eq!(
            (
                cache.stats().load_failure_count(),
                cache.stats().load_count()
            ),
            (1, 2)
        );
        assert_sound(&cache);
    }
}

#[test]
fn whoever_hears_of_a_failure_can_load_afresh_at_once() {
    let retrying: Form = |cache, load| {
        assert_eq!(SHARED_ERROR[0](cache, load), Err("down"));
        SHARED_ERROR[0](cache, &|| Ok(30))
    };
    for _ in 0..50 {
        let (led, waited) = race(&counted(), (retrying, || Err("down")), &[retrying; 2]);
        assert_eq!((led.unwrap(), waited), (Ok(30), vec![Ok(30); 2]));
    }
}

#[test]
fn whoever_hears_of_a_value_finds_it_stored() {
    let rereading: Form = |cache, load| {
        FORMS[0](cache, load)?;
        cache.get_if_present(&1).ok_or("absent")
    };
    for _ in 0..50 {
        let (_, waited) = race(&counted(), (FORMS[0], || Ok(10)), &[rereading; 2]);
        assert_eq!(waited, [Ok(10); 2]);
    }
}

/// Each write to key 1 while it has no value, with what the key then holds.
#[allow(clippy::type_complexity)]
const WRITES: [(fn(&Numbers), Option<u32>); 12] = [
    (|cache| cache.invalidate(&1), None),
    (|cache| cache.invalidate_many(&[1]), None),
    (|cache| cache.invalidate_all(), None),
    (|cache| cache.invalidate_if(|key, _| *key == 1), None),
    (|cache| _ = cache.remove(&1), None),
    (|cache| _ = cache.replace(1, 99), None),
    (|cache| _ = cache.compute(1, |_| None), None),
    (|cache| cache.put(1, 99), Some(99)),
    (|cache| cache.put_with_ttl(1, 99, secs(9)), Some(99)),
    (|cache| _ = cache.get_and_put(1, 99), Some(99)),
    (|cache| _ = cache.put_if_absent(1, 99), Some(99)),
    (|cache| _ = cache.compute(1, |_| Some(99)), Some(99)),
];

#[test]
fn a_write_during_a_load_wins_though_the_clock_stands_still() {
    for (index, (write, left)) in WRITES.into_iter().enumerate() {
        for form in FORMS {
            let cache = CacheBuilder::new().ticker(ManualTicker::new()).build();
            let gate = Gate::default();
            thread::scope(|scope| {
                let leader = scope.spawn(|| form(&cache, &|| gate.hold(Ok(10))));
                gate.reached.wait();
                write(&cache);
                gate.exit.open();
                assert_eq!(leader.join().unwrap(), Ok(10));
            });
            assert_eq!(cache.get_if_present(&1), left, "write {index}");
            assert_sound(&cache);
        }
    }
}

#[test]
fn a_later_caller_never_joins_a_load_that_a_write_overtook() {
    for (write, _) in WRITES {
        for builder in builders() {
            let cache = builder.ticker(ManualTicker::new()).build();
            let old = start(cache.get_or_load_async(&1, later(10)));
            let early = start(cache.get_or_load_async(&1, async { unreachable!() }));
            write(&cache);
            if cache.contains_key(&1) {
                cache.set_maximum_size(0);
                cache.set_maximum_size(9);
            }
            let new = start(cache.get_or_load_async(&1, later(20)));
            assert_eq!((block_on(old), block_on(early)), (10, 10));
            assert_eq!(cache.get_if_present(&1), None);
            assert_eq!((block_on(new), cache.get_if_present(&1)), (20, Some(20)));
            assert_sound(&cache);
        }
    }
}

#[test]
fn an_overtaken_load_that_ends_last_leaves_the_newer_value() {
    let cache = counted();
    let old = start(cache.get_or_load_async(&1, later(10)));
    cache.invalidate(&1);
    assert_eq!(cache.get_or_load(&1, || 20), 20);
    assert_eq!((block_on(old), cache.get_if_present(&1)), (10, Some(20)));
}

#[test]
fn a_held_load_blocks_no_other_key_though_all_collide() {
    for builder in builders() {
        let cache = builder.maximum_size(5).hasher(Colliding::default()).build();
        let gate = Gate::default();
        thread::scope(|scope| {
            scope.spawn(|| cache.get_or_load(&0, || gate.hold(0)));
            gate.reached.wait();
            assert_eq!(
                (cache.get_if_present(&0), cache.contains_key(&0)),
                (None, false)
            );
            for key in 1..40 {
                assert_eq!(cache.get_or_load(&key, || key), key);
                assert_eq!(cache.compute(key, |old| old.map(|n| n + 1)), Some(key + 1));
            }
            cache.clean_up();
            assert_eq!(cache.iter().count(), 5);
            cache.invalidate_all();
            assert_eq!(cache.entry_count(), 0);
            gate.exit.open();
        });
        assert_sound(&cache);
    }
}

#[test]
fn writes_to_colliding_keys_do_not_void_a_load() {
    let cache = CacheBuilder::new().hasher(Colliding::default()).build();
    let load = start(cache.get_or_load_async(&1, later(10)));
    cache.put(2, 20);
    cache.invalidate_many(&[2, 3]);
    assert_eq!((block_on(load), cache.get_if_present(&1)), (10, Some(10)));
}

#[test]
fn a_loader_may_load_other_keys() {
    fn fibonacci(cache: &Cache<u64, u64>, n: u64) -> u64 {
        cache.get_or_load(&n, || match n {
            0 | 1 => n,
            _ => fibonacci(cache, n - 1) + fibonacci(cache, n - 2),
        })
    }
    for builder in builders() {
        let cache = builder.hasher(Colliding::default()).record_stats().build();
        assert_eq!(fibonacci(&cache, 50), 12_586_269_025);
        assert_eq!(cache.stats().load_count(), 51);
    }
}

#[test]
fn a_loader_that_asks_for_its_own_key_fails_at_once() {
    for outer in FORMS {
        for inner in FORMS {
            let cache = counted();
            let message = panic_of(|| outer(&cache, &|| inner(&cache, &|| Ok(1))));
            assert!(message.starts_with("recursive load"), "{message}");
            assert_eq!(outer(&cache, &|| Ok(2)), Ok(2));
            assert_sound(&cache);
        }
    }
}

#[test]
fn a_cycle_across_threads_and_caches_fails_one_load_and_frees_the_rest() {
    let (caches, barrier) = ([counted(), counted(), counted()], Barrier::new(3));
    let load = |own: usize| {
        caches[own].get_or_load(&1, || {
            barrier.wait();
            caches[(own + 1) % 3].get_or_load(&1, || 7)
        })
    };
    let results = thread::scope(|scope| {
        [0, 1, 2]
            .map(|own| scope.spawn(move || load(own)))
            .map(|thread| thread.join())
    });
    let (loaded, failed): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
    assert_eq!(loaded.into_iter().flatten().collect::<Vec<_>>(), [7, 7]);
    assert!(seam::panic_message(&**failed[0].as_ref().unwrap_err()).contains("cycle"));
    caches.iter().for_each(assert_sound);
}

#[test]
fn a_cycle_across_futures_fails_one_load_and_frees_the_other() {
    let cache = counted();
    let needing = |other| {
        let cache = &cache;
        async move {
            cache
                .get_or_load_async(later(other).await, async { 7 })
                .await
        }
    };
    let first = start(cache.get_or_load_async(&1, needing(&2)));
    let second = start(cache.get_or_load_async(&2, needing(&1)));
    let first = start(first);
    assert!(panic_of(|| block_on(second)).contains("cycle"));
    assert_eq!(block_on(first), 7);
}

#[test]
fn two_loads_that_need_a_third_are_no_cycle() {
    let cache = counted();
    let shared = start(cache.get_or_load_async(&0, later(7)));
    let needing = |key| start(cache.get_or_load_async(key, cache.get_or_load_async(&0, later(8))));
    let (first, second) = (needing(&1), needing(&2));
    assert_eq!(
        (block_on(shared), block_on(second), block_on(first)),
        (7, 7, 7)
    );
}

#[test]
fn a_waiter_takes_over_each_of_300_times_that_the_leader_is_dropped() {
    let cache = counted();
    let mut patient = start(cache.get_or_load_async(&1, later(0)));
    let mut leader = std::mem::replace(&mut patient, start(cache.get_or_load_async(&1, later(7))));
    for round in 0..300 {
        let waiter = start(cache.get_or_load_async(&1, later(round)));
        drop(leader);
        leader = waiter;
        for future in [&mut leader, &mut patient] {
            start(future);
        }
    }
    drop(leader);
    assert_eq!((block_on(patient), cache.get_if_present(&1)), (7, Some(7)));
    assert_eq!(cache.stats().load_failure_count(), 301);
    assert_sound(&cache);
}

#[test]
fn dropping_the_leading_future_wakes_threads_and_tasks() {
    for form in FORMS {
        let cache = counted();
        let leader = start(cache.get_or_load_async(&1, later(10)));
        thread::scope(|scope| {
            let waiter = scope.spawn(|| form(&cache, &|| Ok(20)));
            wait_until(|| cache.stats().wait_count() == 1);
            drop(leader);
            assert_eq!(waiter.join().unwrap(), Ok(20));
        });
    }
}

#[test]
fn a_cancelled_waiter_disturbs_nobody() {
    let cache = counted();
    let [leader, cancelled, waiter] =
        [10, 20, 30].map(|n| start(cache.get_or_load_async(&1, later(n))));
    drop(cancelled);
    assert_eq!((block_on(leader), block_on(waiter)), (10, 10));
}

#[test]
fn a_load_can_move_to_another_thread_half_way() {
    let cache = counted();
    let load = start(cache.get_or_load_async(&1, later(10)));
    let moved = thread::scope(|scope| scope.spawn(|| block_on(load)).join().unwrap());
    assert_eq!((moved, cache.get_if_present(&1)), (10, Some(10)));
}

#[test]
fn waiters_get_a_value_that_the_cache_cannot_keep() {
    let cache = shaped(EvictionPolicy::Adaptive, 1)
        .maximum_size(0)
        .record_stats()
        .build();
    let (_, waited) = race(&cache, (FORMS[0], || Ok(10)), &FORMS);
    assert_eq!((waited, cache.entry_count()), (vec![Ok(10); 6], 0));
}

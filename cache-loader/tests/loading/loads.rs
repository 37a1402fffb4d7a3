//! One key: one load, who shares it, and what overtakes it.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use cache_loader::prelude::*;
use cache_loader::{EvictionPolicy, RemovalCause};

use crate::fixtures::Asked::{Load, LoadAll};
use crate::fixtures::{Call, Flavour, Inbox, MINUTE, Rig, block_on, in_thread, rig};

/// Joins the load of key 1 by every form of call.
fn join_by_every_form(rig: &Rig) -> Vec<Call<&'static str>> {
    type Form = fn(Cache<u32, &'static str>) -> &'static str;
    let forms: [Form; 4] = [
        |cache| cache.get_or_load(&1, || "a second load"),
        |cache| cache.try_get_or_load(&1, || Err(())).unwrap(),
        |cache| cache.try_get_or_load_shared(&1, || Err(())).unwrap(),
        |cache| block_on(cache.get_or_load_async(&1, async { "a second load" })),
    ];
    let join = |form: Form| {
        let cache = Cache::clone(rig);
        rig.joining(|_| in_thread(move || form(cache)))
    };
    let mut calls: Vec<_> = forms.into_iter().map(join).collect();
    let (single, bulk) = (
        rig.joining(|rig| rig.get(1)),
        rig.joining(|rig| rig.get_all([1])),
    );
    calls.push(in_thread(|| single.result().unwrap()));
    calls.push(in_thread(|| bulk.result().unwrap()[&1]));
    calls
}

#[track_caller]
fn all_get_one(rig: &Rig, calls: Vec<Call<&'static str>>) {
    for call in calls {
        assert_eq!(call.result(), "one");
    }
    rig.settle();
    assert_eq!(rig.stats().load_count(), 1);
}

#[test]
fn every_form_of_call_joins_a_single_load() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour);
        let leader = rig.get(1);
        let load = rig.source.expect(Load(1));
        let waiters = join_by_every_form(&rig);
        load.give("one");
        assert_eq!(leader.result(), Ok("one"));
        all_get_one(&rig, waiters);
    }
}

#[test]
fn every_form_of_call_joins_a_bulk_load() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour);
        let _leader = rig.get_all([1, 2]);
        let load = rig.source.expect(LoadAll(vec![1, 2]));
        let waiters = join_by_every_form(&rig);
        load.give_all([(1, "one"), (2, "two")]);
        all_get_one(&rig, waiters);
    }
}

#[test]
fn every_form_of_call_joins_the_load_of_a_closure() {
    for flavour in Flavour::all() {
        let (rig, running, value) = (rig!(flavour), Inbox::new(), Inbox::new());
        let (cache, started, given) = (Cache::clone(&rig), running.sender(), value.clone());
        let _leader = in_thread(move || {
            cache.get_or_load(&1, || {
                started(());
                given.next()
            })
        });
        running.next();
        let waiters = join_by_every_form(&rig);
        value.sender()("one");
        all_get_one(&rig, waiters);
    }
}

#[test]
fn racing_callers_load_each_key_once() {
    const KEYS: u32 = 2_000;
    let loads = Arc::new(AtomicU32::new(0));
    let (single, bulk) = (Arc::clone(&loads), Arc::clone(&loads));
    let cache = CacheBuilder::new()
        .loader(move |_: &u32| Ok::<_, ()>(single.fetch_add(1, Relaxed)))
        .bulk_loader(move |keys| {
            Ok(keys
                .iter()
                .map(|&key| (key, bulk.fetch_add(1, Relaxed)))
                .collect())
        })
        .build();
    let start = Barrier::new(4);
    thread::scope(|scope| {
        for form in 0..4 {
            let (cache, start, loads) = (&cache, &start, &loads);
            scope.spawn(move || {
                start.wait();
                for key in 0..KEYS {
                    let next = (key + 1) % KEYS;
                    match form {
                        0 => _ = cache.get(&key).unwrap(),
                        1 => _ = cache.get_all([key, next]).unwrap(),
                        2 => _ = cache.get_all([next, key]).unwrap(),
                        _ => _ = cache.get_or_load(&key, || loads.fetch_add(1, Relaxed)),
                    }
                }
            });
        }
    });
    assert_eq!(loads.load(Relaxed), KEYS);
}

/// Each way to overtake a load of key 1, and the value that it leaves.
type Write = (fn(&Rig), Option<&'static str>);
pub const WRITES: [Write; 5] = [
    (|rig| rig.invalidate(&1), None),
    (|rig| rig.invalidate_all(), None),
    (|rig| rig.invalidate_if(|&key, _| key == 1), None),
    (|rig| rig.put(1, "written"), Some("written")),
    (
        |rig| _ = rig.compute(1, |_| Some("written")),
        Some("written"),
    ),
];

#[test]
fn a_write_during_a_load_wins_though_the_clock_stands_still() {
    for flavour in Flavour::all() {
        for (write, left) in WRITES {
            let rig = rig!(flavour, .expire_after_write(MINUTE));
            let leader = rig.get(1);
            let load = rig.source.expect(Load(1));
            write(&rig);
            load.give("old");
            assert_eq!(leader.result(), Ok("old"));
            assert_eq!(rig.get_if_present(&1), left);
        }
    }
}

#[test]
fn a_later_caller_never_joins_an_overtaken_load() {
    for flavour in Flavour::all() {
        for (write, left) in WRITES {
            let rig = rig!(flavour);
            let first = rig.get(1);
            let overtaken = rig.source.expect(Load(1));
            write(&rig);
            let second = rig.get(1);
            if left.is_none() {
                rig.source.expect(Load(1)).give("new");
            }
            let newest = left.unwrap_or("new");
            assert_eq!(second.result(), Ok(newest));
            overtaken.give("old");
            assert_eq!(first.result(), Ok("old"));
            assert_eq!(rig.get_if_present(&1), Some(newest));
        }
    }
}

#[test]
fn a_failure_goes_to_all_who_waited_and_is_not_cached() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour);
        let leader = rig.get(1);
        let load = rig.source.expect(Load(1));
        let (waiter, bulk) = (
            rig.joining(|rig| rig.get(1)),
            rig.joining(|rig| rig.get_all([1])),
        );
        load.fail("down");
        assert_eq!(waiter.result(), Err("down".into()));

        let again = rig.get(1);
        rig.source.expect(Load(1)).give("one");
        assert_eq!(again.result(), Ok("one"));
        assert_eq!(leader.result(), Err("down".into()));
        assert_eq!(bulk.result(), Err("down".into()));
        assert_eq!(rig.errors(), []);
    }
}

#[test]
fn a_lone_caller_can_take_the_loaders_error_back() {
    for flavour in Flavour::all() {
        let rig: Rig = rig!(flavour);
        let single = rig.get(1);
        rig.source.next().fail("down");
        assert_eq!(single.result().unwrap_err().into_inner(), Ok("down"));
        let bulk = rig.get_all([1, 2, 3]);
        rig.source.next().fail("down");
        assert_eq!(bulk.result().unwrap_err().into_inner(), Ok("down"));
    }
}

#[test]
fn a_panic_stays_with_the_leader_and_a_waiter_takes_over() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour);
        let leader = rig.get(1);
        let load = rig.source.expect(Load(1));
        let waiter = rig.joining(|rig| rig.get(1));
        load.panic();
        assert!(leader.panics());
        rig.source.expect(Load(1)).give("one");
        assert_eq!(waiter.result(), Ok("one"));
    }
}

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

#[test]
fn a_held_load_holds_up_no_other_key_though_all_collide() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour,
            .hasher(BuildHasherDefault::<Constant>::new())
            .eviction_policy(EvictionPolicy::Fifo)
            .maximum_size(1));
        let held = rig.get(1);
        let load = rig.source.expect(Load(1));

        let other = rig.get(2);
        rig.source.expect(Load(2)).give("two");
        assert_eq!(other.result(), Ok("two"));
        rig.put(3, "three");
        assert_eq!(rig.get(3).result(), Ok("three"));
        rig.invalidate_all();
        rig.clean_up();
        let gone = [
            (2, "two", RemovalCause::Size),
            (3, "three", RemovalCause::Explicit),
        ];
        assert_eq!(rig.removals.take(), gone);

        load.give("one");
        assert_eq!(held.result(), Ok("one"));
    }
}

#[test]
fn an_expired_value_is_loaded_afresh() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour, .expire_after_write(MINUTE));
        rig.put(1, "old");
        rig.ticker.advance(MINUTE);
        let call = rig.get(1);
        rig.source.expect(Load(1)).give("new");
        assert_eq!(call.result(), Ok("new"));
        assert_eq!(rig.removals.take(), [(1, "old", RemovalCause::Expired)]);
    }
}

#[test]
fn ten_callers_of_a_cold_key_count_ten_misses_and_one_load() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour);
        let mut calls = vec![rig.get(1)];
        let load = rig.source.expect(Load(1));
        calls.extend((1..10).map(|_| rig.joining(|rig| rig.get(1))));
        rig.ticker.advance(MINUTE);
        load.give("one");
        for call in calls {
            assert_eq!(call.result(), Ok("one"));
        }
        assert_eq!(rig.get(1).result(), Ok("one"));
        let stats = rig.stats();
        assert_eq!(
            (stats.hit_count(), stats.miss_count(), stats.wait_count()),
            (1, 10, 9)
        );
        assert_eq!((stats.load_count(), stats.total_load_time()), (1, MINUTE));
    }
}

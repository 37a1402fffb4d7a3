//! One call on one key: `entry`, its options, and reservations.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::thread;

use cache_core::{Cache, CacheBuilder, EntryValue, Equivalent, ManualTicker, Reservation, Slot};

use crate::fixtures::{assert_sound, block_on, panic_of, secs, start, wait_until};

type Numbers = Cache<String, u32>;

fn timed() -> (Numbers, ManualTicker) {
    let ticker = ManualTicker::new();
    let builder = CacheBuilder::new().ticker(ticker.clone()).record_stats();
    (builder.build(), ticker)
}

fn told(got: EntryValue<u32>) -> (u32, bool) {
    (*got.value(), got.was_loaded())
}

#[track_caller]
fn vacant(reservation: Reservation<String, u32>) -> Slot<String, u32> {
    match reservation {
        Reservation::Vacant(slot) => slot,
        Reservation::Found(value) => panic!("found {value}"),
    }
}

#[test]
fn only_the_call_that_ran_its_closure_was_loaded() {
    let (cache, _) = timed();
    assert_eq!(told(cache.entry("a").load(|| 1)), (1, true));
    assert_eq!(told(cache.entry("a").load(|| 2)), (1, false));
    assert_eq!(
        told(block_on(cache.entry("b").load_async(async { 3 }))),
        (3, true)
    );
    assert_eq!(cache.entry("c").try_load(|| Err("down")), Err("down"));
    assert_eq!(cache.entry("c").get_if_present(), None);
    let stats = cache.stats();
    assert_eq!((stats.hit_count(), stats.miss_count()), (1, 4));
    assert_eq!(
        (stats.load_success_count(), stats.load_failure_count()),
        (2, 1)
    );
}

#[test]
fn a_time_to_live_belongs_to_the_value_that_the_call_stores() {
    let (cache, ticker) = timed();
    cache.put("kept".into(), 0);
    for key in ["kept", "loaded"] {
        cache.entry(key).time_to_live(secs(60)).load(|| 1);
    }
    ticker.advance(secs(60));
    assert_eq!(
        ["kept", "loaded"].map(|key| cache.peek(key)),
        [Some(0), None]
    );
}

#[test]
fn one_caller_reloads_a_due_value_while_the_others_get_the_old_one() {
    let (cache, ticker) = timed();
    let entry = || cache.entry("a").refresh_after(secs(30));
    entry().load(|| 1);
    ticker.advance(secs(30));
    assert_eq!(told(cache.entry("a").load(|| 9)), (1, false));
    let reloaded = entry().load(|| {
        assert_eq!(told(entry().load(|| 9)), (1, false));
        2
    });
    assert_eq!(told(reloaded), (2, true));
    assert_eq!(told(entry().load(|| 9)), (2, false));
}

#[test]
fn a_failed_reload_gives_the_old_value_and_puts_off_the_next() {
    let (cache, ticker) = timed();
    let entry = || cache.entry("a").refresh_after(secs(30));
    entry().load(|| 1);
    ticker.advance(secs(30));
    assert_eq!(entry().try_load(|| Err(())).map(told), Ok((1, false)));
    assert_eq!(told(entry().load(|| 9)), (1, false));
    ticker.advance(secs(1));
    assert_eq!(told(entry().load(|| 2)), (2, true));
}

#[test]
fn an_expired_value_stands_in_only_for_calls_that_ask_and_only_for_so_long() {
    let (cache, ticker) = timed();
    let entry = || {
        cache
            .entry("a")
            .time_to_live(secs(10))
            .stale_if_error(secs(100))
    };
    entry().load(|| 1);
    ticker.advance(secs(50));
    assert_eq!(cache.get_if_present("a"), None);
    assert_eq!(cache.entry("a").try_load(|| Err(())), Err(()));
    assert_eq!(entry().try_load(|| Err(())).map(told), Ok((1, false)));
    ticker.advance(secs(60));
    assert_eq!(entry().try_load(|| Err(())), Err(()));
}

#[test]
fn those_who_waited_for_a_failed_load_share_its_stand_in() {
    let (cache, ticker) = timed();
    let entry = || {
        cache
            .entry("a")
            .time_to_live(secs(10))
            .stale_if_error(secs(100))
    };
    entry().load(|| 1);
    ticker.advance(secs(50));
    let slot = vacant(entry().reserve());
    let waiter = start(entry().load_async(async { 9 }));
    assert_eq!(slot.fail(), Some(1));
    assert_eq!(told(block_on(waiter)), (1, false));
}

#[test]
fn all_who_find_a_value_outdated_share_one_load() {
    let ((cache, _), loads) = (timed(), AtomicU32::new(0));
    cache.put("a".into(), 2);
    thread::scope(|scope| {
        for _ in 0..20 {
            scope.spawn(|| {
                let got = cache.entry("a").reload_if(|old| *old < 3).load(|| {
                    wait_until(|| cache.stats().hit_count() >= 20);
                    assert_eq!(cache.peek("a"), Some(2));
                    3 + loads.fetch_add(1, SeqCst)
                });
                assert_eq!(got.into_value(), 3);
            });
        }
    });
    assert_eq!(loads.into_inner(), 1);
    assert_sound(&cache);
}

#[test]
fn an_outdated_value_is_no_stand_in_unless_the_call_allows_one() {
    let (cache, _) = timed();
    cache.put("a".into(), 2);
    let entry = || cache.entry("a").reload_if(|_| true);
    assert_eq!(entry().try_load(|| Err(())), Err(()));
    let lenient = entry().stale_if_error(secs(1));
    assert_eq!(lenient.try_load(|| Err(())).map(told), Ok((2, false)));
    assert_eq!(entry().get_if_present(), None);
}

#[test]
fn removing_a_stale_value_and_then_loading_makes_one_load() {
    let ((cache, _), loads) = (timed(), AtomicU32::new(0));
    let (begun, arrived) = (Barrier::new(20), AtomicU32::new(0));
    cache.put("a".into(), 0);
    thread::scope(|scope| {
        for _ in 0..20 {
            scope.spawn(|| {
                begun.wait();
                cache.remove_if("a", |old| *old == 0);
                arrived.fetch_add(1, SeqCst);
                cache.get_or_load("a", || {
                    wait_until(|| arrived.load(SeqCst) == 20);
                    1 + loads.fetch_add(1, SeqCst)
                })
            });
        }
    });
    assert_eq!((loads.into_inner(), cache.peek("a")), (1, Some(1)));
}

#[test]
fn remove_if_voids_a_reload_only_by_removing_its_value() {
    for (is_met, left) in [(false, Some(2)), (true, None)] {
        let (cache, _) = timed();
        cache.put("a".into(), 1);
        let slot = vacant(cache.entry("a").reload_if(|_| true).reserve());
        assert_eq!(slot.old_value(), Some(&1));
        cache.remove_if("a", |_| is_met);
        slot.fill(2);
        assert_eq!(cache.peek("a"), left);
    }
}

#[test]
fn a_slot_stores_shares_or_hands_over() {
    type End = fn(Slot<String, u32>);
    let ends: [(End, _, _); 3] = [
        (|slot| slot.fill(7), (7, false), Some(7)),
        (|slot| slot.share(7), (7, false), None),
        (drop, (9, true), Some(9)),
    ];
    for (end, waiter_gets, left) in ends {
        let (cache, _) = timed();
        let slot = vacant(block_on(cache.entry("a").reserve_async()));
        let waiter = start(cache.entry("a").load_async(async { 9 }));
        thread::spawn(move || end(slot)).join().unwrap();
        assert_eq!(
            (told(block_on(waiter)), cache.peek("a")),
            (waiter_gets, left)
        );
        assert_sound(&cache);
    }
}

#[test]
fn the_thread_that_reserved_may_wait_for_the_one_that_fills() {
    let (cache, _) = timed();
    let slot = vacant(cache.entry("a").reserve());
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_until(|| cache.stats().miss_count() == 2);
            slot.fill(7);
        });
        assert_eq!(cache.get_or_load("a", || 0), 7);
    });
}

#[test]
fn a_write_wins_over_a_slot() {
    let (cache, _) = timed();
    let slot = vacant(cache.entry("a").reserve());
    cache.put("a".into(), 1);
    slot.fill(7);
    assert_eq!(cache.peek("a"), Some(1));
}

#[test]
fn a_load_that_asks_for_its_own_entry_panics() {
    let (cache, _) = timed();
    let inner = || cache.entry("a").load(|| 1).into_value();
    assert!(panic_of(|| cache.entry("a").load(inner)).contains("recursive load"));
}

#[test]
fn borrowed_forms_find_and_make_their_keys() {
    let shared: Cache<Arc<str>, u32> = Cache::new(10);
    shared.entry("a").load(|| 1);
    assert_eq!(shared.get_if_present("a"), Some(1));

    let blocks: Cache<(String, u32), u32> = Cache::new(10);
    blocks.put(("file".into(), 1), 10);
    assert_eq!(blocks.entry(&("file", 1)).get_if_present(), Some(10));
    blocks.entry(&("file", 2)).load(|| 20);
    assert_eq!(blocks.peek(&("file".to_owned(), 2)), Some(20));

    let bytes: Cache<Box<[u8]>, u32> = Cache::new(10);
    bytes.entry(&b"ab"[..]).load(|| 2);
    assert_eq!(bytes.peek(&b"ab"[..]), Some(2));
}

#[test]
fn a_key_that_is_not_clone_can_be_loaded_and_computed() {
    #[derive(Hash, PartialEq, Eq)]
    struct Handle(u32);
    #[derive(Hash)]
    struct Number(u32);
    impl Equivalent<Handle> for Number {
        fn equivalent(&self, key: &Handle) -> bool {
            self.0 == key.0
        }
        fn to_key(&self) -> Handle {
            Handle(self.0)
        }
    }
    let cache: Cache<Handle, u32> = Cache::new(10);
    assert_eq!(told(cache.entry(&Number(1)).load(|| 5)), (5, true));
    cache.compute(Handle(1), |old| old.map(|it| it + 1));
    block_on(cache.compute_async(Handle(1), async |old| old.map(|it| it + 1)));
    assert_eq!(cache.get_if_present(&Handle(1)), Some(7));
}

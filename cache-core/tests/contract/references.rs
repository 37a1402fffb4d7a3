//! Weak values, weak keys and soft values.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Weak};
use std::thread;

use cache_core::RemovalCause::{Collected, Explicit, Size};
use cache_core::seam::panic_message;
use cache_core::{CacheBuilder, EvictionPolicy, ManualTicker, WeakKey, WeakValueCache};

use crate::fixtures::*;

fn weak_cache() -> WeakValueCache<u32, u32> {
    CacheBuilder::new().record_stats().weak_values().build()
}

#[test]
fn a_weak_value_is_collected_once_its_last_arc_is_dropped() {
    for builder in builders() {
        let removals = Removals::new();
        let builder = builder.record_stats().removal_listener(removals.listener());
        let cache: WeakValueCache<u32, str> = builder.weak_values().build();
        let (kept, dropped) = (Arc::from("kept"), Arc::from("dropped"));
        cache.put_all([(1, Arc::clone(&kept)), (2, Arc::clone(&dropped))]);
        let last = cache.get_if_present(&2).unwrap();
        drop(dropped);
        assert!(cache.contains_key(&2));

        drop(last);
        assert!(cache.get_if_present(&2).is_none() && !cache.contains_key(&2));
        assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, Arc::clone(&kept))]);
        cache.clean_up();
        assert_eq!(removals.count_of(Collected), 1);
        assert_eq!(cache.stats().eviction_count_for(Collected), 1);
        assert_eq!(cache.entry_count(), 1);
        assert_sound(&cache);
    }
}

#[test]
fn writes_alone_keep_dead_entries_from_piling_up() {
    let cache = weak_cache();
    for key in 0..10_000 {
        cache.put(key, Arc::new(key));
    }
    assert!(cache.entry_count() < 500, "{cache:?}");
    assert_sound(&cache);
}

#[test]
fn a_load_over_a_dead_value_reports_it_as_collected() {
    let removals = Removals::new();
    let builder = CacheBuilder::new().removal_listener(removals.listener());
    let cache = builder.weak_values().build();
    assert_eq!(*cache.get_or_load(&1, || Arc::new(10)), 10);
    assert_eq!(*cache.get_or_load(&1, || Arc::new(11)), 11);
    assert_eq!(removals.count_of(Collected), 1);
}

#[test]
fn waiters_get_the_value_though_the_leader_drops_it_at_once() {
    let cache = weak_cache();
    let leader = start(cache.get_or_load_async(&1, later(Arc::new(10))));
    let future = start(cache.get_or_load_async(&1, async { Arc::new(11) }));
    thread::scope(|scope| {
        let thread = scope.spawn(|| *cache.get_or_load(&1, || Arc::new(12)));
        wait_until(|| cache.stats().wait_count() == 2);
        drop(block_on(leader));
        assert_eq!(thread.join().unwrap(), 10);
    });
    assert_eq!(*block_on(future), 10);
    assert_eq!(cache.stats().load_count(), 1);
    assert!(!cache.contains_key(&1), "the flight kept the value alive");
    assert_sound(&cache);
}

#[test]
fn a_weak_waiter_takes_over_from_a_failed_or_cancelled_leader() {
    let cache = weak_cache();
    let failing = start(cache.try_get_or_load_async(&1, later(Err("down"))));
    let cancelled = start(cache.get_or_load_async(&2, later(Arc::new(0))));
    let waiters = [&1, &2].map(|key| start(cache.get_or_load_async(key, async { Arc::new(7) })));
    assert_eq!(block_on(failing), Err("down"));
    drop(cancelled);
    assert_eq!(waiters.map(|waiter| *block_on(waiter)), [7, 7]);
    assert_eq!(cache.try_get_or_load(&3, || Err("own")), Err("own"));
    assert_sound(&cache);
}

#[test]
fn a_shared_failure_reaches_weak_waiters() {
    let (cache, gate) = (weak_cache(), Gate::default());
    thread::scope(|scope| {
        let leader = scope.spawn(|| cache.try_get_or_load_shared(&1, || gate.hold(Err("down"))));
        gate.reached.wait();
        let waiter = start(cache.try_get_or_load_shared_async(&1, async { Err("other") }));
        gate.exit.open();
        assert_eq!(leader.join().unwrap(), Err(Arc::new("down")));
        assert_eq!(block_on(waiter), Err(Arc::new("down")));
    });
}

#[test]
fn an_invalidation_voids_the_load_of_a_weak_value() {
    let cache = weak_cache();
    let load = start(cache.get_or_load_async(&1, later(Arc::new(10))));
    cache.invalidate(&1);
    let value = block_on(load);
    assert_eq!((*value, cache.get_if_present(&1)), (10, None));
}

#[test]
fn weak_values_can_be_weighed_bounded_expired_and_removed() {
    let (removals, ticker) = (Removals::new(), ManualTicker::new());
    let cache = CacheBuilder::new()
        .name("numbers")
        .concurrency_level(1)
        .eviction_policy(EvictionPolicy::Fifo)
        .weigher(|_, value: &Weak<u64>| *value.upgrade().unwrap())
        .ticker(ticker.clone())
        .removal_listener(removals.listener())
        .weak_values()
        .build();
    let values: Vec<_> = (0..7).map(Arc::new).collect();
    cache.put_all(values.iter().cloned().enumerate());
    assert_eq!((cache.name(), cache.weighted_size()), (Some("numbers"), 21));

    cache.set_maximum_size(6);
    cache.set_maximum_weight(20);
    assert_eq!(removals.count_of(Size), 2);
    assert_eq!(cache.remove(&2), Some(Arc::new(2)));
    cache.invalidate_if(|_, value| **value == 3);
    assert_eq!(removals.count_of(Explicit), 2);
    cache.put_with_ttl(4, Arc::clone(&values[4]), secs(1));
    ticker.advance(secs(1));
    assert_eq!(sorted(cache.iter().map(|(key, _)| key)), [5, 6]);
    cache.clone().invalidate_all();
    assert_eq!(cache.downgrade().upgrade().unwrap().entry_count(), 0);
}

#[test]
fn a_weak_value_builder_reports_bad_settings() {
    let builder = CacheBuilder::<u32, Weak<u32>>::new().concurrency_level(0);
    let error = builder.weak_values().try_build().unwrap_err();
    assert_eq!(error.setting(), "concurrency_level");
}

#[test]
fn weak_keys_compare_by_identity() {
    let cache = CacheBuilder::new().weak_keys().build();
    let (one, twin): (Arc<str>, Arc<str>) = ("same".into(), "same".into());
    cache.put(WeakKey::new(&one), 1);
    assert_eq!(
        cache.get_if_present(&WeakKey::from(&Arc::clone(&one))),
        Some(1)
    );
    assert_eq!(cache.get_if_present(&WeakKey::new(&twin)), None);
    assert_eq!(WeakKey::new(&one).upgrade(), Some(twin));
}

#[test]
fn an_entry_goes_with_its_weak_key() {
    for builder in builders() {
        let removals = Removals::new();
        let cache = builder
            .weak_keys()
            .removal_listener(removals.listener())
            .build();
        let mut owners: Vec<_> = (0..600).map(Arc::new).collect();
        cache.put_all(owners.iter().map(|owner| (WeakKey::new(owner), **owner)));
        let dead = WeakKey::new(&owners[599]);
        owners.truncate(10);
        assert_eq!((cache.get_if_present(&dead), dead.upgrade()), (None, None));
        assert_eq!(cache.iter().count(), 10);
        cache.clean_up();
        assert_eq!(
            (removals.count_of(Collected), cache.entry_count()),
            (590, 10)
        );
        assert_sound(&cache);
    }
}

#[test]
fn an_entry_with_a_weak_key_and_value_needs_both() {
    let cache = CacheBuilder::new().weak_keys().weak_values().build();
    let (a, b) = (Arc::new(1), Arc::new(2));
    cache.put(WeakKey::new(&a), Arc::clone(&b));
    cache.put(WeakKey::new(&b), Arc::clone(&a));
    cache.put(WeakKey::new(&Arc::new(3)), Arc::clone(&a));
    assert_eq!(cache.iter().count(), 2);
    drop(b);
    cache.clean_up();
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn soft_values_shrink_only_under_pressure() {
    for builder in builders() {
        let (removals, short) = (Removals::new(), Arc::new(AtomicBool::new(false)));
        let is_short = Arc::clone(&short);
        let cache = builder
            .soft_values(move || if is_short.load(SeqCst) { 0.25 } else { 0.0 })
            .removal_listener(removals.listener())
            .build();
        cache.put_all((0..1_000).map(|n| (n, n)));
        cache.clean_up();
        assert_eq!(cache.entry_count(), 1_000);
        short.store(true, SeqCst);
        cache.clean_up();
        assert_eq!(
            (removals.count_of(Collected), cache.entry_count()),
            (250, 750)
        );
        assert_sound(&cache);
    }
}

#[test]
fn writes_alone_respond_to_pressure() {
    let cache = shaped(EvictionPolicy::Adaptive, 4)
        .soft_values(|| 0.5)
        .build();
    cache.put_all((0..20_000).map(|n| (n, n)));
    assert!(cache.entry_count() < 3_000, "{cache:?}");
    assert_sound(&cache);
}

#[test]
fn a_gauge_that_talks_nonsense_or_panics_does_no_harm() {
    let gauges: [(fn() -> f64, u64); 4] = [
        (|| f64::NAN, 10),
        (|| -1.0, 10),
        (|| f64::INFINITY, 0),
        (|| panic!("no figures"), 10),
    ];
    for (gauge, left) in gauges {
        let cache = CacheBuilder::new().soft_values(gauge).build();
        cache.put_all((0..10).map(|n| (n, n)));
        cache.clean_up();
        assert_eq!(cache.entry_count(), left);
    }
}

#[test]
fn a_weak_load_may_ask_for_a_colliding_key_but_not_for_its_own() {
    let builder = CacheBuilder::new().hasher(Colliding::default());
    let cache = builder.weak_values().build();
    let nested = |inner| cache.get_or_load(&1, || cache.get_or_load(&inner, || Arc::new(inner)));
    assert!(panic_of(|| nested(1)).contains("recursive load"));
    assert_eq!(*nested(2), 2);
    assert_sound(&cache);
}

#[test]
fn a_weigher_that_asks_for_the_key_of_its_async_weak_load_panics_instead_of_hanging() {
    static CACHE: LazyLock<WeakValueCache<u32, u32>> = LazyLock::new(|| {
        let weigher = |key: &u32, _: &Weak<u32>| match key {
            0 => (*CACHE.get_or_load(key, || Arc::new(1))).into(),
            _ => 1,
        };
        CacheBuilder::new().weigher(weigher).weak_values().build()
    });
    let load = |key| block_on(CACHE.get_or_load_async(&key, async { Arc::new(7) }));

    let caller = thread::spawn(move || load(0));
    wait_until(|| caller.is_finished());
    let panic = caller.join().unwrap_err();
    assert!(panic_message(&*panic).contains("recursive load"));
    assert_eq!(*load(1), 7);
}

//! The map operations, iteration and statistics.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use cache_core::EvictionPolicy::Lru;
use cache_core::RemovalCause::{Expired, Size};
use cache_core::{Cache, CacheBuilder, CacheStats, ManualTicker, RemovalNotification};

use crate::fixtures::*;

/// A cache in which "a" is 1.
fn letters() -> Cache<String, u32> {
    let cache = CacheBuilder::new().record_stats().build();
    cache.put(a(), 1);
    cache
}

fn a() -> String {
    "a".to_owned()
}

fn b() -> String {
    "b".to_owned()
}

#[test]
fn look_ups_and_removals_take_a_borrowed_key() {
    let cache = letters();
    assert_eq!(cache.get_or_load("b", || 2), 2);
    assert_eq!(
        cache.get_all_present(["a", "b", "c"]),
        HashMap::from([(a(), 1), (b(), 2)])
    );
    assert_eq!((cache.remove("a"), cache.remove("a")), (Some(1), None));
    cache.invalidate_many(["b", "c"]);
    assert!(!cache.contains_key("b") && cache.entry_info("b").is_none());
}

#[test]
fn get_and_put_returns_what_it_replaced() {
    let cache = letters();
    assert_eq!(
        (cache.get_and_put(a(), 2), cache.get_and_put(b(), 3)),
        (Some(1), None)
    );
    assert_eq!(sorted(&cache), [(a(), 2), (b(), 3)]);
}

#[test]
fn put_if_absent_keeps_a_present_value() {
    let cache = letters();
    assert_eq!(
        (cache.put_if_absent(a(), 2), cache.put_if_absent(b(), 3)),
        (Some(1), None)
    );
    assert_eq!(sorted(&cache), [(a(), 1), (b(), 3)]);
}

#[test]
fn replace_adds_no_key() {
    let cache = letters();
    assert_eq!(
        (cache.replace(a(), 2), cache.replace(b(), 3)),
        (Some(1), None)
    );
    assert_eq!(sorted(&cache), [(a(), 2)]);
}

#[test]
fn compare_and_replace_needs_the_expected_value() {
    let cache = letters();
    assert!(!cache.compare_and_replace(a(), &7, 8) && !cache.compare_and_replace(b(), &1, 8));
    assert!(cache.compare_and_replace(a(), &1, 2));
    assert_eq!(sorted(&cache), [(a(), 2)]);
}

#[test]
fn remove_if_judges_only_a_present_value() {
    let cache = letters();
    assert_eq!(cache.remove_if("b", |_| unreachable!()), None);
    assert_eq!(cache.remove_if("a", |value| *value == 7), None);
    assert_eq!(cache.remove_if("a", |value| *value == 1), Some(1));
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn a_compute_that_fails_leaves_the_entry_as_it_was() {
    let cache = letters();
    assert_eq!(cache.try_compute(a(), Err), Err(Some(1)));
    assert_eq!(
        panic_of(|| cache.compute(a(), |_| panic!("broken"))),
        "broken"
    );
    assert_eq!(
        cache.try_compute(a(), |old| Ok::<_, ()>(old.map(|n| n + 1))),
        Ok(Some(2))
    );
    assert_sound(&cache);
}

#[test]
fn during_a_compute_reads_see_the_old_value_and_loads_wait() {
    let (cache, gate) = (letters(), [Gate::default(), Gate::default()]);
    thread::scope(|scope| {
        scope.spawn(|| cache.compute(a(), |_| gate[0].hold(Some(2))));
        scope.spawn(|| cache.compute(b(), |_| gate[1].hold(Some(3))));
        gate.iter().for_each(|gate| gate.reached.wait());
        assert_eq!(cache.get_or_load("a", || 0), 1);
        let load = start(cache.get_or_load_async("b", async { 0 }));
        gate.iter().for_each(|gate| gate.exit.open());
        assert_eq!(block_on(load), 3);
    });
    assert_eq!(sorted(&cache), [(a(), 2), (b(), 3)]);
}

#[test]
fn a_value_computed_from_one_that_was_cleared_is_not_stored() {
    let cache = letters();
    cache.compute(a(), |old| {
        cache.invalidate_all();
        old.map(|n| n + 1)
    });
    assert_eq!(cache.get_if_present("a"), None);
}

#[test]
fn no_increment_is_lost_among_puts_and_invalidations() {
    for builder in builders() {
        let (cache, taken) = (builder.build(), AtomicU64::new(0));
        let work = |thread: u64| {
            for round in 0..100 {
                cache.compute(1, |old| Some(old.unwrap_or(0) + 1));
                let took = match (thread + round) % 10 {
                    0 => cache.remove(&1),
                    1 => cache.get_and_put(1, 0),
                    2 => cache.remove_if(&1, |count| count % 2 == 0),
                    _ => None,
                };
                taken.fetch_add(took.unwrap_or(0), SeqCst);
            }
        };
        thread::scope(|scope| (0..10).for_each(|thread| _ = scope.spawn(move || work(thread))));
        assert_eq!(
            taken.into_inner() + cache.get_if_present(&1).unwrap_or(0),
            1_000
        );
        assert_sound(&cache);
    }
}

#[test]
fn invalidate_if_judges_each_entry_once() {
    for builder in builders() {
        let (cache, mut judged) = (builder.build(), Vec::new());
        cache.put_all((0..600).map(|n| (n, n % 3)));
        cache.invalidate_if(|key, value| {
            judged.push(*key);
            *value != 0
        });
        assert!(sorted(judged).into_iter().eq(0..600));
        assert!(sorted(&cache).into_iter().eq((0..200).map(|n| (3 * n, 0))));
    }
}

#[test]
fn iteration_meets_each_lasting_entry_once_while_the_loop_grows_the_table() {
    for builder in builders() {
        let (cache, mut seen) = (builder.build(), Vec::new());
        cache.put_all((0..200).map(|n| (n, 0)));
        for (key, _) in cache.iter().filter(|&(key, _)| key < 200) {
            seen.push(key);
            cache.put((key + 100) % 200, 1);
            cache.put_all((1..6).map(|n| (200 * n + key, 0)));
            cache.invalidate(&(200 + key));
        }
        assert!(sorted(seen).into_iter().eq(0..200));
    }
}

#[test]
fn a_reader_never_misses_a_lasting_key_while_the_table_churns() {
    let cache = shaped(Lru, 1).build();
    cache.put(0, 0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for key in 1..20_000 {
                cache.put_all([(key, key), (0, key)]);
                cache.invalidate(&(1 + key / 2));
            }
        });
        let mut latest = 0;
        while !writer.is_finished() {
            let value = cache.get_if_present(&0).expect("key 0 is never removed");
            assert!(value >= latest);
            latest = value;
        }
    });
}

#[test]
fn only_look_ups_count_as_hits_and_misses() {
    let cache = letters();
    for key in [a(), b()] {
        let _ = (
            cache.contains_key(&key),
            cache.entry_info(&key),
            cache.iter().count(),
        );
        cache.replace(key.clone(), 2);
        cache.put_if_absent(key.clone(), 2);
        cache.compute(key.clone(), |old| old);
    }
    cache.remove("b");
    assert_eq!(cache.stats(), CacheStats::default());
    cache.get_all_present(["a", "b", "c"]);
    assert_eq!(
        (cache.stats().hit_count(), cache.stats().miss_count()),
        (1, 2)
    );
}

#[test]
fn statistics_record_load_time_and_evictions_by_cause_and_weight() {
    let ticker = ManualTicker::new();
    let builder = shaped(Lru, 1).maximum_weight(10).weigher(|_, value| *value);
    let cache = builder.ticker(ticker.clone()).record_stats().build();
    let slow = |seconds, result| {
        ticker.advance(secs(seconds));
        result
    };
    assert_eq!(cache.try_get_or_load(&1, || slow(2, Err(()))), Err(()));
    assert_eq!(cache.try_get_or_load(&1, || slow(4, Ok(7))), Ok(7));
    let earlier = cache.stats();
    assert_eq!(
        (earlier.total_load_time(), earlier.average_load_time()),
        (secs(6), secs(3))
    );

    cache.put_with_ttl(2, 5, secs(1));
    ticker.advance(secs(1));
    cache.clean_up();
    let since = cache.stats() - earlier;
    assert_eq!(
        [Size, Expired].map(|cause| since.eviction_count_for(cause)),
        [1, 1]
    );
    assert_eq!((since.eviction_weight(), since.load_count()), (12, 0));
}

#[test]
fn statistics_never_change_behaviour() {
    for policy in POLICIES {
        let run = |builder: CacheBuilder<u32, u32>| {
            let (removals, mut random) = (Removals::new(), fastrand::Rng::with_seed(1));
            let hasher = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default();
            let builder = builder.maximum_size(50).hasher(hasher);
            let cache = builder.removal_listener(removals.listener()).build();
            for step in 0..2_000 {
                let most = random.u32(1..200);
                cache.get_or_load(&random.u32(..most), || step);
            }
            (removals.take(), cache.stats().request_count())
        };
        let (plain, counted) = (
            run(shaped(policy, 4)),
            run(shaped(policy, 4).record_stats()),
        );
        assert_eq!(plain.0, counted.0);
        assert_eq!((plain.1, counted.1), (0, 2_000));
    }
}

#[test]
fn an_entry_with_no_time_limit_has_no_age() {
    let info = letters().entry_info("a").unwrap();
    assert_eq!(
        (info.age(), info.time_left(), info.weight()),
        (None, None, 1)
    );
}

#[test]
fn a_notification_can_be_made_by_hand() {
    let notification = RemovalNotification::new("a", 1, Size);
    assert_eq!(
        (notification.key, notification.value, notification.cause),
        ("a", 1, Size)
    );
}

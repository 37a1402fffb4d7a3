//! What a cache allocates, as a counting allocator sees it.
//!
//! The counts are per thread, and each test measures one thread. The tests take turns,
//! because a read in any cache of the process can delay another's reclamation.

use std::hint::black_box;
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use allocation_counter::measure;
use cache_core::seam;
use cache_loader::prelude::*;
use cache_loader::{EvictionPolicy, ManualTicker, WeakKey};

const HOUR: Duration = Duration::from_secs(3_600);
const KIB: u64 = 1_024;

/// crossbeam-epoch keeps a few bags of 2 KiB for the whole process, which any thread may allocate or
/// free. With `read-counters` the tests are exact.
const BAGS: i64 = if cfg!(feature = "read-counters") {
    0
} else {
    24 * 1_024
};

type Builder = CacheBuilder<String, u64>;

/// The turn lasts until the thread has ended, since leaving the epoch is a read too. Call this first,
/// so that it is the last of the thread's locals to be dropped.
fn take_turn() {
    static LOCK: Mutex<()> = Mutex::new(());
    thread_local! {
        static TURN: MutexGuard<'static, ()> = LOCK.lock().unwrap_or_else(PoisonError::into_inner);
    }
    TURN.with(|_| ());
    // Earlier tests may have left many bags, which would be freed on this thread's account.
    let cache = CacheBuilder::new().build();
    cache.put(0, 0);
    (0..200).for_each(|_| cache.clean_up());
}

/// A builder for each path that a hit can take.
fn builders() -> impl Iterator<Item = (&'static str, Builder)> {
    let new = || Builder::new().maximum_size(1_000);
    [
        ("unbounded", Builder::new()),
        ("bounded", new()),
        ("lru", new().eviction_policy(EvictionPolicy::Lru)),
        ("lfu", new().eviction_policy(EvictionPolicy::Lfu)),
        ("fifo", new().eviction_policy(EvictionPolicy::Fifo)),
        ("weighed", new().maximum_weight(999).weigher(|_, _| 1)),
        ("statistics", new().record_stats()),
        ("listener", new().removal_listener(drop)),
        ("soft", new().soft_values(|| 0.0)),
        ("hasher", new().hasher(std::hash::RandomState::new())),
        ("after write", new().expire_after_write(HOUR)),
        ("after access", new().expire_after_access(HOUR)),
        (
            "per entry",
            new().expire_after(|_: &String, _: &u64| Some(HOUR)),
        ),
    ]
    .into_iter()
}

fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// The first rounds are free: a thread registers itself, and `Lfu` makes its ranks.
#[track_caller]
fn assert_allocates_nothing(name: &str, hits: impl Fn()) {
    (0..10).for_each(|_| hits());
    let used = measure(|| (0..1_000).for_each(|_| hits()));
    assert_eq!(used.count_total, 0, "{name}");
}

#[test]
fn a_hit_on_a_borrowed_key_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder.build();
        cache.put_all((0..100).map(|n| (n.to_string(), n)));
        assert_allocates_nothing(name, || {
            assert!(cache.contains_key("7"));
            assert!(cache.entry_info("7").is_some());
            assert_eq!(cache.get_if_present("7"), Some(7));
            assert_eq!(cache.get_or_load("7", || 0), 7);
            assert_eq!(cache.try_get_or_load("7", || Err(())), Ok(7));
            assert_eq!(cache.try_get_or_load_shared("7", || Err(())), Ok(7));
        });
    }
}

#[test]
fn a_hit_on_an_entry_with_its_own_limit_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder.build();
        cache.put_with_ttl("7".to_owned(), 7, HOUR);
        assert_allocates_nothing(name, || assert_eq!(cache.get_if_present("7"), Some(7)));
    }
}

#[test]
fn a_hit_on_a_weak_key_and_value_allocates_nothing() {
    take_turn();
    let cache = CacheBuilder::new().weak_keys().weak_values().build();
    let (key, value) = (Arc::new(1), Arc::new(7));
    cache.put(WeakKey::new(&key), Arc::clone(&value));
    assert_allocates_nothing("weak", || {
        let key = WeakKey::new(&key);
        assert_eq!(cache.get_if_present(&key).as_deref(), Some(&7));
        assert_eq!(*cache.get_or_load(&key, || Arc::new(0)), 7);
    });
}

#[test]
fn hits_beside_a_busy_writer_allocate_nothing_but_a_rare_bag() {
    take_turn();
    let cache = CacheBuilder::new().build();
    cache.put(0, 7);
    let hit = || assert_eq!(cache.get_if_present(&0), Some(7));
    hit();
    let hits = AtomicU64::new(0);
    // It waits for the reader now and then. A stalled read would leave the segment sparse, and the
    // next hit might be the one to compact it.
    let write = || {
        for _ in 0..100 {
            let before = hits.load(Relaxed);
            (0..1_000).for_each(|n| cache.put(1 + n % 100, n));
            while hits.load(Relaxed) < before + 2 {
                thread::yield_now();
            }
        }
    };
    let used = thread::scope(|scope| {
        let writer = scope.spawn(write);
        let used = measure(|| {
            while !writer.is_finished() {
                hit();
                hits.fetch_add(1, Relaxed);
            }
        });
        writer.join().unwrap();
        used
    });
    let hits = hits.into_inner();
    // Every 128th read frees up to 8 bags, and noting 64 of those takes a new one.
    let most = if BAGS == 0 { 0 } else { hits / 1_024 + 1 };
    assert!(used.count_total <= most, "{used:?} in {hits} hits");
}

#[test]
fn an_async_hit_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder.build();
        cache.put("7".to_owned(), 7);
        assert_allocates_nothing(name, || {
            let plain = cache.get_or_load_async("7", async { 0 });
            assert_eq!(poll_once(plain), Poll::Ready(7));
            let own = cache.try_get_or_load_async("7", async { Err(()) });
            assert_eq!(poll_once(own), Poll::Ready(Ok(7)));
            let shared = cache.try_get_or_load_shared_async("7", async { Err(()) });
            assert_eq!(poll_once(shared), Poll::Ready(Ok(7)));
        });
    }
}

#[test]
fn a_miss_that_loads_nothing_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder.build();
        assert_allocates_nothing(name, || assert_eq!(cache.get_if_present("7"), None));
    }
}

#[test]
fn a_hit_on_a_loading_cache_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder
            .loader(|text: &String| text.parse())
            .refresh_after_write(HOUR)
            .build();
        assert_allocates_nothing(name, || assert_eq!(cache.get("7").ok(), Some(7)));
    }
}

#[test]
fn a_hit_on_an_infallible_loading_cache_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder.infallible_loader(|_: &String| 7).build();
        assert_allocates_nothing(name, || assert_eq!(cache.get("7"), 7));
    }
}

#[cfg(feature = "tokio")]
#[test]
fn a_hit_on_an_async_loading_cache_allocates_nothing() {
    take_turn();
    for (name, builder) in builders() {
        let cache = builder
            .async_loader(|text: String| async move { text.parse() })
            .refresh_after_write(HOUR)
            .build();
        cache.put("7".to_owned(), 7);
        assert_allocates_nothing(name, || {
            assert!(matches!(poll_once(cache.get("7")), Poll::Ready(Ok(7))));
        });
    }
}

/// All the bytes that building a cache and reading from it allocate.
fn bytes_to_build(builder: Builder) -> u64 {
    // What a process or thread sets up once is not the cache's.
    black_box(
        Builder::new()
            .expire_after_write(HOUR)
            .build()
            .get_if_present("7"),
    );
    measure(|| {
        let cache = builder.build();
        black_box(cache.get_if_present("7"));
        cache.clean_up();
        cache.invalidate_all();
    })
    .bytes_total
}

#[test]
fn an_empty_cache_takes_a_few_kilobytes() {
    take_turn();
    for (name, builder) in builders() {
        // The default depends on the machine. This is that of one with few cores.
        let bytes = bytes_to_build(builder.concurrency_level(16));
        println!("{name}: {bytes} bytes");
        assert!(bytes <= 8 * KIB, "{name}: {bytes} bytes");
    }
}

#[test]
fn a_huge_maximum_allocates_nothing_up_front() {
    take_turn();
    let unbounded = bytes_to_build(Builder::new());
    for maximum in [1 << 24, 1 << 40, u64::MAX] {
        let builder = Builder::new().maximum_size(maximum);
        assert!(bytes_to_build(builder) <= unbounded, "{maximum}");
        let builder = Builder::new().weigher(|_, _| 1).maximum_weight(maximum);
        assert!(bytes_to_build(builder) <= unbounded, "{maximum}");
    }
}

#[test]
fn the_first_entries_under_a_huge_maximum_take_about_as_much_as_under_none() {
    take_turn();
    let bytes = |builder: Builder| {
        let cache = builder.concurrency_level(1).build();
        measure(|| cache.put_all((0..100).map(|n| (n.to_string(), n)))).bytes_total
    };
    let unbounded = bytes(Builder::new());
    let bounded = bytes(Builder::new().maximum_size(1 << 40));
    assert!(bounded <= unbounded + 8 * KIB, "{bounded}, {unbounded}");
}

/// Chunks come in many sizes, and an allocator must be told the right one when it takes one back.
#[test]
fn a_dropped_cache_gives_back_every_byte() {
    fn churn<V: seam::Value>(value: fn(u64) -> V) {
        let cache = CacheBuilder::new().maximum_size(100).build();
        for n in 0..2_000 {
            match n % 7 {
                0 | 1 => cache.put_with_ttl(n % 300, value(n), HOUR),
                2 => cache.invalidate(&((n - 1) % 300)),
                _ => cache.put(n % 300, value(n)),
            }
        }
    }
    take_turn();
    // The first kind of value lets nodes be reused, and the second does not.
    let runs: [fn(); 2] = [|| churn(|n| n), || churn(Box::new)];
    for run in runs {
        run();
        let used = measure(run);
        assert!(used.bytes_current.abs() <= BAGS, "{used:?}");
    }
}

#[test]
fn the_backlog_behind_a_stalled_read_leaves_nothing_behind() {
    /// Its `Clone` stays within a read until it has passed the barrier twice.
    struct Stalling(Option<Arc<Barrier>>);
    impl Clone for Stalling {
        fn clone(&self) -> Self {
            self.0
                .iter()
                .for_each(|gate| _ = (gate.wait(), gate.wait()));
            Self(None)
        }
    }
    take_turn();
    let (cache, gate) = (CacheBuilder::new().build(), Arc::new(Barrier::new(2)));
    cache.put_all([(0, Stalling(Some(Arc::clone(&gate)))), (1, Stalling(None))]);
    let kept = thread::scope(|scope| {
        let reader = scope.spawn(|| drop(cache.get_if_present(&0)));
        gate.wait();
        measure(|| {
            (0..1_000).for_each(|_| cache.put(1, Stalling(None)));
            gate.wait();
            reader.join().unwrap();
            cache.clean_up();
        })
    });
    assert!(kept.bytes_current <= 4 * KIB as i64 + BAGS, "{kept:?}");
}

#[test]
fn clean_up_gives_back_the_spare_nodes() {
    take_turn();
    let cache = CacheBuilder::new().build();
    cache.put(0_u64, 0_u64);
    cache.clean_up();
    let overwrite = || {
        (0..1_000).for_each(|value| cache.put(0, value));
        cache.clean_up();
    };
    // The first clean-up moves the entry to a store that fits it, which is smaller than a new one.
    let [first, second] = [(); 2].map(|()| measure(overwrite));
    assert!(first.bytes_current <= BAGS, "{first:?}");
    assert!(second.bytes_current.abs() <= BAGS, "{second:?}");
}

/// Runs `step` on `count` fresh keys, after enough others to bring the cache to its working size.
#[track_caller]
fn assert_stays_flat(cache: &Cache<u64, u64>, count: u64, step: impl Fn(u64)) {
    (count..count + 20_000).for_each(&step);
    let grown = measure(|| (0..count).for_each(&step)).bytes_max;
    println!("grew by {grown} bytes");
    assert!(grown <= 4 * KIB, "grew by {grown} bytes");
    let engine = seam::engine(cache);
    engine.validate();
    assert_eq!(engine.flight_count(), 0);
}

#[test]
fn a_million_loads_that_fail_panic_or_are_cancelled_leave_nothing_behind() {
    take_turn();
    let cache = CacheBuilder::new().record_stats().build();
    assert_stays_flat(&cache, 1_000_000, |key| match key % 4 {
        0 => assert!(cache.try_get_or_load(&key, || Err(())).is_err()),
        1 => assert!(cache.try_get_or_load_shared(&key, || Err(())).is_err()),
        2 => {
            // Unlike `panic!`, this prints nothing.
            let load = || cache.get_or_load(&key, || panic::resume_unwind(Box::new(())));
            assert!(panic::catch_unwind(AssertUnwindSafe(load)).is_err());
        }
        _ => assert!(poll_once(cache.get_or_load_async(&key, std::future::pending())).is_pending()),
    });
    assert_eq!(cache.stats().load_failure_count(), 1_020_000);
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn waiters_that_give_up_on_a_held_load_do_not_pile_up() {
    take_turn();
    let cache: Cache<u64, u64> = CacheBuilder::new().build();
    let held = || cache.get_or_load_async(&1, std::future::pending());
    let mut leader = pin!(held());
    assert!(poll_once(leader.as_mut()).is_pending());
    let give_up = |_| assert!(poll_once(held()).is_pending());
    (0..100).for_each(give_up);
    let grown = measure(|| (0..20_000).for_each(give_up)).bytes_max;
    assert!(grown <= 4 * KIB, "grew by {grown} bytes");
}

/// The bytes that a cache holds after `fill`, and after `empty` and a clean-up.
fn held<V: seam::Value>(
    cache: &Cache<u64, V>,
    fill: impl FnOnce(),
    empty: impl FnOnce(),
) -> (i64, i64) {
    let full = measure(fill).bytes_current;
    let given_back = measure(|| (empty(), cache.clean_up()).0).bytes_current;
    seam::engine(cache).validate();
    (full, full + given_back)
}

#[test]
fn memory_follows_the_entries_however_they_leave() {
    type Emptying = fn(&Cache<u64, u64>, &ManualTicker);
    let ways: [Emptying; 4] = [
        |cache, _| cache.invalidate_all(),
        |cache, _| cache.invalidate_if(|key, _| key % 50 != 0),
        |cache, _| cache.set_maximum_size(500),
        |_, ticker| ticker.advance(HOUR),
    ];
    take_turn();
    for empty in ways {
        let ticker = ManualTicker::new();
        let builder = CacheBuilder::new().maximum_size(30_000);
        let cache = (builder.expire_after_write(HOUR).ticker(ticker.clone())).build();
        let fill = || cache.put_all((0..35_000).map(|key| (key, key)));
        let (full, left) = held(&cache, fill, || empty(&cache, &ticker));
        assert!(left < full / 10, "{left} of {full} bytes stay");
    }
}

#[test]
fn a_tiny_cache_of_large_values_holds_few_beyond_its_entries() {
    const VALUE: i64 = 16_384;
    take_turn();
    let cache = CacheBuilder::new().maximum_size(4).build();
    let fill = || cache.put_all((0..200).map(|key| (key % 9, [0_u8; VALUE as usize])));
    let (full, left) = held(&cache, fill, || cache.invalidate_all());
    assert!(
        full < 12 * VALUE + BAGS && left < VALUE + BAGS,
        "{full}, {left}"
    );
}

#[test]
fn an_entry_has_only_the_times_that_its_cache_uses() {
    take_turn();
    let bytes_each = |builder: CacheBuilder<u64, u64>| {
        let cache = builder.concurrency_level(1).build();
        let fill = || cache.put_all((0..20_000).map(|key| (key, key)));
        // The clean-up frees the arrays that the table has outgrown.
        measure(|| (fill(), cache.clean_up()).0).bytes_current / 20_000
    };
    let bare = bytes_each(CacheBuilder::new());
    let timed = bytes_each(CacheBuilder::new().expire_after_write(HOUR));
    println!("{bare} bytes an entry, and {timed} with a time limit");
    // One word, and a timer of two.
    assert!(timed - bare <= 28, "{bare}, {timed}");
}

//! A listener that has finished with a key before the key is stored again.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread;

use cache_core::{Cache, ManualTicker, RemovalCause};

use crate::fixtures::*;

#[test]
fn a_load_and_a_write_wait_for_the_listener_of_their_key_alone() {
    for builder in builders() {
        let gate = Arc::new(Gate::default());
        let held = Arc::clone(&gate);
        let cache = (builder.ordered_removal_listener(move |_| held.hold(()))).build();
        cache.put(1_u32, 1_u32);
        thread::scope(|scope| {
            scope.spawn(|| cache.invalidate(&1));
            gate.reached.wait();
            let load = start(cache.get_or_load_async(&1, async { 2 }));
            let write = scope.spawn(|| cache.put_if_absent(1, 2));
            assert_eq!(cache.get_or_load(&2, || 2), 2);
            assert_eq!(cache.peek(&1), None);
            gate.exit.open();
            assert_eq!(block_on(load), 2);
            write.join().unwrap();
        });
        assert_sound(&cache);
    }
}

#[test]
fn an_expired_value_is_reported_before_its_key_is_loaded_or_computed() {
    type Store = fn(&Cache<u32, u32>, &dyn Fn() -> u32);
    let stores: [Store; 2] = [
        |cache, make| _ = cache.get_or_load(&99, make),
        |cache, make| _ = cache.compute(99, |_| Some(make())),
    ];
    for store in stores {
        let (ticker, removals) = (ManualTicker::new(), Removals::new());
        let builder = Cache::builder().concurrency_level(1).ticker(ticker.clone());
        let builder = builder.ordered_removal_listener(removals.listener());
        let cache = builder.expire_after_write(secs(1)).build();
        // More than a call expires on the side.
        cache.put_all((0..100).map(|key| (key, 0)));
        ticker.advance(secs(1));
        store(&cache, &|| {
            assert!(removals.take().contains(&(99, 0, RemovalCause::Expired)));
            1
        });
        assert_eq!(cache.peek(&99), Some(1));
    }
}

#[test]
fn under_contention_exactly_the_cached_keys_have_files() {
    for builder in builders().step_by(5) {
        let files = Arc::new(Mutex::new(HashSet::new()));
        let disk = Arc::clone(&files);
        let builder = builder.ordered_removal_listener(move |removed| {
            thread::yield_now();
            assert!(disk.lock().unwrap().remove(&removed.key));
        });
        let cache: Cache<u32, u32> = builder.maximum_size(3).build();
        let create = |key| u32::from(files.lock().unwrap().insert(key));
        thread::scope(|scope| {
            for seed in 0..4 {
                let (cache, mut random) = (&cache, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    for key in (0..500).map(|_| random.u32(..8)) {
                        let was_created = cache.get_or_load(&key, || create(key));
                        assert_eq!(was_created, 1, "the old file was still there");
                    }
                });
            }
        });
        let cached = sorted(cache.iter().map(|(key, _)| key));
        assert_eq!(sorted(files.lock().unwrap().iter().copied()), cached);
        assert_sound(&cache);
    }
}

#[test]
fn a_listener_that_panics_frees_its_key() {
    let builder = Cache::builder().ordered_removal_listener(|_| panic!("on purpose"));
    let cache = builder.build();
    cache.put_all([(1_u32, 1_u32), (1, 2), (1, 3)]);
    assert_eq!(cache.peek(&1), Some(3));
    assert_sound(&cache);
}

#[test]
fn a_compute_that_a_put_has_overtaken_is_reported_as_replaced() {
    let removals = Removals::new();
    let cache = (Cache::builder().ordered_removal_listener(removals.listener())).build();
    let compute = || start(cache.compute_async(1_u32, |_| later(Some(7_u32))));
    let overtaken = compute();
    cache.put(1, 8);
    block_on(overtaken);
    assert_eq!(removals.take(), [(1, 7, RemovalCause::Replaced)]);
    let overtaken = compute();
    cache.invalidate(&1);
    block_on(overtaken);
    let gone = [8, 7].map(|value| (1, value, RemovalCause::Explicit));
    assert_eq!((removals.take(), cache.peek(&1)), (gone.into(), None));
}

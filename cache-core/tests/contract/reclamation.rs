//! When the values that have left a cache are dropped.

use std::cell::Cell;
use std::sync::Arc;
use std::thread;

use cache_core::{Cache, CacheBuilder, ManualTicker, WeakCache};

use crate::fixtures::*;

/// How many clones of `token` exist besides itself.
fn clones(token: &Arc<()>) -> usize {
    Arc::strong_count(token) - 1
}

#[test]
fn a_removed_value_is_dropped_by_clean_up_though_its_last_user_is_idle() {
    type Removal = fn(&Cache<u32, Arc<()>>);
    let removals: [Removal; 4] = [
        |cache| cache.invalidate(&1),
        |cache| cache.put(1, Arc::default()),
        |cache| cache.put_with_ttl(1, Arc::default(), secs(0)),
        |cache| cache.invalidate_all(),
    ];
    for remove in removals {
        for builder in builders() {
            let (cache, token, gate) = (builder.build(), Arc::new(()), Gate::default());
            cache.put_all((2..200).map(|key| (key, Arc::default())));
            thread::scope(|scope| {
                scope.spawn(|| {
                    cache.put(1, Arc::clone(&token));
                    drop(cache.get_if_present(&1));
                    remove(&cache);
                    gate.hold(());
                });
                gate.reached.wait();
                cache.clean_up();
                let left = clones(&token);
                gate.exit.open();
                assert_eq!(left, 0);
            });
        }
    }
}

#[test]
fn clean_up_drops_the_keys_and_values_that_it_expires() {
    let (token, ticker) = (Arc::new(()), ManualTicker::new());
    let cache = CacheBuilder::new()
        .expire_after_write(secs(1))
        .ticker(ticker.clone())
        .build();
    cache.put_all((0..1_000).map(|n| ((n, Arc::clone(&token)), Arc::clone(&token))));
    ticker.advance(secs(1));
    cache.clean_up();
    assert_eq!(clones(&token), 0);
}

#[test]
fn a_removed_value_is_dropped_by_later_writes_of_any_kind() {
    type Write = fn(&Cache<u32, Arc<()>>, u32);
    let writes: [Write; 3] = [
        |cache, key| cache.put(key, Arc::default()),
        |cache, key| drop(cache.compute(key, |_| Some(Arc::default()))),
        |cache, key| cache.invalidate(&key),
    ];
    for write in writes {
        let cache = CacheBuilder::new().concurrency_level(1).build();
        let token = Arc::new(());
        cache.put_all((0..100_000).map(|key| (key, Arc::default())));
        cache.put_all([(0, Arc::clone(&token)), (0, Arc::default())]);
        // Reads in other tests can hold a batch back for a while.
        let dropped = (1..100_000).any(|key| {
            write(&cache, key);
            thread::yield_now();
            clones(&token) == 0
        });
        assert!(dropped);
    }
}

#[test]
fn destructors_that_write_to_the_cache_do_not_nest_deeply() {
    thread_local!(static DEPTHS: Cell<(u32, u32)> = const { Cell::new((0, 0)) });
    #[derive(Clone)]
    struct Writing(WeakCache<u32, Writing>);
    impl Drop for Writing {
        fn drop(&mut self) {
            DEPTHS.with(|depths| depths.update(|(now, most)| (now + 1, most.max(now + 1))));
            self.0
                .upgrade()
                .inspect(|cache| cache.invalidate(&u32::MAX));
            DEPTHS.with(|depths| depths.update(|(now, most)| (now - 1, most)));
        }
    }
    let cache = CacheBuilder::new().concurrency_level(1).build();
    cache.put_all((0..20_000).map(|n| (n % 4_000, Writing(cache.downgrade()))));
    cache.clean_up();
    let (_, deepest) = DEPTHS.get();
    assert!(
        (1..=3).contains(&deepest),
        "{deepest} destructors were nested"
    );
}

#[test]
fn dropping_the_last_handle_drops_everything_and_tells_no_listener() {
    for builder in builders() {
        let (token, removals) = (Arc::new(()), Removals::new());
        let cache = builder
            .maximum_size(300)
            .removal_listener(removals.listener())
            .build();
        cache.put_all((0..1_000).map(|n| ((n % 500, Arc::clone(&token)), Arc::clone(&token))));
        let (last, weak) = (cache.clone(), cache.downgrade());
        drop((cache, removals.take()));
        assert_eq!(weak.clone().upgrade().unwrap().entry_count(), 300);
        drop(last);
        assert!(weak.upgrade().is_none() && removals.take().is_empty());
        assert_eq!(clones(&token), 0);
    }
}

#[test]
fn a_value_that_is_not_stored_is_dropped_at_once() {
    let (cache, token) = (CacheBuilder::new().build(), Arc::new(()));
    let overtaken = start(cache.get_or_load_async(&1, later(Arc::clone(&token))));
    let waiter = start(cache.get_or_load_async(&1, later(Arc::clone(&token))));
    cache.put(1, Arc::default());
    drop((block_on(overtaken), block_on(waiter)));
    cache.put_if_absent(1, Arc::clone(&token));
    cache.replace(2, Arc::clone(&token));
    assert_eq!(clones(&token), 0);
}

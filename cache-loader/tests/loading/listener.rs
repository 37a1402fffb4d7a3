//! The removal listener that runs on an executor.

use std::sync::{Arc, OnceLock};
use std::thread;

use cache_loader::prelude::*;
use cache_loader::{BackgroundListener, Executor, Job, RemovalNotification, ThreadPool};

use crate::fixtures::{Inbox, block_on, in_thread, wait_until};

type Listener = BackgroundListener<RemovalNotification<u32, u32>>;

fn pool() -> ThreadPool {
    ThreadPool::new(2, 4).unwrap()
}

/// A cache that keeps nothing, so that each put is one notification of its value.
fn sieve(
    executor: impl Executor,
    capacity: usize,
    listen: impl Fn(u32) + Send + Sync + 'static,
) -> (Cache<u32, u32>, Listener) {
    let listener = Listener::new(executor, capacity, move |removed| listen(removed.value));
    let cache = CacheBuilder::new()
        .maximum_size(0)
        .removal_listener(listener.sender())
        .build();
    (cache, listener)
}

fn queued(listener: &Listener, count: usize) -> bool {
    format!("{listener:?}").contains(&format!("queued: {count},"))
}

#[test]
fn a_slow_listener_does_not_slow_the_writer() {
    let (heard, release) = (Inbox::new(), Inbox::new());
    let (tell, held) = (heard.sender(), release.clone());
    let (cache, listener) = sieve(pool(), 10, move |value| tell((value, held.next())));
    cache.put_all((0..10).map(|n| (n, n)));
    assert_eq!(heard.take(), []);
    (0..10).for_each(|_| release.sender()(()));
    listener.flush();
    assert_eq!(heard.take(), Vec::from_iter((0..10).map(|n| (n, ()))));
}

#[test]
fn a_full_queue_holds_the_writer_back() {
    let (events, release) = (Inbox::new(), Inbox::new());
    let (tell, held, returned) = (events.sender(), release.clone(), events.sender());
    let (cache, listener) = sieve(pool(), 2, move |value| {
        if value == 0 {
            tell("listening");
            let () = held.next();
            tell("listened");
        }
    });
    cache.put(0, 0);
    assert_eq!(events.next(), "listening");
    let writer = in_thread(move || {
        cache.put_all((1..100).map(|n| (n, n)));
        returned("written");
    });
    wait_until(|| queued(&listener, 2));
    release.sender()(());
    writer.result();
    assert_eq!(events.take(), ["listened", "written"]);
}

#[test]
fn nothing_is_lost_or_reordered_whatever_the_executor_does() {
    fn check(executor: impl Executor, capacity: usize) {
        let heard = Inbox::new();
        let (cache, listener) = sieve(executor, capacity, heard.sender());
        thread::scope(|scope| {
            for writer in 0..3 {
                let cache = &cache;
                scope.spawn(move || cache.put_all((0..300).map(|n| (writer, 3 * n + writer))));
            }
        });
        listener.flush();
        let mut values = heard.take();
        // The sort is stable, so each writer's values stay in the order in which they were heard.
        values.sort_by_key(|value| value % 3);
        let sent = (0..3).flat_map(|writer| (0..300).map(move |n| 3 * n + writer));
        assert_eq!(values, Vec::from_iter(sent));
    }

    for capacity in [0, 1, 50, usize::MAX] {
        check(pool(), capacity);
        check(|job: Job| job(), capacity);
        check(|job: Job| drop(job), capacity);
        let never_run = Inbox::<Job>::new();
        check(never_run.sender(), capacity);
    }
}

#[test]
fn the_listener_goes_on_after_a_panic() {
    let heard = Inbox::new();
    let tell = heard.sender();
    let (cache, listener) = sieve(pool(), 10, move |value| tell(6 / value));
    cache.put_all([(0, 0), (2, 2)]);
    listener.flush();
    assert_eq!(heard.take(), [3]);
}

#[test]
fn the_listener_may_write_to_the_cache_and_flush_when_its_queue_is_full() {
    static OWN: OnceLock<(Cache<u32, u32>, Listener)> = OnceLock::new();
    let heard = Inbox::new();
    let tell = heard.sender();
    let (cache, _) = OWN.get_or_init(|| {
        sieve(pool(), 1, move |depth| {
            let (cache, listener) = OWN.wait();
            if depth > 0 {
                cache.put_all([(0, depth - 1), (1, depth - 1)]);
                listener.flush();
            }
            tell(depth);
        })
    });
    cache.put(0, 5);
    assert_eq!(
        (0..63)
            .map(|_| heard.next())
            .filter(|&depth| depth == 0)
            .count(),
        32
    );
}

#[test]
fn the_listener_may_wait_for_a_load_that_fills_its_queue() {
    type Wait = fn(&Cache<u32, u32>) -> u32;
    let waits: [Wait; 2] = [
        |cache| cache.get_or_load(&1, || 0),
        |cache| block_on(cache.get_or_load_async(&1, async { 0 })),
    ];
    for wait in waits {
        let (own, heard) = (
            Arc::new(OnceLock::<cache_loader::WeakCache<u32, u32>>::new()),
            Inbox::new(),
        );
        let (seen, tell) = (Arc::clone(&own), heard.sender());
        let (cache, _listener) = sieve(pool(), 1, move |value| {
            if value == 99 {
                tell(0);
                tell(wait(&seen.wait().upgrade().unwrap()));
            }
        });
        own.set(cache.downgrade()).unwrap();
        let (loading, listening) = (cache.clone(), heard.clone());
        let loader = in_thread(move || {
            loading.get_or_load(&1, || {
                loading.put(99, 99);
                listening.next();
                loading.put_all((10..20).map(|n| (n, n)));
                7
            })
        });
        assert_eq!(loader.result(), 7);
        assert_eq!(heard.next(), 7);
    }
}

#[cfg(feature = "tokio")]
#[test]
fn the_listener_may_await_a_spawned_load_that_fills_its_queue() {
    for flavour in crate::fixtures::Flavour::asynchronous() {
        let runtime = flavour.runtime();
        let own = Arc::new(OnceLock::<
            cache_loader::WeakLoadingCache<InfallibleAsyncLoadingCache<u32, u32>>,
        >::new());
        let heard = Inbox::new();
        let (seen, tell, handle) = (Arc::clone(&own), heard.sender(), runtime.handle.clone());
        let listener = Listener::new(pool(), 1, move |removed| {
            if removed.key == 0 {
                tell(handle.block_on(seen.wait().upgrade().unwrap().get(&1)));
            }
        });
        let cache = CacheBuilder::new()
            .maximum_size(0)
            .removal_listener(listener.sender())
            .infallible_async_loader(|key: u32| async move { key + 6 })
            .build();
        own.set(cache.downgrade()).unwrap();
        cache.put(0, 0);
        assert_eq!(heard.next(), 7);
    }
}

#[test]
fn dropping_the_cache_and_the_listener_delivers_what_is_queued() {
    let heard = Inbox::new();
    let (cache, listener) = sieve(pool(), 1_000, heard.sender());
    cache.put_all((0..500).map(|n| (n, n)));
    drop((cache, listener));
    assert_eq!(heard.take().len(), 500);
}

//! Calls that overlap. An async body is held at its `yield_now` until it is polled again.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::Poll::{Pending, Ready};
use std::thread;

use cache_manager::{cache_evict, cache_put, cacheable};
use futures_lite::future::yield_now;

use crate::fixtures::{Numbers, numbers, poll, run};

async fn held() -> u32 {
    let run = run();
    yield_now().await;
    run
}

#[test]
fn threads_share_one_execution_even_of_a_result_that_unless_excludes() {
    const THREADS: u64 = 4;
    #[cacheable(cache = cache, key = 7, unless = *result == 0)]
    fn find(cache: &Numbers, runs: &AtomicU32) -> u32 {
        while cache.stats().miss_count() < THREADS {
            thread::yield_now();
        }
        runs.fetch_add(1, Ordering::SeqCst)
    }
    let (cache, runs) = (numbers(), AtomicU32::new(0));
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| assert_eq!(find(&cache, &runs), 0));
        }
    });
    assert_eq!([find(&cache, &runs), find(&cache, &runs)], [1, 1]);
}

#[test]
fn futures_share_one_execution_even_of_a_result_that_unless_excludes() {
    #[cacheable(unless = *result == 1)]
    async fn find() -> u32 {
        held().await
    }
    let mut calls = [Box::pin(find()), Box::pin(find())];
    assert_eq!(calls.each_mut().map(poll), [Pending; 2]);
    assert_eq!(calls.each_mut().map(poll), [Ready(1); 2]);
    assert_eq!(futures_lite::future::block_on(find()), 2);
}

#[test]
fn without_sync_each_call_runs_and_the_first_is_stored() {
    #[cacheable(sync = false)]
    async fn find() -> u32 {
        held().await
    }
    let mut calls = [Box::pin(find()), Box::pin(find())];
    assert_eq!(calls.each_mut().map(poll), [Pending; 2]);
    assert_eq!(calls.each_mut().map(poll), [Ready(1), Ready(2)]);
    assert_eq!(poll(&mut Box::pin(find())), Ready(1));
}

#[test]
fn after_a_failure_or_a_cancellation_a_waiter_runs_the_body_itself() {
    #[cacheable]
    async fn find() -> Result<u32, u32> {
        Ok(held().await).and_then(|run| if run == 1 { Err(run) } else { Ok(run) })
    }
    let [mut failing, mut dropped, mut last] = [(); 3].map(|()| Box::pin(find()));
    assert_eq!(
        [&mut failing, &mut dropped, &mut last].map(poll),
        [Pending; 3]
    );
    assert_eq!(
        [&mut failing, &mut dropped].map(poll),
        [Ready(Err(1)), Pending]
    );
    drop(dropped);
    assert_eq!([poll(&mut last), poll(&mut last)], [Pending, Ready(Ok(3))]);
}

#[test]
fn a_write_during_a_call_wins_in_each_cache() {
    struct Pair(Numbers, Numbers);
    impl Pair {
        #[cacheable(cache = [self.0, self.1])]
        async fn find(&self, _id: u32) -> u32 {
            held().await
        }
        #[cache_put(cache = self.0)]
        #[cache_evict(cache = self.1)]
        fn save(&self, _id: u32) -> u32 {
            50
        }
    }
    let pair = Pair(numbers(), numbers());
    let mut call = Box::pin(pair.find(7));
    assert_eq!(poll(&mut call), Pending);
    pair.save(7);
    assert_eq!(poll(&mut call), Ready(1));
    assert_eq!(
        [&pair.0, &pair.1].map(|it| it.get_if_present(&7)),
        [Some(50), None]
    );
}

#[test]
fn functions_that_list_caches_in_opposite_orders_do_not_deadlock() {
    #[cacheable(cache = [first, second], key = id)]
    fn find(first: &Numbers, second: &Numbers, id: u32) -> u32 {
        id
    }
    let (caches, start) = ([numbers(), numbers()], &Barrier::new(2));
    thread::scope(|scope| {
        for (first, second) in [(&caches[0], &caches[1]), (&caches[1], &caches[0])] {
            scope.spawn(move || {
                start.wait();
                assert!((0..2_000).all(|id| find(first, second, id) == id));
            });
        }
    });
}

#[test]
fn a_body_whose_thread_rayon_gives_a_call_with_the_same_key_returns() {
    #[cacheable(cache = cache, key = 1)]
    fn sum(cache: &Numbers) -> u32 {
        // A thread that waits in `join` runs other jobs in the same way.
        let (_, one) = rayon_core::join(|| [(); 2].map(|()| rayon_core::yield_now()), || 1);
        one
    }
    for threads in [1, 4] {
        let pool = rayon_core::ThreadPoolBuilder::new().num_threads(threads);
        let (cache, total) = (numbers(), AtomicU32::new(0));
        pool.build().unwrap().scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|_| _ = total.fetch_add(sum(&cache), Ordering::Relaxed));
            }
        });
        assert_eq!(
            (total.into_inner(), cache.get_if_present(&1)),
            (20, Some(1))
        );
    }
}

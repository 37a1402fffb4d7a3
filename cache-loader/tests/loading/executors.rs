//! Closures and the thread pool as executors.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::thread;

use cache_loader::prelude::*;
use cache_loader::{Executor, Job, ThreadPool};

use crate::fixtures::Asked::{Load, Reload};
use crate::fixtures::{Inbox, MINUTE, flights, in_thread, rig, wait_until};

#[test]
fn by_default_a_reload_runs_on_the_callers_thread() {
    let cache = CacheBuilder::new()
        .infallible_loader(|_: &u32| Some(thread::current().id()))
        .build();
    cache.put(1, None);
    cache.refresh(&1);
    assert_eq!(cache.get(&1), Some(thread::current().id()));
}

#[test]
fn after_a_job_is_dropped_unrun_the_next_read_offers_another() {
    let jobs = Inbox::<Job>::new();
    let rig = rig!(Flavour::Blocking, .refresh_after_write(MINUTE).executor(jobs.sender()));
    rig.put(1, "old");
    rig.ticker.advance(MINUTE);
    for _ in 0..3 {
        assert_eq!(rig.get(1).result(), Ok("old"));
        assert_eq!(jobs.take().len(), 1);
    }
    assert_eq!(rig.get(1).result(), Ok("old"));
    let job = in_thread(jobs.next());
    rig.source.expect(Reload(1, "old")).give("new");
    job.result();
    assert_eq!(rig.get(1).result(), Ok("new"));
}

#[test]
fn a_reader_does_not_wait_for_a_refresh_that_the_executor_has_not_begun() {
    let jobs = Inbox::<Job>::new();
    let rig = rig!(Flavour::Blocking, .executor(jobs.sender()));
    rig.refresh(1).result();
    let reader = rig.get(1);
    rig.source.expect(Load(1)).give("one");
    assert_eq!(reader.result(), Ok("one"));
    in_thread(jobs.next()).result();
    assert_eq!(rig.stats().load_count(), 1);
}

#[test]
fn an_executor_that_panics_leaves_the_key_usable() {
    let cache = CacheBuilder::new()
        .infallible_loader(|key: &u32| *key)
        .executor(|_: Job| panic!("no threads left"))
        .build();
    cache.put(1, 0);
    cache.refresh_all([1, 2]);
    assert_eq!((cache.get(&1), cache.get(&2)), (0, 2));
    assert_eq!(flights(&cache), 0);
}

#[test]
fn an_executor_is_called_under_no_lock() {
    static OWN: OnceLock<InfallibleLoadingCache<u32, u32>> = OnceLock::new();
    let cache = CacheBuilder::new()
        .concurrency_level(1)
        .infallible_loader(|key: &u32| *key)
        .executor(|job: Job| {
            OWN.wait().put(2, 2);
            job();
        })
        .build();
    cache.put(1, 0);
    in_thread(|| OWN.get_or_init(|| cache).refresh(&1)).result();
    assert_eq!(
        OWN.wait().get_all_present([&1, &2]),
        [(1, 1), (2, 2)].into()
    );
}

#[test]
fn a_full_queue_runs_the_job_on_the_thread_that_offers_it() {
    let (pool, ran, release) = (ThreadPool::new(1, 1).unwrap(), Inbox::new(), Inbox::new());
    let job = |number: u32| -> Job {
        let (ran, release) = (ran.sender(), release.clone());
        Box::new(move || {
            ran((number, thread::current().id()));
            if number == 1 {
                release.next()
            }
        })
    };
    pool.execute(job(1));
    let (_, worker) = ran.next();
    pool.execute(job(2));
    pool.execute(job(3));
    assert_eq!(ran.take(), [(3, thread::current().id())]);
    release.sender()(());
    assert_eq!(ran.next(), (2, worker));
}

#[test]
fn dropping_the_last_clone_runs_the_queue_dry_and_ends_the_threads() {
    thread_local!(static KEPT: RefCell<Vec<Arc<()>>> = const { RefCell::new(Vec::new()) });
    let (pool, ran, alive) = (ThreadPool::new(3, 100).unwrap(), Inbox::new(), Arc::new(()));
    drop(pool.clone());
    for _ in 0..100 {
        let (ran, alive) = (ran.sender(), Arc::clone(&alive));
        pool.execute(Box::new(move || {
            KEPT.with_borrow_mut(|kept| kept.push(alive));
            ran(());
        }));
    }
    drop(pool);
    assert_eq!((ran.take().len(), Arc::strong_count(&alive)), (100, 1));
}

#[test]
fn a_thread_outlives_a_job_that_panics() {
    let (pool, ran) = (ThreadPool::new(1, 2).unwrap(), Inbox::new());
    let tell = ran.sender();
    pool.execute(Box::new(|| panic!("a bad job")));
    pool.execute(Box::new(move || {
        tell(thread::current().name().map(str::to_owned))
    }));
    assert_eq!(ran.next().as_deref(), Some("cache-pool-0"));
}

#[test]
fn a_reload_may_hold_the_last_handle_of_the_cache_that_owns_the_pool() {
    let (release, value) = (Inbox::new(), Arc::new(()));
    let (held, loaded) = (release.clone(), Arc::clone(&value));
    let cache = CacheBuilder::new()
        .infallible_loader(move |_: &u32| {
            let () = held.next();
            Arc::clone(&loaded)
        })
        .executor(ThreadPool::new(2, 2).unwrap())
        .build();
    cache.refresh(&1);
    drop(cache);
    release.sender()(());
    wait_until(|| Arc::strong_count(&value) == 1);
}

#[test]
fn a_bad_size_of_pool_is_named() {
    for (threads, capacity, named) in [
        (0, 1, "threads: "),
        (1, 0, "queue_capacity: 0 "),
        (1, usize::MAX, "queue_capacity: "),
    ] {
        let error = ThreadPool::new(threads, capacity).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().starts_with(named), "{error}");
    }
}

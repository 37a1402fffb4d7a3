//! Caches with a disk tier. A new manager on the same folder stands for a restart.

use std::cell::Cell;
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::task::Poll::Pending;
use std::thread;

use cache_manager::tiers::{DiskTier, TierExt, TieredCache};
use cache_manager::{
    CacheBuilder, CacheError, CacheManager, ConfigReader, cache_config, cache_evict, cache_put,
    cacheable,
};
use futures_lite::future::{block_on, yield_now, zip};
use tempfile::tempdir;

use crate::fixtures::{Numbers, assert_panics, eventually, numbers, poll, run};

struct Users(CacheManager);

#[cache_config(manager = self.0, name = "users", serializable)]
impl Users {
    fn start(folder: &Path, mode: &str) -> Self {
        let file = format!(
            "[caches.users]\nmaximum_size = 2\n[caches.users.disk]\nfolder = '{}'\nmode = '{mode}'",
            folder.display()
        );
        Self(CacheManager::from_config(
            ConfigReader::new().read_str(&file).unwrap(),
        ))
    }

    #[cacheable]
    fn find(&self, _name: &str) -> u32 {
        run()
    }

    #[cacheable]
    async fn find_async(&self, _name: &str) -> u32 {
        run()
    }

    #[cache_put(key = name)]
    async fn save(&self, name: &str, value: u32) -> u32 {
        value
    }

    #[cache_evict]
    fn delete(&self, _name: &str) {}

    #[cache_evict]
    async fn delete_async(&self, _name: &str) {}

    #[cache_evict(all_entries, serializable = false)]
    fn reset(&self) {}

    #[cacheable(serializable = false)]
    fn find_plainly(&self, _name: &str) -> u32 {
        run()
    }

    #[cache_evict(serializable = false)]
    fn delete_plainly(&self, _name: &str) {
        run();
    }
}

/// Runs `program` on a persistent cache in `folder`, from start to close.
fn session<T>(folder: &Path, program: impl FnOnce(&Users) -> T) -> T {
    let users = Users::start(folder, "persistent");
    let outcome = program(&users);
    users.0.close().unwrap();
    outcome
}

fn find_all(users: &Users) -> [u32; 3] {
    [
        users.find("a"),
        block_on(users.find_async("b")),
        users.find("c"),
    ]
}

#[test]
fn results_puts_and_evictions_survive_a_restart() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    assert_eq!(session(folder, find_all), [1, 2, 3]);
    session(folder, |users| {
        assert_eq!(find_all(users), [1, 2, 3]);
        block_on(users.save("a", 50));
        block_on(users.delete_async("b"));
    });
    assert_eq!(session(folder, find_all), [50, 4, 3]);
}

#[test]
fn an_eviction_reaches_the_tier_of_a_cache_that_nothing_has_opened() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    session(folder, find_all);
    session(folder, |users| {
        users.delete("a");
        block_on(users.delete_async("b"));
    });
    assert_eq!(session(folder, find_all), [4, 5, 3]);
    session(folder, Users::reset);
    assert_eq!(session(folder, find_all), [6, 7, 8]);
}

#[test]
fn without_serializable_a_persistent_cache_must_be_open_already() {
    session(tempdir().unwrap().path(), |users| {
        let mend = "add `serializable` to the attribute";
        assert_panics(|| users.find_plainly("a"), &[mend]);
        assert_panics(|| users.delete_plainly("a"), &[mend]);
        let cache = users.0.builder::<String, u32>("users").serializable();
        cache.create().unwrap();
        assert_eq!([users.find_plainly("a"), users.find_plainly("a")], [1, 1]);
        users.delete_plainly("a");
        assert_eq!(users.find_plainly("a"), 3);
    });
}

#[test]
fn while_the_file_is_held_elsewhere_functions_run_and_writes_are_reported() {
    #[cache_config(manager = self.0, name = "users", serializable, on_error = return Err(error))]
    impl Users {
        #[cache_put]
        fn try_save(&self, _name: &str) -> Result<u32, CacheError> {
            Ok(0)
        }
        #[cache_evict]
        fn try_delete(&self, _name: &str) -> Result<(), CacheError> {
            Ok(())
        }
    }
    let folder = tempdir().unwrap();
    let late = Users::start(folder.path(), "persistent");
    session(folder.path(), |holder| {
        assert_eq!(holder.find("a"), 1);
        assert_eq!([late.find("a"), block_on(late.find_async("a"))], [2, 3]);
        assert!(matches!(late.try_save("a"), Err(CacheError::Tier(_))));
        assert!(matches!(late.try_delete("a"), Err(CacheError::Tier(_))));
    });
    assert_eq!(late.find("a"), 1);
}

#[test]
fn what_overflows_to_disk_is_still_a_hit() {
    let folder = tempdir().unwrap();
    let users = Users::start(folder.path(), "overflow");
    for _ in 0..2 {
        assert!((1..=20).all(|id| users.find(&id.to_string()) == id));
    }
    assert!((1..=20).all(|id| block_on(users.find_async(&id.to_string())) == id));
}

type Tiered = TieredCache<u32, u32>;

fn persistent(folder: &Path) -> Tiered {
    let tier = DiskTier::persistent(folder, "numbers");
    CacheBuilder::new()
        .record_stats()
        .tier(tier)
        .build()
        .unwrap()
}

/// Fails on its first run, and excludes the result of its second.
fn fickle() -> Result<u32, ()> {
    Some(run()).filter(|&run| run > 1).ok_or(())
}

#[test]
fn a_tiered_cache_given_by_expression_keeps_neither_errors_nor_excluded_results() {
    #[cacheable(cache = [near, far], key = 7, unless = *result == 2)]
    fn find(near: &Numbers, far: &Tiered) -> Result<u32, ()> {
        fickle()
    }
    #[cacheable(cache = [near, far], key = 7, unless = *result == 2)]
    async fn find_async(near: &Numbers, far: &Tiered) -> Result<u32, ()> {
        fickle()
    }
    let check = |find: fn(&Numbers, &Tiered) -> Result<u32, ()>| {
        let folder = tempdir().unwrap();
        let (near, far) = (numbers(), persistent(folder.path()));
        assert_eq!(
            [(); 4].map(|()| find(&near, &far)),
            [Err(()), Ok(2), Ok(3), Ok(3)]
        );
        far.close().unwrap();
        assert_eq!(find(&numbers(), &persistent(folder.path())), Ok(3));
    };
    check(find);
    let in_async = move || check(|near, far| block_on(find_async(near, far)));
    thread::spawn(in_async).join().unwrap();
}

#[test]
fn calls_share_one_execution_over_a_tier_even_if_its_result_is_excluded() {
    #[cacheable(cache = cache, key = 7, unless = true)]
    async fn find(cache: &Tiered) -> u32 {
        while cache.stats().miss_count() < 2 {
            yield_now().await;
        }
        run()
    }
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    assert_eq!(block_on(zip(find(&cache), find(&cache))), (1, 1));
    assert_eq!(cache.get_if_present(&7), None);
}

#[test]
fn an_eviction_during_a_call_keeps_its_result_out_of_the_tier() {
    #[cache_evict(cache = cache, key = 7)]
    async fn delete(cache: &Tiered) {}
    #[cacheable(cache = cache, key = 7)]
    async fn find(cache: &Tiered) -> u32 {
        delete(cache).await;
        run()
    }
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    assert_eq!(
        (block_on(find(&cache)), cache.get_if_present(&7)),
        (1, None)
    );
}

#[test]
fn a_call_for_its_own_key_over_a_tier_runs_the_body() {
    #[cacheable(cache = cache, key = 7)]
    async fn waits(cache: &Tiered, depth: u32) -> u32 {
        match depth {
            0 => 0,
            _ => Box::pin(waits(cache, depth - 1)).await + 1,
        }
    }
    #[cacheable(cache = cache, key = 7, sync = false)]
    fn goes_on(cache: &Tiered, depth: u32) -> u32 {
        if depth == 0 {
            0
        } else {
            goes_on(cache, depth - 1) + 1
        }
    }
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    assert_eq!([2, 0].map(|depth| block_on(waits(&cache, depth))), [2, 2]);
    cache.invalidate(&7).unwrap();
    assert_eq!([goes_on(&cache, 3), goes_on(&cache, 0)], [3, 3]);
}

#[test]
fn an_async_eviction_runs_on_another_thread_and_ends_though_its_future_is_dropped() {
    #[cache_evict(cache = [first, second], key = 7)]
    async fn delete(first: &Numbers, second: &Tiered) {}
    let (caller, gate) = (thread::current().id(), Arc::new(Barrier::new(2)));
    let held = Arc::clone(&gate);
    let first: Numbers = CacheBuilder::new()
        .removal_listener(move |_| {
            if thread::current().id() != caller {
                held.wait();
            }
        })
        .build();
    let folder = tempdir().unwrap();
    let second = persistent(folder.path());
    first.put(7, 1);
    second.put(7, 1).unwrap();
    assert_eq!(poll(&mut Box::pin(delete(&first, &second))), Pending);
    gate.wait();
    eventually(|| second.get_if_present(&7).is_none());
}

#[test]
fn a_tiers_failure_reaches_on_error() {
    #[cache_evict(cache = cache, key = 7, before_invocation, on_error = return Err(error))]
    fn delete(cache: &Tiered) -> Result<u32, CacheError> {
        Ok(run())
    }
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    cache.close().unwrap();
    assert!(matches!(delete(&cache), Err(CacheError::Tier(_))));
    assert_eq!(run(), 1);
}

#[test]
fn evictions_that_wait_in_one_cache_hold_up_no_other() {
    #[cache_evict(cache = cache, key = 1)]
    async fn delete(cache: &TieredCache<u32, u32>) {}

    let folder = tempdir().unwrap();
    let open = |name| CacheBuilder::new().tier(DiskTier::persistent(folder.path(), name));
    let (busy, other) = (open("a").build().unwrap(), open("b").build().unwrap());
    other.put(1, 1).unwrap();
    let mut waiting = Vec::from_iter((0..400).map(|_| Box::pin(delete(&busy))));
    let (is_held, may_end) = (Cell::new(false), Cell::new(false));
    let mut computing = Box::pin(busy.compute_async(1, |_| async {
        is_held.set(true);
        while !may_end.get() {
            yield_now().await;
        }
        Some(1)
    }));
    eventually(|| poll(&mut computing).is_pending() && is_held.get());
    assert!(waiting.iter_mut().all(|it| poll(it).is_pending()));
    block_on(delete(&other));
    may_end.set(true);
    block_on(computing).unwrap();
    waiting.into_iter().for_each(block_on);
    assert_eq!([&busy, &other].map(|it| it.get_if_present(&1)), [None; 2]);
}

#[cache_evict(cache = cache, key = 1)]
async fn delete_one(cache: &Tiered) {}

#[test]
fn an_async_eviction_within_a_compute_of_its_key_panics_and_does_not_hang() {
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    let update = async |_| {
        delete_one(&cache).await;
        Some(1)
    };
    let compute = || block_on(cache.compute_async(1, update));
    assert_panics(compute, &["a write would wait forever"]);
}

#[test]
fn a_call_that_is_dropped_during_its_eviction_waits_for_that() {
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    for _ in 0..20 {
        cache.put(1, 10).unwrap();
        cache.flush().unwrap();
        let start = std::time::Instant::now();
        let _ = poll(&mut Box::pin(delete_one(&cache)));
        // The drop gives up after a second, which a busy disk can take.
        assert!(!cache.is_in_memory(&1) || start.elapsed().as_secs() >= 1);
        eventually(|| !cache.contains_key(&1));
    }
}

#[test]
fn an_eviction_that_its_caller_has_given_up_on_closes_no_cycle() {
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path());
    let stage = Cell::new(0);
    let until = async |at| {
        while stage.get() < at {
            yield_now().await;
        }
    };
    let holder = cache.compute_async(1, |_| async {
        stage.set(1);
        until(2).await;
        stage.set(3);
        cache.put_async(2, 20).await.unwrap();
        Some(1)
    });
    let impatient = cache.compute_async(2, |_| async {
        until(1).await;
        assert!(poll(&mut Box::pin(delete_one(&cache))).is_pending());
        stage.set(2);
        until(3).await;
        Some(2)
    });
    let (first, second) = block_on(zip(holder, impatient));
    assert_eq!([first.unwrap(), second.unwrap()], [Some(1), Some(2)]);
    eventually(|| [1, 2].map(|key| cache.get_if_present(&key)) == [None, Some(20)]);
}

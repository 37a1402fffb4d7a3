use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::thread;

use cache_loader::RemovalCause;
use cache_loader::prelude::*;

use crate::crowd::{
    CALLERS, Count, counting_cache, crowded_load, on_tasks, on_threads, wait_until,
};

#[test]
fn or_insert_with_if_runs_one_load_and_tells_one_caller_so() {
    for old in [None, Some(1)] {
        let (cache, loads) = (counting_cache(), Count::default());
        cache.put_all(old.map(|version| (1, version)));
        let judges = Mutex::new(HashSet::new());
        let is_old = |version: &u64| {
            judges.lock().unwrap().insert(thread::current().id());
            *version < 2
        };
        let load = || {
            match old {
                Some(_) => {
                    loads.add();
                    wait_until(|| judges.lock().unwrap().len() as u64 == CALLERS);
                }
                None => crowded_load(&cache, &loads),
            }
            2
        };
        let got = on_threads(|_| cache.entry(&1).reload_if(is_old).load(load));
        assert!(got.iter().all(|one| *one.value() == 2));
        assert_eq!(got.iter().filter(|one| one.was_loaded()).count(), 1);
        assert_eq!(loads.get(), 1);
    }
}

#[test]
fn optionally_get_with_shares_one_none_and_keeps_nothing() {
    let (cache, loads) = (counting_cache(), Count::default());
    let find = || (crowded_load(&cache, &loads), None).1;
    let got = on_threads(|_| cache.try_get_or_load_shared(&1, || find().ok_or(())).ok());
    assert_eq!(got, [None; 20]);
    assert_eq!((loads.get(), cache.entry_count()), (1, 0));
}

#[test]
fn or_insert_stores_one_value_that_all_the_others_see() {
    let cache = counting_cache();
    let found = on_threads(|caller| cache.put_if_absent(1, caller));
    let winner = cache.get_if_present(&1).unwrap();
    for (caller, found) in (0..).zip(found) {
        assert_eq!(found, (caller != winner).then_some(winner));
    }
}

fn take_one(count: Option<u32>) -> Result<Option<u32>, &'static str> {
    match count {
        Some(count @ 1..) => Ok(Some(count - 1)),
        _ => Err("sold out"),
    }
}

#[test]
fn a_compute_that_declines_never_oversells() {
    let stock = Cache::new(10);
    stock.put("pears", 7);
    let slowly = |count| (thread::yield_now(), take_one(count)).1;
    let sales = on_threads(|_| stock.try_compute("pears", slowly));
    assert_eq!(sales.iter().flatten().count(), 7);
    assert_eq!(stock.get_if_present("pears"), Some(0));
}

/// On one thread, so a task that blocked for its turn would hang the test.
#[tokio::test]
async fn an_async_compute_that_declines_never_oversells() {
    let stock = Cache::new(10);
    stock.put("pears", 7);
    let sales = on_tasks(|_| {
        let stock = stock.clone();
        let slowly = |count| async move { (tokio::task::yield_now().await, take_one(count)).1 };
        async move { stock.try_compute_async("pears", slowly).await }
    });
    assert_eq!(sales.await.iter().flatten().count(), 7);
    assert_eq!(stock.get_if_present("pears"), Some(0));
}

/// The files that exist. A load makes its key's, and a listener deletes it.
#[derive(Clone, Default)]
struct Folder(Arc<Mutex<HashSet<u64>>>);

impl Folder {
    fn create(&self, key: u64) {
        let is_new = self.0.lock().unwrap().insert(key);
        assert!(is_new, "{key} was loaded before its old file was deleted");
    }

    fn delete(&self, key: u64, cause: RemovalCause) {
        assert_ne!(cause, RemovalCause::Replaced);
        self.0.lock().unwrap().remove(&key);
    }

    fn matches(&self, cache: &Cache<u64, ()>) -> bool {
        *self.0.lock().unwrap() == cache.iter().map(|(key, ())| key).collect()
    }
}

#[test]
fn an_ordered_listener_never_deletes_the_file_of_a_key_that_is_back() {
    let folder = Folder::default();
    let listeners = folder.clone();
    let files = CacheBuilder::<u64, ()>::new()
        .maximum_size(3)
        .ordered_removal_listener(move |removed| {
            thread::yield_now();
            listeners.delete(removed.key, removed.cause);
        })
        .build();
    on_threads(|caller| {
        for key in (caller..).take(100).map(|turn| turn % 6) {
            files.get_or_load(&key, || folder.create(key));
        }
    });
    assert!(folder.matches(&files));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_async_listener_never_deletes_the_file_of_a_key_that_is_back() {
    let folder = Folder::default();
    let listeners = folder.clone();
    let files = CacheBuilder::<u64, ()>::new()
        .maximum_size(3)
        .async_removal_listener(move |removed| {
            let folder = listeners.clone();
            async move {
                tokio::task::yield_now().await;
                folder.delete(removed.key, removed.cause);
            }
        })
        .build();
    let callers = on_tasks(|caller| {
        let (files, folder) = (files.clone(), folder.clone());
        async move {
            for key in (caller..).take(100).map(|turn| turn % 6) {
                files
                    .get_or_load_async(&key, async { folder.create(key) })
                    .await;
            }
        }
    });
    assert_eq!(callers.await.len() as u64, CALLERS);
    wait_until(|| folder.matches(&files));
}

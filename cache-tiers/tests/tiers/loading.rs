//! Caches with a tier and a loader.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use cache_loader::{CacheLoader, LoadError, LoadErrorKind};
use cache_tiers::TierRole::{Overflow, Persistent, Remote, Shared};
use cache_tiers::prelude::*;
use futures_lite::future::poll_once;

use crate::map_tier::MapTier;
use crate::waiting::{HeldLoad, block_on, eventually};

/// Parses keys in bulk, leaves out those that are not numbers, fails for "down", and adds "extra".
#[derive(Clone, Default)]
pub struct Numbers(pub Arc<Mutex<Vec<Vec<String>>>>);

impl CacheLoader<String, u64> for Numbers {
    type Error = String;

    fn load(&self, key: &String) -> Result<u64, String> {
        self.load_all(std::slice::from_ref(key))?
            .remove(key)
            .ok_or_else(|| key.clone())
    }

    fn load_all(&self, keys: &[String]) -> Result<HashMap<String, u64>, String> {
        self.0.lock().unwrap().push(keys.to_vec());
        if keys.iter().any(|key| key == "down") {
            return Err("the source is down".to_owned());
        }
        let parsed = keys
            .iter()
            .filter_map(|key| Some((key.clone(), key.parse().ok()?)));
        Ok(parsed.chain([("extra".to_owned(), 0)]).collect())
    }
}

type Loading = TieredLoadingCache<String, u64, String>;
type GetAll = fn(&Loading, &[&str]) -> Result<HashMap<String, u64>, LoadError<String>>;

pub fn owned(keys: &[&str]) -> Vec<String> {
    keys.iter().map(|&key| key.to_owned()).collect()
}

const GET_ALL: [GetAll; 3] = [
    |cache, keys| cache.get_all(owned(keys)),
    |cache, keys| block_on(cache.get_all_async(owned(keys))),
    |cache, keys| runtime().block_on(cache.get_all_async(owned(keys))),
];

fn loading(tier: &MapTier) -> (Loading, Numbers) {
    let loader = Numbers::default();
    let builder = CacheBuilder::new().record_stats().tier(tier.clone());
    (builder.loader(loader.clone()).build().unwrap(), loader)
}

#[test]
fn get_loads_only_what_both_levels_miss() {
    let tier = MapTier::new(Shared);
    let (cache, loader) = loading(&tier);
    tier.insert("1", 100);
    assert_eq!(
        [cache.get("1"), cache.get("2"), cache.get("2")].map(Result::unwrap),
        [100, 2, 2]
    );
    assert_eq!(block_on(cache.get_async("3")).unwrap(), 3);
    assert_eq!(cache.get("x").unwrap_err().into_inner().unwrap(), "x");
    assert_eq!(*loader.0.lock().unwrap(), [["2"], ["3"], ["x"]]);
    assert_eq!(
        ["2", "3", "x"].map(|key| tier.value(key)),
        [Some(2), Some(3), None]
    );
}

#[test]
fn get_all_loads_what_both_levels_miss_in_one_call() {
    for role in [Overflow, Persistent, Shared, Remote] {
        for get_all in GET_ALL {
            let tier = MapTier::new(role);
            let (cache, loader) = loading(&tier);
            cache.put("1".into(), 100).unwrap();
            tier.insert("2", 200);
            let expected = owned(&["1", "2", "3", "4"])
                .into_iter()
                .zip([100, 200, 3, 4])
                .collect();
            assert_eq!(
                get_all(&cache, &["1", "2", "3", "4", "3"]).unwrap(),
                expected
            );
            let stats = cache.stats();
            assert_eq!(
                (
                    stats.hit_count() + stats.miss_count(),
                    stats.load_success_count()
                ),
                (4, 1)
            );
            assert_eq!(get_all(&cache, &["4", "3", "2", "1"]).unwrap(), expected);
            assert_eq!(*loader.0.lock().unwrap(), [["3", "4"]]);
            assert_eq!(cache.get_if_present("extra"), None);
        }
    }
}

#[test]
fn get_all_reports_a_failure_and_names_a_key_that_is_left_out() {
    for get_all in GET_ALL {
        let (cache, _) = loading(&MapTier::new(Shared));
        assert_eq!(
            get_all(&cache, &["1", "down"]).unwrap_err().to_string(),
            "the source is down"
        );
        let error = get_all(&cache, &["1", "ten"]).unwrap_err();
        assert_eq!(error.kind(), LoadErrorKind::Missing);
        assert!(error.to_string().contains("\"ten\""));
        assert_eq!(cache.get_if_present("1"), Some(1));
    }
}

#[test]
fn get_all_stores_its_own_keys_and_then_waits_for_another_callers() {
    for get_all in GET_ALL {
        let (cache, loader) = loading(&MapTier::new(Shared));
        let load = HeldLoad::start(&cache, "1", 100);
        thread::scope(|scope| {
            let bulk = scope.spawn(|| get_all(&cache, &["1", "2"]).unwrap());
            eventually("the free key is loaded", || cache.is_in_memory("2"));
            load.finish();
            assert_eq!(bulk.join().unwrap()["1"], 100);
        });
        assert_eq!(*loader.0.lock().unwrap(), [["2"]]);
    }
}

#[test]
fn a_failure_goes_to_all_who_waited() {
    let (fail, told) = mpsc::channel();
    let told = Mutex::new(told);
    let cache = CacheBuilder::new()
        .record_stats()
        .tier(MapTier::new(Shared))
        .loader(move |_: &u8| Err::<u8, _>(told.lock().unwrap().recv().unwrap()))
        .build()
        .unwrap();
    thread::scope(|scope| {
        let callers = [
            scope.spawn(|| cache.get(&1).unwrap_err().to_string()),
            scope.spawn(|| block_on(cache.get_async(&1)).unwrap_err().to_string()),
            scope.spawn(|| cache.get(&1).unwrap_err().to_string()),
        ];
        eventually("all have missed", || cache.stats().miss_count() == 3);
        fail.send("no").unwrap();
        drop(fail);
        assert_eq!(callers.map(|caller| caller.join().unwrap()), ["no"; 3]);
    });
}

#[test]
fn a_loader_that_asks_for_its_own_key_gets_an_error() {
    let handle = Arc::new(OnceLock::<Loading>::new());
    let own = Arc::downgrade(&handle);
    let loader = move |key: &String| {
        own.upgrade()
            .unwrap()
            .get()
            .unwrap()
            .get(key)
            .map_err(|error| format!("{:?}", error.kind()))
    };
    let build = || {
        CacheBuilder::new()
            .tier(MapTier::new(Shared))
            .loader(loader)
            .build()
            .unwrap()
    };
    let cache = handle.get_or_init(build);
    assert_eq!(cache.get("k").unwrap_err().to_string(), "Recursive");
    assert_eq!(
        block_on(cache.get_async("k")).unwrap_err().to_string(),
        "Recursive"
    );
}

#[test]
fn an_async_loader_fills_both_levels() {
    let tier = MapTier::new(Shared);
    tier.insert("1", 100);
    let builder = CacheBuilder::new().tier(tier.clone());
    let cache = builder
        .async_loader(|key: String| async move { key.parse::<u64>() })
        .build()
        .unwrap();
    let work = async move {
        assert_eq!(cache.get("2").await.unwrap(), 2);
        assert!(cache.get("x").await.is_err());
        cache.get_all(owned(&["1", "2", "3"])).await.unwrap()
    };
    let values = thread::spawn(|| block_on(work)).join().unwrap();
    assert_eq!(values.values().sum::<u64>(), 105);
    assert_eq!((tier.value("2"), tier.value("3")), (Some(2), Some(3)));
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
}

#[test]
fn on_tokio_a_load_outlives_the_caller_who_began_it() {
    let loads = Arc::new(AtomicU64::new(0));
    let (counter, may_end) = (Arc::clone(&loads), Arc::new(AtomicBool::new(false)));
    let gate = Arc::clone(&may_end);
    let loader = move |_: u8| {
        let (number, gate) = (counter.fetch_add(1, SeqCst) + 1, Arc::clone(&gate));
        async move {
            while !gate.load(SeqCst) {
                tokio::task::yield_now().await;
            }
            Ok::<_, String>(number)
        }
    };
    let builder = CacheBuilder::new().tier(MapTier::new(Shared));
    let cache = builder.async_loader(loader).build().unwrap();
    runtime().block_on(async {
        let mut first = Box::pin(cache.get(&0));
        while loads.load(SeqCst) == 0 {
            assert!(poll_once(&mut first).await.is_none());
            tokio::task::yield_now().await;
        }
        drop(first);
        may_end.store(true, SeqCst);
        assert_eq!(cache.get(&0).await.unwrap(), 1);
    });
}

#[test]
fn on_tokio_a_lone_caller_owns_its_error_and_a_loader_cannot_wait_for_itself() {
    let handle = Arc::new(OnceLock::<AsyncTieredLoadingCache<u8, u8, LoadErrorKind>>::new());
    let own = Arc::downgrade(&handle);
    let loader = move |key: u8| {
        let cache = own.upgrade().unwrap().get().unwrap().clone();
        async move {
            cache
                .get(&(1 - key))
                .await
                .map_err(|e| e.inner().copied().unwrap_or(e.kind()))
        }
    };
    let builder = CacheBuilder::new().tier(MapTier::new(Shared));
    let cache = handle.get_or_init(|| builder.async_loader(loader).build().unwrap());
    let error = runtime().block_on(cache.get(&0)).unwrap_err();
    assert_eq!(error.into_inner().unwrap(), LoadErrorKind::Recursive);
}

#[test]
fn after_its_runtime_has_shut_down_a_caller_loads_for_itself() {
    let (cache, _) = loading(&MapTier::new(Shared));
    let handle = runtime().handle().clone();
    let _entered = handle.enter();
    assert_eq!(block_on(cache.get_async("1")).unwrap(), 1);
    assert_eq!(GET_ALL[1](&cache, &["1", "2", "3"]).unwrap().len(), 3);
}

#[test]
fn every_future_can_be_spawned() {
    let (cache, _) = loading(&MapTier::new(Shared));
    let runtime = runtime();
    let task = runtime.spawn(async move {
        let keys = owned(&["1", "2"]);
        cache.get_async("1").await.unwrap();
        cache.get_all_async(keys.clone()).await.unwrap();
        let found = cache.get_all_present_async(&keys).await;
        cache.invalidate_many_async(&keys).await.unwrap();
        cache.put_all_async(found).await.unwrap();
        let load = async { Err::<u64, _>("unused") };
        cache.try_get_or_load_shared_async("2", load).await
    });
    assert_eq!(runtime.block_on(task).unwrap(), Ok(2));
}

#[test]
fn an_async_get_all_runs_single_loads_together() {
    let begun = Arc::new(AtomicU64::new(0));
    let loader = move |key: u64| {
        let begun = Arc::clone(&begun);
        async move {
            begun.fetch_add(1, SeqCst);
            while begun.load(SeqCst) < 64 {
                futures_lite::future::yield_now().await;
            }
            Ok::<_, String>(2 * key)
        }
    };
    let builder = CacheBuilder::new().tier(MapTier::new(Shared));
    let cache = builder.async_loader(loader).build().unwrap();
    let doubled: HashMap<_, _> = (0..200).map(|key| (key, 2 * key)).collect();
    assert_eq!(block_on(cache.get_all(0..100)).unwrap().len(), 100);
    assert_eq!(runtime().block_on(cache.get_all(0..200)).unwrap(), doubled);
}

/// Inside a future the compiler forgets that the lifetimes in such types are `'static`.
#[test]
fn futures_with_boxed_errors_and_borrowing_types_can_be_spawned() {
    type Boxed = Box<dyn std::error::Error + Send + Sync>;
    type Text = std::borrow::Cow<'static, str>;
    let builder = || CacheBuilder::new().tier(MapTier::new(Shared));
    let blocking = builder().loader(|key: &Text| Ok::<_, Boxed>(key.clone()));
    let awaited = builder().async_loader(|key: Text| async { Ok::<_, Boxed>(key) });
    let (blocking, awaited) = (blocking.build().unwrap(), awaited.build().unwrap());
    let runtime = runtime();
    let task = runtime.spawn(async move {
        let (a, b) = (Text::from("a"), Text::from("b"));
        let words = ["c ", "d "];
        let keys = || words.iter().map(|word| Text::from(word.trim()));
        let fail = || async { Err(Boxed::from("down")) };
        blocking.get_async(&a).await.unwrap();
        blocking.get_all_async(keys()).await.unwrap();
        awaited.get(&a).await.unwrap();
        awaited.get_all(keys()).await.unwrap();
        awaited.try_get_or_load_async(&b, fail()).await.unwrap_err();
        let shared = awaited.try_get_or_load_shared_async(&b, fail());
        shared.await.unwrap_err();
        awaited.get_or_load_async(&b, async { a.clone() }).await;
        let pairs = keys().map(|key| (key.clone(), key));
        awaited.put_all_async(pairs).await.unwrap();
        awaited.put_async(a.clone(), b.clone()).await.unwrap();
        awaited.invalidate_async(&a).await.unwrap();
        awaited.get_all_present_async([&a, &b]).await.len()
    });
    assert_eq!(runtime.block_on(task).unwrap(), 1);
}

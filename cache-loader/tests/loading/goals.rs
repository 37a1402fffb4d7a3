//! The time of each kind of load, as the goal `LoadTime` sees it.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cache_loader::prelude::*;
use cache_loader::{EvictionGoal, ManualTicker};

use crate::fixtures::block_on;

/// A source whose calls take a time that the test sets.
#[derive(Clone, Default)]
struct Source {
    ticker: ManualTicker,
    millis: Arc<AtomicU64>,
}

impl Source {
    fn builder(&self) -> CacheBuilder<u32, ()> {
        let seeded = BuildHasherDefault::<DefaultHasher>::default();
        let builder = CacheBuilder::new().maximum_size(100).hasher(seeded);
        (builder.ticker(self.ticker.clone())).eviction_goal(EvictionGoal::LoadTime)
    }

    fn takes(&self, millis: u64) {
        self.millis.store(millis, Relaxed);
    }

    fn call(&self) -> Result<(), &'static str> {
        (self.ticker).advance(Duration::from_millis(self.millis.load(Relaxed)));
        Ok(())
    }

    fn cache(&self) -> LoadingCache<u32, (), &'static str> {
        let (single, bulk) = (self.clone(), self.clone());
        let load_all = move |keys: &[u32]| {
            let values = keys.iter().map(|&key| (key, ()));
            bulk.call().map(|()| values.collect::<HashMap<_, _>>())
        };
        let builder = self.builder().loader(move |_: &u32| single.call());
        builder.bulk_loader(load_all).build()
    }

    /// Overfills the cache with loads of 100 ms, and counts the `keys` that are left.
    fn survivors<const N: usize>(
        &self,
        cache: &Cache<u32, ()>,
        keys: [Range<u32>; N],
    ) -> [usize; N] {
        self.takes(100);
        for key in 1000..1400 {
            cache.get_or_load(&key, || self.call().unwrap());
        }
        keys.map(|keys| keys.filter(|key| cache.contains_key(key)).count())
    }
}

#[test]
fn a_loader_is_timed() {
    let source = Source::default();
    let cache = source.cache();
    for key in 0..40 {
        source.takes(if key < 20 { 1 } else { 10_000 });
        cache.get(&key).unwrap();
    }
    assert_eq!(source.survivors(&cache, [0..20, 20..40]), [0, 20]);
}

#[test]
fn a_future_is_timed() {
    let source = Source::default();
    let cache = source.builder().build();
    for key in 0..40 {
        source.takes(if key < 20 { 1 } else { 10_000 });
        block_on(cache.get_or_load_async(&key, async { source.call().unwrap() }));
    }
    assert_eq!(source.survivors(&cache, [0..20, 20..40]), [0, 20]);
}

#[test]
fn the_keys_of_a_bulk_load_share_its_time() {
    let source = Source::default();
    let cache = source.cache();
    source.takes(600);
    cache.get_all(0..60).unwrap();
    source.takes(20_000);
    cache.get_all(60..80).unwrap();
    assert_eq!(source.survivors(&cache, [0..60, 60..80]), [0, 20]);
}

#[test]
fn a_reload_replaces_the_time_of_the_load() {
    let source = Source::default();
    let cache = source.cache();
    for key in 0..40 {
        let (load, reload) = if key < 20 { (10_000, 1) } else { (1, 10_000) };
        source.takes(load);
        cache.get(&key).unwrap();
        source.takes(reload);
        cache.refresh(&key);
    }
    assert_eq!(source.survivors(&cache, [0..20, 20..40]), [0, 20]);
}

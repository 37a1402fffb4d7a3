//! The options of `CacheBuilder`, repeated so that they can come after the loader too.

use std::hash::BuildHasher;
use std::time::Duration;

use cache_core::{
    EvictionGoal, EvictionPolicy, Expiry, MemoryGauge, RemovalNotification, StatsCounter, Ticker,
    WeakKey,
};

use super::LoadingCacheBuilder;

macro_rules! forward {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $kind:ty)?);)+) => {$(
        #[doc = concat!("As [`CacheBuilder::", stringify!($name), "`](crate::CacheBuilder::", stringify!($name), ").")]
        $(#[$attribute])*
        pub fn $name(mut self $(, $argument: $kind)?) -> Self {
            self.cache = self.cache.$name($($argument)?);
            self
        }
    )+};
}

impl<K, V, E, C> LoadingCacheBuilder<K, V, E, C> {
    forward! {
        fn maximum_size(entries: u64);
        fn maximum_weight(weight: u64);
        fn weigher(weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static);
        fn eviction_policy(policy: EvictionPolicy);
        fn eviction_goal(goal: EvictionGoal);
        fn miss_cost(cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static);
        fn expire_after_write(limit: Duration);
        fn expire_after_access(limit: Duration);
        fn expire_after(expiry: impl Expiry<K, V>);
        fn soft_values(gauge: impl MemoryGauge);
        fn initial_capacity(entries: usize);
        fn concurrency_level(segments: usize);
        fn ticker(ticker: impl Ticker);
        fn hasher(hasher: impl BuildHasher + Send + Sync + 'static);
        fn removal_listener(listener: impl Fn(RemovalNotification<K, V>) + Send + Sync + 'static);
        fn ordered_removal_listener(listener: impl Fn(RemovalNotification<K, V>) + Send + Sync + 'static);
        fn drop_on_removal();
        fn record_stats();
        fn stats_counter(counter: impl StatsCounter);
        #[cfg(feature = "metrics")]
        fn record_metrics();
        fn name(name: impl Into<String>);
    }

    /// As [`CacheBuilder::tagger`](crate::CacheBuilder::tagger).
    pub fn tagger<T>(mut self, tagger: impl Fn(&K, &V) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: AsRef<str>>,
    {
        self.cache = self.cache.tagger(tagger);
        self
    }
}

impl<T: ?Sized, V, E, C> LoadingCacheBuilder<WeakKey<T>, V, E, C> {
    forward! {
        fn weak_keys();
    }
}

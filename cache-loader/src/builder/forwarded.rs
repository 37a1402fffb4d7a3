//! The options of `CacheBuilder`, repeated so that they can come after the loader or the tier too.

use cache_core::WeakKey;

use super::LoadingCacheBuilder;

/// Gives a builder, for keys `K` and values `V`, the options of the `CacheBuilder` in its `$field`.
#[doc(hidden)]
#[macro_export]
macro_rules! memory_options {
    ($($field:ident).+) => {
        $crate::memory_options! { @each [$($field).+]
            fn maximum_size(entries: u64);
            fn maximum_weight(weight: u64);
            fn weigher(weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static);
            fn eviction_policy(policy: $crate::EvictionPolicy);
            fn eviction_goal(goal: $crate::EvictionGoal);
            fn miss_cost(cost: impl Fn(&K, &V) -> u64 + Send + Sync + 'static);
            fn expire_after_write(limit: ::std::time::Duration);
            fn expire_after_access(limit: ::std::time::Duration);
            fn soft_values(gauge: impl $crate::MemoryGauge);
            fn initial_capacity(entries: usize);
            fn concurrency_level(segments: usize);
            fn ticker(ticker: impl $crate::Ticker);
            fn hasher(hasher: impl ::std::hash::BuildHasher + Send + Sync + 'static);
            fn removal_listener(listener: impl Fn($crate::RemovalNotification<K, V>) + Send + Sync + 'static);
            fn ordered_removal_listener(listener: impl Fn($crate::RemovalNotification<K, V>) + Send + Sync + 'static);
            fn drop_on_removal();
            fn record_stats();
            fn stats_counter(counter: impl $crate::StatsCounter);
            #[cfg(feature = "metrics")]
            fn record_metrics();
            fn name(name: impl Into<String>);
        }

        /// As [`CacheBuilder::expire_after`](cache_core::CacheBuilder::expire_after).
        pub fn expire_after<Form>(
            mut self,
            expiry: impl ::cache_core::seam::IntoExpiry<K, V, Form>,
        ) -> Self {
            self.$($field).+ = self.$($field).+.expire_after(expiry);
            self
        }

        /// As [`CacheBuilder::tagger`](cache_core::CacheBuilder::tagger).
        pub fn tagger<T>(mut self, tagger: impl Fn(&K, &V) -> T + Send + Sync + 'static) -> Self
        where
            T: IntoIterator<Item: AsRef<str>>,
        {
            self.$($field).+ = self.$($field).+.tagger(tagger);
            self
        }

        /// As [`CacheBuilder::trace_keys`](cache_core::CacheBuilder::trace_keys).
        #[cfg(feature = "tracing")]
        pub fn trace_keys(mut self) -> Self
        where
            K: ::std::fmt::Debug,
        {
            self.$($field).+ = self.$($field).+.trace_keys();
            self
        }

        /// As `CacheBuilderExt::async_removal_listener`.
        #[cfg(feature = "tokio")]
        pub fn async_removal_listener<F: Future<Output = ()> + Send + 'static>(
            mut self,
            listener: impl Fn($crate::RemovalNotification<K, V>) -> F + Send + Sync + 'static,
        ) -> Self
        where
            K: Send + 'static,
            V: Send + 'static,
        {
            $crate::seam::set_async_listener(&mut self.$($field).+, listener);
            self
        }
    };
    (@each $fields:tt $($(#[$attribute:meta])* fn $name:ident($($argument:ident: $kind:ty)?);)+) => {
        $($crate::memory_options! { @one $fields $(#[$attribute])* $name($($argument: $kind)?) })+
    };
    (@one [$($field:ident).+] $(#[$attribute:meta])* $name:ident($($argument:ident: $kind:ty)?)) => {
        #[doc = concat!("As [`CacheBuilder::", stringify!($name), "`](cache_core::CacheBuilder::", stringify!($name), ").")]
        $(#[$attribute])*
        pub fn $name(mut self $(, $argument: $kind)?) -> Self {
            self.$($field).+ = self.$($field).+.$name($($argument)?);
            self
        }
    };
}

impl<K, V, E, C> LoadingCacheBuilder<K, V, E, C> {
    memory_options!(cache);
}

impl<T: ?Sized, V, E, C> LoadingCacheBuilder<WeakKey<T>, V, E, C> {
    memory_options! { @one [cache] weak_keys() }
}

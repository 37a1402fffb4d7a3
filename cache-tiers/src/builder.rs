//! From a `CacheBuilder` to a cache with a tier.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use cache_core::CacheBuilder;
#[cfg(feature = "tokio")]
use cache_loader::AsyncCacheLoader;
use cache_loader::CacheLoader;
use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "tokio")]
use crate::AsyncTieredLoadingCache;
use crate::levels::Levels;
use crate::{Tier, TierError, TieredCache, TieredLoadingCache};

mod sealed {
    pub trait Sealed {}
    impl<K, V> Sealed for cache_core::CacheBuilder<K, V> {}
}

/// Adds [`tier`](Self::tier) to `CacheBuilder`.
pub trait TierExt<K, V>: sealed::Sealed {
    /// Puts `tier` below memory. Set the builder's other options first: its bounds, listener and
    /// statistics are memory's, and its time limits hold in both levels. An `Expiry` is asked when a
    /// value is created or updated, but not when it is read.
    fn tier(self, tier: impl Tier) -> TieredCacheBuilder<K, V>;
}

impl<K, V> TierExt<K, V> for CacheBuilder<K, V> {
    fn tier(self, tier: impl Tier) -> TieredCacheBuilder<K, V> {
        TieredCacheBuilder {
            memory: self,
            tier: Box::new(tier),
        }
    }
}

/// The builder of a [`TieredCache`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct TieredCacheBuilder<K, V> {
    memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
}

impl<K, V> TieredCacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    /// Gives the cache a function that loads any key which both levels miss: a closure
    /// `|key: &K| -> Result<V, E>`, or any `CacheLoader`. See [`TieredLoadingCache`] for an example.
    pub fn loader<L: CacheLoader<K, V>>(
        self,
        loader: L,
    ) -> TieredLoadingCacheBuilder<K, V, L::Error> {
        self.wrapped(|cache| TieredLoadingCache::new(cache, loader))
    }

    /// As [`loader`](Self::loader), for a closure `|key: K| async move { .. }` or any
    /// `AsyncCacheLoader`. See [`AsyncTieredLoadingCache`] for an example.
    #[cfg(feature = "tokio")]
    pub fn async_loader<L: AsyncCacheLoader<K, V>>(
        self,
        loader: L,
    ) -> TieredLoadingCacheBuilder<K, V, L::Error, AsyncTieredLoadingCache<K, V, L::Error>> {
        self.wrapped(|cache| AsyncTieredLoadingCache::new(cache, loader))
    }

    fn wrapped<E, C>(
        self,
        wrap: impl FnOnce(TieredCache<K, V>) -> C + Send + Sync + 'static,
    ) -> TieredLoadingCacheBuilder<K, V, E, C> {
        TieredLoadingCacheBuilder {
            cache: self,
            wrap: Box::new(wrap),
            error: PhantomData,
        }
    }

    /// Opens the tier, which blocks, and builds the cache. Opening can fail with the best of settings,
    /// so there is no form that panics.
    ///
    /// # Errors
    /// If a setting is not valid, or the tier cannot be opened.
    pub fn build(self) -> Result<TieredCache<K, V>, TierError> {
        Levels::open(self.memory, self.tier).map(TieredCache::new)
    }
}

impl<K, V> fmt::Debug for TieredCacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredCacheBuilder")
            .field("memory", &self.memory)
            .finish_non_exhaustive()
    }
}

/// The builder of a cache `C` with a tier, and a loader whose error is `E`.
#[must_use = "a builder does nothing until `build` is called"]
pub struct TieredLoadingCacheBuilder<K, V, E, C = TieredLoadingCache<K, V, E>> {
    cache: TieredCacheBuilder<K, V>,
    wrap: Box<dyn FnOnce(TieredCache<K, V>) -> C + Send + Sync>,
    error: PhantomData<fn() -> E>,
}

impl<K, V, E, C> TieredLoadingCacheBuilder<K, V, E, C>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    /// Opens the tier, which blocks, and builds the cache.
    ///
    /// # Errors
    /// If a setting is not valid, or the tier cannot be opened.
    pub fn build(self) -> Result<C, TierError> {
        self.cache.build().map(self.wrap)
    }
}

impl<K, V, E, C> fmt::Debug for TieredLoadingCacheBuilder<K, V, E, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TieredLoadingCacheBuilder")
            .field(&self.cache)
            .finish()
    }
}

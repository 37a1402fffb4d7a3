//! From a `CacheBuilder` to a cache with a tier.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::CacheBuilder;
use cache_core::seam::Levels;
#[cfg(feature = "tokio")]
use cache_loader::AsyncCacheLoader;
use cache_loader::CacheLoader;
use cache_loader::seam::{Core, Options, Source};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "tokio")]
use crate::AsyncTieredLoadingCache;
use crate::codec::Codec;
use crate::levels::{self, TierKey, TierValue};
use crate::{Tier, TierError, TieredCache, TieredLoadingCache};

mod sealed {
    pub trait Sealed {}
    impl<K, V> Sealed for cache_core::CacheBuilder<K, V> {}
}

/// Adds [`tier`](Self::tier) to `CacheBuilder`.
pub trait TierExt<K, V>: sealed::Sealed {
    /// Puts `tier` below memory. The builder's bounds, listener and
    /// statistics are memory's, and its time limits hold in both levels. An `Expiry` is asked when a
    /// value is created or updated, but not when it is read.
    fn tier(self, tier: impl Tier) -> TieredCacheBuilder<K, V>;
}

impl<K, V> TierExt<K, V> for CacheBuilder<K, V> {
    fn tier(self, tier: impl Tier) -> TieredCacheBuilder<K, V> {
        TieredCacheBuilder {
            memory: self,
            tier: Box::new(tier),
            codec: Codec::default(),
        }
    }
}

/// The builder of a [`TieredCache`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct TieredCacheBuilder<K, V> {
    memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
    pub(crate) codec: Codec<K>,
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
        self.with_source(Source::blocking(loader), TieredLoadingCache::new)
    }

    /// As [`loader`](Self::loader), for a closure `|key: K| async move { .. }` or any
    /// `AsyncCacheLoader`. See [`AsyncTieredLoadingCache`] for an example.
    #[cfg(feature = "tokio")]
    pub fn async_loader<L: AsyncCacheLoader<K, V>>(
        self,
        loader: L,
    ) -> TieredLoadingCacheBuilder<K, V, L::Error, AsyncTieredLoadingCache<K, V, L::Error>> {
        self.with_source(Source::asynchronous(loader), AsyncTieredLoadingCache::new)
    }

    fn with_source<E: Send + Sync + 'static, C>(
        self,
        source: Source<K, V, E>,
        wrap: Wrap<K, V, E, C>,
    ) -> TieredLoadingCacheBuilder<K, V, E, C> {
        TieredLoadingCacheBuilder {
            cache: self,
            source,
            options: Options::default(),
            wrap,
            join: Core::new,
        }
    }

    /// Opens the tier, which blocks, and builds the cache. Opening can fail with the best of settings,
    /// so there is no form that panics.
    ///
    /// # Errors
    /// If a setting is not valid, or the tier cannot be opened.
    pub fn build(self) -> Result<TieredCache<K, V>, TierError> {
        levels::open(self.memory, self.tier, self.codec).map(TieredCache::new)
    }
}

impl<K, V> TieredCacheBuilder<K, V> {
    cache_loader::memory_options!(memory);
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
    source: Source<K, V, E>,
    options: Options<K, V, E>,
    /// `Core::new`, whose bound on `E` this builder's `build` does not have.
    join: Join<K, V, E>,
    wrap: Wrap<K, V, E, C>,
}

type Join<K, V, E> = fn(Levels<K, V>, Source<K, V, E>, Options<K, V, E>) -> Arc<Core<K, V, E>>;
type Wrap<K, V, E, C> = fn(TieredCache<K, V>, Arc<Core<K, V, E>>) -> C;

impl<K, V, E, C> TieredLoadingCacheBuilder<K, V, E, C> {
    cache_loader::memory_options!(cache.memory);
    cache_loader::loading_options!(options, K, E);
}

impl<K, T, E, C> TieredLoadingCacheBuilder<K, Option<T>, E, C> {
    /// As [`LoadingCacheBuilder::expire_not_found_after`](cache_loader::LoadingCacheBuilder::expire_not_found_after),
    /// in both levels.
    pub fn expire_not_found_after(mut self, limit: Duration) -> Self {
        self.options.expire_not_found_after(limit);
        self
    }
}

impl<K: TierKey, V: TierValue, E: Send + Sync + 'static> TieredLoadingCacheBuilder<K, V, E> {
    /// Gives the cache a closure that does the work of [`CacheLoader::load_all`].
    pub fn bulk_loader(
        mut self,
        load_all: impl Fn(&[K]) -> Result<HashMap<K, V>, E> + Send + Sync + 'static,
    ) -> Self {
        self.source.set_blocking_bulk(load_all);
        self
    }
}

#[cfg(feature = "tokio")]
impl<K: TierKey, V: TierValue, E: Send + Sync + 'static>
    TieredLoadingCacheBuilder<K, V, E, AsyncTieredLoadingCache<K, V, E>>
{
    /// Gives the cache a closure that does the work of [`AsyncCacheLoader::load_all`].
    pub fn bulk_loader<F>(mut self, load_all: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<HashMap<K, V>, E>> + Send + 'static,
    {
        self.source.set_async_bulk(load_all);
        self
    }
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
    pub fn build(mut self) -> Result<C, TierError> {
        self.options
            .prepare(&mut self.cache.memory)
            .map_err(TierError::setting)?;
        let cache = self.cache.build()?;
        let core = (self.join)(cache.levels.clone(), self.source, self.options);
        Ok((self.wrap)(cache, core))
    }
}

impl<K, V, E, C> fmt::Debug for TieredLoadingCacheBuilder<K, V, E, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TieredLoadingCacheBuilder")
            .field(&self.cache)
            .finish()
    }
}

//! A cache with a tier and an async loader.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::seam::Owner;
use cache_loader::{AsyncCacheLoader, LoadError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tasks::{Boxed, Source, get_all_async, load_async};
use super::{handle, loader};
use crate::TieredCache;
use crate::levels::{Missed, TierKey, TierValue};

/// A [`TieredCache`], with all of its methods, that awaits a loader for what both levels miss. Use the
/// `_async` forms of those methods, since the others block.
///
/// On tokio a load is spawned, and so ends even if every caller gives up. On any other runtime it runs
/// in the caller who leads it, and a waiter takes over if that future is dropped.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// use cache_tiers::{DiskTier, prelude::*};
///
/// let numbers = CacheBuilder::new()
///     .tier(DiskTier::persistent(folder.path(), "numbers"))
///     .async_loader(|text: String| async move { text.parse::<u64>() })
///     .build()?;
/// # futures_lite::future::block_on(async {
/// assert_eq!(numbers.get("42").await?, 42);
/// numbers.close_async().await?;
/// # Ok(()) }) }
/// ```
pub struct AsyncTieredLoadingCache<K, V, E> {
    cache: TieredCache<K, V>,
    loader: Loader<K, V, E>,
}

loader!(BoxedLoader<K, V, E>);
handle!(AsyncTieredLoadingCache);

impl<K, V, E> AsyncTieredLoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    E: Send + Sync + 'static,
{
    pub(crate) fn new(
        cache: TieredCache<K, V>,
        loader: impl AsyncCacheLoader<K, V, Error = E>,
    ) -> Self {
        Self {
            cache,
            loader: Loader(Arc::new(loader)),
        }
    }

    /// As [`TieredLoadingCache::get`](crate::TieredLoadingCache::get), with the same errors.
    pub async fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.cache.hit(key) {
            Some(value) => Ok(value),
            None => load_async(&self.cache, &self.loader, key.to_owned(), Missed::Memory).await,
        }
    }

    /// As [`TieredLoadingCache::get_all`](crate::TieredLoadingCache::get_all), with the same errors.
    /// A loader that does not load in bulk is called for up to 64 keys at once.
    pub async fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        get_all_async(&self.cache, &self.loader, keys.into_iter()).await
    }
}

impl<K: TierKey, V: TierValue, E: 'static> Source<K, V, E> for Loader<K, V, E> {
    fn load(&self, key: K, _: Owner) -> impl Future<Output = Result<V, E>> + Send {
        self.0.one(key)
    }

    fn load_all(
        &self,
        keys: Vec<K>,
        _: Owner,
    ) -> impl Future<Output = Result<HashMap<K, V>, E>> + Send {
        self.0.many(keys)
    }

    fn loads_in_bulk(&self) -> bool {
        self.0.in_bulk()
    }
}

/// `AsyncCacheLoader` in a form that can be a trait object.
trait BoxedLoader<K, V, E>: Send + Sync {
    fn one(&self, key: K) -> Boxed<'_, Result<V, E>>;
    fn many(&self, keys: Vec<K>) -> Boxed<'_, Result<HashMap<K, V>, E>>;
    fn in_bulk(&self) -> bool;
}

impl<K: TierKey, V: TierValue, L: AsyncCacheLoader<K, V>> BoxedLoader<K, V, L::Error> for L {
    fn one(&self, key: K) -> Boxed<'_, Result<V, L::Error>> {
        Box::pin(self.load(key))
    }

    fn many(&self, keys: Vec<K>) -> Boxed<'_, Result<HashMap<K, V>, L::Error>> {
        Box::pin(self.load_all(keys))
    }

    fn in_bulk(&self) -> bool {
        self.loads_in_bulk()
    }
}

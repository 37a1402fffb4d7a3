//! A cache with a tier and a blocking loader.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::seam::Owner;
use cache_loader::{CacheLoader, LoadError};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tasks::{Source, get_all_async, load_async};
use super::{check_complete, errors, fail_all, handle, keys_of, loader};
use crate::TieredCache;
use crate::levels::{Bulk, Missed, TierKey, TierValue};

/// A [`TieredCache`], with all of its methods, that loads what both levels miss. Build one with
/// [`loader`](crate::TieredCacheBuilder::loader).
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// use cache_tiers::{DiskTier, prelude::*};
///
/// let numbers = CacheBuilder::new()
///     .maximum_size(1_000)
///     .tier(DiskTier::persistent(folder.path(), "numbers"))
///     .loader(|text: &String| text.parse::<u64>())
///     .build()?;
/// assert_eq!(numbers.get("42")?, 42);
/// # Ok(()) }
/// ```
pub struct TieredLoadingCache<K, V, E> {
    cache: TieredCache<K, V>,
    loader: Loader<K, V, E>,
}

loader!(CacheLoader<K, V, Error = E>);
handle!(TieredLoadingCache);

impl<K, V, E> TieredLoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    E: Send + Sync + 'static,
{
    pub(crate) fn new(cache: TieredCache<K, V>, loader: impl CacheLoader<K, V, Error = E>) -> Self {
        Self {
            cache,
            loader: Loader(Arc::new(loader)),
        }
    }

    /// The value in memory, or else in the tier, or else from the loader.
    ///
    /// # Errors
    /// The loader's, shared by all in this process who waited. A tier's failure is only a miss.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.cache
            .hit(key)
            .map_or_else(|| self.load(&key.to_owned(), Missed::Memory), Ok)
    }

    /// The async form of [`get`](Self::get), with the same errors. The loader runs on a thread pool.
    pub async fn get_async<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.cache.hit(key) {
            return Ok(value);
        }
        load_async(&self.cache, &self.loader, key.to_owned(), Missed::Memory).await
    }

    /// The values of all `keys`, with one bulk read of the tier, and one `load_all` for the keys that
    /// nobody else is loading. Keys that `load_all` adds are dropped.
    ///
    /// # Errors
    /// The loader's, or one that holds a key which it left out.
    pub fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        let (mut values, missing) = self.cache.hits(keys.into_iter());
        if missing.is_empty() {
            return Ok(values);
        }
        let levels = &self.cache.levels;
        let leader = self.loader.loads_in_bulk().then(Owner::thread);
        let Bulk { found, led, others } = levels.begin_bulk(missing, leader);
        values.extend(found);
        if !led.is_empty() {
            let (keys, stopwatch) = (keys_of(&led), levels.engine().stopwatch());
            let loaded = match self.loader.0.load_all(&keys) {
                Ok(loaded) => loaded,
                Err(error) => return Err(fail_all(led, error)),
            };
            stopwatch.succeed();
            values.extend(levels.end_bulk(led, loaded));
            check_complete(&keys, &values)?;
        }
        for key in others {
            let value = self.load(&key, Missed::Both)?;
            values.insert(key, value);
        }
        Ok(values)
    }

    /// The async form of [`get_all`](Self::get_all), with the same errors. The loader runs on a thread
    /// pool; one that does not load in bulk is called for up to 64 keys at once.
    pub async fn get_all_async(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        get_all_async(&self.cache, &self.loader, keys.into_iter()).await
    }

    fn load(&self, key: &K, missed: Missed) -> Result<V, LoadError<E>> {
        self.cache
            .load(key, missed, &errors(), || Ok(self.loader.0.load(key)?))
    }
}

impl<K: TierKey, V: TierValue, E: Send + Sync + 'static> Source<K, V, E> for Loader<K, V, E> {
    fn load(&self, key: K, owner: Owner) -> impl Future<Output = Result<V, E>> + Send {
        let loader = Arc::clone(&self.0);
        blocking::unblock(move || owner.run(|| loader.load(&key)))
    }

    fn load_all(
        &self,
        keys: Vec<K>,
        owner: Owner,
    ) -> impl Future<Output = Result<HashMap<K, V>, E>> + Send {
        let loader = Arc::clone(&self.0);
        blocking::unblock(move || owner.run(|| loader.load_all(&keys)))
    }

    fn loads_in_bulk(&self) -> bool {
        self.0.loads_in_bulk()
    }
}

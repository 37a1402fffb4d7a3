//! A cache with a tier and a blocking loader.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::Equivalent;
use cache_core::seam::{Borrowed, Mode, block_on};
use cache_loader::LoadError;
use cache_loader::seam::Core;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{async_methods, handle};
use crate::TieredCache;

/// A [`TieredCache`], with all of its methods, that loads what both levels miss. Build one with
/// [`loader`](crate::TieredCacheBuilder::loader). For async callers, the loader runs on threads that
/// belong to this cache alone.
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
    core: Arc<Core<K, V, E>>,
}

handle!(TieredLoadingCache);

impl<K, V, E> TieredLoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    E: Send + Sync + 'static,
{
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
        self.core.get_blocking(&Borrowed(key))
    }

    /// [`get`](Self::get) by any [`Equivalent`] of the key, such as a `&str` for an `Arc<str>`.
    #[inline]
    pub fn get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> Result<V, LoadError<E>> {
        self.core.get_blocking(key)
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
        block_on(
            self.core
                .get_all(keys.into_iter().collect(), Mode::Blocking),
        )
    }

    /// [`get_all`](Self::get_all) by borrowed keys.
    pub fn get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        self.get_all(keys.into_iter().map(Q::to_key))
    }

    /// Reloads the value of `key` into both levels, or loads it if there is none, as
    /// [`LoadingCache::refresh`](cache_loader::LoadingCache::refresh) does. It does nothing if
    /// another node is loading the key.
    pub fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.refresh_all([key.to_owned()]);
    }

    /// Does [`refresh`](Self::refresh) for each of `keys`, with one call to the bulk loader if there
    /// is one.
    pub fn refresh_all(&self, keys: impl IntoIterator<Item = K>) {
        block_on(
            self.core
                .refresh(keys.into_iter().collect(), Mode::Blocking),
        );
    }

    async_methods!(
        get_async,
        get_by_async,
        get_all_async,
        get_all_by_async,
        refresh_async,
        refresh_all_async
    );
}

//! Reads that load nothing.

use std::borrow::Borrow;
use std::hash::Hash;

use super::ManagedCache;
use crate::CacheError;

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The key's value.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_if_present(key)
    }

    /// The key's value in memory or in the tier. The loader is not asked.
    #[inline]
    pub fn get_if_present<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.open()?.store.memory().get_if_present(key))
    }

    /// [`get_if_present`](Self::get_if_present), without blocking on the tier.
    pub async fn get_if_present_async<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_if_present(key)
    }

    /// Whether the cache has the key. It loads nothing, and counts as no access.
    pub fn contains_key<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(self.open()?.store.memory().contains_key(key))
    }

    /// The entries in memory, in no order. Each that is present throughout is met once. It counts
    /// as no access.
    pub fn iter(&self) -> Result<impl Iterator<Item = (K, V)> + '_, CacheError> {
        Ok(self.open()?.store.memory().iter())
    }

    /// The number of entries in memory, which may include some that have just expired.
    pub fn entry_count(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.store.memory().entry_count())
    }
}

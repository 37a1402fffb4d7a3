//! Reads that load nothing.

use std::borrow::Borrow;
use std::hash::Hash;

use cache_core::Iter;
use cache_core::seam::{self, Key, Value};

use super::ManagedCache;
use super::store::Store;
use crate::CacheError;

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The key's value in memory or in the tier. The loader is not asked.
    #[inline]
    pub fn get_if_present<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let store = &self.open()?.store;
        Ok(match store.tiered() {
            None => store.memory().get_if_present(key),
            Some(tiered) => in_memory(store, key).or_else(|| tiered.get(&key.to_owned())),
        })
    }

    /// [`get_if_present`](Self::get_if_present), without blocking on the tier.
    pub async fn get_if_present_async<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let store = &self.open()?.store;
        let Some(tiered) = store.tiered() else {
            return Ok(store.memory().get_if_present(key));
        };
        if let Some(value) = in_memory(store, key) {
            return Ok(Some(value));
        }
        let key = key.to_owned();
        Ok(tiered.get_async(&key).await)
    }

    /// Whether the cache has the key. It loads nothing, and counts as no access.
    pub fn contains_key<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let store = &self.open()?.store;
        Ok(store.memory().contains_key(key)
            || (store.tiered().is_some() && store.contains_key(&key.to_owned())))
    }

    /// The entries in memory, in no order. Each that is present throughout is met once. It counts
    /// as no access.
    pub fn iter(&self) -> Result<Iter<'_, K, V>, CacheError> {
        Ok(self.open()?.store.memory().iter())
    }

    /// The number of entries in memory, which may include some that have just expired.
    pub fn entry_count(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.store.memory().entry_count())
    }

    /// The total weight of the entries in memory.
    pub fn weighted_size(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.store.memory().weighted_size())
    }
}

/// Counts a hit, and leaves a miss for the tier's look-up to count.
#[inline]
fn in_memory<K, V, Q>(store: &Store<K, V>, key: &Q) -> Option<V>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Hash + Eq + ?Sized,
{
    seam::engine(store.memory()).hit(key).map(|hit| hit.value)
}

//! Reads that load nothing.

use std::borrow::Borrow;
use std::hash::Hash;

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
            None => self.get_without_reload(key),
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
            return Ok(self.get_without_reload(key));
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

    /// The entries, in no order. Each that is present throughout is met once. It counts as no access.
    ///
    /// With a tier, all keys are listed first, and each value is read in its turn; an entry that is
    /// written during the listing may be missed. A tier of your own that cannot list its keys adds
    /// nothing to memory's entries.
    pub fn iter(&self) -> Result<impl Iterator<Item = (K, V)>, CacheError> {
        let store = &self.open()?.store;
        let listed = store.keys_of_both_levels()?;
        let in_memory = listed.is_none().then(|| store.memory().iter());
        let entry = |key| store.tiered()?.peek(&key).map(|value| (key, value));
        let in_either = listed.into_iter().flatten().filter_map(entry);
        Ok(in_memory.into_iter().flatten().chain(in_either))
    }

    /// The number of entries in memory, which may include some that have just expired.
    #[doc(alias = "len")]
    pub fn entry_count(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.store.memory().entry_count())
    }

    /// The total weight of the entries in memory.
    pub fn weighted_size(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.store.memory().weighted_size())
    }

    /// Memory's own `get_if_present` would start a refresh that is due.
    #[inline]
    fn get_without_reload<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let found = in_memory(&self.inner.store, key);
        if found.is_none() {
            self.inner.statistics.record_look_up::<V>(None);
        }
        found
    }
}

/// Counts a hit, and leaves a miss for what follows to count.
#[inline]
fn in_memory<K, V, Q>(store: &Store<K, V>, key: &Q) -> Option<V>
where
    K: Key + Borrow<Q>,
    V: Value,
    Q: Hash + Eq + ?Sized,
{
    seam::engine(store.memory()).hit(key).map(|hit| hit.value)
}

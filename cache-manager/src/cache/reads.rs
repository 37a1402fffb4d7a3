//! Reads that load nothing.

use std::borrow::Borrow;
use std::hash::Hash;

use cache_core::Equivalent;
use cache_core::seam::{self, Borrowed, Hit, Key, Mode, Value, block_on};

use super::{Inner, ManagedCache};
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
        let inner = self.open()?;
        Ok(match inner.hit(key) {
            Some(hit) => Some(hit.value),
            None => block_on(inner.get_missed(&Borrowed(key), Mode::Blocking)),
        })
    }

    /// [`get_if_present`](Self::get_if_present), without blocking on the tier.
    pub async fn get_if_present_async<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let inner = self.open()?;
        if let Some(hit) = inner.hit(key) {
            return Ok(Some(hit.value));
        }
        let key = key.to_owned();
        Ok(Box::pin(inner.get_missed(&key, Mode::Async)).await)
    }

    /// Whether the cache has the key. It loads nothing, and counts as no access.
    pub fn contains_key<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let levels = &self.open()?.levels;
        Ok(levels.memory().contains_key(key)
            || block_on(levels.path().peek(&Borrowed(key), Mode::Blocking)).is_some())
    }

    /// The entries, in no order. Each that is present throughout is met once. It counts as no access.
    ///
    /// With a tier, all keys are listed first, and each value is read in its turn; an entry that is
    /// written during the listing may be missed. A tier of your own that cannot list its keys adds
    /// nothing to memory's entries.
    pub fn iter(&self) -> Result<impl Iterator<Item = (K, V)>, CacheError> {
        let levels = &self.open()?.levels;
        let listed = block_on(levels.path().keys(Mode::Blocking)).map_err(CacheError::tier)?;
        let in_memory = listed.is_none().then(|| levels.memory().iter());
        let peek = |key: &K| block_on(levels.path().peek(key, Mode::Blocking));
        let entry = move |key| peek(&key).map(|value| (key, value));
        let in_either = listed.into_iter().flatten().filter_map(entry);
        Ok(in_memory.into_iter().flatten().chain(in_either))
    }

    /// The number of entries in memory, which may include some that have just expired.
    #[doc(alias = "len")]
    pub fn entry_count(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.levels.memory().entry_count())
    }

    /// The total weight of the entries in memory.
    pub fn weighted_size(&self) -> Result<u64, CacheError> {
        Ok(self.open()?.levels.memory().weighted_size())
    }
}

impl<K: Key, V: Value> Inner<K, V> {
    /// Counts a hit, and leaves a miss for what follows to count. It starts no refresh.
    #[inline]
    pub(super) fn hit(&self, key: &(impl Hash + seam::Equivalent<K> + ?Sized)) -> Option<Hit<V>> {
        seam::engine(self.levels.memory()).hit(key)
    }

    pub(super) async fn get_missed(
        &self,
        key: &(impl Equivalent<K> + ?Sized),
        mode: Mode,
    ) -> Option<V> {
        Some(self.levels.path().get_missed(key, mode).await?.value)
    }
}

//! The public handle of a cache with a tier: reads, writes and upkeep.
//!
//! An async form answers a memory hit in place, and sends anything that may block to a thread pool.

mod flights;
mod loading;

use std::borrow::Borrow;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::seam;
use cache_core::{Cache, CacheStats};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::flights::{Errors, Joined};
use crate::levels::Levels;
use crate::{TierError, TierSize, TierStats};

/// A cache in memory with a [`Tier`](crate::Tier) below it. Build one with
/// [`tier`](crate::TierExt::tier); clones share it.
///
/// Reads never fail: a tier's failure is counted in [`tier_stats`](Self::tier_stats), and is a miss.
/// Writes return the tier's error, and then leave nothing in memory for their key.
///
/// The `_async` forms run on any runtime and never block it. A write whose future is dropped happens
/// whole or not at all. Dropping the last handle closes the tier, which may block.
pub struct TieredCache<K, V> {
    /// Also in `levels`. A hit reaches it here with no further pointer to follow.
    memory: Cache<K, V>,
    pub(crate) levels: Arc<Levels<K, V>>,
}

impl<K, V> TieredCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    pub(crate) fn new(levels: Levels<K, V>) -> Self {
        Self {
            memory: levels.cache.clone(),
            levels: Arc::new(levels),
        }
    }

    #[inline]
    pub(crate) fn hit<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        seam::engine(&self.memory).hit(key).map(|hit| hit.value)
    }

    /// Runs `work` on a thread that may block.
    pub(crate) async fn unblock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Levels<K, V>>) -> T + Send + 'static,
    ) -> T {
        let levels = Arc::clone(&self.levels);
        blocking::unblock(move || work(&levels)).await
    }

    /// The value in memory, or else in the tier, from where it is copied to memory. It never waits
    /// for a load.
    #[inline]
    pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.hit(key).or_else(|| self.levels.get(&key.to_owned()))
    }

    /// The async form of [`get_if_present`](Self::get_if_present).
    pub async fn get_if_present_async<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.hit(key) {
            return Some(value);
        }
        let key = key.to_owned();
        self.unblock(move |levels| levels.get(&key)).await
    }

    /// Whether either level holds the key. This counts as no access, and copies nothing to memory.
    #[must_use]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.is_in_memory(key) || self.levels.peek(&key.to_owned()).is_some()
    }

    /// The async form of [`contains_key`](Self::contains_key).
    pub async fn contains_key_async<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if self.is_in_memory(key) {
            return true;
        }
        let key = key.to_owned();
        self.unblock(move |levels| levels.peek(&key).is_some())
            .await
    }

    /// The values of those keys that have one. The tier is asked for all of memory's misses at once.
    pub fn get_all_present<'a, Q>(&self, keys: impl IntoIterator<Item = &'a Q>) -> HashMap<K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'a,
    {
        let (mut values, missing) = self.hits(keys.into_iter().map(Q::to_owned));
        if !missing.is_empty() {
            values.extend(self.levels.get_many(missing));
        }
        values
    }

    /// The async form of [`get_all_present`](Self::get_all_present).
    pub async fn get_all_present_async<'a, Q>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> HashMap<K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized + 'a,
    {
        let (mut values, missing) = self.hits(keys.into_iter().map(Q::to_owned));
        if !missing.is_empty() {
            values.extend(self.unblock(|levels| levels.get_many(missing)).await);
        }
        values
    }

    /// What memory holds of `keys`, and the rest of them in order, each once.
    pub(crate) fn hits(&self, keys: impl Iterator<Item = K>) -> (HashMap<K, V>, Vec<K>) {
        let (mut values, mut missing, mut seen) = (HashMap::new(), Vec::new(), HashSet::new());
        for key in keys.filter(|key| seen.insert(key.clone())) {
            match self.hit(&key) {
                Some(value) => drop(values.insert(key, value)),
                None => missing.push(key),
            }
        }
        (values, missing)
    }

    /// Stores a value, in place of any in either level, and voids a running load of the key.
    ///
    /// # Errors
    /// If the key or value cannot be serialised, or the tier fails.
    pub fn put(&self, key: K, value: V) -> Result<(), TierError> {
        self.levels.put(&key, value, None)
    }

    /// The async form of [`put`](Self::put), with the same errors.
    pub async fn put_async(&self, key: K, value: V) -> Result<(), TierError> {
        self.unblock(move |levels| levels.put(&key, value, None))
            .await
    }

    /// As [`put`](Self::put), with a lifetime in place of `expire_after_write` and `expire_after`.
    pub fn put_with_ttl(&self, key: K, value: V, ttl: Duration) -> Result<(), TierError> {
        self.levels.put(&key, value, Some(ttl))
    }

    /// The async form of [`put_with_ttl`](Self::put_with_ttl).
    pub async fn put_with_ttl_async(
        &self,
        key: K,
        value: V,
        ttl: Duration,
    ) -> Result<(), TierError> {
        self.unblock(move |levels| levels.put(&key, value, Some(ttl)))
            .await
    }

    /// Stores each of `entries`, one after another.
    ///
    /// # Errors
    /// The first of [`put`](Self::put)'s. The later entries are tried all the same, so that none of
    /// them leaves an older value in memory.
    pub fn put_all(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<(), TierError> {
        self.levels.put_all(entries)
    }

    /// The async form of [`put_all`](Self::put_all), with the same errors.
    pub async fn put_all_async(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), TierError> {
        let entries = Vec::from_iter(entries);
        self.unblock(|levels| levels.put_all(entries)).await
    }

    /// Removes a key from both levels, and voids a running load of it.
    ///
    /// # Errors
    /// If the tier fails. Memory has dropped the key all the same.
    pub fn invalidate<Q>(&self, key: &Q) -> Result<(), TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.levels.invalidate(&key.to_owned())
    }

    /// The async form of [`invalidate`](Self::invalidate).
    pub async fn invalidate_async<Q>(&self, key: &Q) -> Result<(), TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        self.unblock(move |levels| levels.invalidate(&key)).await
    }

    /// Invalidates each of `keys`, one after another.
    ///
    /// # Errors
    /// The tier's first. The later keys are tried all the same, and memory has dropped every key.
    pub fn invalidate_many<'a, Q>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<(), TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized + 'a,
    {
        self.levels
            .invalidate_many(keys.into_iter().map(Q::to_owned))
    }

    /// The async form of [`invalidate_many`](Self::invalidate_many), with the same errors.
    pub async fn invalidate_many_async<'a, Q>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<(), TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized + 'a,
    {
        let keys: Vec<_> = keys.into_iter().map(Q::to_owned).collect();
        self.unblock(|levels| levels.invalidate_many(keys)).await
    }

    /// Empties both levels, and voids every running load.
    ///
    /// # Errors
    /// If the tier fails. Memory has been emptied all the same.
    pub fn invalidate_all(&self) -> Result<(), TierError> {
        self.levels.invalidate_all()
    }

    /// The async form of [`invalidate_all`](Self::invalidate_all).
    pub async fn invalidate_all_async(&self) -> Result<(), TierError> {
        self.unblock(|levels| levels.invalidate_all()).await
    }

    /// Waits until every earlier write has reached the tier's store.
    ///
    /// # Errors
    /// If one has not.
    pub fn flush(&self) -> Result<(), TierError> {
        self.levels.flush()
    }

    /// The async form of [`flush`](Self::flush).
    pub async fn flush_async(&self) -> Result<(), TierError> {
        self.unblock(|levels| levels.flush()).await
    }

    /// Flushes and closes the tier, for every handle. Afterwards memory and loaders still serve, and
    /// writes fail. Closing again does nothing.
    ///
    /// # Errors
    /// If a write has not reached the store. The tier is closed all the same.
    pub fn close(&self) -> Result<(), TierError> {
        self.levels.close()
    }

    /// The async form of [`close`](Self::close).
    pub async fn close_async(&self) -> Result<(), TierError> {
        self.unblock(|levels| levels.close()).await
    }

    /// Removes memory's expired entries now. It blocks while the tier takes what memory has evicted.
    pub fn clean_up(&self) {
        self.memory.clean_up();
        self.levels.spill();
    }

    /// Changes the bound on memory's entries. It blocks while the tier takes what memory evicts.
    pub fn set_maximum_size(&self, entries: u64) {
        self.memory.set_maximum_size(entries);
        self.levels.spill();
    }

    /// Changes the bound on memory's weight. It blocks while the tier takes what memory evicts.
    pub fn set_maximum_weight(&self, weight: u64) {
        self.memory.set_maximum_weight(weight);
        self.levels.spill();
    }

    /// Whether memory holds the key. This counts as no access.
    #[must_use]
    pub fn is_in_memory<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.memory.contains_key(key)
    }
}

impl<K, V> TieredCache<K, V> {
    /// The number of entries in memory.
    #[must_use]
    pub fn memory_entry_count(&self) -> u64 {
        self.memory.entry_count()
    }

    /// The weight of the entries in memory.
    #[must_use]
    pub fn memory_weighted_size(&self) -> u64 {
        self.memory.weighted_size()
    }

    /// The statistics of memory and of loads, if they are recorded. A hit in the tier is a miss here.
    pub fn stats(&self) -> CacheStats {
        self.memory.stats()
    }

    /// What the tier has done.
    pub fn tier_stats(&self) -> TierStats {
        self.levels.counters.snapshot()
    }

    /// How much the tier holds, if it knows. The disk tier counts what it has committed.
    #[must_use]
    pub fn tier_size(&self) -> Option<TierSize> {
        self.levels.tier.size()
    }

    /// Whether the tier is working, as far as is known without I/O.
    #[must_use]
    pub fn is_tier_available(&self) -> bool {
        !self.levels.is_closed() && self.levels.tier.is_available()
    }

    /// The name given to the builder.
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.memory.name()
    }
}

impl<K, V> Clone for TieredCache<K, V> {
    fn clone(&self) -> Self {
        Self {
            memory: self.memory.clone(),
            levels: Arc::clone(&self.levels),
        }
    }
}

impl<K, V> fmt::Debug for TieredCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredCache")
            .field("memory", &self.memory)
            .field("role", &self.levels.role)
            .finish_non_exhaustive()
    }
}

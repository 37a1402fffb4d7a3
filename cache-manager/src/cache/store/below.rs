//! A tiered cache, with what a managed cache needs to hold its keys and report its changes.
//!
//! Memory cannot tell a loaded value from one that comes up from the tier, so a load marks its key
//! just before it lands, and only a marked arrival is a creation.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use cache_core::seam::{self, Change, ChangeKind, Claim, Key, Observer, Origin, Owner, Value};
use cache_core::{Cache, CacheBuilder, RemovalCause};

use super::{Boxed, Loaded, Tiered, Unstored};
use crate::CacheError;
use crate::events::Hub;
use crate::locks::lock;

/// Passes on those of memory's changes that are more than moves between the levels.
pub(in crate::cache) struct Sieve<K, V> {
    events: Arc<Hub<K, V>>,
    landing: Mutex<HashSet<K>>,
}

impl<K: Key, V: Value> Sieve<K, V> {
    pub(in crate::cache) fn new(events: Arc<Hub<K, V>>) -> Arc<Self> {
        Arc::new(Self {
            events,
            landing: Mutex::default(),
        })
    }

    fn unmark(&self, key: &K) -> bool {
        lock(&self.landing).remove(key)
    }
}

impl<K: Key, V: Value> Observer<K, V> for Sieve<K, V> {
    fn changed(&self, change: &Change<'_, K, V>) {
        let passes = match change.kind {
            _ if !self.events.is_heard() => false,
            ChangeKind::Created => change.origin == Origin::Load && self.unmark(change.key),
            ChangeKind::Removed(cause) => cause == RemovalCause::Expired,
            ChangeKind::Updated(_) => false,
        };
        if passes {
            self.events.changed(change);
        }
    }

    fn settle(&self) {
        self.events.settle();
    }
}

/// Takes a key's mark away if its value never reached memory.
struct Mark<'a, K: Key, V: Value>(&'a Sieve<K, V>, &'a K);

impl<K: Key, V: Value> Drop for Mark<'_, K, V> {
    fn drop(&mut self) {
        self.0.unmark(self.1);
    }
}

pub(super) struct Below<K, V> {
    cache: Box<dyn Tiered<K, V>>,
    /// Holds nothing but claims.
    keys: Cache<K, ()>,
    sieve: Arc<Sieve<K, V>>,
}

impl<K: Key, V: Value> Below<K, V> {
    pub(super) fn new(cache: Box<dyn Tiered<K, V>>, sieve: Arc<Sieve<K, V>>) -> Self {
        Self {
            cache,
            keys: CacheBuilder::new().build(),
            sieve,
        }
    }

    pub(super) fn events(&self) -> &Hub<K, V> {
        &self.sieve.events
    }

    /// Keeps other writes off the key, and loads from being stored under its holder.
    pub(super) fn claim(&self, key: &K) -> Claim<'_, K, ()> {
        let (claim, _) = seam::engine(&self.keys).claim(key);
        // A claim in memory revokes a load that is past `admit`.
        drop(seam::engine(self.cache.memory()).claim(key));
        claim
    }

    /// Lets a loaded value be stored, unless a write holds its key.
    fn admit<'a>(
        &'a self,
        key: &'a K,
        value: V,
        mark: &mut Option<Mark<'a, K, V>>,
    ) -> Result<V, Unstored<V>> {
        let keys = seam::engine(&self.keys);
        if keys.try_claim(key, Owner::thread()).is_err() {
            return Err(Unstored::Declined(value));
        }
        if self.events().is_heard() {
            *mark = Some(Mark(&self.sieve, key));
            lock(&self.sieve.landing).insert(key.clone());
        }
        Ok(value)
    }
}

impl<K: Key, V: Value> Tiered<K, V> for Below<K, V> {
    fn load(&self, key: &K, load: &mut dyn FnMut() -> Result<V, Unstored<V>>) -> Loaded<V> {
        let mut mark = None;
        self.cache
            .load(key, &mut || self.admit(key, load()?, &mut mark))
    }

    fn load_async<'a>(
        &'a self,
        key: &'a K,
        load: Boxed<'a, Result<V, Unstored<V>>>,
    ) -> Boxed<'a, Loaded<V>> {
        Box::pin(async move {
            let mut mark = None;
            let load = async { self.admit(key, load.await?, &mut mark) };
            self.cache.load_async(key, Box::pin(load)).await
        })
    }

    fn memory(&self) -> &Cache<K, V> {
        self.cache.memory()
    }

    fn get(&self, key: &K) -> Option<V> {
        self.cache.get(key)
    }

    fn get_async<'a>(&'a self, key: &'a K) -> Boxed<'a, Option<V>> {
        self.cache.get_async(key)
    }

    fn get_all(&self, keys: &[K]) -> HashMap<K, V> {
        self.cache.get_all(keys)
    }

    fn keys(&self) -> Result<Option<HashSet<K>>, CacheError> {
        self.cache.keys()
    }

    fn peek(&self, key: &K) -> Option<V> {
        self.cache.peek(key)
    }

    fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        self.cache.put(key, value)
    }

    fn remove(&self, key: &K) -> Result<(), CacheError> {
        self.cache.remove(key)
    }

    fn clear(&self) -> Result<(), CacheError> {
        self.cache.clear()
    }

    fn clean_up(&self) {
        self.cache.clean_up();
    }

    fn flush(&self) -> Result<(), CacheError> {
        self.cache.flush()
    }

    fn close(&self) -> Result<(), CacheError> {
        self.cache.close()
    }

    #[cfg(feature = "tiers")]
    fn stats(&self) -> cache_tiers::TierStats {
        self.cache.stats()
    }
}

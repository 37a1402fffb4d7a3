//! Where a managed cache keeps its entries.

use cache_core::Cache;
use cache_core::seam::{self, Claim, Key, Lifetime, Value};

use crate::CacheError;

pub(super) struct Store<K, V> {
    pub(super) memory: Cache<K, V>,
    /// A no-op manager's caches keep nothing, whatever they are told later.
    pub(super) resizable: bool,
}

/// A key that nobody else can write or load until this is committed or dropped.
pub(super) struct Held<'a, K: Key, V: Value> {
    claim: Claim<'a, K, V>,
    pub(super) value: Option<V>,
}

impl<K: Key, V: Value> Store<K, V> {
    #[inline]
    pub(super) fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }

    pub(super) fn is_resizable(&self) -> bool {
        self.resizable
    }

    pub(super) fn hold(&self, key: &K) -> Result<Held<'_, K, V>, CacheError> {
        let (claim, value) = seam::engine(&self.memory).claim(key);
        Ok(Held { claim, value })
    }

    pub(super) fn clear(&self) -> Result<(), CacheError> {
        self.memory.invalidate_all();
        Ok(())
    }

    pub(super) fn flush(&self) -> Result<(), CacheError> {
        Ok(())
    }

    pub(super) fn close(&self) -> Result<(), CacheError> {
        Ok(())
    }
}

impl<K: Key, V: Value> Held<'_, K, V> {
    pub(super) fn key(&self) -> &K {
        self.claim.key()
    }

    /// Returns the value that the key had.
    pub(super) fn put(self, value: V) -> Result<Option<V>, CacheError> {
        self.claim.put(value, Lifetime::Default);
        Ok(self.value)
    }

    /// Returns the value that the key had.
    pub(super) fn remove(self) -> Result<Option<V>, CacheError> {
        self.claim.remove();
        Ok(self.value)
    }
}

//! What the attributes do to a cache, whichever kind it is.
//!
//! Puts and evictions change only the cache. The function itself writes to the source, so a managed
//! cache's writer is not told.

use std::any::{Any, TypeId, type_name};
use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{Key, Value};

use crate::CacheError;
use crate::cache::Tiered;

pub(crate) trait Backend<K, V>: Send + Sync {
    /// The entries in memory, unless the cache is closed.
    fn memory(&self) -> Option<&Cache<K, V>>;
    fn tiered(&self) -> Option<&dyn Tiered<K, V>>;
    fn handle(&self) -> Arc<dyn Backend<K, V>>;
    fn put(&self, key: K, value: V) -> Result<(), CacheError>;
    fn evict(&self, key: &K) -> Result<(), CacheError>;
    fn evict_all(&self) -> Result<(), CacheError>;

    /// Whether it has listeners that must not run while this thread holds a key.
    fn defers_events(&self) -> bool {
        false
    }
}

/// A cache that entries can be removed from, whatever its types.
pub(crate) trait Evictable: Send + Sync {
    fn key_type(&self) -> KeyType;
    fn has_tier(&self) -> bool;
    /// Removes `key`, which is of the keys' type, or else everything.
    fn evict_any(&self, key: Option<&dyn Any>) -> Result<(), CacheError>;
}

#[derive(Clone, Copy)]
pub(crate) struct KeyType {
    pub(super) id: TypeId,
    pub(super) name: &'static str,
}

impl KeyType {
    pub(super) fn of<K: 'static>() -> Self {
        Self {
            id: TypeId::of::<K>(),
            name: type_name::<K>(),
        }
    }
}

impl<K: Key, V: Value> Evictable for Arc<dyn Backend<K, V>> {
    fn key_type(&self) -> KeyType {
        KeyType::of::<K>()
    }

    fn has_tier(&self) -> bool {
        self.tiered().is_some()
    }

    fn evict_any(&self, key: Option<&dyn Any>) -> Result<(), CacheError> {
        match key {
            Some(key) => self.evict(key.downcast_ref().expect("the key's type was checked")),
            None => self.evict_all(),
        }
    }
}

impl<K: Key, V: Value> Backend<K, V> for Cache<K, V> {
    #[inline]
    fn memory(&self) -> Option<&Cache<K, V>> {
        Some(self)
    }

    fn tiered(&self) -> Option<&dyn Tiered<K, V>> {
        None
    }

    fn handle(&self) -> Arc<dyn Backend<K, V>> {
        Arc::new(self.clone())
    }

    fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        Cache::put(self, key, value);
        Ok(())
    }

    fn evict(&self, key: &K) -> Result<(), CacheError> {
        self.invalidate(key);
        Ok(())
    }

    fn evict_all(&self) -> Result<(), CacheError> {
        self.invalidate_all();
        Ok(())
    }
}

#[cfg(feature = "tiers")]
impl<K: Key, V: Value> Backend<K, V> for cache_tiers::TieredCache<K, V>
where
    Self: Tiered<K, V>,
{
    #[inline]
    fn memory(&self) -> Option<&Cache<K, V>> {
        Some(Tiered::memory(self))
    }

    fn tiered(&self) -> Option<&dyn Tiered<K, V>> {
        Some(self)
    }

    fn handle(&self) -> Arc<dyn Backend<K, V>> {
        Arc::new(self.clone())
    }

    fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        Tiered::put(self, key, value)
    }

    fn evict(&self, key: &K) -> Result<(), CacheError> {
        Tiered::remove(self, key)
    }

    fn evict_all(&self) -> Result<(), CacheError> {
        Tiered::clear(self)
    }
}

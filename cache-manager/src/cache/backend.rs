//! What the attributes do to a cache, whichever kind it is.
//!
//! Puts and evictions change only the cache. The function itself writes to the source, so a managed
//! cache's writer is not told.

use std::any::Any;
use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{Key, Value};

use super::store::Tiered;
use crate::CacheError;
use crate::registry::{Evictable, KeyType};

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

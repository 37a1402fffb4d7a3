//! A managed cache as the caching attributes use it: with no read-through and no write-through.

use std::any::TypeId;
use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{Key, Value};

use super::{Backend, ManagedCache, Tiered};
use crate::CacheError;
use crate::events::Deferral;
use crate::locks::lock;

impl<K, V> ManagedCache<K, V> {
    /// The instantiation in which the attribute `site` first used this cache.
    pub(crate) fn first_caller(&self, site: TypeId, instantiation: TypeId) -> TypeId {
        *lock(&self.inner.callers)
            .entry(site)
            .or_insert(instantiation)
    }
}

impl<K: Key, V: Value> Backend<K, V> for ManagedCache<K, V> {
    #[inline]
    fn memory(&self) -> Option<&Cache<K, V>> {
        (!self.is_closed()).then(|| self.inner.store.memory())
    }

    fn tiered(&self) -> Option<&dyn Tiered<K, V>> {
        self.inner.store.tiered()
    }

    fn handle(&self) -> Arc<dyn Backend<K, V>> {
        Arc::new(self.clone())
    }

    fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        let (inner, _deferral) = (self.open()?, Deferral::new());
        let held = inner.store.hold_to_overwrite(&key);
        inner.commit_write(held, value).map(drop)
    }

    fn evict(&self, key: &K) -> Result<(), CacheError> {
        let (inner, _deferral) = (self.open()?, Deferral::new());
        inner.commit_delete(inner.store.hold(key)).map(drop)
    }

    fn evict_all(&self) -> Result<(), CacheError> {
        self.clear()
    }

    fn defers_events(&self) -> bool {
        true
    }
}

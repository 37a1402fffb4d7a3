//! A managed cache as the caching attributes use it: with no read-through and no write-through.

use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{Key, Value};

use super::{Inner, ManagedCache, Tiered};
use crate::CacheError;
use crate::attributes::{Backend, Callers, Evictable};
use crate::events::Deferral;

impl<K, V> ManagedCache<K, V> {
    pub(crate) fn callers(&self) -> &Callers {
        &self.inner.callers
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

/// A manager's member that can be evicted from without knowing its types.
pub(crate) trait IntoEvictable {
    fn into_evictable(self: Arc<Self>) -> Arc<dyn Evictable>;
}

impl<K: Key, V: Value> IntoEvictable for Inner<K, V> {
    fn into_evictable(self: Arc<Self>) -> Arc<dyn Evictable> {
        Arc::new(ManagedCache { inner: self }.handle())
    }
}

/// Removes `key`, or else everything, from the tier of a cache that is not open. No value is read,
/// so their type does not matter.
#[cfg(feature = "tiers")]
pub(crate) fn evict_unopened<K>(
    name: &str,
    settings: &crate::CacheSettings,
    key: Option<&K>,
) -> Result<(), CacheError>
where
    K: Key + serde::Serialize + serde::de::DeserializeOwned,
{
    let Some(tier) = super::store::tier_of(name, settings) else {
        return Ok(());
    };
    let cache = super::store::open::<K, ()>(cache_core::CacheBuilder::new(), tier)?;
    let evicted = key.map_or_else(|| cache.clear(), |key| cache.remove(key));
    evicted.and(cache.close())
}

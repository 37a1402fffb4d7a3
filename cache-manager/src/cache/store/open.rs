//! From a tier to a store.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cache_core::seam::{self, Key, Value};
use cache_core::{Cache, CacheBuilder};
use cache_tiers::{Tier, TierError, TierErrorKind, TierExt, TierStats, TieredCache};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Boxed, Loaded, Tiered, Unstored};
use crate::CacheError;

pub(in crate::cache) fn failed(error: TierError) -> CacheError {
    CacheError::Tier(Arc::new(error))
}

pub(in crate::cache) fn open<K, V>(
    mut memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
) -> Result<Box<dyn Tiered<K, V>>, CacheError>
where
    K: Key + Serialize + DeserializeOwned,
    V: Value + Serialize + DeserializeOwned,
{
    let name = seam::settings(&mut memory).name.clone().unwrap_or_default();
    match memory.tier(tier).build() {
        Ok(cache) => Ok(Box::new(cache)),
        Err(error) if error.kind() == TierErrorKind::Setting => {
            Err(CacheError::setting(&name, "tier", error.to_string()))
        }
        Err(error) => Err(failed(error)),
    }
}

impl<K, V> Tiered<K, V> for TieredCache<K, V>
where
    K: Key + Serialize + DeserializeOwned,
    V: Value + Serialize + DeserializeOwned,
{
    fn memory(&self) -> &Cache<K, V> {
        cache_tiers::seam::memory(self)
    }

    fn get(&self, key: &K) -> Option<V> {
        self.get_if_present(key)
    }

    fn get_async<'a>(&'a self, key: &'a K) -> Boxed<'a, Option<V>> {
        Box::pin(self.get_if_present_async(key))
    }

    fn get_all(&self, keys: &[K]) -> HashMap<K, V> {
        self.get_all_present(keys)
    }

    fn keys(&self) -> Result<Option<HashSet<K>>, CacheError> {
        cache_tiers::seam::keys(self).map_err(failed)
    }

    fn peek(&self, key: &K) -> Option<V> {
        cache_tiers::seam::peek(self, key)
    }

    fn load(&self, key: &K, load: &mut dyn FnMut() -> Result<V, Unstored<V>>) -> Loaded<V> {
        self.try_get_or_load_shared(key, load)
    }

    fn load_async<'a>(
        &'a self,
        key: &'a K,
        load: Boxed<'a, Result<V, Unstored<V>>>,
    ) -> Boxed<'a, Loaded<V>> {
        Box::pin(self.try_get_or_load_shared_async(key, load))
    }

    fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        TieredCache::put(self, key, value).map_err(failed)
    }

    fn remove(&self, key: &K) -> Result<(), CacheError> {
        self.invalidate(key).map_err(failed)
    }

    fn clear(&self) -> Result<(), CacheError> {
        self.invalidate_all().map_err(failed)
    }

    fn clean_up(&self) {
        TieredCache::clean_up(self);
    }

    fn flush(&self) -> Result<(), CacheError> {
        TieredCache::flush(self).map_err(failed)
    }

    fn close(&self) -> Result<(), CacheError> {
        TieredCache::close(self).map_err(failed)
    }

    fn stats(&self) -> TierStats {
        self.tier_stats()
    }
}

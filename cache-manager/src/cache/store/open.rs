//! From settings to a tier, and from a tier to a store.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cache_core::seam::{self, Key, Value};
use cache_core::{Cache, CacheBuilder};
use cache_tiers::{
    Tier, TierContext, TierError, TierErrorKind, TierExt, TierRole, TierStats, TieredCache,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Boxed, Loaded, Tiered, Unstored};
use crate::{CacheError, CacheSettings};

fn failed(error: TierError) -> CacheError {
    CacheError::Tier(Arc::new(error))
}

/// The tier that `settings` ask for, if it is compiled in.
#[allow(
    unused_variables,
    reason = "with neither tier compiled in, there is nothing to make"
)]
pub(in crate::cache) fn tier_of(name: &str, settings: &CacheSettings) -> Option<Box<dyn Tier>> {
    #[cfg(feature = "disk")]
    if let Some(disk) = &settings.disk {
        use cache_tiers::DiskTier;
        let mut tier = match disk.mode {
            crate::DiskMode::Overflow => DiskTier::overflow(&disk.folder, name),
            crate::DiskMode::Persistent => DiskTier::persistent(&disk.folder, name),
        };
        tier = set(tier, disk.maximum_entries, DiskTier::maximum_entries);
        tier = set(tier, disk.maximum_bytes, DiskTier::maximum_bytes);
        tier = set(tier, disk.write_buffer_bytes, DiskTier::write_buffer_bytes);
        tier = set(tier, disk.page_cache_bytes, DiskTier::page_cache_bytes);
        tier = set(tier, disk.sweep_interval, DiskTier::sweep_interval);
        return Some(Box::new(tier));
    }
    #[cfg(feature = "redis")]
    if let Some(redis) = &settings.redis {
        use cache_tiers::{Invalidation, RedisTier};
        let mut tier = RedisTier::new(redis.url.expose_secret(), name).invalidation(
            match redis.invalidation {
                crate::RedisInvalidation::Push => Invalidation::Push,
                crate::RedisInvalidation::Poll(interval) => Invalidation::Poll(interval),
            },
        );
        if redis.mode == crate::RedisMode::Remote {
            tier = tier.remote_only();
        }
        tier = set(tier, redis.prefix.clone(), RedisTier::prefix);
        tier = set(tier, redis.timeout, RedisTier::timeout);
        tier = set(
            tier,
            redis.default_time_to_live,
            RedisTier::default_time_to_live,
        );
        tier = set(tier, redis.lease_time, RedisTier::lease_time);
        tier = set(tier, redis.lease_wait, RedisTier::lease_wait);
        tier = set(tier, redis.maximum_backoff, RedisTier::maximum_backoff);
        return Some(Box::new(tier));
    }
    None
}

#[cfg(any(feature = "disk", feature = "redis"))]
fn set<T, S>(tier: T, setting: Option<S>, option: fn(T, S) -> T) -> T {
    setting.into_iter().fold(tier, option)
}

/// Empties what a cache that is not open has left in its tier.
pub(crate) fn erase_unopened(name: &str, settings: &CacheSettings) -> Result<(), CacheError> {
    let Some(mut tier) = tier_of(name, settings).filter(|tier| tier.role() != TierRole::Overflow)
    else {
        return Ok(());
    };
    tier.open(TierContext::default()).map_err(failed)?;
    tier.clear().and(tier.close()).map_err(failed)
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

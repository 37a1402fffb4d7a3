//! What `cache-manager` builds on. It is outside the compatibility promise.

use std::collections::HashSet;

use cache_core::seam::{Levels, Mode, block_on};
use cache_core::{Cache, CacheBuilder};

#[cfg(feature = "disk")]
pub use crate::disk::disk_tier_name;
use crate::levels::{Bottom, TierKey, TierValue};
pub use crate::store::{Ask, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{Tier, TierError, TierExt, TierStats, TieredCache};

/// Builds memory, and opens `tier` below it.
pub fn open<K: TierKey, V: TierValue>(
    memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
) -> Result<Levels<K, V>, TierError> {
    memory.tier(tier).build().map(|cache| cache.levels)
}

/// Both levels.
#[inline]
pub fn levels<K, V>(cache: &TieredCache<K, V>) -> &Levels<K, V> {
    &cache.levels
}

/// What the tier has done, if there is one.
pub fn tier_stats<K: 'static, V: 'static>(levels: &Levels<K, V>) -> Option<TierStats> {
    Some(Bottom::of(levels)?.counters.snapshot())
}

/// The upper level. A write to it does not reach the tier.
pub fn memory<K, V>(cache: &TieredCache<K, V>) -> &Cache<K, V> {
    cache.memory()
}

/// A key's value in either level. It counts as no access, and copies nothing to memory.
pub fn peek<K: TierKey, V: TierValue>(cache: &TieredCache<K, V>, key: &K) -> Option<V> {
    cache.peek(key)
}

/// The keys of both levels, or `None` if the tier cannot list its own.
pub fn keys<K: TierKey, V: TierValue>(
    cache: &TieredCache<K, V>,
) -> Result<Option<HashSet<K>>, TierError> {
    block_on(cache.levels.path().keys(Mode::Blocking)).map_err(TierError::of)
}

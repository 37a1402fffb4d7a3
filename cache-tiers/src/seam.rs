//! What `cache-manager` builds on. It is outside the compatibility promise.

use cache_core::seam::Levels;
use cache_core::{Cache, CacheBuilder};

#[cfg(feature = "disk")]
pub use crate::disk::disk_tier_name;
use crate::levels::{Bottom, TierKey, TierValue};
pub use crate::store::{Ask, Ending, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{Tier, TierError, TierExt, TierStats, TieredCache};

/// Builds memory, and opens `tier` below it.
pub fn open<K: TierKey, V: TierValue>(
    memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
    encoding: Encoding<K>,
) -> Result<Levels<K, V>, TierError> {
    let mut builder = memory.tier(tier).schema_version(encoding.schema_version);
    if let Some(form) = encoding.canonical_key {
        builder = builder.canonical_key(form);
    }
    builder.build().map(|cache| cache.levels)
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

/// Gives the form in which a key is stored.
pub type CanonicalKey<K> = Box<dyn Fn(&K) -> K + Send + Sync>;

/// The builder's options for keys and values.
#[allow(missing_debug_implementations, missing_docs)]
pub struct Encoding<K> {
    pub schema_version: u32,
    pub canonical_key: Option<CanonicalKey<K>>,
}

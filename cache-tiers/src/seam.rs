//! What `cache-manager` builds on. It is outside the compatibility promise.

use std::collections::HashSet;

use cache_core::Cache;

#[cfg(feature = "disk")]
pub use crate::disk::disk_tier_name;
use crate::levels::{TierKey, TierValue};
pub use crate::store::{Ask, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{TierError, TieredCache};

/// The upper level. A write to it does not reach the tier.
pub fn memory<K, V>(cache: &TieredCache<K, V>) -> &Cache<K, V> {
    &cache.levels.cache
}

/// A key's value in either level. It counts as no access, and copies nothing to memory.
pub fn peek<K: TierKey, V: TierValue>(cache: &TieredCache<K, V>, key: &K) -> Option<V> {
    cache.levels.peek(key)
}

/// The keys of both levels, or `None` if the tier cannot list its own.
pub fn keys<K: TierKey, V: TierValue>(
    cache: &TieredCache<K, V>,
) -> Result<Option<HashSet<K>>, TierError> {
    cache.levels.keys()
}

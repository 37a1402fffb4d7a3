//! What `cache-manager` builds on. It is outside the compatibility promise.

use cache_core::Cache;

use crate::TieredCache;
use crate::levels::{TierKey, TierValue};

/// The upper level. A write to it does not reach the tier.
pub fn memory<K, V>(cache: &TieredCache<K, V>) -> &Cache<K, V> {
    &cache.levels.cache
}

/// A key's value in either level. It counts as no access, and copies nothing to memory.
pub fn peek<K: TierKey, V: TierValue>(cache: &TieredCache<K, V>, key: &K) -> Option<V> {
    cache.levels.peek(key)
}

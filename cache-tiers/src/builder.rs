//! From a `CacheBuilder` to a cache with a tier.

use std::fmt;
use std::hash::Hash;

use cache_core::CacheBuilder;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::levels::Levels;
use crate::{Tier, TierError, TieredCache};

mod sealed {
    pub trait Sealed {}
    impl<K, V> Sealed for cache_core::CacheBuilder<K, V> {}
}

/// Adds [`tier`](Self::tier) to `CacheBuilder`.
pub trait TierExt<K, V>: sealed::Sealed {
    /// Puts `tier` below memory. Set the builder's other options first: its bounds, listener and
    /// statistics are memory's, and its time limits hold in both levels.
    fn tier(self, tier: impl Tier) -> TieredBuilder<K, V>;
}

impl<K, V> TierExt<K, V> for CacheBuilder<K, V> {
    fn tier(self, tier: impl Tier) -> TieredBuilder<K, V> {
        TieredBuilder {
            memory: self,
            tier: Box::new(tier),
        }
    }
}

/// The builder of a [`TieredCache`].
#[must_use = "a builder does nothing until `build` is called"]
pub struct TieredBuilder<K, V> {
    memory: CacheBuilder<K, V>,
    tier: Box<dyn Tier>,
}

impl<K, V> TieredBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    /// Opens the tier, which blocks, and builds the cache.
    ///
    /// # Errors
    /// If a setting is not valid, or the tier cannot be opened.
    pub fn build(self) -> Result<TieredCache<K, V>, TierError> {
        Levels::open(self.memory, self.tier).map(TieredCache::new)
    }
}

impl<K, V> fmt::Debug for TieredBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TieredBuilder")
            .field("memory", &self.memory)
            .finish_non_exhaustive()
    }
}

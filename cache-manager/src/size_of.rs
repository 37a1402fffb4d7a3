//! A ready weigher, for caches that are bounded in bytes.

use std::hash::Hash;

use get_size2::GetSize;

use crate::ManagedCacheBuilder;

/// About what a cache spends on an entry besides its key and value.
const BOOKKEEPING: u64 = 64;

/// A weigher that gives an entry's bytes in memory: its key's and its value's, as
/// [`get-size2`](get_size2) measures them, and 64 for the cache's own use. What several entries share
/// through an `Arc` counts in each.
///
/// ```
/// use cache_manager::{CacheBuilder, size_in_bytes};
///
/// let pages = CacheBuilder::new().maximum_weight(64 << 20).weigher(size_in_bytes).build();
/// pages.put(1_u64, "<html>".to_owned());
/// ```
pub fn size_in_bytes<K: GetSize, V: GetSize>(key: &K, value: &V) -> u64 {
    key.get_size() as u64 + value.get_size() as u64 + BOOKKEEPING
}

impl<K, V> ManagedCacheBuilder<K, V>
where
    K: GetSize + Hash + Eq + Clone + Send + Sync + 'static,
    V: GetSize + Clone + Send + Sync + 'static,
{
    /// Weighs entries with [`size_in_bytes`], as a cache whose settings bound it in bytes needs.
    ///
    /// ```
    /// use cache_manager::{CacheManager, CacheSettings, ManagerConfig};
    ///
    /// let settings = CacheSettings::from_spec("maximumWeight=1000000")?;
    /// let manager = CacheManager::from_config(ManagerConfig::new().with_template(settings));
    /// let pages = manager.cache_with::<u64, String>("pages", |cache| cache.weigh_by_size())?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn weigh_by_size(self) -> Self {
        self.configure(|cache| cache.weigher(size_in_bytes))
    }
}

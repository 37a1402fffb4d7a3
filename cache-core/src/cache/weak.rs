//! A handle that does not keep its cache alive.

use std::fmt;
use std::sync::{Arc, Weak};

use super::Cache;
use crate::engine::Engine;

/// A handle that does not keep its cache alive, from [`Cache::downgrade`].
pub struct WeakCache<K, V> {
    engine: Weak<Engine<K, V>>,
}

impl<K, V> Cache<K, V> {
    /// A handle that does not keep the cache alive: for a clean-up thread, or for a listener that
    /// uses its own cache.
    ///
    /// ```
    /// # use std::{thread, time::Duration};
    /// # let cache = cache_core::CacheBuilder::<u64, u64>::new().build();
    /// let weak = cache.downgrade();
    /// let cleaner = thread::spawn(move || {
    ///     while weak.upgrade().map(|cache| cache.clean_up()).is_some() {
    ///         thread::sleep(Duration::from_millis(10));
    ///     }
    /// });
    /// drop(cache);
    /// cleaner.join().unwrap();
    /// ```
    #[must_use]
    pub fn downgrade(&self) -> WeakCache<K, V> {
        WeakCache {
            engine: Arc::downgrade(&self.engine),
        }
    }
}

impl<K, V> WeakCache<K, V> {
    /// The cache, unless it has been dropped.
    #[must_use]
    pub fn upgrade(&self) -> Option<Cache<K, V>> {
        self.engine.upgrade().map(|engine| Cache { engine })
    }
}

impl<K, V> Clone for WeakCache<K, V> {
    fn clone(&self) -> Self {
        Self {
            engine: Weak::clone(&self.engine),
        }
    }
}

impl<K, V> fmt::Debug for WeakCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakCache").finish_non_exhaustive()
    }
}

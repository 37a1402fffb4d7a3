//! The last step of a builder.

use std::hash::Hash;

use super::{BuildError, CacheBuilder, check};
use crate::Cache;
use crate::engine::Engine;

impl<K, V> CacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds the cache. For keys that are not `Clone`, use
    /// [`build_for_any_key`](Self::build_for_any_key).
    ///
    /// # Panics
    /// If a setting is bad. [`try_build`](Self::try_build) returns the error instead.
    #[must_use]
    #[track_caller]
    pub fn build(self) -> Cache<K, V> {
        or_panic(self.try_build())
    }

    /// Builds the cache, from settings that may be bad.
    ///
    /// ```
    /// # use cache_core::CacheBuilder;
    /// let error = CacheBuilder::<u64, u64>::new().maximum_weight(100).try_build().unwrap_err();
    /// assert_eq!(error.setting(), "maximum_weight");
    /// ```
    ///
    /// # Errors
    /// For a maximum weight with no weigher, a concurrency level of 0, an initial capacity that is
    /// absurd or cannot be allocated, metrics with no name, or an option of a spec that lacks its
    /// part in code.
    pub fn try_build(mut self) -> Result<Cache<K, V>, BuildError> {
        self.settings.clone_key = Some(K::clone);
        self.finish()
    }
}

impl<K, V> CacheBuilder<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds a cache whose keys need not be `Clone`. It has every method that hands out no key.
    ///
    /// ```
    /// # use cache_core::Cache;
    /// #[derive(Hash, PartialEq, Eq)]
    /// struct Query(String);
    ///
    /// let plans = Cache::builder().maximum_size(100).build_for_any_key();
    /// plans.put(Query("select 1".into()), 7);
    /// assert_eq!(plans.get_if_present(&Query("select 1".into())), Some(7));
    /// ```
    ///
    /// # Panics
    /// If a setting is bad, or needs a clone of a key: a listener, or an `Expiry` that tracks reads.
    #[must_use]
    #[track_caller]
    pub fn build_for_any_key(self) -> Cache<K, V> {
        or_panic(check::needs_no_clone(&self.settings).and_then(|()| self.finish()))
    }

    fn finish(self) -> Result<Cache<K, V>, BuildError> {
        check::check(&self.settings)?;
        check::warn(&self.settings);
        let capacity = self.settings.initial_capacity;
        #[cfg(feature = "metrics")]
        let settings = check::with_metrics(self.settings)?;
        #[cfg(not(feature = "metrics"))]
        let settings = self.settings;
        let engine = Engine::new(settings).map_err(|error| {
            BuildError::new(
                "initial_capacity",
                format!("no room for {capacity} entries ({error}); lower it"),
            )
        })?;
        Ok(Cache { engine })
    }
}

#[track_caller]
fn or_panic<T>(built: Result<T, BuildError>) -> T {
    match built {
        Ok(cache) => cache,
        Err(error) => panic!("{error}"),
    }
}

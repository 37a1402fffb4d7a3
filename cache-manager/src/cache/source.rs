//! The user's loader, as a managed cache keeps it.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, OnceLock, RwLock};

use cache_core::WeakCache;
use cache_core::seam::{self, Key, Value};
use cache_loader::{CacheLoader, LoadingCache};

use super::UntilClosed;
use super::store::Unstored;
use crate::events::Deferral;
use crate::{CacheError, locks};

pub(super) struct ReadThrough<K, V> {
    pub(super) source: Arc<Source<K, V>>,
    /// Without a tier, this runs single loads and refreshes.
    pub(super) in_memory: Option<LoadingCache<K, V, Unstored<V>>>,
}

/// A `CacheLoader` whatever its error type.
trait AnyLoader<K, V>: Send + Sync {
    fn load(&self, key: &K, old: Option<&V>) -> Result<Option<V>, CacheError>;
    fn load_all(&self, keys: &[K]) -> Result<HashMap<K, Option<V>>, CacheError>;
}

impl<K: Key, V: Value, L> AnyLoader<K, V> for L
where
    L: CacheLoader<K, Option<V>, Error: Into<Box<dyn Error + Send + Sync>>>,
{
    fn load(&self, key: &K, old: Option<&V>) -> Result<Option<V>, CacheError> {
        let loaded = match old {
            None => CacheLoader::load(self, key),
            Some(old) => self.reload(key, &Some(old.clone())),
        };
        loaded.map_err(failed)
    }

    fn load_all(&self, keys: &[K]) -> Result<HashMap<K, Option<V>>, CacheError> {
        CacheLoader::load_all(self, keys).map_err(failed)
    }
}

fn failed(error: impl Into<Box<dyn Error + Send + Sync>>) -> CacheError {
    CacheError::Load(Arc::from(error.into()))
}

pub(super) struct Source<K, V> {
    name: String,
    loader: UntilClosed<Arc<dyn AnyLoader<K, V>>>,
    pub(super) loads_in_bulk: bool,
    /// Where a refresh removes an entry that the source no longer has.
    pub(super) memory: OnceLock<WeakCache<K, V>>,
}

impl<K: Key, V: Value> Source<K, V> {
    pub(super) fn new(
        name: &str,
        loader: impl CacheLoader<K, Option<V>, Error: Into<Box<dyn Error + Send + Sync>>>,
    ) -> Self {
        Self {
            name: name.to_owned(),
            loads_in_bulk: loader.loads_in_bulk(),
            loader: RwLock::new(Some(Arc::new(loader))),
            memory: OnceLock::new(),
        }
    }

    fn loader(&self) -> Result<Arc<dyn AnyLoader<K, V>>, CacheError> {
        locks::read(&self.loader)
            .clone()
            .ok_or_else(|| CacheError::closed(&self.name))
    }

    pub(super) fn load(&self, key: &K, old: Option<&V>) -> Result<Option<V>, CacheError> {
        self.loader()?.load(key, old)
    }

    pub(super) fn load_all(&self, keys: &[K]) -> Result<HashMap<K, Option<V>>, CacheError> {
        if keys.is_empty() {
            Ok(HashMap::new())
        } else {
            self.loader()?.load_all(keys)
        }
    }

    /// `load`, in the terms of a flight.
    pub(super) fn find(&self, key: &K, old: Option<&V>) -> Result<V, Unstored<V>> {
        self.load(key, old)
            .map_err(Unstored::Failed)?
            .ok_or(Unstored::Absent)
    }

    pub(super) fn close(&self) {
        let loader = locks::write(&self.loader).take();
        drop(loader);
    }
}

/// A source as a `LoadingCache`'s loader.
pub(super) struct Loader<K, V>(pub(super) Arc<Source<K, V>>);

impl<K: Key, V: Value> CacheLoader<K, V> for Loader<K, V> {
    type Error = Unstored<V>;

    fn load(&self, key: &K) -> Result<V, Unstored<V>> {
        self.0.find(key, None)
    }

    fn reload(&self, key: &K, old: &V) -> Result<V, Unstored<V>> {
        let memory = self.0.memory.get().and_then(WeakCache::upgrade);
        let age = || memory.as_ref()?.entry_info(key)?.age();
        let age_before = age();
        let found = self.0.find(key, Some(old));
        if let (Err(Unstored::Absent), Some(memory)) = (&found, &memory) {
            let _deferral = Deferral::new();
            let (claim, _) = seam::engine(memory).claim(key);
            // A younger value was written during the reload, and is newer than its answer.
            if age_before.is_some() && age() >= age_before {
                claim.remove();
            }
        }
        found
    }
}

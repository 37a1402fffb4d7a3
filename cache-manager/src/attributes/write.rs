//! The write side of a call: puts and evictions.
//!
//! Each goes on to its other caches when one fails. Every failure is logged, and the first returned.

use std::any::Any;
use std::sync::Arc;

use cache_core::seam::{Key, Value};

use super::named::{Manager, unusable};
use super::private::PrivateCache;
use super::store::{Handles, Stores};
use crate::manager::Untyped;
use crate::registry::{Evictable, KeyType};
use crate::{CacheError, CacheManager, CacheSettings, DiskMode};

type Outcome = Result<(), CacheError>;

/// The caches of one `#[cache_put]`.
pub struct Put<K, V> {
    handles: Handles<K, V>,
    function: &'static str,
}

impl<K: Key, V: Value> Put<K, V> {
    pub fn new(stores: impl Stores<K, V>, function: &'static str) -> Self {
        let handles = stores.open();
        Self { handles, function }
    }

    pub fn apply(self, (key, value): (K, V)) -> Outcome {
        let caches = self.handles.caches.iter();
        let outcomes = caches.map(|cache| cache.put(key.clone(), value.clone()));
        let reported = report(self.function, outcomes);
        self.handles.failure.map_or(reported, Err)
    }

    pub async fn apply_async(self, entry: (K, V)) -> Outcome {
        if self.handles.caches.iter().any(Evictable::has_tier) {
            return unblocked(move || self.apply(entry)).await;
        }
        self.apply(entry)
    }
}

/// Removes a key, or else everything, from the tier of a cache that is not open.
pub type EvictUnopened<K> = fn(&str, &CacheSettings, Option<&K>) -> Outcome;

/// The caches of one `#[cache_evict]`, and what is to go from them.
pub struct Eviction<K> {
    targets: Targets<K>,
    scope: Scope,
    function: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    OneKey,
    AllEntries,
}

/// Those found by name or handle are looked for again after the call, since a reader may have
/// opened one in the meantime.
enum Targets<K> {
    Given(Vec<Arc<dyn Evictable>>),
    Named(CacheManager, Vec<String>, Option<EvictUnopened<K>>),
    Private(&'static PrivateCache),
}

impl<K: Key> Eviction<K> {
    pub fn given<V: Value>(stores: impl Stores<K, V>, function: &'static str) -> Self {
        Self::erased(stores, Scope::OneKey, function)
    }

    fn erased<L: Key, V: Value>(
        stores: impl Stores<L, V>,
        scope: Scope,
        function: &'static str,
    ) -> Self {
        let handles = stores.open().caches.into_iter();
        Self {
            targets: Targets::Given(handles.map(|cache| Arc::new(cache) as _).collect()),
            scope,
            function,
        }
    }

    /// # Panics
    /// If a name is unknown, or its cache could not be reached with this key.
    pub fn named(
        manager: Manager<'_>,
        names: &[&str],
        unopened: Option<EvictUnopened<K>>,
        scope: Scope,
        function: &'static str,
    ) -> Self {
        let targets = manager.get().map_or(Targets::Given(Vec::new()), |manager| {
            let names = names.iter().map(|&name| name.to_owned()).collect();
            Targets::Named(manager, names, unopened)
        });
        let eviction = Self {
            targets,
            scope,
            function,
        };
        eviction.check_names();
        eviction
    }

    /// # Panics
    /// If the private cache has another type of key.
    pub fn private(cache: &'static PrivateCache, scope: Scope, function: &'static str) -> Self {
        if scope == Scope::OneKey
            && let Err(problem) = cache.check_key_type::<K>()
        {
            unusable(function, &problem);
        }
        Self {
            targets: Targets::Private(cache),
            scope,
            function,
        }
    }

    fn check_names(&self) {
        let Targets::Named(manager, names, unopened) = &self.targets else {
            return;
        };
        for name in names {
            match manager.untyped(name) {
                Ok(Untyped::Open(cache)) => self.check_key_type(name, &*cache),
                Ok(Untyped::Declared(settings)) if outlives(settings) && unopened.is_none() => {
                    let problem = format!(
                        "cache {name:?} is not open, and its tier may hold the entry; add \
                         `serializable` to the attribute, or open the cache first"
                    );
                    unusable(self.function, &problem);
                }
                Ok(Untyped::Declared(_)) | Err(CacheError::Closed { .. }) => {}
                Err(error) => unusable(self.function, &error),
            }
        }
    }

    fn check_key_type(&self, name: &str, cache: &dyn Evictable) {
        let (kept, given) = (cache.key_type(), KeyType::of::<K>());
        if self.scope == Scope::OneKey && kept.id != given.id {
            let problem = format!(
                "cache {name:?} has keys of type {}, but the eviction's key is of type {}; write a \
                 `key` of the cache's type",
                kept.name, given.name
            );
            unusable(self.function, &problem);
        }
    }

    pub fn apply(self, key: K) -> Outcome {
        let key = (self.scope == Scope::OneKey).then_some(&key);
        match &self.targets {
            Targets::Given(caches) => {
                let evict = |cache: &Arc<dyn Evictable>| cache.evict_any(erase(key));
                report(self.function, caches.iter().map(evict))
            }
            Targets::Named(manager, names, unopened) => {
                let evict = |name: &String| self.evict_named(manager, name, *unopened, key);
                report(self.function, names.iter().map(evict))
            }
            Targets::Private(cache) => {
                key.map_or_else(|| cache.invalidate_all(), |key| cache.invalidate(key));
                Ok(())
            }
        }
    }

    fn evict_named(
        &self,
        manager: &CacheManager,
        name: &str,
        unopened: Option<EvictUnopened<K>>,
        key: Option<&K>,
    ) -> Outcome {
        let evict = |cache: Arc<dyn Evictable>| {
            self.check_key_type(name, &*cache);
            cache.evict_any(erase(key))
        };
        match (manager.untyped(name)?, unopened) {
            (Untyped::Open(cache), _) => evict(cache),
            (Untyped::Declared(settings), _) if !outlives(settings) => Ok(()),
            (Untyped::Declared(settings), Some(unopened)) => manager.while_unopened(name, |open| {
                open.map_or_else(|| unopened(name, settings, key), evict)
            }),
            // It was open when the call began.
            (Untyped::Declared(_), None) => Err(CacheError::closed(name)),
        }
    }

    pub async fn apply_async(self, key: K) -> Outcome {
        if self.may_block() {
            return unblocked(move || self.apply(key)).await;
        }
        self.apply(key)
    }

    fn may_block(&self) -> bool {
        match &self.targets {
            Targets::Given(caches) => caches.iter().any(|cache| cache.has_tier()),
            Targets::Named(manager, names, _) => {
                names.iter().any(|name| match manager.untyped(name) {
                    Ok(Untyped::Open(cache)) => cache.has_tier(),
                    Ok(Untyped::Declared(settings)) => outlives(settings),
                    Err(_) => false,
                })
            }
            Targets::Private(_) => false,
        }
    }
}

impl Eviction<()> {
    pub fn all_of<K: Key, V: Value>(stores: impl Stores<K, V>, function: &'static str) -> Self {
        Self::erased(stores, Scope::AllEntries, function)
    }

    /// Clearing a tier needs no key, and so no `serializable`.
    #[cfg(feature = "tiers")]
    pub const CLEAR_UNOPENED: Option<EvictUnopened<()>> = Some(crate::cache::evict_unopened);
    #[cfg(not(feature = "tiers"))]
    pub const CLEAR_UNOPENED: Option<EvictUnopened<()>> = None;
}

fn erase<K: Any>(key: Option<&K>) -> Option<&dyn Any> {
    key.map(|key| key as _)
}

/// Whether a cache of these settings has entries while it is not open.
fn outlives(settings: &CacheSettings) -> bool {
    let mut disk = settings.disk.iter();
    settings.redis.is_some() || disk.any(|disk| disk.mode != DiskMode::Overflow)
}

fn report(function: &str, outcomes: impl Iterator<Item = Outcome>) -> Outcome {
    let log = |error: &CacheError| log::error!("`{function}` could not update its cache: {error}");
    let errors = outcomes.filter_map(Result::err).inspect(log);
    errors.reduce(|first, _| first).map_or(Ok(()), Err)
}

/// Runs `work` on a thread that may block. It runs even if this future is dropped, since the
/// function has already changed the source.
#[cfg(feature = "tiers")]
async fn unblocked(work: impl FnOnce() -> Outcome + Send + 'static) -> Outcome {
    struct Detach(Option<blocking::Task<Outcome>>);
    impl Drop for Detach {
        fn drop(&mut self) {
            self.0.take().into_iter().for_each(blocking::Task::detach);
        }
    }
    Detach(None).0.insert(blocking::unblock(work)).await
}

#[cfg(not(feature = "tiers"))]
async fn unblocked(work: impl FnOnce() -> Outcome) -> Outcome {
    work()
}

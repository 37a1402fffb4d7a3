//! Where a managed cache keeps its entries: in memory, or in memory over a tier.
//!
//! In memory alone, holding a key is the engine's claim, and the engine reports the events. A tiered
//! cache claims keys for its own writes, and moves entries between its levels unasked. So there a
//! key is held in a table apart, and the holder reports the change.

mod below;
#[cfg(feature = "tiers")]
mod open;
mod rendezvous;

use std::collections::{HashMap, HashSet};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cache_core::Cache;
use cache_core::seam::{self, Claim, Key, Lifetime, Value};

use self::below::Below;
pub(super) use self::below::Sieve;
#[cfg(feature = "tiers")]
pub(super) use self::open::{failed, open};
pub(super) use self::rendezvous::load_async;
use super::gate::Gate;
use crate::CacheError;
use crate::events::EventKind;

pub(crate) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Why a load ends with nothing stored. All who waited for it are told.
pub(crate) enum Unstored<V> {
    /// The value is good, and not to be kept.
    Declined(V),
    /// The source has no value.
    Absent,
    /// The cache's loader failed.
    Failed(CacheError),
    /// A closure failed, with an error that is its caller's alone.
    Private,
}

pub(crate) type Loaded<V> = Result<V, Arc<Unstored<V>>>;

/// A `TieredCache`, without the serde bounds that would otherwise spread to every managed cache.
pub(crate) trait Tiered<K, V>: Send + Sync {
    fn memory(&self) -> &Cache<K, V>;
    fn get(&self, key: &K) -> Option<V>;
    fn get_async<'a>(&'a self, key: &'a K) -> Boxed<'a, Option<V>>;
    fn get_all(&self, keys: &[K]) -> HashMap<K, V>;
    /// The keys of both levels, or `None` if the tier cannot list its own.
    fn keys(&self) -> Result<Option<HashSet<K>>, CacheError>;
    /// Counts as no access, and copies nothing to memory.
    fn peek(&self, key: &K) -> Option<V>;
    fn load(&self, key: &K, load: &mut dyn FnMut() -> Result<V, Unstored<V>>) -> Loaded<V>;
    fn load_async<'a>(
        &'a self,
        key: &'a K,
        load: Boxed<'a, Result<V, Unstored<V>>>,
    ) -> Boxed<'a, Loaded<V>>;
    fn put(&self, key: K, value: V) -> Result<(), CacheError>;
    fn remove(&self, key: &K) -> Result<(), CacheError>;
    fn clear(&self) -> Result<(), CacheError>;
    /// Also hands the tier what memory has evicted.
    fn clean_up(&self);
    fn flush(&self) -> Result<(), CacheError>;
    fn close(&self) -> Result<(), CacheError>;
    #[cfg(feature = "tiers")]
    fn stats(&self) -> cache_tiers::TierStats;
}

pub(super) struct Store<K, V> {
    memory: Cache<K, V>,
    below: Option<Below<K, V>>,
    /// With `fills`, keeps what was loaded under a held key from outliving a later `clear`.
    clears: AtomicU64,
    fills: Gate,
}

/// A key that nobody else can write until this is committed or dropped.
pub(super) struct Held<'a, K: Key, V: Value> {
    hold: Hold<'a, K, V>,
    pub(super) value: Option<V>,
    clears: u64,
}

enum Hold<'a, K: Key, V: Value> {
    Memory(Claim<'a, K, V>),
    Tiered(Claim<'a, K, ()>, &'a Below<K, V>),
}

impl<K, V> Store<K, V> {
    #[inline]
    pub(super) fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }
}

impl<K: Key, V: Value> Store<K, V> {
    pub(super) fn in_memory(memory: Cache<K, V>) -> Self {
        Self {
            memory,
            below: None,
            clears: AtomicU64::new(0),
            fills: Gate::default(),
        }
    }

    pub(super) fn with_tier(cache: Box<dyn Tiered<K, V>>, sieve: Arc<Sieve<K, V>>) -> Self {
        let mut store = Self::in_memory(cache.memory().clone());
        store.below = Some(Below::new(cache, sieve));
        store
    }

    #[inline]
    pub(super) fn tiered(&self) -> Option<&dyn Tiered<K, V>> {
        self.below.as_ref().map(|below| below as _)
    }

    pub(super) fn hold(&self, key: &K) -> Held<'_, K, V> {
        self.hold_reading(key, |tiered| tiered.peek(key))
    }

    /// For a write that has no use for the old value: the tier is read only if a listener does.
    pub(super) fn hold_to_overwrite(&self, key: &K) -> Held<'_, K, V> {
        let heard = self
            .below
            .as_ref()
            .is_some_and(|below| below.events().is_heard());
        self.hold_reading(key, |tiered| heard.then(|| tiered.peek(key)).flatten())
    }

    fn hold_reading(
        &self,
        key: &K,
        read: impl FnOnce(&dyn Tiered<K, V>) -> Option<V>,
    ) -> Held<'_, K, V> {
        let (hold, value) = match &self.below {
            None => {
                let (claim, value) = seam::engine(&self.memory).claim(key);
                (Hold::Memory(claim), value)
            }
            Some(below) => (Hold::Tiered(below.claim(key), below), read(below)),
        };
        Held {
            hold,
            value,
            clears: self.clears.load(SeqCst),
        }
    }

    /// Stores what was loaded while the key was held, unless the cache has been cleared since.
    pub(super) fn fill(&self, held: Held<'_, K, V>, value: V) -> Result<(), CacheError> {
        let _filling = self.fills.enter();
        if held.clears == self.clears.load(SeqCst) {
            held.put(value)?;
        }
        Ok(())
    }

    pub(super) fn contains_key(&self, key: &K) -> bool {
        self.memory.contains_key(key)
            || self
                .tiered()
                .is_some_and(|tiered| tiered.peek(key).is_some())
    }

    /// `None` if only memory can be listed.
    pub(super) fn keys_of_both_levels(&self) -> Result<Option<HashSet<K>>, CacheError> {
        self.tiered().map_or(Ok(None), Tiered::keys)
    }

    pub(super) fn clear(&self) -> Result<(), CacheError> {
        self.clears.fetch_add(1, SeqCst);
        self.fills.wait_for_others();
        let Some(tiered) = self.tiered() else {
            self.memory.invalidate_all();
            return Ok(());
        };
        tiered.clear()
    }

    pub(super) fn clean_up(&self) {
        self.tiered()
            .map_or_else(|| self.memory.clean_up(), Tiered::clean_up);
    }

    pub(super) fn flush(&self) -> Result<(), CacheError> {
        self.tiered().map_or(Ok(()), Tiered::flush)
    }

    pub(super) fn close(&self) -> Result<(), CacheError> {
        self.tiered().map_or(Ok(()), Tiered::close)
    }
}

impl<K: Key, V: Value> Held<'_, K, V> {
    pub(super) fn key(&self) -> &K {
        match &self.hold {
            Hold::Memory(claim) => claim.key(),
            Hold::Tiered(claim, _) => claim.key(),
        }
    }

    /// Returns the value that the key had.
    pub(super) fn put(self, value: V) -> Result<Option<V>, CacheError> {
        match self.hold {
            Hold::Memory(claim) => claim.put(value, Lifetime::Default),
            Hold::Tiered(claim, below) => {
                let new = below.events().is_heard().then(|| value.clone());
                below.put(claim.key().clone(), value)?;
                if new.is_some() {
                    let kind = self
                        .value
                        .as_ref()
                        .map_or(EventKind::Created, |_| EventKind::Updated);
                    below
                        .events()
                        .publish(kind, claim.key(), self.value.as_ref(), new.as_ref());
                }
            }
        }
        Ok(self.value)
    }

    /// Returns the value that the key had.
    pub(super) fn remove(self) -> Result<Option<V>, CacheError> {
        match self.hold {
            Hold::Memory(claim) => claim.remove(),
            Hold::Tiered(claim, below) => {
                below.remove(claim.key())?;
                if self.value.is_some() {
                    below.events().publish(
                        EventKind::Removed,
                        claim.key(),
                        self.value.as_ref(),
                        None,
                    );
                }
            }
        }
        Ok(self.value)
    }
}

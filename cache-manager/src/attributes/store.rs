//! Any cache that an attribute can work on, behind one type.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{self, Engine, Freshness, Hit, Key, Value};
use smallvec::SmallVec;

use super::backend::Backend;
use super::key::{BorrowedKey, Probe};
use crate::{CacheError, ManagedCache};

/// A cache, borrowed where it can be, since cloning a handle writes to memory that threads share.
pub struct Store<'a, K, V>(Held<'a, K, V>);

enum Held<'a, K, V> {
    /// With its memory, so that a hit makes no call through the trait object.
    Borrowed(&'a dyn Backend<K, V>, Option<&'a Cache<K, V>>),
    Owned(Arc<dyn Backend<K, V>>),
    /// Its manager has been closed.
    Gone,
    /// Its tier could not be opened.
    Failed(Box<CacheError>),
}

impl<'a, K: Key, V: Value> Store<'a, K, V> {
    pub(super) const GONE: Self = Self(Held::Gone);

    #[inline(always)]
    pub(super) fn borrowed(cache: &'a impl Backend<K, V>) -> Self {
        Self(Held::Borrowed(cache, cache.memory()))
    }

    pub(super) fn owned(cache: Arc<dyn Backend<K, V>>) -> Self {
        Self(Held::Owned(cache))
    }

    pub(super) fn failed(error: CacheError) -> Self {
        Self(Held::Failed(Box::new(error)))
    }

    pub(super) fn failure(&self) -> Option<CacheError> {
        match &self.0 {
            Held::Failed(error) => Some(CacheError::clone(error)),
            _ => None,
        }
    }

    /// The value in memory. A miss is not counted: a load is to follow.
    #[inline(always)]
    pub(super) fn hit(&self, key: impl BorrowedKey<Owned = K>) -> Option<V> {
        let memory = match &self.0 {
            Held::Borrowed(_, memory) => *memory,
            Held::Owned(cache) => cache.memory(),
            Held::Gone | Held::Failed(_) => None,
        };
        let engine = seam::engine(memory?);
        let hit = engine.hit(&Probe(key))?;
        Some(match hit.freshness {
            Freshness::Due => serve_due(engine, key, hit.value),
            Freshness::Fresh | Freshness::Reloading => hit.value,
        })
    }

    /// A handle that borrows nothing, so that the function's body may change or drop its owner.
    #[inline(always)]
    pub(super) fn handle(&self) -> Option<Arc<dyn Backend<K, V>>> {
        match &self.0 {
            Held::Borrowed(cache, _) => Some(cache.handle()),
            Held::Owned(cache) => Some(Arc::clone(cache)),
            Held::Gone | Held::Failed(_) => None,
        }
    }
}

/// Starts the reload of a loading cache's old value, as its other look-ups do.
#[cold]
#[inline(never)]
fn serve_due<P: BorrowedKey, V: Value>(engine: &Engine<P::Owned, V>, key: P, value: V) -> V {
    let freshness = Freshness::Due;
    engine.serve(&key.to_key(), Hit { value, freshness })
}

/// A cache, or anything that derefs to one. `Via` counts the derefs, and keeps the impls apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a cache",
    label = "expected a `Cache`, `ManagedCache` or `TieredCache`, or something that derefs to one",
    note = "to use a manager's cache, write `manager = .., name = \"..\"`"
)]
pub trait AsStore<Via> {
    type Key: Key;
    type Value: Value;

    fn as_store(&self) -> Store<'_, Self::Key, Self::Value>;
}

pub enum Directly {}

pub struct ByDeref<Via>(PhantomData<Via>);

macro_rules! directly {
    ($cache:ty $(, $bound:path)*) => {
        #[diagnostic::do_not_recommend]
        impl<K: Key $(+ $bound)*, V: Value $(+ $bound)*> AsStore<Directly> for $cache {
            type Key = K;
            type Value = V;

            #[inline(always)]
            fn as_store(&self) -> Store<'_, K, V> {
                Store::borrowed(self)
            }
        }
    };
}
directly!(Cache<K, V>);
directly!(ManagedCache<K, V>);
#[cfg(feature = "tiers")]
directly!(cache_tiers::TieredCache<K, V>, serde::Serialize, serde::de::DeserializeOwned);

#[diagnostic::do_not_recommend]
impl<T: Deref<Target: AsStore<Via>>, Via> AsStore<ByDeref<Via>> for T {
    type Key = <T::Target as AsStore<Via>>::Key;
    type Value = <T::Target as AsStore<Via>>::Value;

    #[inline(always)]
    fn as_store(&self) -> Store<'_, Self::Key, Self::Value> {
        (**self).as_store()
    }
}

/// The cache that `cache = ..` gave.
#[inline(always)]
pub fn store<C: AsStore<Via>, Via>(cache: &C) -> Store<'_, C::Key, C::Value> {
    cache.as_store()
}

/// The caches that `resolver = ..` gave.
pub fn resolved<C: AsStore<Via>, Via>(
    caches: impl IntoIterator<Item = C>,
) -> SmallVec<[Store<'static, C::Key, C::Value>; 4]> {
    let handles = caches.into_iter().filter_map(|it| it.as_store().handle());
    handles.map(Store::owned).collect()
}

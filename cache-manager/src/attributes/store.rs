//! The caches that an attribute works on, however it chose them.
//!
//! A hit only borrows the first one's memory, since cloning a handle writes to memory that threads
//! share. Everything else takes handles.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use cache_core::Cache;
use cache_core::seam::{Key, Value};
use smallvec::SmallVec;

use crate::cache::Backend;
use crate::{CacheError, ManagedCache};

/// The caches of one attribute, in order.
pub trait Stores<K, V> {
    /// The first one's memory, if it is at hand.
    fn first(&self) -> Option<&Cache<K, V>>;

    /// Opens those that are not open.
    fn open(self) -> Handles<K, V>;
}

/// Caches that borrow nothing, so that the function's body may change or drop their owner.
pub struct Handles<K, V> {
    pub(super) caches: SmallVec<[Arc<dyn Backend<K, V>>; 4]>,
    /// Why one is missing, unless its manager has just been closed.
    pub(super) failure: Option<CacheError>,
}

impl<K, V> Handles<K, V> {
    pub(super) fn of(caches: impl IntoIterator<Item = Arc<dyn Backend<K, V>>>) -> Self {
        Self {
            caches: caches.into_iter().collect(),
            failure: None,
        }
    }
}

impl<K, V> Stores<K, V> for Handles<K, V> {
    fn first(&self) -> Option<&Cache<K, V>> {
        self.caches.first()?.memory()
    }

    fn open(self) -> Self {
        self
    }
}

/// A borrowed cache of any kind.
pub struct Store<'a, K, V> {
    cache: &'a dyn Backend<K, V>,
    /// Taken beforehand, so that a hit makes no call through the trait object.
    memory: Option<&'a Cache<K, V>>,
}

impl<K, V, const N: usize> Stores<K, V> for [Store<'_, K, V>; N] {
    #[inline(always)]
    fn first(&self) -> Option<&Cache<K, V>> {
        self.as_slice().first()?.memory
    }

    #[inline(always)]
    fn open(self) -> Handles<K, V> {
        #[inline(never)]
        fn handles<K, V>(caches: &[&dyn Backend<K, V>]) -> Handles<K, V> {
            Handles::of(caches.iter().map(|cache| cache.handle()))
        }
        handles(&self.map(|store| store.cache))
    }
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
                Store { cache: self, memory: Backend::memory(self) }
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
) -> Handles<C::Key, C::Value> {
    Handles::of(caches.into_iter().map(|it| it.as_store().cache.handle()))
}

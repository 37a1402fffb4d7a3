//! The loading caches whose callers block.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::Equivalent;
use cache_core::seam::{Borrowed, Mode, block_on};

use super::{Fallible, certain, handle};
use crate::LoadError;
use crate::loading::Core;

/// A cache that loads its missing values itself, made by
/// [`loader`](crate::CacheBuilderExt::loader). It has every method of [`Cache`](crate::Cache) too.
///
/// ```
/// use std::{fs, io, path::PathBuf};
/// use cache_loader::prelude::*;
///
/// let files: LoadingCache<PathBuf, String, io::Error> = CacheBuilder::new()
///     .maximum_size(100)
///     .loader(|path: &PathBuf| fs::read_to_string(path))
///     .build();
/// assert!(files.get(&PathBuf::from("no such file")).is_err());
/// assert_eq!(files.entry_count(), 0);
/// ```
pub struct LoadingCache<K, V, E> {
    core: Arc<Core<K, V, E>>,
}

handle!(LoadingCache<K, V, E>, E);

impl<K, V, E> Fallible for LoadingCache<K, V, E> {}

impl<K, V, E> LoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The value of `key`, loaded if need be.
    ///
    /// Of the callers that miss one key together, one runs the loader, on its own thread, and the
    /// others wait for its result. If the loader panics, that caller panics and a waiter takes over.
    /// If the key is written or invalidated meanwhile, the result is returned but not stored.
    ///
    /// # Errors
    /// If the load fails, outlasts `wait_timeout`, or would wait for itself.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.core.get_blocking(&Borrowed(key))
    }

    /// The values of all of `keys`. The missing ones that nobody is loading already go to the bulk
    /// loader in one call, or else to the loader one by one.
    ///
    /// # Errors
    /// The first error among the keys, as for [`get`](Self::get), or one that names a key that the
    /// bulk loader left out. Values that did load stay cached.
    pub fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        block_on(
            self.core
                .get_all(keys.into_iter().collect(), Mode::Blocking),
        )
    }

    /// [`get`](Self::get) by any [`Equivalent`] of the key, such as a `&str` for an `Arc<str>`.
    #[inline]
    pub fn get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> Result<V, LoadError<E>> {
        self.core.get_blocking(key)
    }

    /// [`get_all`](Self::get_all) by borrowed keys.
    pub fn get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        self.get_all(keys.into_iter().map(Q::to_key))
    }

    /// Reloads the value of `key`, or loads it if there is none, while readers go on getting the old
    /// one. It runs on the executor, or else before this returns. It does nothing if a load of the
    /// key is running already; to overtake that, `invalidate` the key.
    ///
    /// After an error the old value stays, and the error goes to `on_refresh_error` and the log.
    pub fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.refresh_all([key.to_owned()]);
    }

    /// Does [`refresh`](Self::refresh) for each of `keys`, with one call to the bulk loader if there
    /// is one.
    pub fn refresh_all(&self, keys: impl IntoIterator<Item = K>) {
        block_on(
            self.core
                .refresh(keys.into_iter().collect(), Mode::Blocking),
        );
    }
}

/// A [`LoadingCache`] whose loader cannot fail, so that its values come with no `Result`. It is
/// made by [`infallible_loader`](crate::CacheBuilderExt::infallible_loader).
pub struct InfallibleLoadingCache<K, V> {
    core: Arc<Core<K, V, Infallible>>,
}

handle!(InfallibleLoadingCache<K, V>, Infallible);

impl<K, V> InfallibleLoadingCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// As [`LoadingCache::get`].
    ///
    /// # Panics
    /// If the loader asks for its own key, or closes a cycle of loads.
    #[inline]
    #[track_caller]
    pub fn get<Q>(&self, key: &Q) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        certain(self.core.get_blocking(&Borrowed(key)))
    }

    /// As [`LoadingCache::get_all`].
    ///
    /// # Panics
    /// As [`get`](Self::get).
    #[track_caller]
    pub fn get_all(&self, keys: impl IntoIterator<Item = K>) -> HashMap<K, V> {
        certain(block_on(
            self.core
                .get_all(keys.into_iter().collect(), Mode::Blocking),
        ))
    }

    /// [`get`](Self::get) by any [`Equivalent`] of the key, such as a `&str` for an `Arc<str>`.
    #[inline]
    #[track_caller]
    pub fn get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> V {
        certain(self.core.get_blocking(key))
    }

    /// [`get_all`](Self::get_all) by borrowed keys.
    #[track_caller]
    pub fn get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> HashMap<K, V> {
        self.get_all(keys.into_iter().map(Q::to_key))
    }

    /// As [`LoadingCache::refresh`].
    pub fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.refresh_all([key.to_owned()]);
    }

    /// As [`LoadingCache::refresh_all`].
    pub fn refresh_all(&self, keys: impl IntoIterator<Item = K>) {
        block_on(
            self.core
                .refresh(keys.into_iter().collect(), Mode::Blocking),
        );
    }
}

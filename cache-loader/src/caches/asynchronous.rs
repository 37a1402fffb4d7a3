//! The loading caches whose callers await.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::Equivalent;
use cache_core::seam::{Borrowed, Mode};

use super::{Fallible, certain, handle};
use crate::LoadError;
use crate::loading::Core;

/// A [`LoadingCache`](crate::LoadingCache) for tokio, made by
/// [`async_loader`](crate::CacheBuilderExt::async_loader). It has every method of
/// [`Cache`](crate::Cache) too. It needs the feature `tokio`.
///
/// Each load and reload is spawned on the caller's runtime, so it ends and is stored even if every
/// caller gives up. Where there is no runtime to spawn on, it runs in the caller's future. The
/// futures are `Send` and cancel-safe, and never block a thread to wait for a load.
///
/// ```
/// use cache_loader::prelude::*;
///
/// async fn fetch_name(id: u64) -> std::io::Result<String> {
///     Ok(format!("user {id}"))
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
/// let names = CacheBuilder::new().maximum_size(10_000).async_loader(fetch_name).build();
/// assert_eq!(names.get(&7).await?, "user 7");
/// # Ok(()) }
/// ```
pub struct AsyncLoadingCache<K, V, E> {
    core: Arc<Core<K, V, E>>,
}

handle!(AsyncLoadingCache<K, V, E>, E);

impl<K, V, E> Fallible for AsyncLoadingCache<K, V, E> {}

impl<K, V, E> AsyncLoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// The value of `key`, loaded if need be, by one load for all who ask together. If the loader
    /// panics, the caller that started it panics, and a waiter starts another load.
    ///
    /// # Errors
    /// If the load fails, outlasts `wait_timeout`, or would wait for itself.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.core.get_async(&Borrowed(key)).await
    }

    /// The values of all of `keys`. The missing ones that nobody is loading already go to the bulk
    /// loader in one call, or else to the loader, all at once.
    ///
    /// # Errors
    /// As for [`LoadingCache::get_all`](crate::LoadingCache::get_all).
    pub async fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        self.core
            .get_all(keys.into_iter().collect(), Mode::Async)
            .await
    }

    /// [`get`](Self::get) by any [`Equivalent`] of the key, such as a `&str` for an `Arc<str>`.
    #[inline]
    pub async fn get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> Result<V, LoadError<E>> {
        self.core.get_async(key).await
    }

    /// [`get_all`](Self::get_all) by borrowed keys.
    pub async fn get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        let keys: Vec<_> = keys.into_iter().map(Q::to_key).collect();
        self.get_all(keys).await
    }

    /// Reloads the value of `key`, or loads it if there is none, while readers go on getting the old
    /// one. It returns when that load, or the one that was running already, has ended, or after
    /// `wait_timeout`.
    ///
    /// After an error the old value stays, and the error goes to `on_refresh_error` and the log.
    pub async fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.core.refresh(vec![key.to_owned()], Mode::Async).await;
    }

    /// Does [`refresh`](Self::refresh) for all of `keys` at once, with one call to the bulk loader if
    /// there is one.
    pub async fn refresh_all(&self, keys: impl IntoIterator<Item = K>) {
        self.core
            .refresh(keys.into_iter().collect(), Mode::Async)
            .await;
    }
}

/// An [`AsyncLoadingCache`] whose loader cannot fail, so that its values come with no `Result`. It
/// is made by [`infallible_async_loader`](crate::CacheBuilderExt::infallible_async_loader), and
/// needs the feature `tokio`.
pub struct InfallibleAsyncLoadingCache<K, V> {
    core: Arc<Core<K, V, Infallible>>,
}

handle!(InfallibleAsyncLoadingCache<K, V>, Infallible);

impl<K, V> InfallibleAsyncLoadingCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// As [`AsyncLoadingCache::get`].
    ///
    /// # Panics
    /// If the loader asks for its own key, or closes a cycle of loads.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        certain(self.core.get_async(&Borrowed(key)).await)
    }

    /// As [`AsyncLoadingCache::get_all`].
    ///
    /// # Panics
    /// As [`get`](Self::get).
    pub async fn get_all(&self, keys: impl IntoIterator<Item = K>) -> HashMap<K, V> {
        certain(
            self.core
                .get_all(keys.into_iter().collect(), Mode::Async)
                .await,
        )
    }

    /// [`get`](Self::get) by any [`Equivalent`] of the key, such as a `&str` for an `Arc<str>`.
    #[inline]
    pub async fn get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> V {
        certain(self.core.get_async(key).await)
    }

    /// [`get_all`](Self::get_all) by borrowed keys.
    pub async fn get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Q>,
    ) -> HashMap<K, V> {
        let keys: Vec<_> = keys.into_iter().map(Q::to_key).collect();
        self.get_all(keys).await
    }

    /// As [`AsyncLoadingCache::refresh`].
    pub async fn refresh<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        self.core.refresh(vec![key.to_owned()], Mode::Async).await;
    }

    /// As [`AsyncLoadingCache::refresh_all`].
    pub async fn refresh_all(&self, keys: impl IntoIterator<Item = K>) {
        self.core
            .refresh(keys.into_iter().collect(), Mode::Async)
            .await;
    }
}

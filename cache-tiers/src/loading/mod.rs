//! Caches with a tier and a loader: thin faces over a loading cache's core.

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;

#[cfg(feature = "tokio")]
pub use self::asynchronous::AsyncTieredLoadingCache;
pub use self::blocking::TieredLoadingCache;

/// Makes a loading cache a cheap handle that has every method of `TieredCache`.
macro_rules! handle {
    ($name:ident) => {
        impl<K, V, E> $name<K, V, E> {
            pub(crate) fn new(cache: TieredCache<K, V>, core: Arc<Core<K, V, E>>) -> Self {
                Self { cache, core }
            }
        }

        impl<K, V, E> std::ops::Deref for $name<K, V, E> {
            type Target = TieredCache<K, V>;

            fn deref(&self) -> &TieredCache<K, V> {
                &self.cache
            }
        }

        impl<K, V, E> Clone for $name<K, V, E> {
            fn clone(&self) -> Self {
                Self::new(self.cache.clone(), Arc::clone(&self.core))
            }
        }

        impl<K, V, E> std::fmt::Debug for $name<K, V, E> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.cache).finish()
            }
        }
    };
}
use handle;

/// Writes the async methods of a loading cache, under the names given.
macro_rules! async_methods {
    ($get:ident, $get_by:ident, $get_all:ident, $get_all_by:ident, $refresh:ident, $refresh_all:ident) => {
        /// [`TieredLoadingCache::get`](crate::TieredLoadingCache::get) for async code, with the same
        /// errors.
        pub async fn $get<Q>(&self, key: &Q) -> Result<V, LoadError<E>>
        where
            K: Borrow<Q>,
            Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        {
            self.core.get_async(&Borrowed(key)).await
        }

        /// [`TieredLoadingCache::get_by`](crate::TieredLoadingCache::get_by) for async code.
        pub async fn $get_by<Q: Equivalent<K> + ?Sized>(&self, key: &Q) -> Result<V, LoadError<E>> {
            self.core.get_async(key).await
        }

        /// [`TieredLoadingCache::get_all`](crate::TieredLoadingCache::get_all) for async code, with
        /// the same errors. A loader that does not load in bulk is called for up to 64 keys at once.
        pub async fn $get_all(
            &self,
            keys: impl IntoIterator<Item = K>,
        ) -> Result<HashMap<K, V>, LoadError<E>> {
            self.core
                .get_all(keys.into_iter().collect(), Mode::Async)
                .await
        }

        /// [`TieredLoadingCache::get_all_by`](crate::TieredLoadingCache::get_all_by) for async code.
        pub async fn $get_all_by<'a, Q: Equivalent<K> + ?Sized + 'a>(
            &self,
            keys: impl IntoIterator<Item = &'a Q>,
        ) -> Result<HashMap<K, V>, LoadError<E>> {
            let keys = keys.into_iter().map(Q::to_key).collect();
            self.core.get_all(keys, Mode::Async).await
        }

        /// [`TieredLoadingCache::refresh`](crate::TieredLoadingCache::refresh) for async code. It
        /// returns when the reload has ended, or after `wait_timeout`.
        pub async fn $refresh<Q>(&self, key: &Q)
        where
            K: Borrow<Q>,
            Q: ToOwned<Owned = K> + ?Sized,
        {
            self.core.refresh(vec![key.to_owned()], Mode::Async).await;
        }

        /// The same for all of `keys`, with one call to the bulk loader if there is one.
        pub async fn $refresh_all(&self, keys: impl IntoIterator<Item = K>) {
            self.core
                .refresh(keys.into_iter().collect(), Mode::Async)
                .await;
        }
    };
}
use async_methods;

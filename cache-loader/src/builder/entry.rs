//! The step from a `CacheBuilder` to a loading builder.

use std::convert::Infallible;
use std::hash::Hash;

use cache_core::CacheBuilder;

use super::LoadingCacheBuilder;
use crate::loading::Source;
use crate::sealed::Sealed;
#[cfg(feature = "tokio")]
use crate::{AsyncCacheLoader, AsyncLoadingCache, InfallibleAsyncLoadingCache};
use crate::{CacheLoader, InfallibleLoadingCache};

/// Gives [`CacheBuilder`] its loaders. It is in the prelude.
pub trait CacheBuilderExt<K, V>: Sealed + Into<CacheBuilder<K, V>>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Leads to a [`LoadingCache`](crate::LoadingCache), which gets its values from `loader`: a
    /// closure `|key: &K| -> Result<V, E>`, or any [`CacheLoader`].
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// let numbers = CacheBuilder::new().loader(|text: &String| text.parse::<i32>()).build();
    /// assert_eq!(numbers.get("-7")?, -7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    fn loader<L: CacheLoader<K, V>>(self, loader: L) -> LoadingCacheBuilder<K, V, L::Error> {
        LoadingCacheBuilder::new(self.into(), Source::blocking(loader))
    }

    /// Leads to an [`InfallibleLoadingCache`], for a loader that cannot fail.
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// let squares = CacheBuilder::new().infallible_loader(|n: &u64| n * n).build();
    /// assert_eq!(squares.get(&12), 144);
    /// ```
    fn infallible_loader(
        self,
        loader: impl Fn(&K) -> V + Send + Sync + 'static,
    ) -> LoadingCacheBuilder<K, V, Infallible, InfallibleLoadingCache<K, V>> {
        LoadingCacheBuilder::new(
            self.into(),
            Source::blocking(move |key: &K| Ok(loader(key))),
        )
    }

    /// Leads to an [`AsyncLoadingCache`], which gets its values from `loader`: an async function or
    /// closure from `K` to `Result<V, E>`, or any [`AsyncCacheLoader`]. It needs the feature `tokio`.
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let numbers = CacheBuilder::new()
    ///     .async_loader(|text: String| async move { text.parse::<i32>() })
    ///     .build();
    /// assert_eq!(numbers.get("-7").await?, -7);
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "tokio")]
    fn async_loader<L: AsyncCacheLoader<K, V>>(
        self,
        loader: L,
    ) -> LoadingCacheBuilder<K, V, L::Error, AsyncLoadingCache<K, V, L::Error>> {
        LoadingCacheBuilder::new(self.into(), Source::asynchronous(loader))
    }

    /// Leads to an [`InfallibleAsyncLoadingCache`], for an async loader that cannot fail. It needs
    /// the feature `tokio`.
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let squares = CacheBuilder::new().infallible_async_loader(|n: u64| async move { n * n }).build();
    /// assert_eq!(squares.get(&12).await, 144);
    /// # }
    /// ```
    #[cfg(feature = "tokio")]
    fn infallible_async_loader<F: Future<Output = V> + Send>(
        self,
        loader: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> LoadingCacheBuilder<K, V, Infallible, InfallibleAsyncLoadingCache<K, V>> {
        let loader = move |key: K| {
            let load = loader(key);
            async move { Ok(load.await) }
        };
        LoadingCacheBuilder::new(self.into(), Source::asynchronous(loader))
    }

    /// An [`ordered_removal_listener`](CacheBuilder::ordered_removal_listener) that is awaited. It has
    /// finished with a key before that key can be loaded or stored again, so it may delete the key's
    /// file. It takes the place of any other listener, and needs the feature `tokio`.
    ///
    /// The call that removes a value does not wait for it. Loads and writes of that key do: in async
    /// code, write with `put_async`, `invalidate_async` and `compute_async`, which block no thread.
    ///
    /// Listeners for different keys run together, with no bound, on one thread and tokio runtime that
    /// belong to this cache. Those start with the first removal, and end with the cache.
    ///
    /// ```
    /// # use std::path::PathBuf;
    /// # use cache_loader::{RemovalCause, prelude::*};
    /// # async fn delete(_: PathBuf) {}
    /// let files = CacheBuilder::<u64, PathBuf>::new()
    ///     .maximum_size(1_000)
    ///     .async_removal_listener(|removed| async move {
    ///         if removed.cause != RemovalCause::Replaced {
    ///             delete(removed.value).await;
    ///         }
    ///     })
    ///     .build();
    /// ```
    #[cfg(feature = "tokio")]
    #[doc(alias = "async_eviction_listener")]
    fn async_removal_listener<F: Future<Output = ()> + Send + 'static>(
        self,
        listener: impl Fn(crate::RemovalNotification<K, V>) -> F + Send + Sync + 'static,
    ) -> CacheBuilder<K, V> {
        let mut builder = self.into();
        crate::background::set_async_listener(&mut builder, listener);
        builder
    }
}

impl<K, V> CacheBuilderExt<K, V> for CacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
}

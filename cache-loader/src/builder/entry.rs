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
}

impl<K, V> CacheBuilderExt<K, V> for CacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
}

//! The user's loader, blocking or async, behind one async interface.

use std::collections::HashMap;
use std::sync::Arc;

use cache_core::seam::{Key, Value};

#[cfg(feature = "tokio")]
use crate::AsyncCacheLoader;
use crate::CacheLoader;

#[cfg(feature = "tokio")]
type Boxed<T> = std::pin::Pin<Box<dyn Future<Output = T> + Send>>;

/// A result, or the future of one.
enum Answer<T> {
    Now(T),
    #[cfg(feature = "tokio")]
    Later(Boxed<T>),
}

impl<T> Answer<T> {
    async fn get(self) -> T {
        match self {
            Self::Now(answer) => answer,
            #[cfg(feature = "tokio")]
            Self::Later(future) => future.await,
        }
    }
}

type Load<K, V, E> = Box<dyn Fn(&K, Option<V>) -> Answer<Result<V, E>> + Send + Sync>;
type LoadAll<K, V, E> = Box<dyn Fn(Vec<K>) -> Answer<Result<HashMap<K, V>, E>> + Send + Sync>;

pub(crate) struct Source<K, V, E> {
    /// Reloads, when it is given an old value.
    load: Load<K, V, E>,
    load_all: Option<LoadAll<K, V, E>>,
    pub(super) is_async: bool,
}

impl<K: Key, V: Value, E: Send + Sync + 'static> Source<K, V, E> {
    pub(crate) fn blocking(loader: impl CacheLoader<K, V, Error = E>) -> Self {
        let loader = Arc::new(loader);
        let bulk = loader.loads_in_bulk().then(|| Arc::clone(&loader));
        let mut source = Self {
            load: Box::new(move |key, old| {
                Answer::Now(old.map_or_else(|| loader.load(key), |old| loader.reload(key, &old)))
            }),
            load_all: None,
            is_async: false,
        };
        if let Some(loader) = bulk {
            source.set_blocking_bulk(move |keys| loader.load_all(keys));
        }
        source
    }

    pub(crate) fn set_blocking_bulk(
        &mut self,
        load_all: impl Fn(&[K]) -> Result<HashMap<K, V>, E> + Send + Sync + 'static,
    ) {
        self.load_all = Some(Box::new(move |keys| Answer::Now(load_all(&keys))));
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn asynchronous(loader: impl AsyncCacheLoader<K, V, Error = E>) -> Self {
        let loader = Arc::new(loader);
        let bulk = loader.loads_in_bulk().then(|| Arc::clone(&loader));
        let mut source = Self {
            load: Box::new(move |key, old| {
                let (loader, key) = (Arc::clone(&loader), key.clone());
                Answer::Later(Box::pin(async move {
                    match old {
                        None => loader.load(key).await,
                        Some(old) => loader.reload(key, old).await,
                    }
                }))
            }),
            load_all: None,
            is_async: true,
        };
        if let Some(loader) = bulk {
            source.set_async_bulk(move |keys| {
                let loader = Arc::clone(&loader);
                async move { loader.load_all(keys).await }
            });
        }
        source
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn set_async_bulk<F>(
        &mut self,
        load_all: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<HashMap<K, V>, E>> + Send + 'static,
    {
        self.load_all = Some(Box::new(move |keys| {
            Answer::Later(Box::pin(load_all(keys)))
        }));
    }

    pub(super) async fn load(&self, key: &K, old: Option<V>) -> Result<V, E> {
        (self.load)(key, old).get().await
    }

    pub(super) fn loads_in_bulk(&self) -> bool {
        self.load_all.is_some()
    }

    /// Gives nothing if there is no bulk loader.
    pub(super) async fn load_all(&self, keys: Vec<K>) -> Result<HashMap<K, V>, E> {
        match &self.load_all {
            Some(load_all) => load_all(keys).get().await,
            None => Ok(HashMap::new()),
        }
    }
}

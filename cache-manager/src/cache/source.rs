//! The user's loader, as a managed cache keeps it: with `CacheError` for its error type.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;

use cache_core::seam::{Key, Value};
#[cfg(feature = "tokio")]
use cache_loader::AsyncCacheLoader;
use cache_loader::seam::Core;
use cache_loader::{CacheLoader, LoadError, LoadErrorKind};

use crate::CacheError;

pub(super) type ReadThrough<K, V> = Arc<Core<K, V, CacheError>>;
type Found<K, V> = Result<HashMap<K, Option<V>>, CacheError>;

/// A loader whose errors are [`CacheError::Load`].
pub(super) struct Erased<L>(pub(super) L);

impl<K: Key, V: Value, L> CacheLoader<K, Option<V>> for Erased<L>
where
    L: CacheLoader<K, Option<V>, Error: Into<Box<dyn Error + Send + Sync>>>,
{
    type Error = CacheError;

    fn load(&self, key: &K) -> Result<Option<V>, CacheError> {
        self.0.load(key).map_err(CacheError::load)
    }

    fn reload(&self, key: &K, old: &Option<V>) -> Result<Option<V>, CacheError> {
        self.0.reload(key, old).map_err(CacheError::load)
    }

    fn load_all(&self, keys: &[K]) -> Found<K, V> {
        self.0.load_all(keys).map_err(CacheError::load)
    }

    fn own_reload(&self, key: &K, old: &Option<V>) -> Option<Result<Option<V>, CacheError>> {
        Some(self.0.own_reload(key, old)?.map_err(CacheError::load))
    }

    fn own_load_all(&self, keys: &[K]) -> Option<Found<K, V>> {
        Some(self.0.own_load_all(keys)?.map_err(CacheError::load))
    }

    fn loads_in_bulk(&self) -> bool {
        self.0.loads_in_bulk()
    }
}

#[cfg(feature = "tokio")]
impl<K: Key, V: Value, L> AsyncCacheLoader<K, Option<V>> for Erased<L>
where
    L: AsyncCacheLoader<K, Option<V>, Error: Into<Box<dyn Error + Send + Sync>>>,
{
    type Error = CacheError;

    async fn load(&self, key: K) -> Result<Option<V>, CacheError> {
        self.0.load(key).await.map_err(CacheError::load)
    }

    async fn reload(&self, key: K, old: Option<V>) -> Result<Option<V>, CacheError> {
        self.0.reload(key, old).await.map_err(CacheError::load)
    }

    async fn load_all(&self, keys: Vec<K>) -> Found<K, V> {
        self.0.load_all(keys).await.map_err(CacheError::load)
    }

    fn own_reload(
        &self,
        key: K,
        old: Option<V>,
    ) -> Option<impl Future<Output = Result<Option<V>, CacheError>> + Send> {
        let loading = self.0.own_reload(key, old)?;
        Some(async { loading.await.map_err(CacheError::load) })
    }

    fn own_load_all(&self, keys: Vec<K>) -> Option<impl Future<Output = Found<K, V>> + Send> {
        let loading = self.0.own_load_all(keys)?;
        Some(async { loading.await.map_err(CacheError::load) })
    }

    fn loads_in_bulk(&self) -> bool {
        self.0.loads_in_bulk()
    }
}

/// The loader's own error, or else the reason why the cache has no answer from it.
pub(super) fn failure(error: &LoadError<CacheError>) -> CacheError {
    match (error.inner(), error.kind()) {
        (Some(own), _) => own.clone(),
        (None, LoadErrorKind::Recursive) => {
            CacheError::load("a loader may ask for other keys, but not for its own or in a cycle")
        }
        (None, _) => CacheError::load(error.clone()),
    }
}

//! Loading with the caller's own closure or future.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Errors, TieredCache};
use crate::levels::Missed;

impl<K, V> TieredCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    /// The value in memory, or else in the tier, or else from `load`. Callers who miss one key share
    /// one look-up and one load.
    ///
    /// # Panics
    /// If `load` asks for its own key.
    #[inline]
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_load(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// As [`get_or_load`](Self::get_or_load), for a load that can fail.
    ///
    /// # Errors
    /// The caller's own. Nothing is stored, and one waiter then runs its closure.
    #[inline]
    pub fn try_get_or_load<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.hit(key).map_or_else(
            || self.load(&key.to_owned(), Missed::Memory, &Errors::own(), load),
            Ok,
        )
    }

    /// As [`get_or_load`](Self::get_or_load), for a load whose failure goes to all who waited.
    ///
    /// # Errors
    /// That of the closure that ran.
    pub fn try_get_or_load_shared<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        let load = || load().map_err(Arc::new);
        self.hit(key).map_or_else(
            || self.load(&key.to_owned(), Missed::Memory, &Errors::shared(), load),
            Ok,
        )
    }

    /// The async form of [`get_or_load`](Self::get_or_load). If the loading future is dropped, a
    /// waiter takes over.
    pub async fn get_or_load_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_load_async(key, load).await;
        value
    }

    /// The async form of [`try_get_or_load`](Self::try_get_or_load), with the same errors.
    pub async fn try_get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(value) = self.hit(key) {
            return Ok(value);
        }
        Box::pin(self.load_async(key.to_owned(), Errors::own(), load)).await
    }

    /// The async form of [`try_get_or_load_shared`](Self::try_get_or_load_shared), with the same
    /// errors.
    pub async fn try_get_or_load_shared_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        if let Some(value) = self.hit(key) {
            return Ok(value);
        }
        let load = async { load.await.map_err(Arc::new) };
        Box::pin(self.load_async(key.to_owned(), Errors::shared(), load)).await
    }
}

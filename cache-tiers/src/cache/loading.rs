//! Loading with the caller's own closure or future.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::seam::{Borrowed, Mode, Own, Shared};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::TieredCache;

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
    #[doc(alias = "get_with")]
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
        match self.hit(key, Mode::Blocking) {
            Some(value) => Ok(value),
            None => self
                .levels
                .path()
                .load::<_, E, _, Own>(&Borrowed(key), load),
        }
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
        match self.hit(key, Mode::Blocking) {
            Some(value) => Ok(value),
            None => self
                .levels
                .path()
                .load::<_, E, _, Shared>(&Borrowed(key), load),
        }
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
        if let Some(value) = self.hit(key, Mode::Async) {
            return Ok(value);
        }
        Box::pin(
            self.levels
                .path()
                .load_async::<_, E, _, Own>(&Borrowed(key), load),
        )
        .await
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
        if let Some(value) = self.hit(key, Mode::Async) {
            return Ok(value);
        }
        Box::pin(
            self.levels
                .path()
                .load_async::<_, E, _, Shared>(&Borrowed(key), load),
        )
        .await
    }
}

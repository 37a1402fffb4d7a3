//! Loading with the caller's own closure or future. All forms share one flight for each key.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use super::Cache;
use crate::equivalent::Borrowed;
use crate::expiry::Lifetime;
use crate::flight::Owner;
use crate::hashing::KeyHash;
use crate::path::{Errors, Own, Path, Shared};

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The value of `key`, which `load` gives if the cache has none.
    ///
    /// Of the callers that miss one key together, one runs its closure and the others wait for that
    /// value. If it panics, one of them takes over. No lock is held meanwhile, so `load` may use the
    /// cache. If the key is written or invalidated during the load, the loaded value is returned but
    /// not stored.
    ///
    /// ```
    /// # use cache_core::{Cache, CacheBuilder};
    /// fn fibonacci(cache: &Cache<u64, u64>, n: u64) -> u64 {
    ///     cache.get_or_load(&n, || match n {
    ///         0 | 1 => n,
    ///         _ => fibonacci(cache, n - 1) + fibonacci(cache, n - 2),
    ///     })
    /// }
    /// assert_eq!(fibonacci(&CacheBuilder::new().build(), 90), 2_880_067_194_370_816_120);
    /// ```
    ///
    /// # Panics
    /// If `load` asks for its own key, or closes a cycle of loads that wait for each other.
    #[inline]
    #[doc(alias("get_with", "get_or_insert_with"))]
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_load(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// Like [`get_or_load`](Self::get_or_load), for a load that can fail.
    ///
    /// # Errors
    /// The error of this caller's own `load`. It is not cached, and one of those who waited then
    /// runs its own closure.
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
        match self.engine.hit_and_hash(key) {
            (Some(hit), _) => Ok(self.engine.serve(key, hit)),
            (None, hash) => self.load::<Q, E, E, Own>(key, hash, load),
        }
    }

    /// Like [`try_get_or_load`](Self::try_get_or_load), but one failure goes to all who waited for
    /// it, as in Guava. That spares a failing source a queue of retries.
    ///
    /// # Errors
    /// The error of the load that this caller ran, or waited for. A waiter that expects another type
    /// of error runs its own closure. For `?` to take an `Arc<anyhow::Error>`, which is not an
    /// `Error`, add `.map_err(anyhow::Error::msg)`.
    #[inline]
    #[doc(alias = "try_get_with")]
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
        match self.engine.hit_and_hash(key) {
            (Some(hit), _) => Ok(self.engine.serve(key, hit)),
            (None, hash) => self.load::<Q, E, _, Shared>(key, hash, load),
        }
    }

    /// [`get_or_load`](Self::get_or_load) for async code, on any executor. Waiting blocks no thread.
    ///
    /// It is cancel-safe: if the future that leads a load is dropped, a waiter takes over with its
    /// own `load`. A leader that is kept but no longer polled holds up its waiters.
    pub async fn get_or_load_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> V
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(hit) = self.engine.hit(key) {
            return self.engine.serve(key, hit);
        }
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) =
            Box::pin(Path::from(self).load_async::<_, _, _, Own>(&Borrowed(key), load)).await;
        value
    }

    /// [`try_get_or_load`](Self::try_get_or_load) for async code, on any executor.
    ///
    /// # Errors
    /// The error of this caller's own `load`.
    pub async fn try_get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(hit) = self.engine.hit(key) {
            return Ok(self.engine.serve(key, hit));
        }
        Box::pin(Path::from(self).load_async::<_, E, _, Own>(&Borrowed(key), load)).await
    }

    /// [`try_get_or_load_shared`](Self::try_get_or_load_shared) for async code, on any executor.
    ///
    /// # Errors
    /// The error of the load that this caller ran, or waited for.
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
        if let Some(hit) = self.engine.hit(key) {
            return Ok(self.engine.serve(key, hit));
        }
        Box::pin(Path::from(self).load_async::<_, E, _, Shared>(&Borrowed(key), load)).await
    }

    /// Nearly every miss leads at once, with no option to heed, and so can skip the path's guard.
    #[inline(never)]
    fn load<Q, E, R, S: Errors<E, R>>(
        &self,
        key: &Q,
        hash: KeyHash,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(flight) = (self.engine).lead_if_vacant(hash, key.to_owned(), Owner::thread()) else {
            return Path::from(self).load::<_, E, R, S>(&Borrowed(key), load);
        };
        self.engine.count_miss();
        let span = self.engine.load_span("load", flight.key(), 0);
        let stopwatch = self.engine.stopwatch();
        match span.in_scope(load) {
            Ok(value) => {
                stopwatch.succeed();
                flight.complete(&value, Lifetime::Default);
                Ok(value)
            }
            Err(error) => {
                drop(stopwatch);
                let (error, failure) = S::split(error);
                if let Some(failure) = failure {
                    flight.fail(failure);
                }
                Err(error)
            }
        }
    }
}

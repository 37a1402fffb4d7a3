//! Loading with the caller's own closure or future. All forms share one flight for each key.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use super::Cache;
use crate::engine::{Acquired, Flight, Key, Stopwatch, Tally, Value};
use crate::expiry::Lifetime;
use crate::flight::{Failure, Outcome, Owner};

/// What becomes of a load's error of type `E`.
pub(crate) trait Errors<E> {
    type Error;

    /// Ends a flight whose load failed.
    fn fail<K: Key, V: Value>(flight: Flight<'_, K, V>, error: E) -> Self::Error;

    /// Takes another leader's failure for one's own, if one can.
    fn adopt(failure: Failure) -> Option<Self::Error>;
}

/// The error stays with its caller, and a waiter tries for itself.
pub(crate) struct Own;

impl<E> Errors<E> for Own {
    type Error = E;

    fn fail<K: Key, V: Value>(_: Flight<'_, K, V>, error: E) -> E {
        error
    }

    fn adopt(_: Failure) -> Option<E> {
        None
    }
}

/// The error goes to all who waited for one of that type.
pub(crate) struct Shared;

impl<E: Send + Sync + 'static> Errors<E> for Shared {
    type Error = Arc<E>;

    fn fail<K: Key, V: Value>(flight: Flight<'_, K, V>, error: E) -> Arc<E> {
        let error = Arc::new(error);
        flight.fail(error.clone());
        error
    }

    fn adopt(failure: Failure) -> Option<Arc<E>> {
        failure.downcast().ok()
    }
}

#[inline(always)]
fn land<K: Key, V: Value, E, S: Errors<E>>(
    flight: Flight<'_, K, V>,
    stopwatch: Stopwatch<'_>,
    loaded: Result<V, E>,
) -> Result<V, S::Error> {
    match loaded {
        Ok(value) => {
            stopwatch.succeed();
            flight.complete(&value, Lifetime::Default);
            Ok(value)
        }
        Err(error) => {
            drop(stopwatch);
            Err(S::fail(flight, error))
        }
    }
}

/// The result of a call whose wait ended in `outcome`, or `None` if it must look again.
pub(crate) fn after_wait<V, E, S: Errors<E>>(outcome: Outcome<V>) -> Option<Result<V, S::Error>> {
    match outcome {
        Outcome::Value(value) => Some(Ok(value)),
        Outcome::Failed(failure) => S::adopt(failure).map(Err),
        Outcome::Retry | Outcome::TimedOut => None,
        Outcome::Deadlock => panic!(
            "recursive load: this call would wait for ever, because the load or compute of its key \
             is waiting for it; a loader may ask for other keys, but not for its own or in a cycle"
        ),
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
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
        match self.engine.hit(key) {
            Some(hit) => Ok(self.engine.serve(key, hit)),
            None => self.load::<Q, E, Own>(key, load),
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
        match self.engine.hit(key) {
            Some(hit) => Ok(self.engine.serve(key, hit)),
            None => self.load::<Q, E, Shared>(key, load),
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
        let Ok(value) = Box::pin(self.load_async::<Q, _, _, Own>(key, load)).await;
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
        Box::pin(self.load_async::<Q, E, _, Own>(key, load)).await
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
        Box::pin(self.load_async::<Q, E, _, Shared>(key, load)).await
    }

    #[inline(never)]
    fn load<Q, E, S: Errors<E>>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, S::Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut tally = Tally::default();
        let flight = loop {
            let outcome = match self.engine.acquire(key, Owner::thread(), &mut tally) {
                Acquired::Hit(hit) => return Ok(hit.value),
                Acquired::Lead(flight) => break flight,
                Acquired::Wait(waiter) => waiter.wait(None),
            };
            if let Some(result) = after_wait::<V, E, S>(outcome) {
                return result;
            }
        };
        let stopwatch = self.engine.stopwatch();
        land::<K, V, E, S>(flight, stopwatch, load())
    }

    /// Callers box this, so that the future of a hit is no larger than its `load`.
    ///
    /// `R` stands for `S::Error`, which would keep the future from being provably `Send` for an error
    /// with a lifetime in its type, such as `Box<dyn Error + Send + Sync>`.
    async fn load_async<Q, E, R, S: Errors<E, Error = R>>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (owner, mut tally) = (Owner::task(), Tally::default());
        let flight = loop {
            let outcome = match self.engine.acquire(key, owner, &mut tally) {
                Acquired::Hit(hit) => return Ok(hit.value),
                Acquired::Lead(flight) => break flight,
                Acquired::Wait(waiter) => waiter.await,
            };
            if let Some(result) = after_wait::<V, E, S>(outcome) {
                return result;
            }
        };
        // The ticker, weigher and expiry hold the flight up just as the load does.
        let stopwatch = owner.run(|| self.engine.stopwatch());
        let loaded = owner.drive(load).await;
        owner.run(|| land::<K, V, E, S>(flight, stopwatch, loaded))
    }
}

//! Loads of weak values.
//!
//! The table gets the `Weak` and the waiters get the `Arc`. Were they given the `Weak`, a leader
//! that dropped its value at once would make each of them load again.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::{Arc, Weak};

use super::WeakValueCache;
use crate::cache::{Errors, Own, Shared, after_wait};
use crate::engine::{Acquired, Flight, Stopwatch, Tally};
use crate::flight::{Owner, Waiter};

/// The part in a load that falls to a caller which found no value.
enum Role<Lead, Wait> {
    Lead(Lead),
    Wait(Wait),
}

type Part<'a, K, T> = Role<Flight<'a, K, Weak<T>>, Waiter<Arc<T>>>;

impl<K, T> WeakValueCache<K, T>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    T: Send + Sync + ?Sized + 'static,
{
    /// The value of `key`, which `load` gives if the cache has none that is still held. All who
    /// miss the key together get the one `Arc` that one of them loads.
    ///
    /// # Panics
    /// If `load` asks for its own key, or closes a cycle of loads that wait for each other.
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> Arc<T>) -> Arc<T>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.load::<Q, Infallible, Own>(key, || Ok(load()));
        value
    }

    /// Like [`get_or_load`](Self::get_or_load), for a load that can fail.
    ///
    /// # Errors
    /// The error of this caller's own `load`.
    pub fn try_get_or_load<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<Arc<T>, E>,
    ) -> Result<Arc<T>, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.load::<Q, E, Own>(key, load)
    }

    /// Like [`try_get_or_load`](Self::try_get_or_load), but one failure goes to all who waited.
    ///
    /// # Errors
    /// The error of the load that this caller ran, or waited for.
    pub fn try_get_or_load_shared<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<Arc<T>, E>,
    ) -> Result<Arc<T>, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.load::<Q, E, Shared>(key, load)
    }

    /// [`get_or_load`](Self::get_or_load) for async code, on any executor. It is cancel-safe.
    pub async fn get_or_load_async<Q>(&self, key: &Q, load: impl Future<Output = Arc<T>>) -> Arc<T>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let load = async { Ok(load.await) };
        let Ok(value) = self.load_async::<Q, Infallible, _, Own>(key, load).await;
        value
    }

    /// [`try_get_or_load`](Self::try_get_or_load) for async code, on any executor.
    ///
    /// # Errors
    /// The error of this caller's own `load`.
    pub async fn try_get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<Arc<T>, E>>,
    ) -> Result<Arc<T>, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.load_async::<Q, E, _, Own>(key, load).await
    }

    /// [`try_get_or_load_shared`](Self::try_get_or_load_shared) for async code, on any executor.
    ///
    /// # Errors
    /// The error of the load that this caller ran, or waited for.
    pub async fn try_get_or_load_shared_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<Arc<T>, E>>,
    ) -> Result<Arc<T>, Arc<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.load_async::<Q, E, _, Shared>(key, load).await
    }

    /// The value, or else the tally with which to go on.
    fn hit<Q>(&self, key: &Q) -> ControlFlow<Arc<T>, Tally>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        match self.0.engine.hit(key).map(|hit| hit.value.upgrade()) {
            Some(Some(value)) => Break(value),
            // The value went just after this look-up was counted.
            Some(None) => Continue(Tally::uncounted()),
            None => Continue(Tally::default()),
        }
    }

    fn acquire<Q>(
        &self,
        key: &Q,
        owner: Owner,
        tally: &mut Tally,
    ) -> ControlFlow<Arc<T>, Part<'_, K, T>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            match self.0.engine.acquire(key, owner, tally) {
                Acquired::Hit(hit) => hit.value.upgrade().map_or(Continue(()), Break)?,
                Acquired::Lead(flight) => return Continue(Role::Lead(flight)),
                Acquired::Wait(waiter) => return Continue(Role::Wait(waiter.expecting())),
            }
        }
    }

    fn land<E, S: Errors<E>>(
        flight: Flight<'_, K, Weak<T>>,
        stopwatch: Stopwatch<'_>,
        loaded: Result<Arc<T>, E>,
    ) -> Result<Arc<T>, S::Error> {
        let Ok(value) = &loaded else {
            drop(stopwatch);
            return loaded.map_err(|error| S::fail(flight, error));
        };
        stopwatch.succeed();
        flight.complete_giving(&Arc::downgrade(value), value);
        Ok(Arc::clone(value))
    }

    fn load<Q, E, S: Errors<E>>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<Arc<T>, E>,
    ) -> Result<Arc<T>, S::Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let mut tally = match self.hit(key) {
            Break(value) => return Ok(value),
            Continue(tally) => tally,
        };
        loop {
            let outcome = match self.acquire(key, Owner::thread(), &mut tally) {
                Break(value) => return Ok(value),
                Continue(Role::Wait(waiter)) => waiter.wait(None),
                Continue(Role::Lead(flight)) => {
                    let stopwatch = self.0.engine.stopwatch();
                    let loaded = load();
                    return Self::land::<E, S>(flight, stopwatch, loaded);
                }
            };
            if let Some(result) = after_wait::<_, E, S>(outcome) {
                return result;
            }
        }
    }

    /// `R` keeps the future `Send`, as in `Cache::load_async`.
    async fn load_async<Q, E, R, S: Errors<E, Error = R>>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<Arc<T>, E>>,
    ) -> Result<Arc<T>, R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (owner, mut tally) = match self.hit(key) {
            Break(value) => return Ok(value),
            Continue(tally) => (Owner::task(), tally),
        };
        loop {
            let outcome = match self.acquire(key, owner, &mut tally) {
                Break(value) => return Ok(value),
                Continue(Role::Wait(waiter)) => waiter.await,
                Continue(Role::Lead(flight)) => {
                    let stopwatch = owner.run(|| self.0.engine.stopwatch());
                    let loaded = owner.drive(load).await;
                    return owner.run(|| Self::land::<E, S>(flight, stopwatch, loaded));
                }
            };
            if let Some(result) = after_wait::<_, E, S>(outcome) {
                return result;
            }
        }
    }
}

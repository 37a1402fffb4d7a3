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
use crate::engine::Tally;
use crate::equivalent::Borrowed;
use crate::path::{Call, Errors, Joined, Lead, Own, Path, Shared, Waited, recursive_load};
use crate::tasks::{Mode, block_on};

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
    #[doc(alias = "get_with")]
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> Arc<T>) -> Arc<T>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.load::<Q, Infallible, _, Own>(key, || Ok(load()));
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
        self.load::<Q, E, _, Own>(key, load)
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
        self.load::<Q, E, _, Shared>(key, load)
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

    /// The call's result, or else its duty to load.
    async fn find<Q, E, R, S: Errors<E, R>>(
        &self,
        key: &Q,
        mode: Mode,
    ) -> ControlFlow<Result<Arc<T>, R>, Lead<'_, K, Weak<T>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let tally = match self.0.engine.hit(key).map(|hit| hit.value.upgrade()) {
            Some(Some(value)) => return Break(Ok(value)),
            // The value went just after this look-up was counted.
            gone => gone.map(|_| Tally::uncounted()),
        };
        let mut call = Call::adopting::<E, R, S>(mode);
        call.tally = tally;
        loop {
            let waiter = match Path::from(&self.0).try_join(&Borrowed(key), &mut call) {
                Joined::Found(weak) => {
                    weak.upgrade()
                        .map_or(Continue(()), |value| Break(Ok(value)))?;
                    continue;
                }
                Joined::Leads(mut lead) => {
                    lead.start(0);
                    return Continue(lead);
                }
                Joined::Waits(waiter) => waiter.expecting(),
            };
            match call.wait(waiter).await {
                Waited::Value(value) => return Break(Ok(value)),
                Waited::Failed(it) => S::adopt(&it).map_or(Continue(()), |it| Break(Err(it)))?,
                Waited::Busy(busy) => recursive_load(busy),
                Waited::Again => {}
            }
        }
    }

    fn land<E, R, S: Errors<E, R>>(
        lead: Lead<'_, K, Weak<T>>,
        loaded: Result<Arc<T>, E>,
    ) -> Result<Arc<T>, R> {
        match loaded {
            Ok(value) => {
                lead.fill_giving(&Arc::downgrade(&value), &value);
                Ok(value)
            }
            Err(error) => Err(lead.fail_with::<E, R, S>(error)),
        }
    }

    fn load<Q, E, R, S: Errors<E, R>>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<Arc<T>, E>,
    ) -> Result<Arc<T>, R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let lead = match block_on(self.find::<Q, E, R, S>(key, Mode::Blocking)) {
            Break(result) => return result,
            Continue(lead) => lead,
        };
        let loaded = lead.run(load);
        Self::land::<E, R, S>(lead, loaded)
    }

    async fn load_async<Q, E, R, S: Errors<E, R>>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<Arc<T>, E>>,
    ) -> Result<Arc<T>, R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let lead = match self.find::<Q, E, R, S>(key, Mode::Async).await {
            Break(result) => return result,
            Continue(lead) => lead,
        };
        let loaded = lead.drive(load).await;
        Self::land::<E, R, S>(lead, loaded)
    }
}

//! Loading with the caller's own closure or future. What is loaded does not go to the writer.

use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::Hash;

use super::ManagedCache;
use super::store::{self, Loaded, Tiered, Unstored};
use crate::CacheError;
use crate::events::Deferral;
use cache_core::seam::{
    self, Acquired, Flight, Key, Lifetime, Outcome, Owner, Stopwatch, Tally, Value,
};

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The key's value, from `load` if it has none. Callers that miss together share one load.
    ///
    /// # Panics
    /// If `load` asks for its own key.
    #[inline]
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> Result<V, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let Ok(value) = self.try_get_or_load(key, || Ok::<_, Infallible>(load()))?;
        Ok(value)
    }

    /// As [`get_or_load`](Self::get_or_load), for a load that can fail.
    ///
    /// The inner error is the caller's own: it is not cached, and one waiter then runs its closure.
    /// After an outer error, `load` has not been called.
    #[inline]
    pub fn try_get_or_load<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        Ok(match seam::engine(self.open()?.store.memory()).hit(key) {
            Some(hit) => Ok(hit.value),
            None => self.load(key, load),
        })
    }

    /// [`get_or_load`](Self::get_or_load), on any runtime. If the loading caller is dropped, a
    /// waiter takes over.
    pub async fn get_or_load_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = V>,
    ) -> Result<V, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_load_async(key, load).await?;
        Ok(value)
    }

    /// [`try_get_or_load`](Self::try_get_or_load), on any runtime.
    pub async fn try_get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<Result<V, E>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(hit) = seam::engine(self.open()?.store.memory()).hit(key) {
            return Ok(Ok(hit.value));
        }
        Ok(Box::pin(self.load_async(key, load)).await)
    }

    #[inline(never)]
    fn load<Q, E>(&self, key: &Q, load: impl FnOnce() -> Result<V, E>) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let _deferral = Deferral::new();
        if let Some(tiered) = self.inner.store.tiered() {
            return load_tiered(tiered, &key.to_owned(), load);
        }
        let (engine, mut tally) = (seam::engine(self.inner.store.memory()), Tally::default());
        loop {
            match engine.acquire(key, Owner::thread(), &mut tally) {
                Acquired::Hit(hit) => return Ok(hit.value),
                Acquired::Lead(flight) => {
                    let stopwatch = engine.stopwatch();
                    return load().inspect(|value| land(flight, stopwatch, value));
                }
                Acquired::Wait(waiter) => {
                    if let Some(value) = shared(waiter.wait(None)) {
                        return Ok(value);
                    }
                }
            }
        }
    }

    async fn load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(tiered) = self.inner.store.tiered() {
            let key = key.to_owned();
            return load_tiered_async(tiered, &key, load).await;
        }
        let (engine, owner, mut tally) = (
            seam::engine(self.inner.store.memory()),
            Owner::task(),
            Tally::default(),
        );
        loop {
            match engine.acquire(key, owner, &mut tally) {
                Acquired::Hit(hit) => return Ok(hit.value),
                Acquired::Lead(flight) => {
                    let stopwatch = engine.stopwatch();
                    return owner
                        .drive(load)
                        .await
                        .inspect(|value| land(flight, stopwatch, value));
                }
                Acquired::Wait(waiter) => {
                    if let Some(value) = shared(waiter.await) {
                        return Ok(value);
                    }
                }
            }
        }
    }
}

fn land<K: Key, V: Value>(flight: Flight<'_, K, V>, stopwatch: Stopwatch<'_>, value: &V) {
    stopwatch.succeed();
    flight.complete(value, Lifetime::Default);
}

/// The value that another caller loaded, if it did.
fn shared<V>(outcome: Outcome<V>) -> Option<V> {
    match outcome {
        Outcome::Value(value) => Some(value),
        Outcome::Failed(_) | Outcome::Retry | Outcome::TimedOut => None,
        Outcome::Deadlock => panic!(
            "recursive load: a load may ask for other keys, but not for its own or in a cycle"
        ),
    }
}

fn load_tiered<K: Key, V: Value, E>(
    tiered: &dyn Tiered<K, V>,
    key: &K,
    load: impl FnOnce() -> Result<V, E>,
) -> Result<V, E> {
    let (mut load, mut own_error) = (Some(load), None);
    loop {
        let loaded = tiered.load(key, &mut || {
            let load = load.take().expect("a caller leads one flight at most");
            judge(load(), |error| own_error = Some(error))
        });
        if let Some(result) = own_error.take().map(Err).or_else(|| usable(loaded).map(Ok)) {
            return result;
        }
    }
}

async fn load_tiered_async<K: Key, V: Value, E>(
    tiered: &dyn Tiered<K, V>,
    key: &K,
    load: impl Future<Output = Result<V, E>>,
) -> Result<V, E> {
    let mut own_error = None;
    let mut load = Some(async { judge(load.await, |error| own_error = Some(error)) });
    let loaded = loop {
        let loaded = usable(store::load_async(tiered, key, &mut load).await);
        if loaded.is_some() || load.is_none() {
            break loaded;
        }
    };
    drop(load);
    loaded.ok_or_else(|| own_error.expect("a load that gives no value has failed"))
}

/// What a tiered cache, and those who wait, are told of a closure's result.
fn judge<V, E>(loaded: Result<V, E>, fail: impl FnOnce(E)) -> Result<V, Unstored<V>> {
    loaded.map_err(|error| {
        fail(error);
        Unstored::Private
    })
}

fn usable<V: Clone>(loaded: Loaded<V>) -> Option<V> {
    loaded.map_or_else(
        |unstored| match &*unstored {
            Unstored::Declined(value) => Some(value.clone()),
            Unstored::Absent | Unstored::Failed(_) | Unstored::Private => None,
        },
        Some,
    )
}

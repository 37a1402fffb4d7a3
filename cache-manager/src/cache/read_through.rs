//! Read-through: the reads that ask the cache's loader for what is missing.
//!
//! Unlike a `LoadingCache`'s, the loader may find no value. That is no error, and is not cached.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::seam::{self, Acquired, Aftermath, Key, Lifetime, Owner, Tally, Value, contain};
use cache_loader::{Executor, LoadError, LoadErrorKind};

use super::bulk::distinct;
use super::source::{ReadThrough, Source};
use super::store::Unstored;
use super::{Inner, ManagedCache};
use crate::CacheError;
use crate::events::Deferral;

/// What [`ManagedCache::load_all`] does with keys that the cache has already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Existing {
    /// They are not loaded. The others are, as by [`get_all`](ManagedCache::get_all).
    Keep,
    /// They are loaded again. One that the source no longer has keeps its value. Writes to a
    /// key wait while it is loaded.
    Replace,
}

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The key's value in memory, or else in the tier, or else from the loader, if the cache has one.
    /// Callers that miss together share one load, and its failure.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match &self.open()?.read_through {
            Some(read_through) => self.inner.read_through(read_through, key),
            None => self.get_if_present(key),
        }
    }

    /// The values of those keys that have one, as by [`get`](Self::get).
    ///
    /// The missing keys go to the loader's `load_all` in one call, and any further keys that it
    /// returns are cached. A cache with both a loader and a tier takes the keys one by one.
    pub fn get_all(&self, keys: impl IntoIterator<Item = K>) -> Result<HashMap<K, V>, CacheError> {
        let (inner, keys) = (self.open()?, distinct(keys));
        match (inner.store.tiered(), &inner.read_through) {
            (None, None) => Ok(inner.store.memory().get_all_present(&keys)),
            (Some(tiered), None) => Ok(tiered.get_all(&keys)),
            (None, Some(ReadThrough { source, .. })) => inner.read_all_through(source, keys, self),
            (Some(_), Some(_)) => {
                let mut values = HashMap::new();
                self.get_each(keys, &mut values).map(|()| values)
            }
        }
    }

    /// Fills the cache from its loader, as at start-up. The writer is not told.
    ///
    /// # Errors
    /// If the cache has no loader, or the loader fails.
    pub fn load_all(
        &self,
        keys: impl IntoIterator<Item = K>,
        existing: Existing,
    ) -> Result<(), CacheError> {
        let inner = self.open()?;
        let Some(ReadThrough { source, .. }) = &inner.read_through else {
            return Err(CacheError::setting(
                self.name(),
                "loader",
                "load_all needs one; add .loader(..)",
            ));
        };
        if existing == Existing::Keep {
            return self
                .get_all(
                    keys.into_iter()
                        .filter(|key| !inner.store.contains_key(key)),
                )
                .map(drop);
        }
        let keys = distinct(keys);
        let at_once = if source.loads_in_bulk { usize::MAX } else { 1 };
        keys.chunks(at_once).try_for_each(|keys| {
            let _deferral = Deferral::new();
            let held = inner.gather(keys.iter());
            let mut found = inner.timed(|| source.load_all(keys))?;
            held.into_iter().try_for_each(|held| {
                let value = found.remove(held.key()).flatten();
                value.map_or(Ok(()), |value| inner.store.fill(held, value))
            })
        })
    }

    /// Runs [`load_all`](Self::load_all) on `executor`, and then gives its result to `completion`.
    ///
    /// `completion` is called exactly once: with an error too if the loader panics, or the executor
    /// drops the job.
    pub fn load_all_on(
        &self,
        executor: &impl Executor,
        keys: impl IntoIterator<Item = K>,
        existing: Existing,
        completion: impl FnOnce(Result<(), CacheError>) + Send + 'static,
    ) {
        let (cache, keys): (_, Vec<_>) = (self.clone(), keys.into_iter().collect());
        let mut completion = Completion(Some(completion));
        executor.execute(Box::new(move || {
            let loaded = contain("a loader", || cache.load_all(keys, existing));
            completion.call(loaded.unwrap_or_else(|| Err(load_error("it panicked"))));
        }));
    }

    fn get_each(&self, keys: Vec<K>, values: &mut HashMap<K, V>) -> Result<(), CacheError> {
        for key in keys {
            values.extend(self.get(&key)?.map(|value| (key, value)));
        }
        Ok(())
    }
}

struct Completion<F: FnOnce(Result<(), CacheError>)>(Option<F>);

impl<F: FnOnce(Result<(), CacheError>)> Completion<F> {
    fn call(&mut self, result: Result<(), CacheError>) {
        if let Some(completion) = self.0.take() {
            contain("a load's completion", || completion(result));
        }
    }
}

impl<F: FnOnce(Result<(), CacheError>)> Drop for Completion<F> {
    fn drop(&mut self) {
        self.call(Err(load_error(
            "the executor dropped the job without running it",
        )));
    }
}

fn load_error(message: impl Into<String>) -> CacheError {
    CacheError::Load(Arc::from(Box::from(message.into())))
}

/// What a load that stored nothing comes to. `None` if it was a closure's, and is to be tried again.
fn outcome<V: Clone>(unstored: &Unstored<V>) -> Option<Result<Option<V>, CacheError>> {
    match unstored {
        Unstored::Declined(value) => Some(Ok(Some(value.clone()))),
        Unstored::Absent => Some(Ok(None)),
        Unstored::Failed(error) => Some(Err(error.clone())),
        Unstored::Private => None,
    }
}

impl<K: Key, V: Value> Inner<K, V> {
    fn read_through<Q>(
        &self,
        read_through: &ReadThrough<K, V>,
        key: &Q,
    ) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(loading) = &read_through.in_memory {
            // The loader may change other keys, whose listeners may ask for this one.
            let _deferral = self.events.is_heard().then(Deferral::new);
            return loading.get(key).map(Some).or_else(|error: LoadError<_>| {
                let other = || {
                    Err(load_error(match error.kind() {
                        LoadErrorKind::Recursive => {
                            "a loader may ask for other keys, but not for its own or in a cycle"
                        }
                        _ => "it panicked",
                    }))
                };
                error.inner().and_then(outcome).unwrap_or_else(other)
            });
        }
        if let Some(hit) = seam::engine(self.store.memory()).hit(key) {
            return Ok(Some(hit.value));
        }
        let (key, _deferral) = (key.to_owned(), Deferral::new());
        let tiered = self
            .store
            .tiered()
            .expect("a cache is in memory alone, or tiered");
        loop {
            match tiered.load(&key, &mut || read_through.source.find(&key, None)) {
                Ok(value) => return Ok(Some(value)),
                Err(unstored) => {
                    if let Some(outcome) = outcome(&unstored) {
                        return outcome;
                    }
                }
            }
        }
    }

    /// Loads together the keys that nobody else is loading. It ends those flights before it waits for
    /// any other, so two calls never wait for each other.
    fn read_all_through(
        &self,
        source: &Source<K, V>,
        keys: Vec<K>,
        cache: &ManagedCache<K, V>,
    ) -> Result<HashMap<K, V>, CacheError> {
        let engine = seam::engine(self.store.memory());
        let (mut values, mut others, _deferral) = (HashMap::new(), Vec::new(), Deferral::new());
        let mut after = Aftermath::new(engine);
        let (missing, present): (Vec<_>, Vec<_>) = keys
            .into_iter()
            .partition(|key| source.loads_in_bulk && !self.store.memory().contains_key(key));
        // First, so that the keys that are loaded cannot push them out.
        cache.get_each(present, &mut values)?;
        let mut flights = Vec::new();
        for key in missing {
            // A key that is left for `get` is counted there.
            match engine.acquire(&key, Owner::thread(), &mut Tally::uncounted()) {
                Acquired::Lead(flight) => flights.push(flight),
                Acquired::Hit(_) | Acquired::Wait(_) => others.push(key),
            }
        }
        if !flights.is_empty() {
            let keys: Vec<_> = flights.iter().map(|flight| flight.key().clone()).collect();
            keys.iter()
                .for_each(|_| self.statistics.record_look_up::<V>(None));
            let watch = engine.watch();
            let mut found = self.timed(|| source.load_all(&keys));
            let mut take = |key| match &mut found {
                Ok(found) => Ok(found.remove(key).flatten()),
                Err(error) => Err(error.clone()),
            };
            let wanted: Vec<_> = keys.iter().map(&mut take).collect();
            // The further keys first, so that they do not push the wanted ones out.
            for (key, value) in found.iter_mut().flat_map(HashMap::drain) {
                if let Some(value) = value {
                    watch.offer(key, value, Lifetime::Default, &mut after);
                }
            }
            drop(watch);
            for ((key, flight), value) in keys.into_iter().zip(flights).zip(wanted) {
                match value {
                    Ok(Some(value)) => {
                        flight.complete_in(&value, Lifetime::Default, &mut after);
                        values.insert(key, value);
                    }
                    Ok(None) => flight.fail(Arc::new(Unstored::<V>::Absent)),
                    Err(error) => flight.fail(Arc::new(Unstored::<V>::Failed(error))),
                }
            }
            found?;
        }
        drop(after);
        cache.get_each(others, &mut values)?;
        Ok(values)
    }

    /// Counts a call to the loader in the statistics.
    pub(super) fn timed<T>(
        &self,
        load: impl FnOnce() -> Result<T, CacheError>,
    ) -> Result<T, CacheError> {
        let stopwatch = seam::engine(self.store.memory()).stopwatch();
        load().inspect(|_| stopwatch.succeed())
    }
}

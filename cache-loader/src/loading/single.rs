//! Getting one key: leading its load or waiting for it, and what a failure comes to.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use cache_core::seam::{
    Acquired, Flight, Freshness, Hit, Instant, Key, Lifetime, Outcome, Tally, Value, Waiter,
};

use super::Core;
use super::runtime::Task;
use crate::LoadError;

/// How long one call may still wait, over all its keys and attempts.
pub(super) struct Patience(Option<(Duration, Instant)>);

impl Patience {
    pub(super) fn new(limit: Option<Duration>) -> Self {
        Self(limit.map(|limit| (limit, Instant::now())))
    }

    pub(super) fn left(&self) -> Option<Duration> {
        self.0
            .map(|(limit, start)| limit.saturating_sub(start.elapsed()))
    }

    pub(super) fn error<E>(&self) -> LoadError<E> {
        LoadError::timed_out(self.0.map_or(Duration::ZERO, |(limit, _)| limit))
    }
}

/// Where a load runs if this caller comes to lead it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// In a task of its own, if the cache is async, so that it outlives the caller.
    Apart,
    /// In the caller, because the runtime has dropped a task.
    Here,
}

/// How far the look-up of a missing key has come.
pub(super) enum Progress<V, E> {
    Ended(Result<V, LoadError<E>>),
    Waiting(Waiter<V>),
    Spawned(Waiter<V>, Task<Result<V, LoadError<E>>>),
    ToBegin(Place),
}

impl<K: Key, V: Value, E: Send + Sync + 'static> Core<K, V, E> {
    /// Whether a hit can be returned as it is.
    #[inline]
    pub(crate) fn is_final(&self, hit: &Hit<V>) -> bool {
        match hit.freshness {
            Freshness::Fresh => true,
            Freshness::Reloading => self.options.refresh_wait.is_none(),
            Freshness::Due => false,
        }
    }

    /// The rest of a `get` whose look-up found nothing, or a value that is not final.
    pub(crate) async fn get<Q>(
        self: &Arc<Self>,
        key: &Q,
        hit: Option<Hit<V>>,
    ) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if let Some(hit) = hit {
            let patience = Patience::new(self.options.refresh_wait);
            let reloading = self.reload_due(&key.to_owned()).await;
            return Ok(self
                .await_reload(reloading, &patience)
                .await
                .unwrap_or(hit.value));
        }
        let patience = Patience::new(self.options.wait_timeout);
        self.finish(
            key,
            Progress::ToBegin(Place::Apart),
            &mut Tally::default(),
            &patience,
        )
        .await
    }

    /// Finds the value, joins its flight, or leads one.
    pub(super) async fn begin<Q>(
        self: &Arc<Self>,
        key: &Q,
        place: Place,
        tally: &mut Tally,
    ) -> Progress<V, E>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let owner = self.owner();
        let flight = match self.engine().acquire(key, owner, tally) {
            Acquired::Hit(hit) => return Progress::Ended(Ok(hit.value)),
            Acquired::Wait(waiter) => return Progress::Waiting(waiter),
            Acquired::Lead(flight) => flight,
        };
        match self.runtime().filter(|_| place == Place::Apart) {
            None => Progress::Ended(owner.drive(self.load(flight)).await),
            Some(runtime) => {
                let (waiter, flight, core) =
                    (flight.waiter(), flight.into_owned(), Arc::clone(self));
                Progress::Spawned(
                    waiter,
                    runtime.spawn(async move { owner.drive(core.load(flight)).await }),
                )
            }
        }
    }

    /// Carries a look-up to its end, and falls back on a stale value.
    pub(super) async fn finish<Q>(
        self: &Arc<Self>,
        key: &Q,
        mut progress: Progress<V, E>,
        tally: &mut Tally,
        patience: &Patience,
    ) -> Result<V, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            progress = match progress {
                Progress::Ended(result) => {
                    return result.or_else(|error| self.stale(key).ok_or(error));
                }
                Progress::ToBegin(place) => self.begin(key, place, tally).await,
                Progress::Waiting(waiter) => match self.wait(waiter, patience.left()).await {
                    Outcome::Value(value) => Progress::Ended(Ok(value)),
                    Outcome::Failed(failure) => LoadError::from_failure(failure)
                        .map_or(Progress::ToBegin(Place::Apart), |error| {
                            Progress::Ended(Err(error))
                        }),
                    Outcome::Retry => Progress::ToBegin(Place::Apart),
                    Outcome::TimedOut => Progress::Ended(Err(patience.error())),
                    Outcome::Deadlock => return Err(LoadError::recursive()),
                },
                Progress::Spawned(waiter, task) => match self.join(waiter, task, patience).await {
                    Ok(Some(result)) => Progress::Ended(result),
                    Ok(None) => Progress::ToBegin(Place::Here),
                    Err(error) => Progress::Ended(Err(error)),
                },
            };
        }
    }

    /// Waits for work that this caller spawned. Waiting on the flight shows the wait to the deadlock
    /// detector; taking the result from the task makes this caller the only owner of an error.
    pub(super) async fn join<T>(
        &self,
        waiter: Waiter<V>,
        task: Task<T>,
        patience: &Patience,
    ) -> Result<Option<T>, LoadError<E>> {
        match self.wait(waiter, patience.left()).await {
            Outcome::TimedOut => return Err(patience.error()),
            Outcome::Deadlock => return Err(LoadError::recursive()),
            Outcome::Value(_) | Outcome::Failed(_) | Outcome::Retry => {}
        }
        Ok(task.join().await)
    }

    async fn load(&self, flight: Flight<'_, K, V>) -> Result<V, LoadError<E>> {
        let stopwatch = self.engine().stopwatch();
        match self.source.load(flight.key(), None).await {
            Ok(value) => {
                stopwatch.succeed();
                flight.complete(&value, Lifetime::Default);
                Ok(value)
            }
            Err(error) => {
                drop(stopwatch);
                let error = LoadError::from(error);
                self.fail(flight, &error);
                Err(error)
            }
        }
    }

    /// Ends a load that failed. If a stale value is going to hide that from the callers, reports it.
    pub(super) fn fail(&self, flight: Flight<'_, K, V>, error: &LoadError<E>) {
        if self.stale(flight.key()).is_some() {
            self.report(flight.key(), error);
        }
        flight.fail(error.to_failure());
    }

    pub(super) fn stale<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.options
            .serves_stale
            .then(|| self.engine().stale(key))
            .flatten()
    }
}

//! One key's way through the tier and the loader under one flight, for a thread and for a future.

use std::sync::Arc;
use std::thread;
use std::time::Instant;

use cache_core::seam::{Acquired, Aftermath, Failure, Flight, Outcome, Owner};

use super::TieredCache;
use crate::TierRole;
use crate::levels::{Landing, Missed, Step, TierKey, TierValue};

/// How a load's error reaches those who waited for it.
pub(crate) struct Errors<E> {
    pub(crate) share: fn(&E) -> Option<Failure>,
    pub(crate) adopt: fn(Failure) -> Option<E>,
    /// The error for a wait that could never end.
    pub(crate) deadlock: fn() -> E,
}

/// How an async caller's wait for a key ended.
pub(crate) enum Joined<'a, K: TierKey, V: TierValue, E> {
    Ended(Result<V, E>),
    Lead(Flight<'a, K, V>, Missed),
}

fn recursive_load<E>() -> E {
    panic!(
        "recursive load: this call would wait for ever, because the load of its key is waiting for \
         it; a loader may ask for other keys, but not for its own or in a cycle"
    )
}

impl<E> Errors<E> {
    pub(super) fn own() -> Self {
        Self {
            share: |_| None,
            adopt: |_| None,
            deadlock: recursive_load,
        }
    }

    pub(crate) fn fail<K: TierKey, V: TierValue>(&self, flight: Flight<'_, K, V>, error: &E) {
        if let Some(failure) = (self.share)(error) {
            flight.fail(failure);
        }
    }

    /// `None` if the waiter is to try again.
    fn after_wait<V>(&self, outcome: Outcome<V>) -> Option<Result<V, E>> {
        match outcome {
            Outcome::Value(value) => Some(Ok(value)),
            Outcome::Failed(failure) => (self.adopt)(failure).map(Err),
            Outcome::Retry | Outcome::TimedOut => None,
            Outcome::Deadlock => Some(Err((self.deadlock)())),
        }
    }
}

impl<E: Send + Sync + 'static> Errors<Arc<E>> {
    pub(super) fn shared() -> Self {
        Self {
            share: |error| Some(Arc::clone(error) as _),
            adopt: |failure| failure.downcast().ok(),
            deadlock: recursive_load,
        }
    }
}

impl<K: TierKey, V: TierValue> TieredCache<K, V> {
    #[inline(never)]
    pub(crate) fn load<E>(
        &self,
        key: &K,
        mut missed: Missed,
        errors: &Errors<E>,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let (levels, engine) = (&self.levels, self.levels.engine());
        // With no copies to keep right, every caller reads for itself, and so reads the latest.
        if levels.role == TierRole::Remote && missed == Missed::Memory {
            missed = Missed::Both;
            if let Some(value) = levels.get(key) {
                return Ok(value);
            }
        }
        let mut tally = missed.tally();
        let flight = loop {
            let outcome = match engine.acquire(key, Owner::thread(), &mut tally) {
                Acquired::Hit(hit) => return Ok(hit.value),
                Acquired::Lead(flight) => break flight,
                Acquired::Wait(waiter) => waiter.wait(None),
            };
            if let Some(result) = errors.after_wait(outcome) {
                return result;
            }
            if levels.role == TierRole::Remote
                && let Ok(Some(found)) = levels.read_uncounted(key)
            {
                return Ok(found.value);
            }
        };
        let (mut step, mut since) = (levels.first_step(key, missed), None);
        let permit = loop {
            match step {
                Step::Found(found) => {
                    levels.promote(flight, &found, &mut Aftermath::new(engine));
                    levels.spill();
                    return Ok(found.value);
                }
                Step::Load(permit) => break permit,
                Step::Pause(pause) => {
                    let since = *since.get_or_insert_with(Instant::now);
                    thread::sleep(pause);
                    step = levels.lease(key, since.elapsed());
                }
            }
        };
        let stopwatch = engine.stopwatch();
        match load() {
            Ok(value) => {
                stopwatch.succeed();
                let loaded = levels.loaded(key, value);
                let landing = permit.map_or(Landing::Local, |permit| permit.fill(&loaded));
                levels.land(flight, &loaded, landing, &mut Aftermath::new(engine));
                levels.spill();
                Ok(loaded.value)
            }
            Err(error) => {
                drop(stopwatch);
                permit.into_iter().for_each(|permit| permit.release());
                errors.fail(flight, &error);
                Err(error)
            }
        }
    }

    pub(super) async fn load_async<E>(
        &self,
        key: K,
        errors: Errors<E>,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        let owner = Owner::task();
        let (flight, missed) = match self.join(&key, Missed::Memory, owner, &errors).await {
            Joined::Ended(result) => return result,
            Joined::Lead(flight, missed) => (flight, missed),
        };
        owner.drive(self.lead(flight, missed, errors, load)).await
    }

    /// Waits until the key has a result, or its flight is this caller's.
    pub(crate) async fn join<E>(
        &self,
        key: &K,
        mut missed: Missed,
        owner: Owner,
        errors: &Errors<E>,
    ) -> Joined<'_, K, V, E> {
        let (is_remote, engine) = (self.levels.role == TierRole::Remote, self.levels.engine());
        if is_remote && missed == Missed::Memory {
            missed = Missed::Both;
            if let Some(value) = self.get_if_present_async(key).await {
                return Joined::Ended(Ok(value));
            }
        }
        let mut tally = missed.tally();
        loop {
            let outcome = match engine.acquire(key, owner, &mut tally) {
                Acquired::Hit(hit) => return Joined::Ended(Ok(hit.value)),
                Acquired::Lead(flight) => return Joined::Lead(flight, missed),
                Acquired::Wait(waiter) => waiter.await,
            };
            if let Some(result) = errors.after_wait(outcome) {
                return Joined::Ended(result);
            }
            if is_remote {
                let key = key.clone();
                let read = self.unblock(move |levels| levels.read_uncounted(&key));
                if let Ok(Some(found)) = read.await {
                    return Joined::Ended(Ok(found.value));
                }
            }
        }
    }

    /// Takes a flight through the tier and `load`. Drive it as the flight's owner.
    pub(crate) async fn lead<E>(
        &self,
        flight: Flight<'_, K, V>,
        missed: Missed,
        errors: Errors<E>,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        let (levels, engine, key) = (&self.levels, self.levels.engine(), flight.key().clone());
        let (sent, since) = (key.clone(), Instant::now());
        let mut step = self
            .unblock(move |levels| levels.first_step(&sent, missed))
            .await;
        let permit = loop {
            match step {
                Step::Found(found) => {
                    levels.promote(flight, &found, &mut Aftermath::new(engine));
                    self.spill_async().await;
                    return Ok(found.value);
                }
                Step::Load(permit) => break permit,
                // One job for each pause, so that waiters take turns with other work in the pool.
                Step::Pause(pause) => {
                    let sent = key.clone();
                    let again = self.unblock(move |levels| {
                        thread::sleep(pause);
                        levels.lease(&sent, since.elapsed())
                    });
                    step = again.await;
                }
            }
        };
        let stopwatch = engine.stopwatch();
        // The caller's error need not be `Send`, so it is never held across an await.
        let loaded = match load.await {
            Ok(value) => levels.loaded(&key, value),
            Err(error) => {
                drop((stopwatch, permit));
                errors.fail(flight, &error);
                return Err(error);
            }
        };
        stopwatch.succeed();
        let (landing, loaded) = match permit {
            Some(permit) => blocking::unblock(move || (permit.fill(&loaded), loaded)).await,
            None => (Landing::Local, loaded),
        };
        levels.land(flight, &loaded, landing, &mut Aftermath::new(engine));
        self.spill_async().await;
        Ok(loaded.value)
    }

    async fn spill_async(&self) {
        if self.levels.has_spills() {
            self.unblock(|levels| levels.spill()).await;
        }
    }
}

//! Getting many keys.
//!
//! A call leads the flights of all the missing keys that nobody else is loading, and ends them all
//! before it waits for any other. So two calls never wait for each other, in any order of keys.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cache_core::seam::{Acquired, Aftermath, Flight, Key, Lifetime, Tally, Value};

use super::Core;
use super::single::{Patience, Place, Progress};
use crate::LoadError;

struct Missing<K, V, E> {
    key: K,
    tally: Tally,
    progress: Progress<V, E>,
}

/// A result for each flight of a bulk load, in order.
type Loaded<V, E> = Vec<Result<V, LoadError<E>>>;

impl<K: Key, V: Value, E: Send + Sync + 'static> Core<K, V, E> {
    pub(crate) async fn get_all(
        self: &Arc<Self>,
        keys: Vec<K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        let mut values = HashMap::with_capacity(keys.len());
        let (mut absent, mut missing, mut due) = (HashSet::new(), Vec::new(), Vec::new());
        for key in keys {
            if values.contains_key(&key) || absent.contains(&key) {
                continue;
            }
            if let Some(hit) = self.engine().hit(&key) {
                if !self.is_final(&hit) {
                    due.push((self.reload_due(&key).await, key.clone()));
                }
                values.insert(key, hit.value);
            } else {
                absent.insert(key.clone());
                let progress = Progress::ToBegin(Place::Apart);
                missing.push(Missing {
                    key,
                    tally: self.engine().count_miss(),
                    progress,
                });
            }
        }

        let (patience, for_reloads) = (self.options.wait_timeout, self.options.refresh_wait);
        let (patience, for_reloads) = (Patience::new(patience), Patience::new(for_reloads));
        if self.source.loads_in_bulk() {
            self.lead_in_bulk(&mut missing, &patience).await;
        } else if self.runtime().is_some() {
            for Missing {
                key,
                tally,
                progress,
            } in &mut missing
            {
                *progress = self.begin(key, Place::Apart, tally).await;
            }
        }
        for Missing {
            key,
            mut tally,
            progress,
        } in missing
        {
            let value = self.finish(&key, progress, &mut tally, &patience).await?;
            values.insert(key, value);
        }
        for (reloading, key) in due {
            if let Some(value) = self.await_reload(reloading, &for_reloads).await {
                values.insert(key, value);
            }
        }
        Ok(values)
    }

    /// Loads, in one call, those of `missing` that nobody else is loading.
    async fn lead_in_bulk(self: &Arc<Self>, missing: &mut [Missing<K, V, E>], patience: &Patience) {
        let owner = self.owner();
        let (mut flights, mut led) = (Vec::new(), Vec::new());
        for Missing {
            key,
            tally,
            progress,
        } in missing
        {
            match self.engine().acquire(key, owner, tally) {
                Acquired::Hit(hit) => *progress = Progress::Ended(Ok(hit.value)),
                Acquired::Wait(waiter) => *progress = Progress::Waiting(waiter),
                Acquired::Lead(flight) => {
                    flights.push(flight);
                    led.push(progress);
                }
            }
        }
        let Some(last) = flights.last() else { return };
        let loaded = match self.runtime() {
            None => Ok(Some(owner.drive(self.load_all(flights)).await)),
            Some(runtime) => {
                let (waiter, core) = (last.waiter(), Arc::clone(self));
                let flights = flights.into_iter().map(Flight::into_owned).collect();
                let task = runtime.spawn(async move { owner.drive(core.load_all(flights)).await });
                self.join(waiter, task, patience).await
            }
        };
        let mut results = match loaded {
            Ok(results) => results.unwrap_or_default(),
            Err(error) => vec![Err(error); led.len()],
        }
        .into_iter();
        for progress in led {
            *progress = results
                .next()
                .map_or(Progress::ToBegin(Place::Here), Progress::Ended);
        }
    }

    async fn load_all(&self, flights: Vec<Flight<'_, K, V>>) -> Loaded<V, E> {
        let engine = self.engine();
        let (watch, stopwatch) = (engine.watch(), engine.stopwatch());
        let keys = flights.iter().map(|flight| flight.key().clone()).collect();
        let mut found = match self.source.load_all(keys).await {
            Ok(found) => found,
            Err(error) => {
                drop(stopwatch);
                let error = LoadError::from(error);
                let fail = |flight| self.fail(flight, &error);
                return flights
                    .into_iter()
                    .map(fail)
                    .map(|()| Err(error.clone()))
                    .collect();
            }
        };
        stopwatch.succeed();

        let mut after = Aftermath::new(engine);
        let mut value_of = |key: &K| {
            found
                .remove(key)
                .or_else(|| self.options.not_found.map(|none| none()))
        };
        let answered: Vec<_> = flights
            .into_iter()
            .map(|flight| (value_of(flight.key()), flight))
            .collect();
        // The keys that were asked for go in last, so that the others cannot push them out.
        for (key, value) in found {
            watch.offer(key, value, Lifetime::Default, &mut after);
        }
        drop(watch);
        let land = |(value, flight): (Option<V>, Flight<'_, K, V>)| {
            let Some(value) = value else {
                let error = LoadError::missing(flight.key().clone());
                self.fail(flight, &error);
                return Err(error);
            };
            flight.complete_in(&value, Lifetime::Default, &mut after);
            Ok(value)
        };
        answered.into_iter().map(land).collect()
    }
}

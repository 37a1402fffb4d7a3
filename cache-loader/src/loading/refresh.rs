//! Reloading values that are still being served.

use std::fmt::Display;
use std::sync::Arc;

use cache_core::seam::{
    Acquired, Flight, Key, Lifetime, Outcome, Owner, Reload, ReloadReason, Tally, Value, Waiter,
    contain, panic_message,
};

use super::runtime::catch_panic;
use super::single::Patience;
use super::{Core, at_once};
use crate::{Job, LoadError, LoadErrorKind};

/// What a caller has in hand after asking for a reload.
pub(super) enum Reloading<V> {
    /// The new value, if this caller got one.
    Ended(Option<V>),
    Running(Waiter<V>),
}

impl<K: Key, V: Value, E: Send + Sync + 'static> Core<K, V, E> {
    /// Has the reads of the plain `Cache` start reloads too. They cannot await, so they start none
    /// in an async cache that has no runtime to spawn on, and they ignore `refresh_wait`.
    pub(crate) fn reload_on_plain_reads(self: &Arc<Self>) {
        let core = Arc::downgrade(self);
        self.engine().set_reloader(move |key| {
            let core = core.upgrade()?;
            if core.source.is_async && core.runtime().is_none() {
                return None;
            }
            match at_once(core.reload_due(key)) {
                Reloading::Ended(value) => value,
                Reloading::Running(_) => None,
            }
        });
    }

    /// Starts the reload of a value that a read found due, unless somebody else has.
    pub(super) async fn reload_due(self: &Arc<Self>, key: &K) -> Reloading<V> {
        let owner = Owner::task();
        match self
            .engine()
            .begin_reload(key.clone(), ReloadReason::Due, owner)
        {
            Reload::Lead(flight, old) => self.lead_reload(flight, old, owner).await,
            Reload::Running(waiter) => Reloading::Running(waiter),
            Reload::Claimed(_) => Reloading::Ended(None),
            // Usually another's reload has ended since the read, and its value is there to take.
            Reload::Needless => Reloading::Ended(self.engine().peek(key)),
        }
    }

    /// The reloaded value, if it comes within `refresh_wait`.
    pub(super) async fn await_reload(
        &self,
        reloading: Reloading<V>,
        patience: &Patience,
    ) -> Option<V> {
        match reloading {
            Reloading::Ended(value) => value,
            Reloading::Running(waiter) => match self.wait(waiter, Some(patience.left()?)).await {
                Outcome::Value(value) => Some(value),
                _ => None,
            },
        }
    }

    /// Reloads each key, or loads it if it has no value. An async cache waits for the results.
    pub(crate) async fn refresh(self: &Arc<Self>, keys: Vec<K>) {
        let patience = Patience::new(self.options.wait_timeout);
        let mut running = Vec::new();
        for key in keys {
            let reloading = loop {
                let owner = Owner::task();
                match self
                    .engine()
                    .begin_reload(key.clone(), ReloadReason::Requested, owner)
                {
                    Reload::Lead(flight, old) => break self.lead_reload(flight, old, owner).await,
                    Reload::Running(waiter) => break Reloading::Running(waiter),
                    Reload::Needless => break Reloading::Ended(None),
                    Reload::Claimed(waiter) => match self.wait(waiter, patience.left()).await {
                        Outcome::TimedOut => self.report(&key, &patience.error()),
                        Outcome::Deadlock => self.report(&key, &LoadError::recursive()),
                        _ => continue,
                    },
                }
                break Reloading::Ended(None);
            };
            if let (Reloading::Running(waiter), true) = (reloading, self.source.is_async) {
                running.push(waiter);
            }
        }
        for waiter in running {
            self.wait(waiter, patience.left()).await;
        }
    }

    /// Runs a reload in the caller, or hands it to the executor or the runtime. A job that is
    /// dropped unrun drops the flight, and the next read starts another.
    async fn lead_reload(
        self: &Arc<Self>,
        flight: Flight<'_, K, V>,
        old: Option<V>,
        owner: Owner,
    ) -> Reloading<V> {
        let (runtime, executor) = (self.runtime(), &self.options.executor);
        if runtime.is_none() && (executor.is_none() || self.source.is_async) {
            return Reloading::Ended(owner.drive(self.reload(flight, old)).await);
        }
        if let (Some(executor), None, false) = (executor, &old, self.source.is_async) {
            // Readers of a key with no value wait for its flight. Were that to sit in the executor's
            // queue, a loader that runs on the executor could wait for the job behind its own.
            let (key, core) = (flight.key().clone(), Arc::clone(self));
            drop(flight);
            let job = Box::new(move || core.load_if_absent(&key));
            contain("an executor", || executor.execute(job));
            return Reloading::Ended(None);
        }
        let (waiter, flight, core) = (flight.waiter(), flight.into_owned(), Arc::clone(self));
        let reload = async move { drop(owner.drive(core.reload(flight, old)).await) };
        let job: Job = Box::new(move || match runtime {
            Some(runtime) => drop(runtime.spawn(reload)),
            None => at_once(reload),
        });
        match executor {
            Some(executor) => drop(contain("an executor", || executor.execute(job))),
            None => job(),
        }
        Reloading::Running(waiter)
    }

    /// A blocking cache's refresh of a key that had no value. Whatever value or load it has by now
    /// is newer than the request.
    fn load_if_absent(&self, key: &K) {
        let owner = Owner::task();
        if let Acquired::Lead(flight) = self.engine().acquire(key, owner, &mut Tally::uncounted()) {
            at_once(owner.drive(self.reload(flight, None)));
        }
    }

    async fn reload(&self, flight: Flight<'_, K, V>, old: Option<V>) -> Option<V> {
        let stopwatch = self.engine().stopwatch();
        let error = match catch_panic(self.source.load(flight.key(), old)).await {
            Ok(Ok(value)) => {
                stopwatch.succeed();
                let store = || flight.complete(&value, Lifetime::Default);
                return contain("a weigher, expiry, Eq or Clone, after a reload,", store)
                    .map(|()| value);
            }
            Ok(Err(error)) => LoadError::from(error),
            Err(payload) => LoadError::panicked(panic_message(&*payload)),
        };
        drop(stopwatch);
        self.report(flight.key(), &error);
        flight.fail(error.to_failure());
        None
    }

    /// Tells the log and the hook of an error that no caller will see.
    pub(super) fn report(&self, key: &K, error: &LoadError<E>) {
        let name = self.cache.name().unwrap_or("(unnamed)");
        // Neither keys nor the loader's errors need be printable, and either may be secret.
        let plain = error
            .map_ref(|_| Arc::new("the loader returned an error, which on_refresh_error can show"));
        let (level, why): (_, &dyn Display) = match error.kind() {
            LoadErrorKind::Panicked => (log::Level::Error, &plain),
            LoadErrorKind::Missing => (log::Level::Warn, &"the bulk load left its key out"),
            _ => (log::Level::Warn, &plain),
        };
        log::log!(level, "cache {name:?} could not refresh a value: {why}");
        if let Some(hook) = &self.options.on_refresh_error {
            contain("an on_refresh_error hook", || hook(key, error));
        }
    }
}

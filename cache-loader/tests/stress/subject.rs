//! One cache under stress: its loader, listener and executor, a round of calls, and the checks
//! that follow.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::Duration;

use cache_core::seam;
use cache_loader::prelude::*;
use cache_loader::{CacheLoader, Job, ManualTicker};
use crossbeam_channel::{Receiver, RecvTimeoutError, bounded, select, unbounded};

use crate::calls::{Refused, call, source};
use crate::faults::{Site, attempt, pass};
use crate::items::Item;
use crate::shapes::{Extra, Shape, TICK, Time};

const THREADS: u64 = 8;
const USUAL_CALLS_PER_THREAD: u64 = 1_000;
/// A round that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(120);

struct Loader;

impl<T: Item> CacheLoader<T, T> for Loader {
    type Error = Refused;

    fn load(&self, key: &T) -> Result<T, Refused> {
        source(Site::Loader, key)
    }

    /// Sometimes leaves out the last key, and always adds key 0.
    fn load_all(&self, keys: &[T]) -> Result<HashMap<T, T>, Refused> {
        let (asked, extra) = (keys.len() - usize::from(fastrand::u8(..10) == 0), T::new(0));
        let load = |key: &T| Ok((key.clone(), source(Site::BulkLoader, key)?));
        keys[..asked].iter().chain([&extra]).map(load).collect()
    }

    fn reload(&self, key: &T, old: &T) -> Result<T, Refused> {
        key.assert_owns(old);
        source(Site::Reloader, key)
    }
}

pub struct Subject<T> {
    pub shape: Shape,
    pub cache: LoadingCache<T, T, Refused>,
    pub ticker: ManualTicker,
    jobs: Receiver<Job>,
    /// The values that the listener has heard of in this round.
    reported: Arc<Mutex<HashSet<u64>>>,
}

impl<T: Item> Subject<T> {
    pub fn new(shape: Shape) -> Self {
        let (ticker, (queue, jobs)) = (ManualTicker::new(), unbounded());
        let reported = Arc::<Mutex<HashSet<u64>>>::default();
        let mut builder = shape.builder::<T>(&ticker);
        if matches!(
            shape.extra,
            Extra::Listener | Extra::Watched | Extra::Locked
        ) {
            let reported = Arc::clone(&reported);
            builder = builder.removal_listener(move |removal| {
                removal.key.assert_owns(&removal.value);
                let is_news = reported.lock().unwrap().insert(removal.value.number());
                assert!(is_news, "a value was reported twice");
                pass(Site::Listener);
            });
        }
        let mut builder = builder
            .loader(Loader)
            .on_refresh_error(|_, _| pass(Site::RefreshHook))
            .executor(move |job: Job| {
                pass(Site::Executor);
                match fastrand::u8(..8) {
                    0 => drop(job),
                    1..4 => job(),
                    _ => queue.send(job).unwrap(),
                }
            });
        if matches!(shape.time, Time::Fixed | Time::Real) {
            builder = builder.refresh_after_write(3 * TICK).stale_if_error(TICK);
        }
        Self {
            shape,
            cache: builder.build(),
            ticker,
            jobs,
            reported,
        }
    }

    pub fn entry_count(&self) -> u64 {
        self.cache.entry_count()
    }

    /// Runs the threads, checks the cache, and has it drop what it removed. Returns how many calls
    /// they made.
    pub fn round(&self, seeds: &mut fastrand::Rng) -> u64 {
        let calls = crate::setting("STRESS_CALLS").unwrap_or(USUAL_CALLS_PER_THREAD);
        let (start, (working, finished)) = (Barrier::new(THREADS as usize), bounded::<()>(0));
        thread::scope(|scope| {
            let spawn = |_| {
                let (seed, start, working) = (seeds.u64(..), &start, working.clone());
                let named = thread::Builder::new().name(format!("{:?}", self.shape));
                let work = move || {
                    fastrand::seed(seed);
                    start.wait();
                    (0..calls).for_each(|_| call(self));
                    drop(working);
                };
                named.spawn_scoped(scope, work).unwrap()
            };
            let mut threads: Vec<_> = (0..THREADS).map(spawn).collect();
            drop(working);
            threads.push(scope.spawn(|| self.run_jobs(&finished)));
            let hung = finished.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout);
            assert!(!hung, "a call never returned, {:?}", self.shape);
            // Unlike the end of the scope, this waits for their thread-locals to be freed.
            threads.into_iter().for_each(|t| t.join().unwrap());
        });
        self.check();
        THREADS * calls
    }

    fn run_jobs(&self, finished: &Receiver<()>) {
        loop {
            select! {
                recv(self.jobs) -> job => attempt(job.unwrap()),
                recv(finished) -> _ => return self.jobs.try_iter().for_each(attempt),
            }
        }
    }

    fn check(&self) {
        let (cache, engine) = (&self.cache, seam::engine(&self.cache));
        engine.validate();
        assert_eq!(engine.flight_count(), 0, "flights, {:?}", self.shape);
        let mut keys = HashSet::new();
        for (key, value) in cache.iter() {
            key.assert_owns(&value);
            assert!(keys.insert(key.number()), "a key is stored twice");
            let gone = self.reported.lock().unwrap().contains(&value.number());
            assert!(!gone, "a value that was reported as removed is still there");
        }
        cache.clean_up();
        *self.reported.lock().unwrap() = HashSet::new();
    }
}

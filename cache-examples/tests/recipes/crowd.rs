//! Many callers at once, and a source that stays busy until they have all arrived.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use cache_loader::Cache;

pub const CALLERS: u64 = 20;

/// The results of `call` on each of [`CALLERS`] threads, which start together.
pub fn on_threads<T: Send>(call: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let (start, call) = (&Barrier::new(CALLERS as usize), &call);
    thread::scope(|scope| {
        let spawn = |number| scope.spawn(move || (start.wait(), call(number)).1);
        let threads: Vec<_> = (0..CALLERS).map(spawn).collect();
        threads.into_iter().map(|one| one.join().unwrap()).collect()
    })
}

/// The results of `call` as each of [`CALLERS`] tasks.
pub async fn on_tasks<F>(call: impl Fn(u64) -> F) -> Vec<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    let tasks: tokio::task::JoinSet<_> = (0..CALLERS).map(call).collect();
    tasks.join_all().await
}

#[track_caller]
pub fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "waited for a minute");
        thread::sleep(Duration::from_millis(1));
    }
}

/// A count that its clones share.
#[derive(Clone, Default)]
pub struct Count(Arc<AtomicU64>);

impl Count {
    /// Returns the new count.
    pub fn add(&self) -> u64 {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

/// Counts a load, and holds it until every caller either loads too or waits in `cache`, which must
/// record statistics.
pub fn crowded_load(cache: &Cache<u32, u64>, loads: &Count) {
    loads.add();
    wait_until(|| loads.get() + cache.stats().wait_count() >= CALLERS);
}

pub fn counting_cache() -> Cache<u32, u64> {
    Cache::builder().record_stats().build()
}

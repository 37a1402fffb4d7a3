//! What the tests share.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use cache_manager::{Cache, CacheBuilder, CacheManager, CacheSettings, ManagerConfig};

/// 1, 2, 3 and so on, on each test's thread. A body that returns it shows which run gave a result.
pub fn run() -> u32 {
    thread_local!(static RUNS: Cell<u32> = const { Cell::new(0) });
    RUNS.set(RUNS.get() + 1);
    RUNS.get()
}

pub type Numbers = Cache<u32, u32>;

pub fn numbers() -> Numbers {
    CacheBuilder::new().record_stats().build()
}

/// A manager in which these caches are declared, and none is open.
pub fn manager_of(names: &[&str]) -> CacheManager {
    let declare =
        |config: ManagerConfig, name: &&str| config.with_cache(*name, CacheSettings::default());
    CacheManager::from_config(names.iter().fold(ManagerConfig::new(), declare))
}

pub fn poll<F: Future + ?Sized>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

#[track_caller]
pub fn assert_panics<T>(call: impl FnOnce() -> T, phrases: &[&str]) {
    let panic = catch_unwind(AssertUnwindSafe(call))
        .err()
        .expect("no panic");
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap();
    for phrase in phrases {
        assert!(text.contains(phrase), "{phrase:?} is not in {text:?}");
    }
}

/// Waits for what another thread or process brings about.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    use std::time::{Duration, Instant};
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed().as_secs() < 60, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

//! Ways for a test to wait for another thread or process without guessing how long it takes.

use std::sync::mpsc::{Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use futures_lite::future::block_on;

pub const MINUTE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < MINUTE, "it never happened that {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A load on another thread, stopped inside its loader.
pub struct HeldLoad {
    go: Sender<()>,
    thread: JoinHandle<u64>,
}

impl HeldLoad {
    /// Returns once the loader of `key` is running. It will give `value`.
    pub fn start(cache: &cache_tiers::TieredCache<String, u64>, key: &str, value: u64) -> Self {
        let (cache, key) = (cache.clone(), key.to_owned());
        let ((entered, has_entered), (go, may_go)) = (channel(), channel());
        let thread = thread::spawn(move || {
            cache.get_or_load(&key, || {
                entered.send(()).unwrap();
                may_go.recv().unwrap();
                value
            })
        });
        has_entered.recv().expect("the loader did not run");
        Self { go, thread }
    }

    pub fn finish(self) -> u64 {
        self.go.send(()).unwrap();
        self.thread.join().unwrap()
    }
}

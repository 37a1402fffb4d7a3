//! One pass of a log through a real cache: look each key up, and put it on a miss.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use cache_core::Cache;
use indicatif::ProgressBar;

/// Requests between two updates of the progress bar.
const PROGRESS_STEP: usize = 1 << 14;

/// Returns the hits of an empty `cache` on `requests`.
///
/// The threads take turns at one cursor, so the order of the log is kept as nearly as it can be.
#[must_use]
pub fn count_hits(
    cache: &Cache<u64, ()>,
    requests: &[u32],
    threads: NonZeroUsize,
    progress: &ProgressBar,
) -> u64 {
    let cursor = AtomicUsize::new(0);
    let serve = || {
        let mut hits = 0;
        loop {
            let position = cursor.fetch_add(1, Ordering::Relaxed);
            let Some(&key) = requests.get(position) else {
                return hits;
            };
            match cache.get_if_present(&u64::from(key)) {
                Some(()) => hits += 1,
                None => cache.put(key.into(), ()),
            }
            if (position + 1).is_multiple_of(PROGRESS_STEP) {
                progress.inc(PROGRESS_STEP as u64);
            }
        }
    };
    let hits = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads.get()).map(|_| scope.spawn(serve)).collect();
        let counts = workers.into_iter().map(|worker| worker.join());
        counts
            .map(|hits| hits.expect("the cache does not panic"))
            .sum()
    });
    progress.inc((requests.len() % PROGRESS_STEP) as u64);
    hits
}

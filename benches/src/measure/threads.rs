//! One timed round on several threads.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

/// Keys that a thread handles between two looks at the clock.
const CHUNK: usize = 1024;

/// Operations a second, over all threads, when each feeds `work` chunks of `keys` for `duration`.
///
/// The threads start evenly spread over `keys`, from `position`, which is moved on so that the next
/// round does not repeat this one.
pub fn throughput<K: Sync>(
    threads: usize,
    duration: Duration,
    keys: &[K],
    position: &mut usize,
    work: impl Fn(&[K]) + Sync,
) -> f64 {
    let (barrier, chunks, first) = (Barrier::new(threads), keys.len() / CHUNK, *position);
    let run = |thread: usize| {
        barrier.wait();
        let (start, mut done) = (Instant::now(), 0);
        while start.elapsed() < duration {
            let chunk = (first + thread * chunks / threads + done) % chunks;
            work(&keys[chunk * CHUNK..][..CHUNK]);
            done += 1;
        }
        (start, Instant::now(), done)
    };
    let runs: Vec<(Instant, Instant, usize)> = thread::scope(|scope| {
        let handles: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || run(thread)))
            .collect();
        handles
            .into_iter()
            .map(|handle| handle.join().expect("the work panicked"))
            .collect()
    });
    let began = runs
        .iter()
        .map(|run| run.0)
        .min()
        .expect("at least one thread");
    let ended = runs
        .iter()
        .map(|run| run.1)
        .max()
        .expect("at least one thread");
    let done: usize = runs.iter().map(|run| run.2).sum();
    *position += done / threads + 1;
    (done * CHUNK) as f64 / (ended - began).as_secs_f64()
}

//! All features at once, under real threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use cache_core::{Cache, CacheBuilder, ManualTicker, seam};

#[test]
fn mixed_calls_from_four_threads_leave_the_invariants_whole() {
    let ticker = ManualTicker::new();
    let removed = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&removed);
    let mut builder = CacheBuilder::new()
        .maximum_size(300)
        .maximum_weight(2_000)
        .weigher(|_, value: &String| value.len() as u64)
        .expire_after_write(Duration::from_nanos(5_000))
        .expire_after_access(Duration::from_nanos(2_000))
        .ticker(ticker.clone())
        .removal_listener(move |_| _ = counter.fetch_add(1, Relaxed));
    seam::settings(&mut builder).segments = Some(4);
    let cache: Cache<u32, String> = builder.build();

    thread::scope(|scope| {
        for seed in 0..4 {
            let (cache, ticker) = (&cache, &ticker);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..20_000 {
                    let (key, value) = (random.u32(..600), "x".repeat(random.usize(..14)));
                    match random.u8(..8) {
                        0 => cache.invalidate(&key),
                        1 => drop(cache.compute(key, |old| old.or(Some(value)))),
                        2 | 3 => cache.put(key, value),
                        4 => ticker.advance(Duration::from_nanos(10)),
                        _ => drop(cache.get_or_load(&key, || value)),
                    }
                }
            });
        }
    });

    seam::engine(&cache).validate();
    cache.clean_up();
    let left = cache.entry_count();
    assert_eq!(cache.iter().count() as u64, left);
    let before = removed.load(Relaxed);
    cache.invalidate_all();
    assert_eq!(removed.load(Relaxed) - before, left);
    assert_eq!(seam::engine(&cache).flight_count(), 0);
}

use std::sync::Arc;

use cache_loader::prelude::*;

use crate::crowd::{CALLERS, Count, counting_cache, crowded_load, on_threads};

#[test]
fn callers_who_miss_together_share_one_load() {
    let (cache, loads) = (counting_cache(), Count::default());
    let load = || (crowded_load(&cache, &loads), 7).1;
    assert_eq!(on_threads(|_| cache.get_or_load(&1, load)), [7; 20]);
    assert_eq!(loads.get(), 1);
}

#[test]
fn a_count_kept_by_compute_loses_no_step() {
    let visits: Cache<&str, u64> = Cache::new(10);
    on_threads(|_| {
        for _ in 0..100 {
            visits.compute("/", |count| Some(count.unwrap_or(0) + 1));
        }
    });
    assert_eq!(visits.get_if_present("/"), Some(100 * CALLERS));
}

#[test]
fn a_listener_closes_each_blob_once() {
    let blobs = CacheBuilder::<u64, Arc<Count>>::new()
        .maximum_weight(1_000)
        .weigher(|_, _| 100)
        .removal_listener(|removed| _ = removed.value.add())
        .build();
    let made = on_threads(|caller| {
        let closings = [(); 50].map(|()| Arc::new(Count::default()));
        for (turn, blob) in (caller..).zip(&closings) {
            blobs.put(turn % 16, Arc::clone(blob));
        }
        closings
    });
    blobs.invalidate_all();
    assert!(made.iter().flatten().all(|closings| closings.get() == 1));
}

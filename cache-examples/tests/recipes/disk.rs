use cache_tiers::{DiskTier, prelude::*};

use crate::crowd::{CALLERS, Count, on_threads, wait_until};

#[test]
fn loads_that_a_tag_or_a_put_overtook_are_not_there_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let open = || -> TieredCache<u64, u32> {
        CacheBuilder::new()
            .tagger(|item: &u64, _: &u32| [if *item < 10 { "tea" } else { "coffee" }])
            .tier(DiskTier::persistent(folder.path(), "prices"))
            .build()
            .unwrap()
    };
    let (prices, loads, writes) = (open(), Count::default(), Count::default());
    on_threads(|item| {
        if item == 0 {
            wait_until(|| loads.get() == CALLERS - 1);
            prices.invalidate_tag("tea").unwrap();
            prices.put(10, 400).unwrap();
            writes.add();
        } else {
            prices.get_or_load(&item, || {
                loads.add();
                wait_until(|| writes.get() == 1);
                350
            });
        }
    });
    prices.close().unwrap();
    let mut kept = Vec::from_iter(open().iter().unwrap());
    kept.sort_unstable();
    let loaded = (11..CALLERS).map(|item| (item, 350));
    assert_eq!(kept, Vec::from_iter([(10, 400)].into_iter().chain(loaded)));
}

use std::thread;

use cache_manager::PrivateCache;
use cache_manager::prelude::*;

use crate::crowd::{CALLERS, Count, on_threads, wait_until};

#[test]
fn first_calls_open_one_named_cache_and_share_one_execution() {
    #[cacheable(manager = caches, name = "users", key = id, wait_timeout = "60s")]
    fn find(caches: &CacheManager, runs: &Count, id: u64) -> String {
        runs.add();
        let users = caches.cache::<u64, String>("users").unwrap();
        wait_until(|| runs.get() + users.stats().wait_count() >= CALLERS);
        format!("user {id}")
    }
    let settings = CacheSettings::from_spec("maximumSize=1000,recordStats").unwrap();
    let caches = CacheManager::from_config(ManagerConfig::new().with_cache("users", settings));
    let runs = Count::default();
    assert_eq!(on_threads(|_| find(&caches, &runs, 7)), ["user 7"; 20]);
    assert_eq!(runs.get(), 1);
}

#[test]
fn after_an_eviction_by_tag_no_page_lacks_the_new_order() {
    static ORDERS: PrivateCache = PrivateCache::new();
    #[cacheable(
        handle = ORDERS,
        key = (user, page),
        tagger = |(id, _): &(u64, u32), _| [format!("user:{id}")],
        wait_timeout = "60s"
    )]
    fn orders(placed: &Count, user: u64, page: u32) -> u64 {
        (placed.get(), thread::yield_now()).0
    }
    #[cache_evict(handle = ORDERS, tags = format!("user:{user}"))]
    fn place_order(placed: &Count, user: u64) -> u64 {
        placed.add()
    }
    let placed = Count::default();
    let pages = |user| [1, 2].map(|page| orders(&placed, user, page));
    assert_eq!(pages(8), [0; 2]);
    on_threads(|_| {
        for _ in 0..25 {
            let order = place_order(&placed, 7);
            assert!(pages(7).iter().all(|&latest| latest >= order));
        }
    });
    assert_eq!([pages(7), pages(8)], [[25 * CALLERS; 2], [0; 2]]);
}

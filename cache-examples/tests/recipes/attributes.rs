use std::collections::HashMap;
use std::sync::Mutex;
use std::thread;

use cache_manager::PrivateCache;
use cache_manager::prelude::*;

use crate::crowd::{CALLERS, Count, counting_cache, on_threads, wait_until};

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
fn a_list_and_a_single_look_up_read_each_id_once_between_them() {
    struct Users {
        cache: Cache<u32, u64>,
        asked: Mutex<Vec<u32>>,
    }
    #[cache_config(cache = self.cache, wait_timeout = "60s")]
    impl Users {
        #[cacheable]
        fn find(&self, id: u32) -> u64 {
            self.select(id)
        }

        #[cacheable(each = ids)]
        fn find_all(&self, ids: &[u32]) -> HashMap<u32, u64> {
            ids.iter().map(|&id| (id, self.select(id))).collect()
        }

        fn select(&self, id: u32) -> u64 {
            self.asked.lock().unwrap().push(id);
            thread::yield_now();
            u64::from(id) * 10
        }
    }
    let users = Users {
        cache: counting_cache(),
        asked: Mutex::default(),
    };
    on_threads(|caller| {
        for id in 0..50 {
            let rows = [id, id + 1].map(|id| (id, u64::from(id) * 10));
            // Two lists could wait for each other, and one would then load an id again.
            match caller {
                0 => assert_eq!(users.find_all(&[id + 1, id]), rows.into()),
                _ if caller % 2 == 0 => assert_eq!(users.find(id), rows[0].1),
                _ => assert_eq!(users.find(id + 1), rows[1].1),
            }
        }
    });
    let mut asked = users.asked.into_inner().unwrap();
    asked.sort_unstable();
    assert_eq!(asked, Vec::from_iter(0..=50));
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

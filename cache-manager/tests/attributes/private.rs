//! Private caches, their handles, and the switch.

use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

use cache_manager::{
    CacheBuilder, CacheManager, CachingOff, ManualTicker, PrivateCache, cache_evict, cache_put,
    cacheable,
};

use crate::fixtures::{Numbers, assert_panics, numbers, run};

#[test]
fn a_private_cache_is_bounded_by_default_or_as_it_is_set() {
    static DEFAULT: PrivateCache = PrivateCache::new();
    static SMALL: PrivateCache = PrivateCache::new();
    #[cacheable(handle = DEFAULT)]
    fn unset(_id: u32) {}
    #[cacheable(handle = SMALL, maximum_size = 2 * 5)]
    fn set(_id: u32) {}
    (0..10_100).for_each(unset);
    (0..100).for_each(set);
    assert_eq!([DEFAULT.entry_count(), SMALL.entry_count()], [10_000, 10]);
}

#[test]
fn entries_expire_after_their_write() {
    static TICKER: LazyLock<ManualTicker> = LazyLock::new(ManualTicker::new);
    #[cacheable(expire_after_write = "1h 30m", builder = CacheBuilder::new().ticker(TICKER.clone()))]
    fn find() -> u32 {
        run()
    }
    let after = |seconds| {
        TICKER.advance(Duration::from_secs(seconds));
        find()
    };
    assert_eq!([0, 5399, 1].map(after), [1, 1, 2]);
}

#[test]
fn entries_expire_after_their_last_access() {
    static TICKER: LazyLock<ManualTicker> = LazyLock::new(ManualTicker::new);
    static IDLE: PrivateCache = PrivateCache::new();
    const MINUTE: Duration = Duration::from_secs(60);
    #[cacheable(handle = IDLE, expire_after_access = MINUTE * 2, builder = CacheBuilder::new().ticker(TICKER.clone()))]
    fn find() -> u32 {
        run()
    }
    let after = |minutes| {
        TICKER.advance(MINUTE * minutes);
        find()
    };
    assert_eq!([0, 1, 1, 1, 2].map(after), [1, 1, 1, 1, 2]);
    TICKER.advance(MINUTE * 2);
    IDLE.clean_up();
    assert_eq!(IDLE.entry_count(), 0);
}

#[test]
fn a_builder_can_bound_by_weight() {
    static PAGES: PrivateCache = PrivateCache::new();
    #[cacheable(handle = PAGES, builder = CacheBuilder::new().maximum_weight(10).weigher(|_, page: &String| page.len() as u64))]
    fn page(_number: u32) -> String {
        "12345".to_owned()
    }
    (0..5).for_each(|number| drop(page(number)));
    assert_eq!(PAGES.entry_count(), 2);
}

#[test]
fn a_bad_setting_panics_with_the_name_of_the_function() {
    #[cacheable(builder = CacheBuilder::new().concurrency_level(0))]
    fn unbuildable() {}
    assert_panics(unbuildable, &["unbuildable", "concurrency_level"]);
}

#[test]
fn a_handle_invalidates_and_reads_statistics() {
    static FOUND: PrivateCache = PrivateCache::new();
    #[cacheable(handle = FOUND, record_stats)]
    fn find(name: &str) -> Result<u32, ()> {
        if name.is_empty() { Err(()) } else { Ok(run()) }
    }
    FOUND.invalidate(&"a".to_owned());
    assert_eq!(
        ["a", "b", "a", ""].map(find),
        [Ok(1), Ok(2), Ok(1), Err(())]
    );
    let stats = FOUND.stats();
    assert_eq!((stats.hit_count(), stats.miss_count()), (1, 3));
    assert_eq!(
        (stats.load_success_count(), stats.load_failure_count()),
        (2, 1)
    );

    FOUND.invalidate(&"a".to_owned());
    assert_eq!(["a", "b"].map(find), [Ok(3), Ok(2)]);
    FOUND.invalidate_all();
    assert_eq!(["a", "b"].map(find), [Ok(4), Ok(5)]);
    assert_panics(|| FOUND.invalidate(&7_u8), &["String", "u8"]);
}

#[test]
fn functions_that_share_a_handle_share_no_entries() {
    static BOTH: PrivateCache = PrivateCache::new();
    #[cacheable(handle = BOTH)]
    fn first(_id: u32) -> u32 {
        run()
    }
    #[cacheable(handle = BOTH)]
    fn second(_id: u32) -> u32 {
        run()
    }
    assert_eq!([first(7), second(7), first(7), second(7)], [1, 2, 1, 2]);
    BOTH.invalidate(&7_u32);
    assert_eq!([first(7), second(7)], [3, 4]);
}

#[test]
fn another_function_evicts_through_the_handle() {
    static FOUND: PrivateCache = PrivateCache::new();
    #[cacheable(handle = FOUND)]
    fn find(_name: &str) -> u32 {
        run()
    }
    #[cache_evict(handle = FOUND)]
    fn delete(_name: &str) {}
    #[cache_evict(handle = FOUND, all_entries)]
    fn reset() {}
    #[cache_evict(handle = FOUND)]
    fn mistyped(_id: u8) {
        run();
    }
    assert_eq!(["a", "b"].map(find), [1, 2]);
    delete("a");
    assert_eq!(["a", "b"].map(find), [3, 2]);
    assert_panics(|| mistyped(1), &["mistyped", "String", "u8"]);
    reset();
    assert_eq!(["a", "b"].map(find), [4, 5]);
}

#[test]
fn while_caching_is_off_on_a_thread_its_calls_touch_no_cache() {
    #[cacheable(cache = cache, key = 7)]
    fn find(cache: &Numbers) -> u32 {
        run()
    }
    #[cache_put(cache = cache, key = 8)]
    #[cache_evict(cache = cache, key = 7)]
    #[cache_evict(manager = CacheManager::new(), name = "missing", all_entries)]
    fn change(cache: &Numbers) -> u32 {
        0
    }
    let cache = numbers();
    assert_eq!(find(&cache), 1);
    let (outer, inner) = (CachingOff::for_thread(), CachingOff::for_thread());
    drop(inner);
    assert_eq!([find(&cache), change(&cache), find(&cache)], [2, 0, 3]);
    thread::scope(|scope| drop(scope.spawn(|| find(&cache))));
    assert_eq!(cache.stats().hit_count(), 1);
    drop(outer);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(7, 1)]);
}

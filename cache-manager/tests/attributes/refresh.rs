//! Refresh and stale values in private and named caches. `tests/kinds` has the rest.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::task::Poll::{Pending, Ready};
use std::time::Duration;

use cache_manager::{
    CacheBuilder, CacheManager, CacheSettings, ManagerConfig, ManualTicker, cache_put, cacheable,
};
use futures_lite::future::yield_now;

use crate::fixtures::{poll, run};

thread_local! {
    static TICKER: ManualTicker = ManualTicker::new();
    static IS_DOWN: Cell<bool> = const { Cell::new(false) };
}

fn ticking<K, V>() -> CacheBuilder<K, V> {
    CacheBuilder::new().ticker(TICKER.with(Clone::clone))
}

fn pass(minutes: u64) {
    TICKER.with(|ticker| ticker.advance(Duration::from_secs(60 * minutes)));
}

fn query() -> Result<u32, u32> {
    if IS_DOWN.get() { Err(run()) } else { Ok(run()) }
}

#[test]
fn one_call_reloads_a_due_value_while_the_others_get_the_old_one() {
    #[cacheable(builder = ticking(), refresh_after_write = "1m")]
    async fn find() -> u32 {
        let run = run();
        yield_now().await;
        run
    }
    assert_eq!(futures_lite::future::block_on(find()), 1);
    pass(2);
    let mut reloading = Box::pin(find());
    assert_eq!(poll(&mut reloading), Pending);
    assert_eq!(poll(&mut Box::pin(find())), Ready(1));
    assert_eq!(
        [poll(&mut reloading), poll(&mut Box::pin(find()))],
        [Ready(2); 2]
    );
}

#[test]
fn a_failed_reload_gives_the_old_value_and_the_next_is_put_off() {
    #[cacheable(builder = ticking(), refresh_after_write = "1m")]
    fn find() -> Result<u32, u32> {
        query()
    }
    assert_eq!(find(), Ok(1));
    IS_DOWN.set(true);
    pass(2);
    assert_eq!([find(), find(), find()], [Ok(1); 3]);
    IS_DOWN.set(false);
    pass(2);
    assert_eq!(find(), Ok(3));
}

#[test]
fn a_stale_value_hides_an_error_until_its_limit() {
    #[cacheable(builder = ticking(), expire_after_write = "1m", stale_if_error = "1h")]
    fn find(_id: u32) -> Result<u32, u32> {
        query()
    }
    assert_eq!(find(1), Ok(1));
    IS_DOWN.set(true);
    pass(30);
    assert_eq!([find(1), find(2)], [Ok(1), Err(3)]);
    pass(60);
    assert_eq!(find(1), Err(4));
}

#[test]
fn a_call_that_does_not_wait_gets_the_stale_value_too() {
    #[cacheable(builder = ticking(), expire_after_write = "1m", stale_if_error = "1h", sync = false)]
    async fn find() -> Result<u32, u32> {
        yield_now().await;
        query()
    }
    assert_eq!(futures_lite::future::block_on(find()), Ok(1));
    IS_DOWN.set(true);
    pass(2);
    let mut calls = [Box::pin(find()), Box::pin(find())];
    assert_eq!(calls.each_mut().map(poll), [Pending; 2]);
    assert_eq!(calls.each_mut().map(poll), [Ready(Ok(1)); 2]);
}

#[test]
fn a_list_is_served_stale_only_if_every_missing_id_can_be() {
    #[cacheable(each = ids, builder = ticking(), expire_after_write = "1m", stale_if_error = "1h")]
    fn find_all(ids: &[u32]) -> Result<BTreeMap<u32, u32>, u32> {
        query().map(|run| ids.iter().map(|&id| (id, run)).collect())
    }
    let found = find_all(&[1, 2]);
    IS_DOWN.set(true);
    pass(2);
    assert_eq!([find_all(&[1, 2]), find_all(&[1, 3])], [found, Err(3)]);
}

#[test]
fn a_reload_whose_result_is_excluded_removes_the_old_value() {
    #[cacheable(builder = ticking(), refresh_after_write = "1m", unless = result.is_none())]
    async fn find() -> Option<u32> {
        yield_now().await;
        query().ok()
    }
    assert_eq!(futures_lite::future::block_on(find()), Some(1));
    IS_DOWN.set(true);
    pass(2);
    assert_eq!(futures_lite::future::block_on(find()), None);
    // Were the old value there, the second would get it while the first reloads.
    let mut calls = [Box::pin(find()), Box::pin(find())];
    assert_eq!(calls.each_mut().map(poll), [Pending; 2]);
}

#[test]
fn a_value_that_a_put_stored_is_refreshed_too() {
    #[cacheable(builder = ticking(), refresh_after_write = "1m", key = ())]
    #[cache_put(key = (), condition = is_forced)]
    fn find(is_forced: bool) -> u32 {
        run()
    }
    assert_eq!([find(true), find(false)], [1, 1]);
    pass(2);
    assert_eq!(find(false), 2);
}

#[test]
fn none_can_expire_sooner_than_a_value() {
    #[cacheable(builder = ticking(), expire_after_write = "1h", expire_not_found_after = "1m")]
    fn find(exists: bool) -> Option<u32> {
        Some(run()).filter(|_| exists)
    }
    assert_eq!(
        [find(true), find(false), find(false)],
        [Some(1), None, None]
    );
    pass(2);
    assert_eq!(([find(true), find(false)], run()), ([Some(1), None], 4));
}

#[test]
fn a_spec_or_a_configuration_may_ask_for_refresh_which_the_function_does() {
    const SPEC: &str = "refreshAfterWrite=1ms";
    #[cacheable(builder = CacheBuilder::from_spec(SPEC).unwrap())]
    fn private() -> u32 {
        run()
    }
    #[cacheable(manager = caches, name = "users", key = ())]
    fn named(caches: &CacheManager) -> u32 {
        run()
    }
    let settings = CacheSettings::from_spec(SPEC).unwrap();
    let caches = CacheManager::from_config(ManagerConfig::new().with_cache("users", settings));
    assert_eq!([private(), named(&caches)], [1, 2]);
    crate::fixtures::eventually(|| private() > 2 && named(&caches) > 2);
}

#[test]
fn the_stale_values_of_a_loading_cache_stand_in_for_an_error() {
    use cache_loader::prelude::*;
    #[cacheable(cache = cache, key = 1)]
    fn find(cache: &cache_loader::LoadingCache<u32, u32, u32>) -> Result<u32, u32> {
        query()
    }
    let minute = Duration::from_secs(60);
    let builder = ticking().expire_after_write(minute);
    let builder = builder.loader(|_: &u32| query());
    let cache = builder.stale_if_error(10 * minute).build();
    assert_eq!(find(&cache), Ok(1));
    IS_DOWN.set(true);
    pass(2);
    assert_eq!(find(&cache), Ok(1));
    pass(10);
    assert_eq!(find(&cache), Err(3));
}

#[test]
fn an_excluded_result_takes_the_stale_value_with_it() {
    #[cacheable(
        builder = ticking(), expire_after_write = "1m", stale_if_error = "1h",
        key = (), unless = result.is_none()
    )]
    fn find(row: Result<Option<u32>, ()>) -> Result<Option<u32>, ()> {
        row
    }
    assert_eq!(find(Ok(Some(1))), Ok(Some(1)));
    pass(2);
    let answers = [Err(()), Ok(None), Err(())].map(find);
    assert_eq!(answers, [Ok(Some(1)), Ok(None), Err(())]);
}

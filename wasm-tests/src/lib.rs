//! Caches on wasm32-unknown-unknown, which has no threads and whose `Instant` panics. Each exported
//! function is a test. Run `.ci/platform wasm`.

#![cfg(target_arch = "wasm32")]
#![allow(missing_docs, reason = "the names say what is tested")]

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cache_loader::prelude::*;
use cache_loader::{InstantTicker, ManualTicker, RemovalCause, ThreadPool};
use wasm_bindgen::prelude::wasm_bindgen;

const MOMENT: Duration = Duration::from_millis(20);
const HOUR: Duration = Duration::from_secs(3_600);

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = console)]
    fn error(message: &str);
    /// Defined by `run.js`.
    fn sleep(millis: u32);
}

#[wasm_bindgen(start)]
fn print_panics() {
    std::panic::set_hook(Box::new(|panic| error(&panic.to_string())));
}

#[wasm_bindgen]
pub fn test_entries_expire_by_the_real_clock() {
    for builder in [
        CacheBuilder::new(),
        CacheBuilder::new().ticker(InstantTicker::new()),
    ] {
        let expired = Arc::new(AtomicU32::new(0));
        let count = Arc::clone(&expired);
        let cache: Cache<&str, u32> = builder
            .expire_after_write(MOMENT)
            .removal_listener(move |removed| {
                count.fetch_add((removed.cause == RemovalCause::Expired).into(), Relaxed);
            })
            .build();
        cache.put("brief", 1);
        cache.put_with_ttl("lasting", 2, HOUR);
        sleep(2 * MOMENT.as_millis() as u32);
        assert_eq!(cache.get_if_present("brief"), None);
        assert_eq!(cache.get_if_present("lasting"), Some(2));
        cache.clean_up();
        assert_eq!((cache.entry_count(), expired.load(Relaxed)), (1, 1));
    }
}

#[wasm_bindgen]
pub fn test_a_bounded_cache_loads_evicts_and_drops_its_values() {
    let value = Arc::new(());
    let cache = CacheBuilder::new()
        .maximum_size(100)
        .expire_after_access(HOUR)
        .record_stats()
        .build();
    for key in 0..10_000 {
        cache.get_or_load(&key, || Arc::clone(&value));
    }
    assert_eq!(
        (cache.entry_count(), cache.stats().miss_count()),
        (100, 10_000)
    );
    cache.invalidate_all();
    cache.clean_up();
    assert_eq!(Arc::strong_count(&value), 1);
}

#[wasm_bindgen]
pub fn test_a_loading_cache_refreshes_and_loads_in_bulk() {
    let (ticker, loads) = (ManualTicker::new(), AtomicU32::new(0));
    let cache = CacheBuilder::new()
        .ticker(ticker.clone())
        .loader(move |_: &u32| Ok::<_, String>(loads.fetch_add(1, Relaxed)))
        .refresh_after_write(HOUR)
        .wait_timeout(HOUR)
        .build();
    assert_eq!(cache.get(&7), Ok(0));
    ticker.advance(2 * HOUR);
    assert_eq!(cache.get(&7), Ok(1));
    assert_eq!(cache.get_all([7, 8, 9]).unwrap().len(), 3);
}

#[wasm_bindgen]
pub fn test_two_futures_share_one_load() {
    let cache: Cache<u32, u32> = CacheBuilder::new().expire_after_write(HOUR).build();
    let mut answers = [Poll::Pending, Poll::Ready(1)].into_iter();
    let slow = std::future::poll_fn(move |_| answers.next().unwrap());
    let mut leader = pin!(cache.get_or_load_async(&7, slow));
    let mut waiter = pin!(cache.get_or_load_async(&7, async { 2 }));
    let context = &mut Context::from_waker(Waker::noop());
    for expected in [Poll::Pending, Poll::Ready(1)] {
        assert_eq!(leader.as_mut().poll(context), expected);
        assert_eq!(waiter.as_mut().poll(context), expected);
    }
}

#[wasm_bindgen]
pub fn test_what_needs_a_thread_is_an_error() {
    let cache: Cache<u32, u32> = CacheBuilder::new().build();
    assert!(cache.clean_up_every(HOUR).is_err());
    assert!(ThreadPool::new(1, 1).is_err());
}

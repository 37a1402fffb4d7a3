//! What loading allocates, and gives back. Only the test's own thread is counted.

use std::panic;

use allocation_counter::measure;
use cache_loader::prelude::*;

use crate::fixtures::{AGES, flights};

/// Less than a byte for each load of the tests below.
const FLAT: u64 = 16 * 1024;

/// Fails, or for one key in sixteen panics, without the time that the panic hook would take.
fn never_loads(key: u32) -> Result<u32, ()> {
    if key.is_multiple_of(16) {
        panic::resume_unwind(Box::new(()));
    }
    Err(())
}

#[test]
fn a_million_loads_that_fail_or_panic_leave_nothing_behind() {
    let cache = CacheBuilder::new()
        .concurrency_level(1)
        .loader(|key: &u32| never_loads(*key))
        .build();
    let used = measure(|| {
        for key in 0..1_000_000 {
            assert!(!matches!(
                panic::catch_unwind(|| cache.get(&key)),
                Ok(Ok(_))
            ));
        }
    });
    assert!(used.bytes_max < FLAT, "{used:?}");
    assert_eq!((flights(&cache), cache.entry_count()), (0, 0));
}

#[cfg(feature = "tokio")]
#[test]
fn spawned_loads_that_fail_unwatched_leave_nothing_behind() {
    use std::pin::pin;

    use crate::fixtures::poll_once;

    let cache = CacheBuilder::new()
        .concurrency_level(1)
        .async_loader(|_: u32| async {
            tokio::task::yield_now().await;
            Err::<u32, ()>(())
        })
        .build();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let used = measure(|| {
        for key in 0..20_000 {
            runtime.block_on(async {
                assert!(poll_once(pin!(cache.get(&key))).is_pending());
                while flights(&cache) > 0 {
                    tokio::task::yield_now().await;
                }
            });
        }
    });
    assert!(used.bytes_max < FLAT, "{used:?}");
}

#[cfg(feature = "tokio")]
#[test]
fn a_million_loads_that_are_dropped_half_way_leave_nothing_behind() {
    let cache = CacheBuilder::new()
        .concurrency_level(1)
        .infallible_async_loader(|_: u32| std::future::pending::<u32>())
        .build();
    let used = measure(|| {
        for key in 0..1_000_000 {
            assert!(crate::fixtures::poll_once(std::pin::pin!(cache.get(&key))).is_pending());
        }
    });
    assert!(used.bytes_max < FLAT, "{used:?}");
    assert_eq!(flights(&cache), 0);
}

#[cfg(feature = "tokio")]
#[test]
fn spawned_loads_that_fail_or_panic_unwatched_let_go_of_their_keys() {
    use std::sync::Arc;

    use crate::fixtures::{Flavour, poll_once, wait_until};

    for flavour in Flavour::asynchronous() {
        let (runtime, in_every_key) = (flavour.runtime(), Arc::new(()));
        let cache = CacheBuilder::new()
            .async_loader(|(key, _): (u32, Arc<()>)| async move { never_loads(key) })
            .build();
        let _entered = runtime.handle.enter();
        for number in 0..5_000 {
            let key = (number, Arc::clone(&in_every_key));
            let call = || poll_once(std::pin::pin!(cache.get(&key)));
            drop(panic::catch_unwind(panic::AssertUnwindSafe(call)));
        }
        wait_until(|| Arc::strong_count(&in_every_key) == 1);
        assert_eq!((flights(&cache), cache.entry_count()), (0, 0));
    }
}

#[test]
fn a_hit_by_a_borrowed_key_allocates_nothing() {
    let cache = CacheBuilder::new()
        .loader(|text: &String| text.parse::<u32>())
        .refresh_after_write(AGES)
        .record_stats()
        .build();
    let get = || assert_eq!(cache.get("7"), Ok(7));
    assert!(measure(get).count_total > 0);
    get();
    assert_eq!(measure(get).count_total, 0);
}

#[cfg(feature = "tokio")]
#[test]
fn an_async_hit_allocates_nothing_and_is_ready_at_once() {
    let cache = CacheBuilder::new()
        .infallible_async_loader(|text: String| async move { text.len() })
        .build();
    cache.put("four".to_owned(), 4);
    let get = || {
        assert_eq!(
            crate::fixtures::poll_once(std::pin::pin!(cache.get("four"))),
            4.into()
        )
    };
    get();
    assert_eq!(measure(get).count_total, 0);
}

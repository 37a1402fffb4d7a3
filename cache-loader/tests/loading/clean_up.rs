//! Clean-up from a thread or a task.

use std::cell::RefCell;
use std::sync::Arc;

use cache_loader::prelude::*;
use cache_loader::{CleanUpGuard, ManualTicker, RemovalCause};

use crate::fixtures::{Flavour, INSTANT, Inbox, MINUTE, in_thread, rig, wait_until};

#[test]
fn a_weak_handle_cleans_up_and_does_not_keep_the_cache() {
    let ticker = ManualTicker::new();
    let cache = CacheBuilder::new()
        .ticker(ticker.clone())
        .expire_after_write(MINUTE)
        .infallible_loader(|key: &u32| *key)
        .build();
    cache.get(&1);
    ticker.advance(MINUTE);
    let weak = cache.downgrade();
    let cleaner = weak.clone();
    in_thread(move || cleaner.upgrade().unwrap().clean_up()).result();
    assert_eq!(cache.entry_count(), 0);
    drop(cache);
    assert!(weak.upgrade().is_none());
}

#[test]
fn a_thread_removes_what_expires_in_an_idle_cache_round_after_round() {
    for flavour in Flavour::all() {
        let rig = rig!(flavour, .expire_after_write(MINUTE));
        let _cleaning = rig.clean_up_every(INSTANT).unwrap();
        for key in 0..3 {
            rig.put(key, "idle");
            rig.ticker.advance(MINUTE);
            assert_eq!(rig.removals.next(), (key, "idle", RemovalCause::Expired));
        }
    }
}

#[test]
fn a_thread_collects_the_dead_entries_of_a_cache_of_weak_values() {
    let cache = CacheBuilder::new().weak_values().build();
    let value = Arc::new("held");
    cache.put(1, Arc::clone(&value));
    let _cleaning = cache.clean_up_every(INSTANT).unwrap();
    assert_eq!(cache.entry_count(), 1);
    drop(value);
    wait_until(|| cache.entry_count() == 0);
}

/// A cache with a clean-up thread, and an `Arc` of which that thread holds a clone until it ends.
fn with_thread() -> (Cache<u32, Arc<()>>, CleanUpGuard, Arc<()>) {
    thread_local!(static KEPT: RefCell<Option<Arc<()>>> = const { RefCell::new(None) });
    let (ticker, alive, heard) = (ManualTicker::new(), Arc::new(()), Inbox::new());
    let tell = heard.sender();
    let cache = CacheBuilder::new()
        .ticker(ticker.clone())
        .expire_after_write(MINUTE)
        .removal_listener(move |removed| tell(KEPT.replace(Some(removed.value))))
        .build();
    cache.put(1, Arc::clone(&alive));
    ticker.advance(MINUTE);
    let guard = cache.clean_up_every(INSTANT).unwrap();
    heard.next();
    (cache, guard, alive)
}

#[test]
fn the_thread_has_ended_when_its_guard_is_dropped() {
    let (cache, guard, alive) = with_thread();
    drop((guard, cache));
    assert_eq!(Arc::strong_count(&alive), 1);
}

#[test]
fn the_thread_ends_when_the_cache_is_dropped() {
    let (cache, _guard, alive) = with_thread();
    drop(cache);
    wait_until(|| Arc::strong_count(&alive) == 1);
}

#[test]
fn a_detached_thread_goes_on() {
    let rig = rig!(Flavour::Blocking, .expire_after_write(MINUTE));
    rig.clean_up_every(INSTANT).unwrap().detach();
    rig.put(1, "idle");
    rig.ticker.advance(MINUTE);
    assert_eq!(rig.removals.next(), (1, "idle", RemovalCause::Expired));
}

#[test]
fn a_guard_does_not_wait_out_the_interval() {
    let cache = CacheBuilder::<u32, u32>::new().build();
    let guard = cache.clean_up_every(std::time::Duration::MAX).unwrap();
    in_thread(move || drop(guard)).result();
}

#[cfg(feature = "tokio")]
#[test]
fn a_task_removes_what_expires_in_an_idle_cache() {
    for flavour in Flavour::asynchronous() {
        let (rig, runtime) = (
            rig!(flavour, .expire_after_write(MINUTE)),
            flavour.runtime(),
        );
        let _entered = runtime.handle.enter();
        let _cleaning = rig.spawn_clean_up_every(INSTANT);
        rig.put(1, "idle");
        rig.ticker.advance(MINUTE);
        assert_eq!(rig.removals.next(), (1, "idle", RemovalCause::Expired));
    }
}

#[cfg(feature = "tokio")]
#[test]
fn a_task_ends_with_its_guard_or_its_cache_in_the_middle_of_an_interval() {
    for flavour in Flavour::asynchronous() {
        let runtime = flavour.runtime();
        let _entered = runtime.handle.enter();
        let tasks = || runtime.handle.metrics().num_alive_tasks();
        let cache = CacheBuilder::<u32, u32>::new().build();
        let [first, _second] = [(); 2].map(|()| cache.spawn_clean_up_every(crate::fixtures::AGES));
        assert_eq!(tasks(), 2);
        drop(first);
        wait_until(|| tasks() == 1);
        drop(cache);
        wait_until(|| tasks() == 0);
    }
}

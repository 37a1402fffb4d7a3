//! JSR-107's operations, in memory and over a tier.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use cache_manager::{CacheManager, EventKind};
use futures_lite::future::block_on;

use crate::fixtures::{Log, Numbers, builder, in_each_shape, listen};

/// Runs `test` on caches that hold 1=10 and 2=20.
fn with_two(test: impl Fn(&Numbers)) {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        cache.put_all([(1, 10), (2, 20)]).unwrap();
        test(&cache);
    });
}

#[track_caller]
fn assert_holds(cache: &Numbers, entries: &[(u32, i64)]) {
    let expected: HashMap<_, _> = entries.iter().copied().collect();
    assert_eq!(cache.get_all(0..10).unwrap(), expected);
}

#[test]
fn get_finds_what_was_put() {
    with_two(|cache| {
        cache.put(2, 21).unwrap();
        let found = [1, 2, 3].map(|key| cache.get(&key).unwrap());
        assert_eq!(found, [Some(10), Some(21), None]);
        let present = [1, 2, 3].map(|key| cache.contains_key(&key).unwrap());
        assert_eq!(present, [true, true, false]);
    });
}

#[test]
fn put_all_and_get_all_take_many_keys() {
    with_two(|cache| {
        cache.put_all([(3, 30), (1, 11), (3, 31)]).unwrap();
        assert_holds(cache, &[(1, 11), (2, 20), (3, 31)]);
    });
}

#[test]
fn put_if_absent_keeps_a_value() {
    with_two(|cache| {
        assert!(!cache.put_if_absent(1, 11).unwrap());
        assert!(cache.put_if_absent(3, 30).unwrap());
        assert_holds(cache, &[(1, 10), (2, 20), (3, 30)]);
    });
}

#[test]
fn get_and_put_returns_the_old_value() {
    with_two(|cache| {
        assert_eq!(cache.get_and_put(1, 11).unwrap(), Some(10));
        assert_eq!(cache.get_and_put(3, 30).unwrap(), None);
        assert_holds(cache, &[(1, 11), (2, 20), (3, 30)]);
    });
}

#[test]
fn remove_says_what_it_found() {
    with_two(|cache| {
        assert!(cache.remove(&1).unwrap());
        assert!(!cache.remove(&1).unwrap());
        assert_eq!(cache.get_and_remove(&2).unwrap(), Some(20));
        assert_eq!(cache.get_and_remove(&2).unwrap(), None);
        assert_holds(cache, &[]);
    });
}

#[test]
fn replace_needs_a_value() {
    with_two(|cache| {
        assert!(cache.replace(1, 11).unwrap());
        assert!(!cache.replace(3, 30).unwrap());
        assert_eq!(cache.get_and_replace(2, 21).unwrap(), Some(20));
        assert_eq!(cache.get_and_replace(3, 30).unwrap(), None);
        assert_holds(cache, &[(1, 11), (2, 21)]);
    });
}

#[test]
fn comparing_writes_need_the_expected_value() {
    with_two(|cache| {
        assert!(!cache.compare_and_replace(1, &20, 12).unwrap());
        assert!(!cache.compare_and_replace(3, &20, 12).unwrap());
        assert!(!cache.compare_and_remove(&2, &10).unwrap());
        assert_holds(cache, &[(1, 10), (2, 20)]);
        assert!(cache.compare_and_replace(1, &10, 11).unwrap());
        assert!(cache.compare_and_remove(&2, &20).unwrap());
        assert_holds(cache, &[(1, 11)]);
    });
}

#[test]
fn remove_many_takes_just_its_keys() {
    with_two(|cache| {
        cache.remove_many([1, 3, 1]).unwrap();
        assert_holds(cache, &[(2, 20)]);
    });
}

#[test]
fn remove_all_and_clear_empty_every_level() {
    for empty in [Numbers::remove_all, Numbers::clear] {
        with_two(|cache| {
            empty(cache).unwrap();
            assert_holds(cache, &[]);
        });
    }
}

#[test]
fn remove_all_tells_the_writer_and_the_listeners() {
    let calls = Log::default();
    let cache = builder().writer(calls.writer()).create().unwrap();
    cache.put_all((0..2500).map(|key| (key, 0))).unwrap();
    let events = listen(&cache);
    calls.take();
    cache.remove_all().unwrap();

    let (mut calls, mut events) = (calls.take(), events.take());
    calls.sort_by_key(|call| (call.len(), call.clone()));
    events.sort_by_key(|event| event.1);
    assert!(
        calls
            .into_iter()
            .eq((0..2500).map(|key| format!("delete {key}")))
    );
    let removal = |key| (EventKind::Removed, key, Some(0), None);
    assert!(events.into_iter().eq((0..2500).map(removal)));
}

#[test]
fn clear_tells_nobody() {
    in_each_shape(|builder| {
        let calls = Log::default();
        let cache = builder.writer(calls.writer()).create().unwrap();
        cache.put(1, 10).unwrap();
        let events = listen(&cache);
        cache.clear().unwrap();
        assert_eq!(calls.take(), ["write 1=10"]);
        assert_eq!(events.take(), []);
    });
}

#[test]
fn iteration_meets_each_entry_and_allows_removal() {
    let cache = builder().create().unwrap();
    cache
        .put_all((0..100).map(|key| (key, key.into())))
        .unwrap();
    assert_eq!(crate::fixtures::entries(&cache).len(), 100);
    let removed = |(key, _): &(u32, i64)| cache.remove(key).unwrap();
    let mut met: Vec<_> = cache.iter().unwrap().filter(removed).collect();
    met.sort_unstable();
    assert!(met.into_iter().eq((0..100).map(|key| (key, key.into()))));
    assert_eq!(cache.entry_count().unwrap(), 0);
}

#[test]
fn bounds_can_change_at_run_time() {
    let weighed = builder().configure(|cache| cache.weigher(|_, _| 5));
    let cache = weighed.create().unwrap();
    cache.put_all((0..10).map(|key| (key, 0))).unwrap();
    cache.set_maximum_size(4).unwrap();
    assert_eq!(cache.entry_count().unwrap(), 4);
    cache.set_maximum_weight(10).unwrap();
    assert_eq!(cache.weighted_size().unwrap(), 10);
    let settings = cache.settings();
    assert_eq!(
        (settings.maximum_size, settings.maximum_weight),
        (Some(4), Some(10))
    );
}

#[test]
fn a_closure_loads_what_is_missing() {
    with_two(|cache| {
        assert_eq!(cache.get_or_load(&1, || unreachable!()).unwrap(), 10);
        assert_eq!(cache.get_or_load(&3, || 30).unwrap(), 30);
        assert_eq!(cache.try_get_or_load(&4, || Err("no")).unwrap(), Err("no"));
        assert_holds(cache, &[(1, 10), (2, 20), (3, 30)]);
    });
}

#[test]
fn the_async_forms_do_the_same_and_are_send() {
    fn run(future: impl Future<Output = ()> + Send) {
        block_on(future);
    }
    with_two(|cache| {
        run(async {
            assert_eq!(cache.get_if_present_async(&1).await.unwrap(), Some(10));
            assert_eq!(cache.get_or_load_async(&3, async { 30 }).await.unwrap(), 30);
            let failed = cache.try_get_or_load_async(&4, async { Err("no") }).await;
            assert_eq!(failed.unwrap(), Err("no"));
            cache.put_async(1, 11).await.unwrap();
            assert!(cache.remove_async(&2).await.unwrap());
            assert_holds(cache, &[(1, 11), (3, 30)]);
            cache.clear_async().await.unwrap();
            assert_holds(cache, &[]);
        });
    });
}

#[test]
fn a_plain_value_is_stored_by_value() {
    let cache = CacheManager::new().builder("lists").create().unwrap();
    cache.put("a".to_owned(), vec![1]).unwrap();
    cache.get("a").unwrap().unwrap().push(2);
    assert_eq!(cache.get("a").unwrap(), Some(vec![1]));
}

#[test]
fn an_arc_is_stored_by_reference() {
    let cache = CacheManager::new().builder("lists").create().unwrap();
    let list = Arc::new(Mutex::new(vec![1]));
    cache.put(1, Arc::clone(&list)).unwrap();
    list.lock().unwrap().push(2);
    assert_eq!(*cache.get(&1).unwrap().unwrap().lock().unwrap(), [1, 2]);
}

#[test]
fn none_can_be_cached_as_a_value() {
    let cache = CacheManager::new().builder("names").create().unwrap();
    assert_eq!(cache.get_or_load(&1, || None).unwrap(), None);
    assert_eq!(cache.get_or_load(&1, || Some("late")).unwrap(), None);
}

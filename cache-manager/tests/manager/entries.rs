//! `entry`, `compute`, `peek`, pins, lifetimes and tags on a managed cache.

use std::pin::pin;
use std::sync::Arc;

use cache_manager::EventKind::{Created, Removed, Updated};
use cache_manager::{CacheManager, Reservation};
use futures_lite::future::{block_on, poll_once, yield_now};

use crate::fixtures::{
    Log, MINUTE, assert_says, builder, entries, in_each_shape, listen, spec, ticking,
};

#[test]
fn an_entry_loads_with_its_own_options_and_only_the_listeners_hear() {
    in_each_shape(|builder| {
        let calls = Log::default();
        let (cache, ticker) = ticking(builder.writer(calls.writer()));
        let events = listen(&cache);
        let load = |value| cache.entry(&1).unwrap().time_to_live(MINUTE).load(|| value);
        assert_eq!([10, 11].map(|it| load(it).was_loaded()), [true, false]);
        let Reservation::Vacant(slot) = cache.entry(&2).unwrap().reserve() else {
            panic!("nothing has stored the key");
        };
        slot.fill(20);
        let created = [(Created, 1, None, Some(10)), (Created, 2, None, Some(20))];
        assert_eq!((events.take(), calls.take()), (created.into(), vec![]));
        ticker.advance(2 * MINUTE);
        assert_eq!(load(12).into_value(), 12);
    });
}

#[test]
fn a_compute_reaches_the_writer_and_the_listeners_unless_it_changes_nothing() {
    in_each_shape(|builder| {
        let calls = Log::default();
        let cache = builder.writer(calls.writer()).create().unwrap();
        let events = listen(&cache);
        assert_eq!(cache.compute(1, |old| old).unwrap(), None);
        assert_eq!(cache.compute(1, |_| Some(10)).unwrap(), Some(10));
        let add_one = cache.compute_async(1, |old| async move { Some(old? + 1) });
        assert_eq!(block_on(add_one).unwrap(), Some(11));
        let declined = cache.try_compute_async(1, |_| async { Err("no") });
        assert_eq!(block_on(declined).unwrap(), Err("no"));
        block_on(cache.compute_async(1, |_| async { None })).unwrap();
        assert_eq!(calls.take(), ["write 1=10", "write 1=11", "delete 1"]);
        let kinds: Vec<_> = events.take().iter().map(|event| event.0).collect();
        assert_eq!(kinds, [Created, Updated, Removed]);
    });
}

#[test]
fn async_writes_wait_for_a_compute_without_taking_a_thread() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        let (began, may_end) = (&std::cell::Cell::new(false), &std::cell::Cell::new(false));
        let mut computing = pin!(cache.compute_async(1, |_| async {
            began.set(true);
            while !may_end.get() {
                yield_now().await;
            }
            cache.put_async(2, 30).await.unwrap();
            Some(10)
        }));
        while !began.get() {
            assert!(block_on(poll_once(&mut computing)).is_none());
        }
        // More than a tiered cache has threads for.
        let mut puts = Vec::from_iter((0..300).map(|_| Box::pin(cache.put_async(1, 20))));
        assert!(
            puts.iter_mut()
                .all(|put| block_on(poll_once(put)).is_none())
        );
        may_end.set(true);
        block_on(computing).unwrap();
        puts.into_iter().try_for_each(block_on).unwrap();
        assert_eq!(entries(&cache), [(1, 20), (2, 30)]);
    });
}

#[test]
fn a_blocking_put_overtakes_a_suspended_compute_in_memory_alone() {
    let cache = builder().create().unwrap();
    let mut computing = pin!(cache.compute_async(1, |_| async {
        yield_now().await;
        Some(10)
    }));
    assert!(block_on(poll_once(&mut computing)).is_none());
    cache.put(1, 20).unwrap();
    block_on(computing).unwrap();
    assert_eq!(cache.peek(&1).unwrap(), Some(20));
}

#[test]
fn peek_sees_both_levels_and_counts_nothing() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        cache.enable_stats().unwrap();
        cache.put_all([(1, 10), (2, 20)]).unwrap();
        assert_eq!(
            [1, 2, 3].map(|key| cache.peek(&key).unwrap()),
            [Some(10), Some(20), None]
        );
        assert_eq!(cache.stats().request_count(), 0);
    });
}

#[test]
fn a_pinned_entry_stays_in_memory() {
    in_each_shape(|builder| {
        let cache = builder.configure(|it| it.maximum_size(2)).create().unwrap();
        cache.put(0, 7).unwrap();
        let pinned = cache.pin(&0).unwrap().unwrap();
        cache.put_all((1..50).map(|key| (key, 0))).unwrap();
        assert!(cache.hottest(2).unwrap().contains(&(0, *pinned)));
        assert!(cache.pin(&99).unwrap().is_none());
    });
}

#[test]
fn one_entrys_lifetime_changes_in_both_levels_untold() {
    in_each_shape(|builder| {
        let (cache, ticker) = ticking(builder);
        cache.put_all([(1, 10), (2, 20)]).unwrap();
        let events = listen(&cache);
        assert_eq!(
            [1, 3].map(|key| cache.set_time_to_live(&key, MINUTE).unwrap()),
            [true, false]
        );
        assert_eq!(events.take(), []);
        ticker.advance(2 * MINUTE);
        assert_eq!(entries(&cache), [(2, 20)]);
    });
}

#[test]
fn a_tag_is_invalidated_in_both_levels_and_the_writer_is_not_told() {
    in_each_shape(|builder| {
        let calls = Log::default();
        let builder = builder.configure(|it| it.tagger(|_, owner| [owner.to_string()]));
        let cache = builder.writer(calls.writer()).create().unwrap();
        cache.put_all([(1, 7), (2, 8), (3, 7), (4, 9)]).unwrap();
        calls.take();
        cache.invalidate_tag("7").unwrap();
        block_on(cache.invalidate_tag_async("9")).unwrap();
        assert_eq!((entries(&cache), calls.take()), (vec![(2, 8)], vec![]));
    });
    let untagged = builder().settings(spec("")).create().unwrap();
    assert_says(
        untagged.invalidate_tag("7").unwrap_err(),
        &["numbers", "tagger"],
    );
}

#[test]
fn drop_on_removal_frees_a_value_before_the_removal_returns() {
    let builder = CacheManager::new().builder("permits");
    let cache = builder
        .configure(|it| it.drop_on_removal())
        .create()
        .unwrap();
    let permit = Arc::new(());
    cache.put(1, Arc::clone(&permit)).unwrap();
    cache.remove(&1).unwrap();
    assert_eq!(Arc::strong_count(&permit), 1);
}

#[test]
fn the_listeners_hear_of_a_compute_that_is_dropped_during_its_commit() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        let (events, has_updated) = (listen(&cache), std::cell::Cell::new(false));
        let mut computing = Box::pin(cache.compute_async(1, |_| async {
            has_updated.set(true);
            Some(10)
        }));
        while !has_updated.get() {
            block_on(poll_once(&mut computing));
        }
        drop(computing);
        crate::fixtures::eventually(|| events.take() == [(Created, 1, None, Some(10))]);
    });
}

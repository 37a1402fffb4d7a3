//! Entry events.

use std::cell::OnceCell;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

use cache_manager::EventKind::{Created, Evicted, Expired, Removed, Updated};
use cache_manager::{EntryListener, Existing, Job};

use crate::fixtures::{Loads, Log, MINUTE, Numbers, builder, in_each_shape, listen, spec, ticking};

#[test]
fn writes_are_reported_with_old_and_new_values() {
    in_each_shape(|builder| {
        let events = Log::default();
        let cache = builder.listener(events.listener()).create().unwrap();
        cache.put_all([(1, 10), (2, 20), (1, 11)]).unwrap();
        cache.remove_many([2, 3]).unwrap();
        assert_eq!(
            events.take(),
            [
                (Created, 1, None, Some(10)),
                (Created, 2, None, Some(20)),
                (Updated, 1, Some(10), Some(11)),
                (Removed, 2, Some(20), None),
            ]
        );
    });
}

#[test]
fn a_load_is_a_creation_and_a_move_between_levels_is_nothing() {
    in_each_shape(|builder| {
        let cache = builder.loader(Loads::default()).create().unwrap();
        let events = listen(&cache);
        cache.get(&1).unwrap();
        cache.get_or_load(&2, || 20).unwrap();
        futures_lite::future::block_on(cache.get_or_load_async(&3, async { 30 })).unwrap();
        cache.load_all([4], Existing::Keep).unwrap();
        cache.load_all([5], Existing::Replace).unwrap();
        cache.get_all([1, 2, 3, 4, 5, 100]).unwrap();
        let created = |key: u32| (Created, key, None, Some(i64::from(key) * 10));
        assert_eq!(events.take(), [1, 2, 3, 4, 5].map(created));
    });
}

#[test]
fn expiry_is_reported_before_the_next_creation() {
    in_each_shape(|builder| {
        let (cache, ticker) = ticking(builder.settings(spec("expireAfterWrite=1m")));
        cache.put(1, 10).unwrap();
        let events = listen(&cache);
        ticker.advance(2 * MINUTE);
        cache.put(1, 11).unwrap();
        ticker.advance(2 * MINUTE);
        cache.clean_up().unwrap();
        assert_eq!(
            events.take(),
            [
                (Expired, 1, Some(10), None),
                (Created, 1, None, Some(11)),
                (Expired, 1, Some(11), None)
            ]
        );
    });
}

#[test]
fn a_filter_picks_out_evictions() {
    let events = Log::default();
    let listener = events.listener().filter(|event| event.kind == Evicted);
    let cache = builder()
        .settings(spec("maximumSize=1"))
        .listener(listener)
        .create()
        .unwrap();
    cache.put_all([(1, 10), (2, 20)]).unwrap();
    assert_eq!(events.take(), [(Evicted, 1, Some(10), None)]);
}

#[test]
fn listeners_come_and_go_at_run_time() {
    let (cache, events) = (builder().create().unwrap(), Log::default());
    cache.put(1, 10).unwrap();
    let id = cache.add_listener(events.listener()).unwrap();
    cache.put(2, 20).unwrap();
    assert!(cache.remove_listener(id).unwrap());
    cache.put(3, 30).unwrap();
    assert_eq!(events.take(), [(Created, 2, None, Some(20))]);
    assert!(!events.is_shared() && !cache.remove_listener(id).unwrap());
}

fn on_an_executor() -> (Numbers, Log<crate::fixtures::Event>, Log<Job>) {
    let (events, jobs) = (Log::default(), Log::<Job>::default());
    let listener = events.listener().executor(jobs.executor());
    (builder().listener(listener).create().unwrap(), events, jobs)
}

#[test]
fn a_listener_on_an_executor_runs_there() {
    let (cache, events, jobs) = on_an_executor();
    cache.put_all([(1, 10), (1, 11)]).unwrap();
    assert_eq!(events.take(), []);
    jobs.run();
    assert_eq!(
        events.take(),
        [
            (Created, 1, None, Some(10)),
            (Updated, 1, Some(10), Some(11))
        ]
    );
}

#[test]
fn a_dropped_job_loses_no_event() {
    let (cache, events, jobs) = on_an_executor();
    cache.put(1, 10).unwrap();
    jobs.take();
    cache.put(2, 20).unwrap();
    jobs.run();
    assert_eq!(events.take().len(), 2);
}

#[test]
fn a_stalled_executors_backlog_is_bounded_and_flush_delivers_it() {
    let (cache, events, _jobs) = on_an_executor();
    cache.put_all((0..5000).map(|value| (1, value))).unwrap();
    let early = events.take();
    assert_eq!(early.len(), 5000 - 4096);
    cache.flush().unwrap();
    let values = early.into_iter().chain(events.take()).map(|event| event.3);
    assert!(values.eq((0..5000).map(Some)));
}

#[test]
fn a_listener_that_panics_stays_and_harms_nobody() {
    let (cache, seen) = (builder().create().unwrap(), Log::default());
    let keys = seen.clone();
    let panics = EntryListener::new(move |event| {
        keys.push(event.key);
        panic!("a faulty listener");
    });
    cache.add_listener(panics).unwrap();
    let events = listen(&cache);
    cache.put_all([(1, 10), (2, 20)]).unwrap();
    assert_eq!((seen.take(), events.take().len()), (vec![1, 2], 2));
}

#[test]
fn a_listener_may_write_the_key_that_it_hears_of() {
    in_each_shape(|builder| {
        let cache = builder.writer(Log::default().writer()).create().unwrap();
        let (events, handle) = (listen(&cache), cache.clone());
        let count_down = EntryListener::new(move |event| {
            if let Some(value @ 1..) = event.new_value {
                handle.put(event.key, value - 1).unwrap();
            }
        });
        cache.add_listener(count_down).unwrap();
        cache.put_all([(1, 2)]).unwrap();
        let values: Vec<_> = events.take().into_iter().map(|event| event.3).collect();
        assert_eq!(values, [Some(2), Some(1), Some(0)]);
        cache.close().unwrap();
    });
}

#[test]
fn a_listener_may_ask_for_a_key_whose_loader_caused_the_event() {
    in_each_shape(|builder| {
        let (handle, seen) = (Arc::new(OnceLock::<Numbers>::new()), Log::default());
        let (of_loader, of_listener, log) = (handle.clone(), handle.clone(), seen.clone());
        let loader = move |_: &u32| {
            of_loader.get().unwrap().put(2, 20).unwrap();
            Ok::<_, Infallible>(Some(10))
        };
        let listener =
            EntryListener::new(move |_| log.push(of_listener.get().unwrap().get(&1).ok()));
        let builder = builder
            .loader(loader)
            .listener(listener.filter(|event| event.key == 2));
        let cache = handle.get_or_init(|| builder.create().unwrap());
        cache.get(&1).unwrap();
        assert_eq!(seen.take(), [Some(Some(10))]);
        cache.close().unwrap();
    });
}

#[test]
fn a_write_in_a_thread_locals_destructor_is_delivered_before_it_returns() {
    struct PutsOnDrop(Numbers, u32);
    impl Drop for PutsOnDrop {
        fn drop(&mut self) {
            self.0.put(self.1, 0).unwrap();
        }
    }
    thread_local! {
        static EARLY: OnceCell<PutsOnDrop> = const { OnceCell::new() };
        static LATE: OnceCell<PutsOnDrop> = const { OnceCell::new() };
    }
    in_each_shape(|builder| {
        let cache = builder.writer(Log::default().writer()).create().unwrap();
        let events = listen(&cache);
        // One of the two outlives whatever the put in between sets up, in either order of destruction.
        let handle = cache.clone();
        let thread = std::thread::spawn(move || {
            EARLY.with(|it| it.get_or_init(|| PutsOnDrop(handle.clone(), 1)).1);
            handle.put(2, 0).unwrap();
            LATE.with(|it| it.get_or_init(|| PutsOnDrop(handle.clone(), 3)).1);
        });
        thread.join().unwrap();
        let mut keys: Vec<_> = events.take().iter().map(|event| event.1).collect();
        keys.sort_unstable();
        assert_eq!(keys, [1, 2, 3]);
    });
}

#[test]
fn a_listener_may_put_back_an_evicted_key_beside_an_ordered_removal_listener() {
    let removed = Log::default();
    let log = removed.clone();
    let cache = (builder().settings(spec("maximumSize=1")))
        .configure(|cache| cache.ordered_removal_listener(move |it| log.push(it.key)))
        .create()
        .unwrap();
    let handle = cache.clone();
    let put_back = EntryListener::new(move |_| handle.put(1, 11).unwrap());
    let put_back = put_back.filter(|event| (event.kind, event.key) == (Evicted, 1));
    cache.add_listener(put_back).unwrap();
    cache.put(1, 10).unwrap();
    cache.put(2, 20).unwrap();
    assert_eq!(removed.take(), [1, 2]);
    assert_eq!(cache.get(&1).unwrap(), Some(11));
    cache.close().unwrap();
}

//! Deadlines that move.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_core::{Cache, Expiry, ManualTicker, RemovalCause, Ticker};

use crate::fixtures::*;

type Delay = Box<dyn FnOnce() + Send>;

/// A ticker whose next reading reaches its caller only after a delay.
#[derive(Clone, Default)]
struct Slow(ManualTicker, Arc<Mutex<Option<Delay>>>);

impl Ticker for Slow {
    fn read(&self) -> Duration {
        let (reading, delay) = (self.0.read(), self.1.lock().unwrap().take());
        delay.into_iter().for_each(|delay| delay());
        reading
    }
}

struct Sliding;

impl Expiry<u32, u32> for Sliding {
    fn after_create(&self, _: &u32, _: &u32) -> Option<Duration> {
        Some(secs(10))
    }

    fn after_read(&self, _: &u32, _: &u32, _: Option<Duration>) -> Option<Duration> {
        Some(secs(10))
    }
}

#[test]
fn a_slow_read_does_not_revive_an_entry_that_was_seen_as_expired() {
    let idling = builders().map(|builder| builder.expire_after_access(secs(10)));
    for builder in idling.chain(builders().map(|builder| builder.expire_after(Sliding))) {
        let ticker = Slow::default();
        let cache = builder.ticker(ticker.clone()).build();
        cache.put(1, 1);
        ticker.0.advance(secs(9));
        let (handle, time) = (cache.clone(), ticker.0.clone());
        *ticker.1.lock().unwrap() = Some(Box::new(move || {
            time.advance(secs(1));
            assert!(!handle.contains_key(&1));
        }));
        assert_eq!(cache.get_if_present(&1), None);
        assert!(!cache.contains_key(&1));
    }
}

#[test]
fn a_lifetime_can_be_given_shortened_and_lengthened_without_a_notification() {
    let limited = builders().map(|builder| builder.expire_after_write(secs(5)));
    let decided = builders().map(|builder| builder.expire_after(Sliding));
    for builder in builders().chain(limited).chain(decided) {
        let (ticker, removals) = (ManualTicker::new(), Removals::new());
        let builder = builder.ticker(ticker.clone()).weigher(|_, _| 3);
        let cache = builder.removal_listener(removals.listener()).build();
        cache.put_all([(1, 10), (2, 20), (3, 30)]);
        ticker.advance(secs(1));
        for (key, lifetime) in [(1, secs(2)), (2, secs(100)), (3, Duration::MAX)] {
            assert!(cache.set_time_to_live(&key, lifetime));
        }
        assert!(!cache.set_time_to_live(&4, secs(1)));
        assert_eq!(cache.get_if_present(&2), Some(20));
        let left = |key| cache.entry_info(&key).unwrap().time_left();
        assert_eq!([1, 2, 3].map(left), [Some(secs(2)), Some(secs(100)), None]);
        assert_eq!((cache.weighted_size(), removals.take()), (9, vec![]));
        assert_sound(&cache);

        ticker.advance(secs(99));
        cache.clean_up();
        assert_eq!(removals.take(), [(1, 10, RemovalCause::Expired)]);
        assert!(!cache.set_time_to_live(&1, secs(1)));
        ticker.advance(secs(1));
        assert_eq!(sorted(cache.iter()), [(3, 30)]);
    }
}

#[test]
fn a_new_lifetime_keeps_the_age_and_the_idle_limit() {
    let ticker = ManualTicker::new();
    let builder = Cache::builder().expire_after_access(secs(10));
    let cache = builder.ticker(ticker.clone()).build();
    cache.put(1_u32, 1_u32);
    ticker.advance(secs(4));
    cache.set_time_to_live(&1, secs(100));
    let info = cache.entry_info(&1).unwrap();
    assert_eq!(
        (info.age(), info.time_left()),
        (Some(secs(4)), Some(secs(6)))
    );
}

#[test]
fn an_expiry_closure_need_not_name_the_key_that_it_ignores() {
    let builder = Cache::builder().expire_after(|_, seconds: &u32| Some(secs((*seconds).into())));
    let cache = builder.ticker(ManualTicker::new()).build();
    cache.put(1_u32, 7);
    assert_eq!(cache.entry_info(&1).unwrap().time_left(), Some(secs(7)));
}

#[test]
fn a_peek_is_no_access() {
    let ticker = ManualTicker::new();
    let builder = Cache::builder().expire_after_access(secs(10));
    let cache = builder.ticker(ticker.clone()).record_stats().build();
    cache.put(1_u32, 1_u32);
    ticker.advance(secs(9));
    assert_eq!(cache.peek(&1), Some(1));
    ticker.advance(secs(1));
    assert_eq!((cache.peek(&1), cache.stats().request_count()), (None, 0));
}

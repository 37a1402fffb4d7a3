//! The random calls. Each checks that the values it gets belong to their keys.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use cache_loader::{Cache, LoadError, LoadErrorKind};

use crate::faults::{Site, attempt, attempt_with_destructors};
use crate::items::Item;
use crate::shapes::{Bound, TICK, Time};
use crate::subject::Subject;

/// The error of a load.
#[derive(Debug)]
pub struct Refused;

/// A new value for `key`, an error or a panic.
pub fn source<T: Item>(site: Site, key: &T) -> Result<T, Refused> {
    key.number_at(site);
    match fastrand::u8(..40) {
        0..4 => return Err(Refused),
        4 => thread::yield_now(),
        _ => {}
    }
    Ok(key.value())
}

pub fn call<T: Item>(subject: &Subject<T>) {
    let key = any_key(subject);
    let check = |value: Option<T>| value.iter().for_each(|value| key.assert_owns(value));
    match fastrand::u8(..100) {
        0..35 => attempt(|| check(subject.cache.get_if_present(&key))),
        35..60 => attempt_with_destructors(|| write(subject, &key)),
        60..75 => attempt(|| check(exchange(&subject.cache, &key))),
        75..95 => attempt(|| check(load(subject, &key))),
        95..97 => attempt(|| inspect(&subject.cache, &key)),
        97..99 => subject.ticker.advance(TICK),
        _ => attempt_with_destructors(|| maintain(subject)),
    }
}

/// Low keys come more often, so that threads meet on them.
fn any_key<T: Item>(subject: &Subject<T>) -> T {
    T::new(fastrand::u64(..=fastrand::u64(..subject.shape.keys)))
}

fn write<T: Item>(subject: &Subject<T>, key: &T) {
    let cache = &subject.cache;
    let with_lifetime = match subject.shape.time {
        Time::None => false,
        Time::Late => fastrand::u8(..100) == 0,
        Time::Fixed | Time::Real | Time::PerEntry => true,
    };
    match fastrand::u8(..8) {
        0 | 1 => cache.invalidate(key),
        2 if with_lifetime => {
            cache.put_with_ttl(key.clone(), key.value(), fastrand::u32(..5) * TICK);
        }
        3 if with_lifetime => {
            attempt(|| _ = cache.set_time_to_live(key, fastrand::u32(..5) * TICK));
        }
        _ => cache.put(key.clone(), key.value()),
    }
}

fn exchange<T: Item>(cache: &Cache<T, T>, key: &T) -> Option<T> {
    match fastrand::u8(..8) {
        0 => cache.remove(key),
        1 => cache.get_and_put(key.clone(), key.value()),
        2 => cache.put_if_absent(key.clone(), key.value()),
        3 => cache.replace(key.clone(), key.value()),
        4 => cache
            .get_if_present(key)
            .filter(|old| cache.compare_and_replace(key.clone(), old, key.value())),
        5 => cache.remove_if(key, is_even),
        6 => cache.compute(key.clone(), |_| source(Site::Closure, key).ok()),
        _ => {
            let update = |_| source(Site::Closure, key).map(Some);
            cache.try_compute(key.clone(), update).ok()?
        }
    }
}

fn is_even<T: Item>(value: &T) -> bool {
    value.number_at(Site::Closure).is_multiple_of(2)
}

fn load<T: Item>(subject: &Subject<T>, key: &T) -> Option<T> {
    let (cache, load) = (&subject.cache, || source(Site::Closure, key));
    match fastrand::u8(..12) {
        0 => cache.try_get_or_load(key, load).ok(),
        1 => cache.try_get_or_load_shared(key, load).ok(),
        2 => Some(cache.get_or_load(key, || {
            // Asking only for a lower key makes no cycle.
            let _ = key
                .number()
                .checked_sub(1)
                .map(|lower| cache.get(&T::new(lower)));
            key.value()
        })),
        3 | 4 => finish_or_cancel(cache.try_get_or_load_async(key, later(load)))?.ok(),
        5 => finish_or_cancel(cache.try_get_or_load_shared_async(key, later(load)))?.ok(),
        6 => {
            cache.refresh(key);
            None
        }
        7 | 8 => {
            let keys = [any_key(subject), key.clone(), any_key(subject)];
            let mut values = cache.get_all(keys).map_err(expect_refusal).ok()?;
            values
                .iter()
                .for_each(|(key, value)| key.assert_owns(value));
            Some(values.remove(key).expect("get_all left out a key"))
        }
        _ => cache.get(key).map_err(expect_refusal).ok(),
    }
}

fn expect_refusal(error: LoadError<Refused>) {
    let kind = error.kind();
    let expected = matches!(kind, LoadErrorKind::Failed | LoadErrorKind::Missing);
    assert!(expected, "a load ended in {kind:?}");
}

fn inspect<T: Item>(cache: &Cache<T, T>, key: &T) {
    match fastrand::u8(..4) {
        0 => _ = cache.contains_key(key),
        3 => cache.pin(key).iter().for_each(|it| key.assert_owns(it)),
        1 => _ = cache.entry_info(key),
        _ => (cache.iter().take(20)).for_each(|(key, value)| key.assert_owns(&value)),
    }
}

fn maintain<T: Item>(subject: &Subject<T>) {
    let cache = &subject.cache;
    match (fastrand::u8(..20), subject.shape.bound) {
        (0, _) => cache.invalidate_all(),
        (1, _) => attempt(|| cache.invalidate_if(|_, value| is_even(value))),
        (2..5, _) => cache.clean_up(),
        (5..8, _) => cache.invalidate_tag("0"),
        (_, Bound::Size(most)) => cache.set_maximum_size(fastrand::u64(most / 4..=most)),
        (_, Bound::Weight(most)) => cache.set_maximum_weight(fastrand::u64(most / 4..=most)),
        (_, Bound::None) => {}
    }
}

/// Runs `load` on the second poll.
async fn later<R>(load: impl FnOnce() -> R) -> R {
    let mut polls = [Poll::Pending, Poll::Ready(())].into_iter();
    let second_poll = poll_fn(|context| {
        context.waker().wake_by_ref();
        polls.next().unwrap()
    });
    second_poll.await;
    load()
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Polls again only when woken, so a lost wake-up hangs the round.
fn finish_or_cancel<F: Future>(future: F) -> Option<F::Output> {
    let (mut future, waker) = (pin!(future), Arc::new(Unpark(thread::current())).into());
    let waker: &Waker = &waker;
    loop {
        match future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(output) => return Some(output),
            Poll::Pending if fastrand::u8(..4) == 0 => return None,
            Poll::Pending => thread::park(),
        }
    }
}

//! Lets a function that gives `T` and one that gives `Option<T>` share a cache, which holds either.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

use cache_core::seam::{Boxed, Key, Mode, Pool, Terms, Value};

use super::evictable::{Evictable, Evicted, KeyType, Outcome};
use super::interface::{Backend, Given, Known, Loads, PerKey, Reservation, Rules};

/// A cache of `T`s with its types hidden: as it is, and as a cache of `Option<T>`s.
pub(crate) struct Views([Box<dyn Any>; 2]);

impl Views {
    pub(crate) fn of<K: Key, T: Value>(cache: Arc<dyn Backend<K, T>>) -> Self {
        let optional: Arc<dyn Backend<K, Option<T>>> =
            Arc::new(Converted::<K, Wrapped<T>>(Arc::clone(&cache)));
        Self([Box::new(cache), Box::new(optional)])
    }

    /// The cache for a function that gives `V`, if it holds `Option<V>`, or `V` is an `Option` of what
    /// it holds.
    pub(crate) fn converted<K: Key, V: Value>(self) -> Option<Arc<dyn Backend<K, V>>> {
        let [plain, optional] = self.0;
        match plain.downcast() {
            Ok(cache) => Some(Arc::new(Converted::<K, Unwrapped<V>>(*cache))),
            Err(_) => optional.downcast().ok().map(|cache| *cache),
        }
    }
}

/// Between what a cache holds and what a function gives. `None` is an absence on either side.
trait Conversion: 'static {
    type Held: Value;
    type Given: Value;

    /// What the function gives when the source has no value, if it can say so.
    const ABSENT: Option<Self::Given>;

    fn read(held: Self::Held) -> Option<Self::Given>;
    fn write(given: Self::Given) -> Option<Self::Held>;
}

struct Wrapped<T>(PhantomData<T>);

impl<T: Value> Conversion for Wrapped<T> {
    type Held = T;
    type Given = Option<T>;

    const ABSENT: Option<Option<T>> = Some(None);

    fn read(held: T) -> Option<Option<T>> {
        Some(Some(held))
    }

    fn write(given: Option<T>) -> Option<T> {
        given
    }
}

struct Unwrapped<T>(PhantomData<T>);

impl<T: Value> Conversion for Unwrapped<T> {
    type Held = Option<T>;
    type Given = T;

    const ABSENT: Option<T> = None;

    fn read(held: Option<T>) -> Option<T> {
        held
    }

    fn write(given: T) -> Option<Option<T>> {
        Some(Some(given))
    }
}

fn read_all<C: Conversion>(known: PerKey<Known<C::Held>>) -> PerKey<Known<C::Given>> {
    let read = |known| match known {
        Known::Value(held) => C::read(held).map_or(Known::Absent, Known::Value),
        Known::Absent => C::ABSENT.map_or(Known::Absent, Known::Value),
        Known::Nothing => Known::Nothing,
    };
    known.into_iter().map(read).collect()
}

struct Converted<K, C: Conversion>(Arc<dyn Backend<K, C::Held>>);

impl<K: Key, C: Conversion> Evictable for Converted<K, C> {
    fn key_type(&self) -> KeyType {
        self.0.key_type()
    }

    fn pool(&self) -> Option<&Pool> {
        self.0.pool()
    }

    fn evict<'a>(&'a self, evicted: Evicted<'a>, mode: Mode) -> Boxed<'a, Outcome> {
        self.0.evict(evicted, mode)
    }
}

impl<K: Key, C: Conversion> Backend<K, C::Given> for Converted<K, C> {
    fn reserve(
        &self,
        keys: PerKey<K>,
        rules: Rules,
        mode: Mode,
    ) -> Boxed<'_, Reservation<'_, C::Given>> {
        let reserving = self.0.reserve(keys, rules, mode);
        Box::pin(async move {
            let Reservation { known, loads } = reserving.await;
            Reservation {
                known: read_all::<C>(known),
                loads: loads.map(|loads| Box::new(ConvertedLoads::<C>(loads)) as _),
            }
        })
    }

    fn put(&self, key: K, value: C::Given, terms: Terms, mode: Mode) -> Boxed<'_, Outcome> {
        match C::write(value) {
            Some(value) => self.0.put(key, value, terms, mode),
            None => Box::pin(async move { self.evict(Evicted::Key(&key), mode).await }),
        }
    }

    fn defers_events(&self) -> bool {
        self.0.defers_events()
    }
}

struct ConvertedLoads<'a, C: Conversion>(Box<dyn Loads<'a, C::Held> + 'a>);

impl<'a, C: Conversion> Loads<'a, C::Given> for ConvertedLoads<'a, C> {
    fn run(&self, step: &mut dyn FnMut()) {
        self.0.run(step);
    }

    fn land(self: Box<Self>, answers: PerKey<Given<C::Given>>) -> Boxed<'a, ()> {
        let write = |answer| match answer {
            Given::Nothing => Given::Nothing,
            Given::One(value, verdict) => {
                C::write(value).map_or(Given::Nothing, |held| Given::One(held, verdict))
            }
            Given::Several => Given::Several,
        };
        self.0.land(answers.into_iter().map(write).collect())
    }

    fn fail(self: Box<Self>) -> PerKey<Known<C::Given>> {
        read_all::<C>(self.0.fail())
    }
}

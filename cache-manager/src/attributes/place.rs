//! One key in one cache, during a call that missed: finding its value, or leading its load.

use std::future::ready;
use std::pin::Pin;
use std::sync::Arc;

use cache_core::seam::{
    self, Acquired, Flight, Key, Lifetime, Outcome, Owner, Stopwatch, Tally, Value, Waiter,
};
use smallvec::SmallVec;

use crate::cache::Backend;
use crate::cache::Tiered;
use crate::events::Deferral;

pub(super) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Looks in the later caches, and else runs the body. `None` means that the body failed.
pub(super) type Further<'a, V> = dyn FnMut() -> Option<Produced<V>> + 'a;

/// What a call does when another is already loading its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// It waits for that result.
    Together,
    /// It goes on, and leaves storing to the other.
    Alone,
}

/// A call's value, and where it is to be stored.
pub(super) struct Produced<V> {
    pub(super) value: V,
    /// For each attribute, whether it excludes the value. A value that was found has none, and is
    /// stored nowhere: copying it forward could undo an eviction that is halfway down the list.
    excluded: SmallVec<[bool; 8]>,
}

impl<V> Produced<V> {
    pub(super) fn fresh<const N: usize>((value, excluded): (V, [bool; N])) -> Self {
        let excluded = SmallVec::from_slice(&excluded);
        Self { value, excluded }
    }

    pub(super) fn found(value: V) -> Self {
        let excluded = SmallVec::new();
        Self { value, excluded }
    }

    pub(super) fn is_kept_by(&self, attribute: usize) -> bool {
        self.excluded.get(attribute) == Some(&false)
    }
}

/// A [`Place`] with its key type hidden, since each attribute has a key of its own.
pub(super) trait AnyPlace<V>: Send + Sync {
    /// The value here, or else what `further` gives.
    fn load(&self, further: &mut Further<'_, V>) -> Option<Produced<V>>;

    fn enter_async(&self) -> Boxed<'_, Entered<'_, V>>;
}

pub(super) enum Entered<'a, V> {
    Found(V),
    /// The body is to run as this owner's work.
    Leads(Box<dyn Lead<V> + 'a>, Owner),
    /// There is nothing to read or to store here.
    Passed,
}

/// The duty to end a load. Dropping it lets a waiter take over.
pub(super) trait Lead<V>: Send {
    fn finish_async<'a>(self: Box<Self>, produced: &Produced<V>) -> Boxed<'a, ()>
    where
        Self: 'a;
}

pub(super) struct Place<K: Key, V: Value> {
    pub(super) cache: Arc<dyn Backend<K, V>>,
    pub(super) key: K,
    pub(super) attribute: usize,
    pub(super) sharing: Sharing,
}

enum Step<'a, K: Key, V: Value> {
    Found(V),
    Leads(Loading<'a, K, V>),
    Waits(Waiter<V>),
    Passed,
}

impl<K: Key, V: Value> Place<K, V> {
    fn open_tier(&self) -> Option<&dyn Tiered<K, V>> {
        self.cache.memory().and(self.cache.tiered())
    }

    fn step(&self, owner: Owner, tally: &mut Tally) -> Step<'_, K, V> {
        let Some(engine) = self.cache.memory().map(seam::engine) else {
            return Step::Passed;
        };
        // A later cache has not been read yet, and only this read tells its policy and its expiry.
        if self.sharing == Sharing::Alone
            && let Some(hit) = engine.hit(&self.key)
        {
            return Step::Found(engine.serve(&self.key, hit));
        }
        match engine.acquire(&self.key, owner, tally) {
            Acquired::Hit(hit) => Step::Found(engine.serve(&self.key, hit)),
            Acquired::Lead(flight) => Step::Leads(Loading {
                flight,
                stopwatch: engine.stopwatch(),
                attribute: self.attribute,
            }),
            Acquired::Wait(waiter) if self.sharing == Sharing::Together => Step::Waits(waiter),
            Acquired::Wait(_) => Step::Passed,
        }
    }
}

impl<K: Key, V: Value> AnyPlace<V> for Place<K, V> {
    fn load(&self, further: &mut Further<'_, V>) -> Option<Produced<V>> {
        // A managed cache's listener may ask for this key, so it must not run during the load.
        let _deferral = self.cache.defers_events().then(Deferral::new);
        if let Some(tiered) = self.open_tier() {
            return self.load_tiered(tiered, further);
        }
        let mut tally = Tally::default();
        loop {
            match self.step(Owner::thread(), &mut tally) {
                Step::Found(value) => return Some(Produced::found(value)),
                Step::Leads(loading) => return further().inspect(|it| loading.finish(it)),
                Step::Passed => return further(),
                Step::Waits(waiter) => {
                    if let Some(value) = after_wait(waiter.wait(None)) {
                        return Some(Produced::found(value));
                    }
                }
            }
        }
    }

    fn enter_async(&self) -> Boxed<'_, Entered<'_, V>> {
        if let Some(tiered) = self.open_tier() {
            return Box::pin(self.enter_tiered(tiered));
        }
        Box::pin(async move {
            let (owner, mut tally) = (Owner::task(), Tally::default());
            loop {
                let waiter = match self.step(owner, &mut tally) {
                    Step::Found(value) => return Entered::Found(value),
                    Step::Leads(loading) => return Entered::Leads(Box::new(loading), owner),
                    Step::Passed => return Entered::Passed,
                    Step::Waits(waiter) => waiter,
                };
                if let Some(value) = after_wait(waiter.await) {
                    return Entered::Found(value);
                }
            }
        })
    }
}

/// The leader's value, or `None` to look again.
fn after_wait<V>(outcome: Outcome<V>) -> Option<V> {
    match outcome {
        Outcome::Value(value) => Some(value),
        Outcome::Failed(_) | Outcome::Retry | Outcome::TimedOut => None,
        Outcome::Deadlock => panic!(
            "recursive load: a cached function is waiting for its own result; it may call itself \
             with other keys, and needs `sync = false` to do so with the same key"
        ),
    }
}

struct Loading<'a, K: Key, V: Value> {
    flight: Flight<'a, K, V>,
    stopwatch: Stopwatch<'a>,
    attribute: usize,
}

impl<K: Key, V: Value> Loading<'_, K, V> {
    fn finish(self, produced: &Produced<V>) {
        self.stopwatch.succeed();
        if produced.is_kept_by(self.attribute) {
            self.flight.complete(&produced.value, Lifetime::Default);
        } else {
            self.flight.share(&produced.value);
        }
    }
}

impl<K: Key, V: Value> Lead<V> for Loading<'_, K, V> {
    fn finish_async<'a>(self: Box<Self>, produced: &Produced<V>) -> Boxed<'a, ()>
    where
        Self: 'a,
    {
        self.finish(produced);
        Box::pin(ready(()))
    }
}

//! The read side of a call: look in each cache in order, and else run the body and store its result.
//!
//! The call claims its key in every cache before the body runs, so an eviction or a put in the
//! meantime wins in each. It waits for another call's result only at the first cache, where it
//! holds nothing yet, so functions that list caches in opposite orders cannot deadlock.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::pin;

use cache_core::seam::{self, Engine, Freshness, Hit, Owner, Value};

use super::key::BorrowedKey;
use super::place::{AnyPlace, Entered, Further, Lead, Place, Produced, Sharing};
use super::store::{Handles, Stores};

/// The places where one call's value may be.
pub struct Lookups<V> {
    /// `None` until the first, which is cheaper for a hit to set up than an empty list.
    places: Option<Vec<Box<dyn AnyPlace<V>>>>,
    calling: Calling,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Calling {
    OnMiss,
    Always,
}

/// The body's value, and for each `#[cacheable]`, whether its `unless` held.
type Ran<V, const N: usize> = (V, [bool; N]);

// With the bound on the methods, an unfit value does not also give "no such method" errors.
impl<V> Lookups<V> {
    #[inline(always)]
    pub fn new(_value: PhantomData<fn() -> V>) -> Self {
        Self {
            places: None,
            calling: Calling::OnMiss,
        }
    }

    /// A put applies, so the body runs even after a hit.
    #[inline]
    pub fn always_call(&mut self) {
        self.calling = Calling::Always;
    }

    /// Returns a hit in the memory of the call's first cache, or else notes the places for `load`.
    #[inline(always)]
    pub fn hit_or_add<P: BorrowedKey>(
        &mut self,
        stores: impl Stores<P::Owned, V>,
        key: P,
        attribute: usize,
        sharing: Sharing,
    ) -> Option<V>
    where
        V: Value,
    {
        if self.is_first_chance()
            && let Some(engine) = stores.first().map(seam::engine)
            && let Some(hit) = key.hit(engine)
        {
            return Some(match hit.freshness {
                Freshness::Fresh => hit.value,
                Freshness::Due | Freshness::Reloading => serve_old(engine, key, hit),
            });
        }
        cold_path();
        self.add(stores.open(), key, attribute, sharing);
        None
    }

    /// Ends the call with a hit. There are no places yet, and so nothing to drop.
    #[inline(always)]
    pub fn found(self, value: V) -> V {
        debug_assert!(self.places.is_none());
        std::mem::forget(self);
        value
    }

    /// Whether a value in the next place would be the call's result.
    #[inline(always)]
    fn is_first_chance(&self) -> bool {
        self.calling == Calling::OnMiss && self.places.is_none()
    }

    #[inline(never)]
    fn add<P: BorrowedKey>(
        &mut self,
        handles: Handles<P::Owned, V>,
        key: P,
        attribute: usize,
        sharing: Sharing,
    ) where
        V: Value,
    {
        let caches = handles.caches.into_iter();
        for cache in caches.filter(|cache| cache.memory().is_some()) {
            let may_wait = self.is_first_chance();
            self.places.get_or_insert_default().push(Box::new(Place {
                cache,
                key: key.to_key(),
                attribute,
                sharing: if may_wait { sharing } else { Sharing::Alone },
            }));
        }
    }

    fn places(&self) -> &[Box<dyn AnyPlace<V>>] {
        self.places.as_deref().unwrap_or_default()
    }

    /// The first value found, or the body's. `E` is whatever the function returns when it fails.
    #[inline(never)]
    pub fn load<E, const N: usize>(
        self,
        body: impl FnOnce() -> Result<Ran<V, N>, E>,
    ) -> Result<V, E> {
        let (mut body, mut failure) = (Some(body), None);
        let produced = load_from(self.places(), &mut || {
            let ran = body.take()?().map_err(|error| failure = Some(error));
            ran.ok().map(Produced::fresh)
        });
        match (produced, body, failure) {
            (_, _, Some(failure)) => Err(failure),
            (Some(produced), None, _) => Ok(produced.value),
            (Some(found), _, _) if self.calling == Calling::OnMiss => Ok(found.value),
            (_, Some(body), _) => body().map(|(value, _)| value),
            (None, None, None) => unreachable!("a body that has run gave a value or a failure"),
        }
    }

    /// [`load`](Self::load) for an async function. It is cancel-safe.
    pub async fn load_async<E, const N: usize>(
        self,
        body: impl Future<Output = Result<Ran<V, N>, E>>,
    ) -> Result<V, E> {
        let (mut leads, mut owners, mut found) = (Vec::new(), Vec::new(), None);
        for place in self.places() {
            match drive(&owners, place.enter_async()).await {
                Entered::Found(value) => {
                    found = Some(Produced::found(value));
                    break;
                }
                Entered::Leads(lead, owner) => {
                    leads.push(lead);
                    owners.push(owner);
                }
                Entered::Passed => {}
            }
        }
        if let Some(found) = found {
            drive(&owners, finish(leads, &found)).await;
            return match self.calling {
                Calling::OnMiss => Ok(found.value),
                Calling::Always => body.await.map(|(value, _)| value),
            };
        }
        let produced = Produced::fresh(drive(&owners, body).await?);
        drive(&owners, finish(leads, &produced)).await;
        Ok(produced.value)
    }
}

/// Starts the reload of a loading cache's old value, as its other look-ups do.
#[cold]
#[inline(never)]
fn serve_old<P: BorrowedKey, V: Value>(engine: &Engine<P::Owned, V>, key: P, hit: Hit<V>) -> V {
    match hit.freshness {
        Freshness::Due => engine.serve(&key.to_key(), hit),
        Freshness::Fresh | Freshness::Reloading => hit.value,
    }
}

fn load_from<V>(places: &[Box<dyn AnyPlace<V>>], body: &mut Further<'_, V>) -> Option<Produced<V>> {
    match places {
        [] => body(),
        [first, rest @ ..] => first.load(&mut || load_from(rest, body)),
    }
}

async fn finish<V>(leads: Vec<Box<dyn Lead<V> + '_>>, produced: &Produced<V>) {
    for lead in leads.into_iter().rev() {
        lead.finish_async(produced).await;
    }
}

/// Awaits `work` as the work of all the `owners`, so that a wait for any of their keys is noticed.
async fn drive<F: Future>(owners: &[Owner], work: F) -> F::Output {
    fn run<R>(owners: &[Owner], step: &mut dyn FnMut() -> R) -> R {
        match owners {
            [] => step(),
            [first, rest @ ..] => first.run(|| run(rest, step)),
        }
    }
    let mut work = pin!(work);
    poll_fn(|context| run(owners, &mut || work.as_mut().poll(context))).await
}

/// Marks its caller's branch as rare.
#[cold]
#[inline]
fn cold_path() {}

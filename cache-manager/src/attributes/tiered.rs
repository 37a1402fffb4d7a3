//! A [`Place`] in a cache that has a tier, where the tiered cache leads the load.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use cache_core::Cache;
use cache_core::seam::{self, Acquired, Key, Owner, Tally, Value};

use super::place::{Boxed, Entered, Further, Lead, Place, Produced, Sharing};
use crate::cache::{Loaded, Tiered, Unstored};
use crate::locks::lock;

impl<K: Key, V: Value> Place<K, V> {
    /// Whether this call is to keep out of a load that is running. One that starts just after this
    /// look is waited for, but it sees this call's earlier keys as taken, so there is no cycle.
    fn stands_aside(&self, memory: &Cache<K, V>) -> bool {
        let look =
            || seam::engine(memory).acquire(&self.key, Owner::task(), &mut Tally::uncounted());
        self.sharing == Sharing::Alone && matches!(look(), Acquired::Wait(_))
    }

    pub(super) fn load_tiered(
        &self,
        tiered: &dyn Tiered<K, V>,
        further: &mut Further<'_, V>,
    ) -> Option<Produced<V>> {
        if self.stands_aside(tiered.memory()) {
            return tiered.get(&self.key).map(Produced::found).or_else(further);
        }
        loop {
            let mut led = None;
            let loaded = tiered.load(&self.key, &mut || match led.insert(further()) {
                Some(produced) => answer(produced, self.attribute),
                None => Err(Unstored::Private),
            });
            if let Some(produced) = led.or_else(|| Some(Some(Produced::found(usable(loaded)?)))) {
                return produced;
            }
        }
    }

    /// The tiered cache is given a stand-in for the body, whose future need not be `Send`. When the
    /// stand-in is polled, this call leads, and the look-up is set aside until there is a value.
    pub(super) async fn enter_tiered<'a>(&'a self, tiered: &'a dyn Tiered<K, V>) -> Entered<'a, V> {
        if self.stands_aside(tiered.memory()) {
            let found = tiered.get_async(&self.key).await;
            return found.map_or(Entered::Passed, Entered::Found);
        }
        loop {
            let slot = Arc::new(Mutex::new(Slot::Unwanted));
            let mut look_up = tiered.load_async(&self.key, stand_in(Arc::clone(&slot)));
            let paused = poll_fn(
                |context| match (look_up.as_mut().poll(context), &*lock(&slot)) {
                    (Poll::Ready(loaded), _) => Poll::Ready(Ok(usable(loaded))),
                    (Poll::Pending, Slot::WantedBy(owner)) => Poll::Ready(Err(*owner)),
                    (Poll::Pending, _) => Poll::Pending,
                },
            );
            match paused.await {
                Ok(Some(value)) => return Entered::Found(value),
                Ok(None) => {}
                Err(owner) => {
                    let attribute = self.attribute;
                    let lead = SetAside {
                        look_up,
                        slot,
                        attribute,
                    };
                    return Entered::Leads(Box::new(lead), owner);
                }
            }
        }
    }
}

type Answer<V> = Result<V, Unstored<V>>;

enum Slot<V> {
    Unwanted,
    WantedBy(Owner),
    Filled(Answer<V>),
}

/// It registers no waker, because whoever fills the slot polls the look-up again.
fn stand_in<'a, V: Value>(slot: Arc<Mutex<Slot<V>>>) -> Boxed<'a, Answer<V>> {
    Box::pin(poll_fn(move |_| {
        let wanted = Slot::WantedBy(Owner::running().unwrap_or_else(Owner::task));
        match std::mem::replace(&mut *lock(&slot), wanted) {
            Slot::Filled(answer) => Poll::Ready(answer),
            Slot::Unwanted | Slot::WantedBy(_) => Poll::Pending,
        }
    }))
}

struct SetAside<'a, V> {
    look_up: Boxed<'a, Loaded<V>>,
    slot: Arc<Mutex<Slot<V>>>,
    attribute: usize,
}

impl<V: Value> Lead<V> for SetAside<'_, V> {
    fn finish_async<'a>(self: Box<Self>, produced: &Produced<V>) -> Boxed<'a, ()>
    where
        Self: 'a,
    {
        *lock(&self.slot) = Slot::Filled(answer(produced, self.attribute));
        Box::pin(async move { drop(self.look_up.await) })
    }
}

fn answer<V: Clone>(produced: &Produced<V>, attribute: usize) -> Answer<V> {
    let value = produced.value.clone();
    if produced.is_kept_by(attribute) {
        Ok(value)
    } else {
        Err(Unstored::Declined(value))
    }
}

/// The value that the cache had, or that another call gave. `None` means to look again.
fn usable<V: Clone>(loaded: Loaded<V>) -> Option<V> {
    match loaded.as_ref().map_err(|unstored| &**unstored) {
        Ok(_) => loaded.ok(),
        Err(Unstored::Declined(value)) => Some(value.clone()),
        Err(_) => None,
    }
}

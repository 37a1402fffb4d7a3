//! Telling listeners, statistics and observers of a change, from under the lock.

use cache_stats::RemovalCause;

use super::aftermath::{Aftermath, Departure};
use super::segment::Visit;
use super::{Change, ChangeKind, Engine, Key, Value};
use crate::expiry::Times;
use crate::panics::contain;

impl<K: Key, V: Value> Engine<K, V> {
    /// Whether anybody wants to hear of a removal.
    #[inline]
    pub(super) fn reports(&self, cause: RemovalCause) -> bool {
        self.listener.is_some() || (self.stats.is_some() && cause.was_evicted())
    }

    #[inline(never)]
    pub(super) fn report(
        &self,
        after: &mut Aftermath<'_, K, V>,
        pair: (&K, &V),
        weight: u64,
        cause: RemovalCause,
    ) {
        let clone = || (pair.0.clone(), pair.1.clone());
        let pair = self.listener.as_ref().and_then(|_| {
            contain(
                "the Clone of a key or value, for a removal notification,",
                clone,
            )
        });
        after.work().departures.push(Departure {
            cause,
            weight,
            pair,
        });
    }

    #[inline(never)]
    pub(super) fn observe(
        &self,
        after: &mut Aftermath<'_, K, V>,
        visit: Visit,
        (key, value, times): (&K, &V, Option<&Times>),
        kind: ChangeKind<'_, V>,
    ) {
        let change = Change {
            key,
            value,
            kind,
            origin: visit.origin,
            time_left: times.and_then(|times| times.deadline().left_at(visit.now)),
            most_time_left: times.and_then(|times| times.expires.get().left_at(visit.now)),
            due_in: times.and_then(|times| times.refresh_at.get().left_at(visit.now)),
        };
        for observer in &self.observers {
            contain("a cache observer", || observer.changed(&change));
        }
        after.work().settle_observers = true;
    }
}

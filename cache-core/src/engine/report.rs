//! Telling listeners, statistics and observers of a change, from under the lock.

use cache_stats::RemovalCause;

use super::aftermath::{Aftermath, Departure, Notice};
use super::incoming::{Ends, Incoming};
use super::segment::{Segment, Visit};
use super::{Change, ChangeKind, Engine, StoredKey, Value};
use crate::flight::Kind;
use crate::hashing::KeyHash;
use crate::id::Id;
use crate::panics::contain;
use crate::table::Slot;

const CLONING: &str = "the Hash, Eq or Clone of a key or value, for a removal notification,";

/// A value that is leaving.
#[derive(Clone, Copy)]
pub(super) enum Left<'a, K, V> {
    /// That of an entry, with its slot if that is known.
    Entry(Id, Option<Slot>),
    /// One that was never stored, with its hash and weight.
    Unstored((&'a K, &'a V), KeyHash, u64),
}

impl<K: StoredKey, V: Value> Segment<'_, '_, K, V> {
    /// Queues what the statistics and the listener are to be told.
    #[inline(never)]
    pub(super) fn report(&mut self, left: Left<'_, K, V>, cause: RemovalCause) {
        let engine = self.engine;
        let (key, value, hash, weight) = match left {
            Left::Entry(id, slot) => {
                let entry = slot.map_or_else(|| self.store.entry(id), |at| self.store.entry_in(at));
                (entry.key(), entry.value(), None, engine.weight_of(entry))
            }
            Left::Unstored((key, value), hash, weight) => (key, value, Some(hash), weight),
        };
        let mut departure = Departure {
            cause,
            weight,
            pair: None,
            notice: None,
        };
        if let (true, Some(clone_key)) = (engine.is_heard, engine.clone_key) {
            departure.pair = contain(CLONING, || (clone_key(key), value.clone()));
            if let Some(listener) = &engine.ordered_listener {
                let flights = &mut self.state.flights;
                departure.notice = contain(CLONING, || {
                    let hash = hash.unwrap_or_else(|| engine.hashing.hash(key));
                    // Their work has begun, so they cannot come after the listener.
                    while let Some(other) = flights.about_to_store(hash.low(), |it| it == key) {
                        engine.revoke(&mut other.status, &self.store);
                    }
                    // With a `Hash` that changes, the hold would look in another segment.
                    let is_here = hash.high() % engine.table.segment_count() == self.index;
                    let owner = (listener.owner)();
                    is_here.then(|| {
                        let ticket = flights.register(hash, clone_key(key), Kind::Notice, owner);
                        Box::new(Notice { ticket, owner })
                    })
                })
                .flatten();
            }
        } else if engine.stats.is_none() || !cause.was_evicted() {
            return;
        }
        self.after.push(departure);
    }

    #[inline(never)]
    pub(super) fn observe_write(
        &mut self,
        old: Option<Slot>,
        pair: &Option<(K, V)>,
        new: &Incoming<'_>,
    ) {
        let Some((key, value)) = pair else { return };
        let kind = old.map_or(ChangeKind::Created, |slot| {
            ChangeKind::Updated(self.store.entry_in(slot).value())
        });
        let contents = (key, value, new.ends(self.visit.now));
        self.engine.observe(self.after, self.visit, contents, kind);
    }

    #[inline(never)]
    pub(super) fn observe_removal(&mut self, id: Id, cause: RemovalCause) {
        let entry = self.store.entry(id);
        let ends = Ends::of(self.engine.times(entry));
        let (contents, kind) = (
            (entry.key(), entry.value(), ends),
            ChangeKind::Removed(cause),
        );
        self.engine.observe(self.after, self.visit, contents, kind);
    }
}

impl<K: StoredKey, V: Value> Engine<K, V> {
    pub(super) fn observe(
        &self,
        after: &mut Aftermath<'_, K, V>,
        visit: Visit,
        (key, value, ends): (&K, &V, Ends),
        kind: ChangeKind<'_, V>,
    ) {
        let change = Change {
            key,
            value,
            kind,
            origin: visit.origin,
            time_left: ends.deadline.left_at(visit.now),
            most_time_left: ends.expires.left_at(visit.now),
            due_in: ends.refresh.left_at(visit.now),
        };
        for observer in &self.observers {
            contain("a cache observer", || observer.changed(&change));
        }
        after.work().settle_observers = true;
    }
}

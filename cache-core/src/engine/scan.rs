//! Operations that walk over all entries, and the look at one.
//!
//! They go by id, which an entry keeps through overwrites and resizes. So they meet every entry
//! that is present throughout exactly once, though they hold a lock only briefly.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Range;
use std::time::Duration;

use cache_stats::RemovalCause;

use super::maintenance::BATCH;
use super::segment::revoke;
use super::state::View;
use super::{Engine, Key, Origin, Value};
use crate::eviction::Entries;
use crate::expiry::Nanos;
use crate::flight::Kind;
use crate::id::Id;
use crate::sync::atomic::Ordering::Relaxed;

/// A position in a walk.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cursor {
    segment: usize,
    /// Fixed on entering the segment, so that a walk ends even if it adds entries as it goes.
    ids: Option<Range<u32>>,
}

/// An entry's age, time left and weight, from `Cache::entry_info`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryInfo {
    age: Option<Duration>,
    time_left: Option<Duration>,
    weight: u64,
}

impl EntryInfo {
    /// The time since the value was written. It is `None` for an entry that no expiry or refresh
    /// setting applies to, which records no time.
    #[must_use]
    pub fn age(&self) -> Option<Duration> {
        self.age
    }

    /// The time until the entry expires if nobody reads it, or `None` if it never does.
    #[must_use]
    pub fn time_left(&self) -> Option<Duration> {
        self.time_left
    }

    /// The weight recorded when the value was written. It is 1 without a weigher.
    #[must_use]
    pub fn weight(&self) -> u64 {
        self.weight
    }
}

impl<K: Key, V: Value> Engine<K, V> {
    pub(crate) fn entry_info<Q>(&self, key: &Q) -> Option<EntryInfo>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, now) = (self.hashing.hash(key), self.now());
        self.inspect(self.table.segment_of(hash), |store, state| {
            let id = self.locate(store, hash.low(), key, now).live()?;
            let times = store.entry(id).times();
            Some(EntryInfo {
                age: times.map(|times| (now - times.written).into()),
                time_left: times.and_then(|times| times.deadline().left_at(now)),
                weight: View(store, &state.weights).weight(id),
            })
        })
    }

    /// The time until a key's value expires if nobody reads it, and however often it is read.
    pub fn time_left(&self, key: &K) -> Option<(Option<Duration>, Option<Duration>)> {
        let now = self.now();
        self.peek_at(self.hashing.hash(key), key, now, |entry| {
            entry.times().map_or((None, None), |times| {
                (
                    times.deadline().left_at(now),
                    times.expires.get().left_at(now),
                )
            })
        })
    }

    /// The reading of the user's ticker, if the cache has one.
    pub fn custom_time(&self) -> Option<Duration> {
        self.clock.custom_time()
    }

    /// What `take` makes, under the lock, of the next live entry.
    pub(crate) fn next<R>(&self, cursor: &mut Cursor, take: impl Fn(&K, &V) -> R) -> Option<R> {
        while cursor.segment < self.table.segment_count() {
            let is_empty = self.table.summary(cursor.segment).len.load(Relaxed) == 0;
            if is_empty || cursor.ids.as_ref().is_some_and(Range::is_empty) {
                *cursor = Cursor {
                    segment: cursor.segment + 1,
                    ids: None,
                };
                continue;
            }
            let now = self.now();
            let taken = self.inspect(cursor.segment, |store, _| {
                let ids = cursor.ids.get_or_insert(0..store.id_limit());
                let mut entries = ids.take(BATCH).filter_map(|id| store.get(Id(id)));
                let entry = entries.find(|&entry| self.cause_of_death(entry, now).is_none())?;
                Some(take(entry.key(), entry.value()))
            });
            if taken.is_some() {
                return taken;
            }
        }
        None
    }

    /// Voids every running load and reload.
    pub(crate) fn revoke_loads(&self) {
        // A watch can store into a segment that has never been used.
        let unused_too = self.watches.any_running();
        for index in (0..self.table.segment_count())
            .filter(|&index| unused_too || self.table.lock(index).is_used())
        {
            self.in_batches(index, Origin::Write, |segment| {
                segment.note_write_of_all();
                let records = segment.state.flights.iter_mut();
                for load in records.filter(|record| !matches!(record.kind, Kind::Claim(_))) {
                    revoke(load, &segment.store);
                }
                false
            });
        }
    }

    pub(crate) fn invalidate_all(&self) {
        self.revoke_loads();
        self.remove_each(Origin::Clear, |death| {
            Some(death.unwrap_or(RemovalCause::Explicit))
        });
    }

    /// Removes the expired values that are kept for outages.
    pub(crate) fn drop_stale_values(&self) {
        if self.rules.stale_for != Nanos::ZERO {
            self.remove_each(Origin::Maintenance, |death| death);
        }
    }

    /// Removes each entry for which `cause` gives one, when told what the entry has died of.
    fn remove_each(&self, origin: Origin, cause: fn(Option<RemovalCause>) -> Option<RemovalCause>) {
        for index in self.used_segments() {
            let mut ids = None;
            self.in_batches(index, origin, |segment| {
                let ids = ids.get_or_insert(0..segment.store.id_limit());
                for id in ids.take(BATCH).map(Id) {
                    if let Some(entry) = segment.store.get(id)
                        && let Some(cause) = cause(self.cause_of_death(entry, segment.visit.now))
                    {
                        segment.remove(id, cause);
                    }
                }
                let unfinished = ids.start < ids.end;
                if !unfinished && origin == Origin::Clear {
                    // Eviction or expiry got to their values first, and the clear must still end
                    // what is computed from those.
                    for claim in segment.state.flights.iter_mut() {
                        claim.revoked |= claim.orphaned;
                    }
                }
                unfinished
            });
        }
    }
}

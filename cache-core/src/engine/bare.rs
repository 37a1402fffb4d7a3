//! The short way to store a value in a *bare* cache: one with no time limit, weigher, listener,
//! observer or weak reference.
//!
//! While no flight or bulk load is about, such a write changes only the table and the policy. It
//! then needs a third of the instructions of a [`Segment`](super::segment::Segment), to which every
//! other case is left.

use cache_stats::RemovalCause;

use super::aftermath::Departure;
use super::budget::Delta;
use super::segment::Visit;
use super::state::State;
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::eviction::Entries;
use crate::expiry::Nanos;
use crate::flight::Ticket;
use crate::hashing::KeyHash;
use crate::id::Id;
use crate::sync::atomic::Ordering::Relaxed;
use crate::table::{Draft, Locked, Scrap, Writer};

const ONE_MORE: Delta = Delta {
    count: 1,
    weight: 0,
};

/// Where a value went.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Written {
    OverOldValue,
    OverVictim,
    /// Or beyond the bound, which trimming then restores.
    InFreeRoom,
}

/// A segment's entries as the policy sees them, when each weighs 1.
struct Unweighed<'a, K, V>(&'a Writer<'a, K, V>);

impl<K, V> Entries for Unweighed<'_, K, V> {
    #[inline(always)]
    fn hash(&self, id: Id) -> u32 {
        self.0.entry(id).hash()
    }

    #[inline(always)]
    fn hits(&self, id: Id) -> u8 {
        self.0.entry(id).hits()
    }

    #[inline(always)]
    fn set_hits(&self, id: Id, hits: u8) {
        self.0.entry(id).set_hits(hits);
    }

    #[inline(always)]
    fn weight(&self, _: Id) -> u64 {
        1
    }
}

impl<K: Key, V: Value> Engine<K, V> {
    /// `put_with_ttl` can end this at any time, so only the answer under a lock is final.
    #[inline(always)]
    pub(super) fn is_bare(&self) -> bool {
        self.bare_settings && !self.timed.load(Relaxed)
    }

    /// Whether the holder of a lock may store a value the short way, flights apart.
    #[inline(always)]
    fn is_undisturbed(&self) -> bool {
        !self.timed.load(Relaxed) && !self.watches.any_running() && self.budget.can_hold(1)
    }

    /// Stores a value in a bare cache, or hands it back.
    #[inline(always)]
    pub(super) fn put_bare(&self, hash: KeyHash, key: K, value: V) -> Result<(), (K, V)> {
        let (written, _scrap) = {
            let mut locked = self.table.lock(self.table.segment_of(hash));
            let (mut store, state) = locked.open(|| State::new(self.policy));
            if !state.flights.is_empty() || !self.is_undisturbed() {
                return Err((key, value));
            }
            let (id, written) = if let Some(old) = store.occupied(hash.low(), &key) {
                let id = old.replace(Draft::untimed(hash, key, value));
                state.policy.update(id, 1, &Unweighed(&store));
                (id, Written::OverOldValue)
            } else {
                state.prefetch_for_eviction(&store);
                store.prepare_insert();
                self.insert_bare(&mut store, state, Draft::untimed(hash, key, value))
            };
            if written == Written::InFreeRoom || store.should_collect() {
                self.publish_bare(locked, hash, id, written);
                (written, Scrap::default())
            } else {
                (written, store.scrap())
            }
        };
        self.count_victim(written);
        Ok(())
    }

    /// Ends a load in a bare cache by storing its value, and takes its ticket. If the case is not
    /// the usual one, it changes nothing.
    #[inline(always)]
    pub(super) fn complete_bare(&self, hash: KeyHash, ticket: &mut Option<Ticket>, value: V) {
        let (written, _scrap) = {
            let mut locked = self.table.lock(self.table.segment_of(hash));
            let (mut store, state) = locked.open(|| State::new(self.policy));
            store.prepare_insert();
            let usual = ticket.filter(|_| self.is_undisturbed());
            let Some(key) = usual.and_then(|ticket| state.flights.remove_lone_load(ticket)) else {
                return;
            };
            *ticket = None;
            // The key is still absent, for any write would have revoked the load.
            let draft = Draft::untimed(hash, key, value);
            let (id, written) = self.insert_bare(&mut store, state, draft);
            if written == Written::InFreeRoom || store.should_collect() {
                self.publish_bare(locked, hash, id, written);
                (written, Scrap::default())
            } else {
                (written, store.scrap())
            }
        };
        self.count_victim(written);
    }

    /// Adds an absent key, for which the store has been prepared.
    #[inline(always)]
    fn insert_bare(
        &self,
        store: &mut Writer<'_, K, V>,
        state: &mut State<K>,
        draft: Draft<K, V>,
    ) -> (Id, Written) {
        let id = store.insert(draft);
        state.policy.insert(id, &Unweighed(store));
        let victim = self
            .pressure_on(store.len(), ONE_MORE)
            .and_then(|pressure| state.policy.evict(pressure, Some(id), &Unweighed(store)));
        let Some(victim) = victim else {
            return (id, Written::InFreeRoom);
        };
        store.remove(victim);
        state.prefetch_for_next_insert(store);
        (id, Written::OverVictim)
    }

    #[inline(always)]
    fn count_victim(&self, written: Written) {
        if written == Written::OverVictim && self.stats.is_some() {
            self.announce(Departure {
                cause: RemovalCause::Size,
                weight: 1,
                pair: None,
            });
        }
    }

    /// Publishes a write that has changed the count, or has left enough to collect, and unlocks.
    #[cold]
    #[inline(never)]
    fn publish_bare(
        &self,
        locked: Locked<'_, K, V, State<K>>,
        hash: KeyHash,
        id: Id,
        written: Written,
    ) {
        let visit = Visit {
            index: self.table.segment_of(hash),
            now: Nanos::ZERO,
            origin: Origin::Write,
        };
        self.edit_locked(locked, visit, &mut Aftermath::new(self), |segment| {
            segment.newcomer = Some(id);
            if written == Written::InFreeRoom {
                segment.delta = ONE_MORE;
            }
        });
    }
}

//! Pinning an entry: it leaves the policy, so no eviction meets it, and comes back as a new one.

use std::hash::Hash;

use hashbrown::Equivalent;

use super::budget::Delta;
use super::pins::PinNumber;
use super::segment::View;
use super::{Engine, StoredKey, Value};
use crate::hashing::KeyHash;

/// What [`Engine::unpin`] needs.
pub(crate) struct PinTicket(KeyHash, PinNumber);

impl<K: StoredKey, V: Value> Engine<K, V> {
    /// Pins a key's entry if it has one, and returns its value.
    pub(crate) fn pin<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<(V, PinTicket)> {
        let (hash, now) = (self.hashing.hash(key), self.now());
        self.inspect(hash, |store, state| {
            let entry = self.locate(store, hash.low(), key, now).live(store)?;
            if self.times(entry).is_some_and(|times| !times.access(now)) {
                return None;
            }
            let (value, id) = (entry.value().clone(), entry.id());
            entry.count_hit();
            if !state.pins.holds(hash.low(), id) {
                state.policy.remove(id, &View(self, store));
            }
            Some((value, PinTicket(hash, state.pins.add(hash.low(), id))))
        })
    }

    pub(crate) fn unpin(&self, &PinTicket(hash, number): &PinTicket) {
        self.inspect(hash, |store, state| {
            if let Some(id) = state.pins.release(hash.low(), number) {
                state.policy.restore(id, &View(self, store));
            }
        });
        // A trim that found only pinned entries has left the cache above its bound.
        if self.budget.pressure(Delta::default()).is_some() {
            self.trim(None);
        }
    }
}

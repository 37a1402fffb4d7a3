//! Pinning an entry. It keeps its standing in the policy, and is set aside only if it is chosen as a
//! victim. It then comes back as a new entry.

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
    /// Accesses a key's entry, pins it if there is one, and returns its value.
    pub(crate) fn pin<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<(V, PinTicket)> {
        self.serve(key, self.access(key)?);
        let (hash, now) = (self.hashing.hash(key), self.now());
        self.inspect(hash, |store, state| {
            let entry = self.locate(store, hash.low(), key, now).live(store)?;
            let (value, weight) = (entry.value().clone(), self.weight_of(entry));
            let (number, is_first) = state.pins.add(hash.low(), entry.id());
            if is_first {
                self.budget.change_pinned(0, weight);
            }
            Some((value, PinTicket(hash, number)))
        })
    }

    pub(crate) fn unpin(&self, &PinTicket(hash, number): &PinTicket) {
        self.inspect(hash, |store, state| {
            let Some(pin) = state.pins.release(hash.low(), number) else {
                return;
            };
            (self.budget).change_pinned(self.weight_of(store.entry(pin.id)), 0);
            if pin.is_aside {
                state.policy.restore(pin.id, &View(self, store));
            }
        });
        // A trim that found only pinned entries has left the cache above its bound.
        if self.budget.pressure(Delta::default()).is_some() {
            self.trim(None);
        }
    }
}

//! The pinned entries of one segment.

use hashbrown::HashTable;

use crate::flight::widen;
use crate::id::{Id, Renumbering};

/// Names one entry's time of being pinned. It is never reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PinNumber(u64);

#[derive(Clone, Copy)]
struct Pin {
    hash: u32,
    id: Id,
    number: PinNumber,
    guards: usize,
}

#[derive(Default)]
pub(super) struct Pins {
    pins: HashTable<Pin>,
    issued: u64,
}

impl Pins {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_empty(&self) -> bool {
        self.pins.is_empty()
    }

    pub(super) fn holds(&self, hash: u32, id: Id) -> bool {
        self.pins.find(widen(hash), |pin| pin.id == id).is_some()
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Id> {
        self.pins.iter().map(|pin| pin.id)
    }

    /// Counts one more guard for an entry.
    pub(super) fn add(&mut self, hash: u32, id: Id) -> PinNumber {
        self.issued += 1;
        let new = Pin {
            hash,
            id,
            number: PinNumber(self.issued),
            guards: 0,
        };
        let entry = (self.pins).entry(widen(hash), |pin| pin.id == id, |pin| widen(pin.hash));
        let pin = entry.or_insert(new).into_mut();
        pin.guards += 1;
        pin.number
    }

    /// Counts one guard less. Returns the entry if that was its last.
    pub(super) fn release(&mut self, hash: u32, number: PinNumber) -> Option<Id> {
        let pin = self
            .pins
            .find_mut(widen(hash), |pin| pin.number == number)?;
        pin.guards -= 1;
        let id = (pin.guards == 0).then_some(pin.id)?;
        self.forget(hash, id);
        Some(id)
    }

    /// Returns whether the entry was pinned.
    #[inline]
    pub(super) fn forget(&mut self, hash: u32, id: Id) -> bool {
        if self.is_empty() {
            return false;
        }
        let found = self.pins.find_entry(widen(hash), |pin| pin.id == id);
        found.map(|entry| entry.remove()).is_ok()
    }

    pub(super) fn renumbered(&self, ids: &Renumbering) -> Self {
        let mut pins = HashTable::new();
        for &pin in &self.pins {
            let id = ids.of(pin.id);
            if id != Id::NONE {
                pins.insert_unique(widen(pin.hash), Pin { id, ..pin }, |pin| widen(pin.hash));
            }
        }
        Self {
            pins,
            issued: self.issued,
        }
    }
}

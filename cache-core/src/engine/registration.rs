//! The guard that ends a flight on every path, panics and cancellation included.

use std::borrow::Cow;
use std::sync::Arc;

use super::segment::revoke;
use super::{Engine, Key, Value};
use crate::expiry::Times;
use crate::flight::{Kind, Record, Ticket};
use crate::hashing::KeyHash;

/// A flight's record in its segment. Dropping it ends the flight with no change.
pub(crate) struct Registration<'a, K: Key, V: Value> {
    pub(super) engine: Cow<'a, Arc<Engine<K, V>>>,
    pub(super) hash: KeyHash,
    /// `None` once the record has been removed.
    pub(super) ticket: Option<Ticket>,
}

impl<K: Key, V: Value> Registration<'_, K, V> {
    pub(super) fn segment(&self) -> usize {
        self.engine.table.segment_of(self.hash)
    }

    /// Ends a load in the usual way for a bare cache, if it can. Returns whether it has.
    #[inline(always)]
    pub(crate) fn try_complete_bare(&mut self, value: &V) -> bool {
        if self.engine.is_bare() {
            self.engine
                .complete_bare(self.hash, &mut self.ticket, value.clone());
        }
        self.ticket.is_none()
    }

    /// Ends the flight with nothing stored. If it was a reload whose entry is still there,
    /// `reloaded` sees that entry's times.
    ///
    /// The record is returned whole: were its key dropped here, a panic in that destructor would
    /// leak the return value, and with it those who wait.
    #[inline(never)]
    pub(super) fn withdraw(&mut self, reloaded: impl FnOnce(&Times)) -> Option<Record<K>> {
        let ticket = self.ticket.take()?;
        let record = self.engine.inspect(self.segment(), |store, state| {
            let mut record = state.flights.remove(ticket);
            if let (Kind::Reload(id), false) = (record.kind, record.revoked) {
                store.entry(id).times().map(reloaded);
            }
            revoke(&mut record, store);
            record
        });
        Some(record)
    }

    pub(super) fn into_owned(mut self) -> Registration<'static, K, V> {
        Registration {
            engine: Cow::Owned(Arc::clone(&self.engine)),
            hash: self.hash,
            ticket: self.ticket.take(),
        }
    }
}

impl<K: Key, V: Value> Drop for Registration<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.withdraw(|_| ());
        }
    }
}

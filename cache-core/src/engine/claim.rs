//! Exclusive claims: how a closure or some I/O runs between the read and the write of one key,
//! with no lock held.
//!
//! While a key is claimed, its writes and loads wait, and its reads see the old value. Eviction and
//! expiry go on. `invalidate_all` does not wait: if the claim has read a value from before it,
//! the claim's result is not stored.

use std::fmt;
use std::sync::Arc;

use cache_stats::RemovalCause;

use super::registration::Registration;
use super::segment::revoke;
use super::write::{Verdict, wait_for_claim};
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::expiry::Lifetime;
use crate::flight::{Kind, Owner, Waiter};
use crate::id::Id;

/// The right to change one key. Dropping it changes nothing.
#[must_use]
pub struct Claim<'a, K: Key, V: Value> {
    pub(super) registration: Registration<'a, K, V>,
    pub(super) key: K,
}

impl<K: Key, V: Value> Engine<K, V> {
    /// Claims a key for this thread, and returns its value. Waits for any other claim on it, and
    /// panics if that would deadlock.
    pub fn claim<'a>(self: &'a Arc<Self>, key: &K) -> (Claim<'a, K, V>, Option<V>) {
        loop {
            match self.try_claim(key, Owner::thread()) {
                Ok(claimed) => return claimed,
                Err(waiter) => wait_for_claim(waiter),
            }
        }
    }

    /// Claims a key, revoking any load of it, and returns its value. If it is claimed already, gives
    /// a waiter: wait for that, and try again.
    #[allow(clippy::type_complexity)]
    pub fn try_claim<'a>(
        self: &'a Arc<Self>,
        key: &K,
        owner: Owner,
    ) -> Result<(Claim<'a, K, V>, Option<V>), Waiter<V>> {
        let (hash, now) = (self.hashing.hash(key), self.now());
        let (key, mut recorded) = (key.clone(), Some(key.clone()));
        let (ticket, value) = self.inspect(self.table.segment_of(hash), |store, state| {
            let id = self.locate(store, hash.low(), &key, now).live();
            match state.flights.active(hash.low(), &key) {
                Some(claim) if matches!(claim.kind, Kind::Claim(_)) => return Err(claim.waiter()),
                Some(load) => revoke(load, store),
                None => {}
            }
            let value = id.map(|id| store.entry(id).value().clone());
            let kind = Kind::Claim(id.unwrap_or(Id::NONE));
            let register = |key| state.flights.register(hash.low(), key, kind, owner);
            Ok((recorded.take().map(register), value))
        })?;
        let registration = self.registration(hash, ticket);
        Ok((Claim { registration, key }, value))
    }
}

impl<K: Key, V: Value> Claim<'_, K, V> {
    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The same claim, keeping its cache alive, for another thread or task to end.
    pub fn into_owned(self) -> Claim<'static, K, V> {
        Claim {
            registration: self.registration.into_owned(),
            key: self.key,
        }
    }

    /// Stores a value, and ends the claim.
    pub fn put(self, value: V, lifetime: Lifetime) {
        let engine = self.registration.engine.clone();
        self.put_in(value, lifetime, &mut Aftermath::new(&engine));
    }

    /// The same, leaving listeners to `after`, so that they find every claim of a batch ended.
    pub fn put_in(self, value: V, lifetime: Lifetime, after: &mut Aftermath<'_, K, V>) {
        let engine = self.registration.engine.clone();
        let Self {
            mut registration,
            key,
        } = self;
        let mut incoming = engine.incoming(registration.hash, key, value, lifetime);
        let _record = engine.offer(&mut incoming, Origin::Claim, after, |segment, draft, _| {
            let record = registration
                .ticket
                .take()
                .map(|ticket| segment.state.flights.remove(ticket));
            if record.as_ref().is_some_and(|record| record.revoked) {
                segment.report_unstored((&draft.key, &draft.value), RemovalCause::Explicit);
                return Verdict::Skip(record);
            }
            segment.note_write(draft.hash);
            Verdict::Store(record)
        });
    }

    /// Removes the key's value, and ends the claim.
    pub fn remove(self) {
        let engine = self.registration.engine.clone();
        self.remove_in(&mut Aftermath::new(&engine));
    }

    /// The same, leaving listeners to `after`.
    pub fn remove_in(self, after: &mut Aftermath<'_, K, V>) {
        let engine = self.registration.engine.clone();
        let Self {
            mut registration,
            key,
        } = self;
        let hash = registration.hash;
        let visit = engine.visit(hash, Origin::Claim, after);
        let _record = engine.edit(visit, after, |segment| {
            let found = segment.locate(hash.low(), &key);
            segment.invalidate(hash.low(), found);
            registration
                .ticket
                .take()
                .map(|ticket| segment.state.flights.remove(ticket))
        });
    }
}

impl<K: Key, V: Value> fmt::Debug for Claim<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claim").finish_non_exhaustive()
    }
}

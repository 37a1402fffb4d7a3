//! The guard that ends a flight on every path, panics and cancellation included.

use std::borrow::Cow;
use std::sync::Arc;

use cache_stats::RemovalCause;

use super::costs::LoadStart;
use super::report::Left;
use super::segment::{Found, Segment};
use super::state::State;
use super::{Aftermath, Engine, Origin, StoredKey, Value};
use crate::expiry::{Lifetime, Times};
use crate::flight::{Audience, Kind, Status, Ticket};
use crate::hashing::KeyHash;
use crate::table::Writer;

const REGISTERED: &str = "a flight is registered until it is consumed";

/// A flight's record in its segment. Dropping it ends the flight with no change.
pub(super) struct Registration<'a, K: StoredKey, V: Value> {
    pub(super) engine: Cow<'a, Arc<Engine<K, V>>>,
    /// `None` once the record has been removed.
    ticket: Option<Ticket<K>>,
}

/// What is left of a flight. Those who wait are released before anything else is dropped, for a
/// destructor may panic.
pub(super) struct Landed<K, V> {
    pub(super) audience: Audience,
    _unstored: Option<(K, V)>,
}

impl<K: StoredKey, V: Value> Registration<'static, K, V> {
    pub(super) fn owned(engine: Arc<Engine<K, V>>, ticket: Ticket<K>) -> Self {
        Self {
            engine: Cow::Owned(engine),
            ticket: Some(ticket),
        }
    }
}

impl<'a, K: StoredKey, V: Value> Registration<'a, K, V> {
    #[inline(always)]
    pub(super) fn new(engine: &'a Arc<Engine<K, V>>, ticket: Ticket<K>) -> Self {
        Self {
            engine: Cow::Borrowed(engine),
            ticket: Some(ticket),
        }
    }

    pub(super) fn into_owned(mut self) -> Registration<'static, K, V> {
        let ticket = self.ticket.take().expect(REGISTERED);
        Registration::owned(Arc::clone(&self.engine), ticket)
    }

    #[inline(always)]
    pub(super) fn ticket(&self) -> &Ticket<K> {
        self.ticket.as_ref().expect(REGISTERED)
    }

    /// Runs `look` under the lock of the flight's segment.
    pub(super) fn inspect<R>(
        &self,
        look: impl FnOnce(&Writer<'_, K, V>, &mut State<K>, &Ticket<K>) -> R,
    ) -> R {
        let ticket = self.ticket();
        (self.engine).inspect(ticket.hash, |store, state| look(store, state, ticket))
    }

    /// Ends the flight with nothing stored. If it was a reload whose entry is still there,
    /// `reloaded` sees that entry's times.
    ///
    /// The key is returned too: were it dropped here, a panic in its destructor would leak the
    /// return value, and with it those who wait.
    #[inline(never)]
    pub(super) fn withdraw(&mut self, reloaded: &dyn Fn(Times<'_>)) -> Option<(Status, K)> {
        let (engine, hash) = (&self.engine, self.ticket.as_ref()?.hash);
        engine.inspect(hash, |store, state| {
            let (mut status, key) = state.flights.remove(self.ticket.take()?);
            if let (Kind::Reload(id), false) = (status.kind, status.revoked) {
                let times = store.get(id).and_then(|entry| engine.times(entry));
                times.map(reloaded);
            }
            engine.revoke(&mut status, store);
            Some((status, key))
        })
    }

    /// Ends the flight by storing `value`, unless it has been voided.
    #[inline(never)]
    pub(super) fn store(
        &mut self,
        (value, lifetime, load): (V, &Lifetime, Option<LoadStart>),
        origin: Origin,
        after: &mut Aftermath<'_, K, V>,
    ) -> Landed<K, V> {
        let (engine, slot) = (&**self.engine, &mut self.ticket);
        let ticket = slot.as_ref().expect(REGISTERED);
        let hash = ticket.hash;
        let mut incoming = engine.incoming(hash, (ticket.key(), &value), lifetime, load);
        let (mut value, mut unstored) = (Some(value), None);
        while let (Some(ticket), Some(new)) = (&*slot, &value) {
            let visit = engine.visit(origin, after);
            engine.set_times(&mut incoming, (ticket.key(), new), visit.now);
            let ended = engine.edit(
                hash,
                visit,
                after,
                #[inline(always)]
                |segment| {
                    let found = segment.locate(hash.low(), slot.as_ref()?.key());
                    if !incoming.applies(segment, found) {
                        return None;
                    }
                    segment.prepare_store(found);
                    let (mut status, key) = segment.state.flights.remove(slot.take()?);
                    unstored = value.take().map(|value| (key, value));
                    let is_voided =
                        status.has_voided_tags() && status.is_voided_by(incoming.tags());
                    let is_usual = status.kind == Kind::Load && !status.revoked && !is_voided;
                    if is_usual || (!is_voided && segment.may_store(&status, found)) {
                        segment.note_write(hash.low());
                        segment.store(found, &mut unstored, &mut incoming);
                    } else {
                        segment.discard(&mut status, &unstored, hash, found);
                    }
                    Some((status, is_voided))
                },
            );
            if let Some((status, is_voided)) = ended {
                // Some may have joined after the tag was invalidated, so all must look again.
                let audience = if is_voided {
                    Audience::default()
                } else {
                    status.audience
                };
                return Landed {
                    audience,
                    _unstored: unstored,
                };
            }
        }
        unreachable!("{REGISTERED}")
    }

    /// Ends the flight by removing the key's value.
    pub(super) fn remove(&mut self, after: &mut Aftermath<'_, K, V>) {
        let (engine, hash) = (&self.engine, self.ticket().hash);
        let visit = engine.visit(Origin::Claim, after);
        let _ended = engine.edit(hash, visit, after, |segment| {
            let found = segment.locate(hash.low(), self.ticket.as_ref()?.key());
            let ended = segment.state.flights.remove(self.ticket.take()?);
            segment.note_write(hash.low());
            if !ended.0.revoked {
                segment.invalidate(found);
            }
            Some(ended)
        });
    }
}

impl<K: StoredKey, V: Value> Segment<'_, '_, K, V> {
    /// Whether a reload or claim that has just ended may store its value. If a claim and a reload
    /// meet, the claim wins.
    #[inline(never)]
    fn may_store(&mut self, flight: &Status, found: Found) -> bool {
        let entry = found.live(&self.store);
        let other = entry.and_then(|entry| self.state.flights.of_entry(entry.hash(), entry.id()));
        match (flight.kind, other) {
            _ if flight.revoked => false,
            (Kind::Claim(_), Some(reload)) => {
                self.engine.revoke(&mut reload.status, &self.store);
                true
            }
            (Kind::Claim(_), None) => true,
            (_, claim) => entry.is_some() && claim.is_none(),
        }
    }

    /// A claim that was voided counts as having stored its value, just before what voided it.
    #[cold]
    fn discard(&mut self, flight: &mut Status, pair: &Option<(K, V)>, hash: KeyHash, found: Found) {
        if let (Kind::Claim(_), Some((key, value))) = (flight.kind, pair) {
            // A tag has voided it, and the old value may lack that tag.
            if !flight.revoked {
                self.invalidate(found);
            }
            self.report(
                Left::Unstored((key, value), hash, 0),
                RemovalCause::Explicit,
            );
        }
        self.engine.revoke(flight, &self.store);
    }
}

impl<K: StoredKey, V: Value> Drop for Registration<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.withdraw(&|_| ());
        }
    }
}

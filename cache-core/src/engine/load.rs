//! Loads and reloads: one flight for each key, whoever asks and however they wait.
//!
//! Finding no value and registering the flight are one step under the lock, and so are storing the
//! result and removing the flight. Waiters are woken only after that.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::hash::Hash;
use std::mem;
use std::sync::Arc;

use super::registration::Registration;
use super::segment::revoke;
use super::state::State;
use super::write::Verdict;
use super::{Aftermath, Claim, Engine, Hit, Key, Origin, Value};
use crate::expiry::{Freshness, Lifetime};
use crate::flight::{Failure, Kind, Owner, Record, Ticket, Waiter};
use crate::hashing::KeyHash;
use crate::id::Id;

/// What a look-up that may load came to.
#[derive(Debug)]
pub enum Acquired<'a, K: Key, V: Value> {
    /// The key has a value.
    Hit(Hit<V>),
    /// The caller is to load it.
    Lead(Flight<'a, K, V>),
    /// Somebody else is at work on it.
    Wait(Waiter<V>),
}

/// What one look-up has been counted as, so that it counts once however often it tries again.
#[derive(Debug, Default)]
pub struct Tally {
    missed: bool,
    waited: bool,
}

impl Tally {
    /// For a look-up that is to stay out of the statistics.
    pub fn uncounted() -> Self {
        Self {
            missed: true,
            waited: true,
        }
    }
}

/// Why a reload is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReloadReason {
    /// A read found the value due. Nothing happens unless it still is.
    Due,
    /// The program asked. A key with no value is loaded.
    Requested,
}

/// What an attempt to reload came to.
#[derive(Debug)]
pub enum Reload<'a, K: Key, V: Value> {
    /// The caller is to reload this value, or to load the key if it has none.
    Lead(Flight<'a, K, V>, Option<V>),
    /// A load or reload is running already.
    Running(Waiter<V>),
    /// The key is claimed.
    Claimed(Waiter<V>),
    /// The value is not due.
    Needless,
}

/// The duty to load one key. Dropping it lets a waiter take over.
#[must_use]
pub struct Flight<'a, K: Key, V: Value> {
    registration: Registration<'a, K, V>,
    key: K,
}

/// What a look under the lock found. It owns no guard, because those lock when they are dropped.
enum Step<V> {
    Present(V),
    Registered(Option<Ticket>),
    Busy(Waiter<V>),
}

impl<K: Key, V: Value> Engine<K, V> {
    /// The step after [`hit`](Self::hit) found nothing, or a wait ended in `Retry`: under the lock,
    /// finds the value, or joins its flight, or starts one. It runs no listener, so the caller may
    /// lead other flights.
    #[inline(always)]
    pub fn acquire<'a, Q>(
        self: &'a Arc<Self>,
        key: &Q,
        owner: Owner,
        tally: &mut Tally,
    ) -> Acquired<'a, K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        let Some(registration) = self.lead_if_idle(key.clone(), owner) else {
            return self.acquire_in_full(key, owner, tally);
        };
        let flight = Flight::new(registration, key);
        if let Some(stats) = &self.stats
            && !mem::replace(&mut tally.missed, true)
        {
            stats.record_miss();
        }
        Acquired::Lead(flight)
    }

    /// The usual case of `acquire`: the key has no entry, not even a dead one, and no flight. It
    /// counts nothing.
    #[inline(always)]
    pub(crate) fn lead_if_idle(
        self: &Arc<Self>,
        key: K,
        owner: Owner,
    ) -> Option<Registration<'_, K, V>> {
        let hash = self.hashing.hash(&key);
        let ticket = self.register_if_idle(hash, key, owner).ok()?;
        Some(self.registration(hash, Some(ticket)))
    }

    /// A key that is not registered is handed back, to be dropped after the unlock.
    #[inline(always)]
    fn register_if_idle(&self, hash: KeyHash, key: K, owner: Owner) -> Result<Ticket, K> {
        let mut locked = self.table.lock(self.table.segment_of(hash));
        let (store, state) = locked.open(|| State::new(self.policy));
        state.prefetch_for_eviction(&store);
        let (flights, hash) = (&mut state.flights, hash.low());
        if store.find(hash, &key).is_none()
            && (flights.is_empty() || flights.active(hash, &key).is_none())
        {
            Ok(flights.register(hash, key, Kind::Load, owner))
        } else {
            Err(key)
        }
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn acquire_in_full<'a>(
        self: &'a Arc<Self>,
        key: K,
        owner: Owner,
        tally: &mut Tally,
    ) -> Acquired<'a, K, V> {
        let (hash, now) = (self.hashing.hash(&key), self.now());
        let mut recorded = Some(key.clone());
        let step = self.inspect(self.table.segment_of(hash), |store, state| {
            if let Some(id) = self.locate::<K>(store, hash.low(), &key, now).live() {
                let entry = store.entry(id);
                entry.count_hit();
                entry
                    .times()
                    .inspect(|times| self.rules.record_access(times, now));
                return Step::Present(entry.value().clone());
            }
            match state.flights.active::<K>(hash.low(), &key) {
                // The value has expired under its reload, which may never end.
                Some(reload) if matches!(reload.kind, Kind::Reload(_)) => revoke(reload, store),
                Some(record) => return Step::Busy(record.waiter()),
                None => {}
            }
            let register = |key| state.flights.register(hash.low(), key, Kind::Load, owner);
            Step::Registered(recorded.take().map(register))
        });
        let acquired = match step {
            Step::Present(value) => Acquired::Hit(Hit::fresh(value)),
            Step::Registered(ticket) => {
                Acquired::Lead(Flight::new(self.registration(hash, ticket), key))
            }
            Step::Busy(waiter) => Acquired::Wait(waiter),
        };
        self.count(&acquired, tally);
        acquired
    }

    /// Counts a miss now, for a look-up that may never get as far as [`acquire`](Self::acquire).
    #[inline]
    pub fn count_miss(&self) -> Tally {
        if let Some(stats) = &self.stats {
            stats.record_miss();
        }
        Tally {
            missed: true,
            waited: false,
        }
    }

    fn count(&self, acquired: &Acquired<'_, K, V>, tally: &mut Tally) {
        let Some(stats) = &self.stats else { return };
        if !mem::replace(&mut tally.missed, true) {
            match acquired {
                Acquired::Hit(_) => stats.record_hit(),
                Acquired::Lead(_) | Acquired::Wait(_) => stats.record_miss(),
            }
        }
        if matches!(acquired, Acquired::Wait(_)) && !mem::replace(&mut tally.waited, true) {
            stats.record_wait();
        }
    }

    #[inline]
    pub(super) fn registration(
        self: &Arc<Self>,
        hash: KeyHash,
        ticket: Option<Ticket>,
    ) -> Registration<'_, K, V> {
        Registration {
            engine: Cow::Borrowed(self),
            hash,
            ticket,
        }
    }

    /// Starts a reload of `key`, unless one is running. It runs no listener.
    pub fn begin_reload<'a>(
        self: &'a Arc<Self>,
        key: K,
        reason: ReloadReason,
        owner: Owner,
    ) -> Reload<'a, K, V> {
        let (hash, now) = (self.hashing.hash(&key), self.now());
        let mut recorded = Some(key.clone());
        let begun = self.inspect(self.table.segment_of(hash), |store, state| {
            let entry = self
                .locate(store, hash.low(), &key, now)
                .live()
                .map(|id| store.entry(id));
            let times = entry.and_then(|entry| entry.times());
            let is_due = times.is_some_and(|times| times.freshness(now) != Freshness::Fresh);
            if reason == ReloadReason::Due && !is_due {
                return Err(Reload::Needless);
            }
            if let Some(record) = state.flights.active(hash.low(), &key) {
                match record.kind {
                    Kind::Claim(_) => return Err(Reload::Claimed(record.waiter())),
                    Kind::Reload(_) if entry.is_none() => revoke(record, store),
                    Kind::Load | Kind::Reload(_) => return Err(Reload::Running(record.waiter())),
                }
            }
            let old = entry.map(|entry| entry.value().clone());
            times.inspect(|times| times.begin_reload());
            let kind = entry.map_or(Kind::Load, |entry| Kind::Reload(entry.id()));
            let register = |key| state.flights.register(hash.low(), key, kind, owner);
            Ok((recorded.take().map(register), old))
        });
        match begun {
            Ok((ticket, old)) => {
                Reload::Lead(Flight::new(self.registration(hash, ticket), key), old)
            }
            Err(not_begun) => not_begun,
        }
    }
}

impl<'a, K: Key, V: Value> Flight<'a, K, V> {
    #[inline]
    pub(crate) fn new(registration: Registration<'a, K, V>, key: K) -> Self {
        Self { registration, key }
    }

    pub(crate) fn without_key(self) -> Registration<'a, K, V> {
        // The key goes first, so that a panic in its destructor still ends the flight.
        drop(self.key);
        self.registration
    }

    /// The key to load.
    #[inline]
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The same flight, keeping its cache alive, for another thread or task to end.
    pub fn into_owned(self) -> Flight<'static, K, V> {
        Flight {
            registration: self.registration.into_owned(),
            key: self.key,
        }
    }

    fn with_record<R>(&self, look: impl FnOnce(&mut Record<K>) -> R) -> R {
        let Registration { engine, ticket, .. } = &self.registration;
        let ticket = ticket.expect("a flight is registered until it is consumed");
        engine.inspect(self.registration.segment(), |_, state| {
            look(state.flights.get(ticket))
        })
    }

    /// A waiter on this flight, for a caller that hands the work to another.
    pub fn waiter(&self) -> Waiter<V> {
        self.with_record(|record| record.waiter())
    }

    /// Whether a write has overtaken this flight, so that its result will not be stored.
    pub fn is_revoked(&self) -> bool {
        self.with_record(|record| record.revoked)
    }

    /// Stores `value` unless a write has overtaken the flight, and gives it to those who wait.
    #[inline(always)]
    pub fn complete(mut self, value: &V, lifetime: Lifetime) {
        if lifetime != Lifetime::Default || !self.registration.try_complete_bare(value) {
            self.complete_in_full(value, lifetime);
        }
    }

    #[inline(never)]
    pub(crate) fn complete_in_full(self, value: &V, lifetime: Lifetime) {
        let engine = self.registration.engine.clone();
        self.complete_in(value, lifetime, &mut Aftermath::new(&engine));
    }

    /// The same, leaving listeners to `after`. A leader of several flights ends them all before it
    /// drops that, since a listener may ask for any of their keys.
    #[inline]
    pub fn complete_in(self, value: &V, lifetime: Lifetime, after: &mut Aftermath<'_, K, V>) {
        self.store(value, value, lifetime, Origin::Load, after);
    }

    /// The same, for a value that comes from the tier.
    pub fn copy_in(self, value: &V, lifetime: Lifetime, after: &mut Aftermath<'_, K, V>) {
        self.store(value, value, lifetime, Origin::Tier, after);
    }

    /// Turns the flight into a claim on its key, unless a write has overtaken it.
    pub fn into_claim(self) -> Option<Claim<'a, K, V>> {
        let Registration { engine, ticket, .. } = &self.registration;
        let ticket = (*ticket)?;
        let is_current = engine.inspect(self.registration.segment(), |store, state| {
            let record = state.flights.get(ticket);
            let (Kind::Reload(id), false) = (record.kind, record.revoked) else {
                if !record.revoked {
                    record.kind = Kind::Claim(Id::NONE);
                }
                return !record.revoked;
            };
            store.entry(id).times().inspect(|times| times.end_reload());
            record.kind = Kind::Claim(id);
            true
        });
        let Self { registration, key } = self;
        is_current.then_some(Claim { registration, key })
    }

    /// Like `complete`, but those who wait are given something other than what is stored.
    pub(crate) fn complete_giving(self, value: &V, given: &impl Value) {
        let engine = self.registration.engine.clone();
        let mut after = Aftermath::new(&engine);
        self.store(value, given, Lifetime::Default, Origin::Load, &mut after);
    }

    /// Those who wait are told before anything that was not stored is dropped, for a destructor
    /// may panic.
    #[inline]
    fn store(
        self,
        value: &V,
        given: &impl Value,
        lifetime: Lifetime,
        origin: Origin,
        after: &mut Aftermath<'_, K, V>,
    ) {
        let Self {
            mut registration,
            key,
        } = self;
        let Registration {
            engine,
            hash,
            ticket,
        } = &mut registration;
        let mut incoming = engine.incoming(*hash, key, value.clone(), lifetime);
        let record = engine.offer(&mut incoming, origin, after, |segment, draft, found| {
            let Some(mut record) = ticket
                .take()
                .map(|ticket| segment.state.flights.remove(ticket))
            else {
                return Verdict::Skip(None);
            };
            let current = !record.revoked && (record.kind == Kind::Load || found.live().is_some());
            if current {
                segment.note_write(draft.hash);
                return Verdict::Store(Some(record));
            }
            revoke(&mut record, &segment.store);
            Verdict::Skip(Some(record))
        });
        if let Some(mut record) = record {
            record.audience.give(given);
        }
    }

    /// Gives `value` to those who wait, without storing it.
    pub fn share(mut self, value: &V) {
        if let Some(mut record) = self.registration.withdraw(|_| ()) {
            record.audience.give(value);
        }
    }

    /// Gives `failure` to those who wait. After a reload, the next is put off for a while.
    pub fn fail(mut self, failure: Failure) {
        let engine = self.registration.engine.clone();
        let now = engine.now();
        let back_off = |times: &_| engine.rules.back_off(times, now);
        if let Some(mut record) = self.registration.withdraw(back_off) {
            record.audience.fail(failure);
        }
    }
}

impl<K: Key, V: Value> fmt::Debug for Flight<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flight").finish_non_exhaustive()
    }
}

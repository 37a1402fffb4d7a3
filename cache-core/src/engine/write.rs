//! Writes and removals of single keys.

use std::borrow::Borrow;
use std::hash::Hash;

use cache_stats::RemovalCause;

use super::segment::{Found, Segment, Visit, revoke};
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::expiry::{Lifetime, Limit, Nanos, Times};
use crate::flight::{Kind, Outcome, Waiter};
use crate::hashing::KeyHash;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::table::Draft;

/// A value on its way in. It lives outside the lock, so that one that is not stored is dropped
/// after the unlock, during a panic too.
pub(super) struct Incoming<K, V> {
    pub(super) hash: KeyHash,
    draft: Option<Draft<K, V>>,
    weight: u64,
    lifetime: Lifetime,
}

/// What the `Expiry` is told of the key's old value: its serial and its end, if it has one.
#[derive(Clone, Copy)]
struct Basis(Option<(u32, Nanos)>);

impl Basis {
    #[inline]
    fn of(times: Option<&Times>) -> Self {
        Self(times.map(|times| (times.serial, times.expires.get())))
    }

    #[inline]
    fn serial(self) -> Option<u32> {
        self.0.map(|(serial, _)| serial)
    }
}

/// Whether to store a value, and what to return.
pub(super) enum Verdict<R> {
    Store(R),
    Skip(R),
}

impl<K: Key, V: Value> Engine<K, V> {
    #[inline]
    pub(super) fn incoming(
        &self,
        hash: KeyHash,
        key: K,
        value: V,
        lifetime: Lifetime,
    ) -> Incoming<K, V> {
        if lifetime != Lifetime::Default && !self.timed.load(Acquire) {
            self.plain_reads.store(false, Relaxed);
            self.timed.store(true, Release);
        }
        Incoming {
            hash,
            weight: self
                .weigher
                .as_ref()
                .map_or(1, |weigher| weigher(&key, &value)),
            draft: Some(Draft::untimed(hash, key, value)),
            lifetime,
        }
    }

    /// The circumstances for a write to a key, after a share of maintenance.
    #[inline]
    pub(super) fn visit(
        &self,
        hash: KeyHash,
        origin: Origin,
        after: &mut Aftermath<'_, K, V>,
    ) -> Visit {
        let now = self.now();
        if now >= self.next_due.get() {
            self.expire_some(now, after);
        }
        Visit {
            index: self.table.segment_of(hash),
            now,
            origin,
        }
    }

    /// Locks the key's segment, and stores `incoming` if `decide` says so. `decide` runs once.
    #[inline]
    pub(super) fn offer<'e, R>(
        &self,
        incoming: &mut Incoming<K, V>,
        origin: Origin,
        after: &mut Aftermath<'e, K, V>,
        mut decide: impl FnMut(&mut Segment<'_, 'e, K, V>, &Draft<K, V>, Found) -> Verdict<R>,
    ) -> R {
        // A retry builds on what the lock showed. With a `Hash` that disagrees with `Eq`, another
        // look without the lock could find some other entry for ever.
        let mut corrected = None;
        loop {
            let visit = self.visit(incoming.hash, origin, after);
            let basis = if self.timed.load(Relaxed) {
                self.set_times(incoming, visit.now, corrected)
            } else {
                None
            };
            let result = self.edit(visit, after, |segment| {
                let draft = incoming.draft.as_ref().expect("a value is stored once");
                let found = segment.locate(draft.hash, &draft.key);
                if let Some(told) = basis {
                    let times = found.live().and_then(|id| segment.store.entry(id).times());
                    let actual = Basis::of(times);
                    if told.serial() != actual.serial() {
                        corrected = Some(actual);
                        return None;
                    }
                }
                if found == Found::Nothing {
                    segment.state.prefetch_for_eviction(&segment.store);
                    segment.store.prepare_insert();
                }
                Some(match decide(segment, draft, found) {
                    Verdict::Skip(result) => result,
                    Verdict::Store(result) => {
                        let draft = incoming.draft.take()?;
                        incoming.draft = segment.store(found, draft, incoming.weight);
                        result
                    }
                })
            });
            if let Some(result) = result {
                return result;
            }
        }
    }

    /// Gives `incoming` its deadlines. If they depend on the key's old value, says which that was.
    #[inline]
    fn set_times(
        &self,
        incoming: &mut Incoming<K, V>,
        now: Nanos,
        known: Option<Basis>,
    ) -> Option<Basis> {
        let draft = incoming.draft.as_mut()?;
        let terms = incoming.lifetime.terms();
        let not_found = self.rules.not_found.filter(|(test, _)| test(&draft.value));
        let fixed = terms.time_to_live.or(not_found.map(|(_, span)| span));
        let (span, limit, basis) = match (fixed, &self.rules.per_entry) {
            (Some(span), _) => (span.into(), Limit::Fixed, None),
            (None, None) if !self.rules.are_set() && terms == Default::default() => return None,
            (None, None) => (Nanos::NEVER, Limit::Rules, None),
            (None, Some(expiry)) => {
                let peek = || {
                    self.peek_at(incoming.hash, &draft.key, now, |entry| {
                        Basis::of(entry.times())
                    })
                };
                let old = known.or_else(peek).unwrap_or(Basis(None));
                let span = match old.0 {
                    None => expiry.after_create(&draft.key, &draft.value),
                    Some((_, expires)) => {
                        expiry.after_update(&draft.key, &draft.value, expires.left_at(now))
                    }
                };
                (span.into(), Limit::Rules, Some(old))
            }
        };
        let mut times = self.rules.times(now, span, limit, draft.hash);
        times.stale_for = terms.stale_for.map_or(times.stale_for, Nanos::from);
        if let Some(interval) = terms.refresh_after {
            times.refresh_at.set(now + interval.into());
        }
        draft.times = Some(times);
        basis
    }

    /// Stores a value if `decide` says so when shown the present one. `decide` runs under the lock,
    /// so it may only compare and clone.
    #[inline]
    fn write<R>(&self, key: K, value: V, decide: impl Fn(Option<&V>) -> Verdict<R>) -> R {
        let incoming = self.incoming(self.hashing.hash(&key), key, value, Lifetime::Default);
        self.write_incoming(incoming, decide)
    }

    #[inline(always)]
    fn write_incoming<R>(
        &self,
        mut incoming: Incoming<K, V>,
        decide: impl Fn(Option<&V>) -> Verdict<R>,
    ) -> R {
        loop {
            let attempt = self.offer(
                &mut incoming,
                Origin::Write,
                &mut Aftermath::new(self),
                |segment, draft, found| {
                    let mut flight = segment.state.flights.active(draft.hash, &draft.key);
                    if let Some(claim) =
                        flight.take_if(|record| matches!(record.kind, Kind::Claim(_)))
                    {
                        return Verdict::Skip(Err(claim.waiter()));
                    }
                    let verdict = decide(found.live().map(|id| segment.store.entry(id).value()));
                    // A write that finds no value to act on still means that the source has changed.
                    if matches!(verdict, Verdict::Store(_)) || found.live().is_none() {
                        if let Some(record) = flight {
                            revoke(record, &segment.store);
                        }
                        segment.note_write(draft.hash);
                    }
                    match verdict {
                        Verdict::Store(result) => Verdict::Store(Ok(result)),
                        Verdict::Skip(result) => Verdict::Skip(Ok(result)),
                    }
                },
            );
            match attempt {
                Ok(result) => return result,
                Err(waiter) => wait_for_claim::<V>(waiter),
            }
        }
    }

    #[inline]
    pub(crate) fn put(&self, key: K, value: V, lifetime: Lifetime) {
        let hash = self.hashing.hash(&key);
        if lifetime != Lifetime::Default || !self.is_bare() {
            self.put_in_full(hash, key, value, lifetime);
        } else if let Err((key, value)) = self.put_bare(hash, key, value) {
            self.put_in_full(hash, key, value, lifetime);
        }
    }

    #[inline(never)]
    fn put_in_full(&self, hash: KeyHash, key: K, value: V, lifetime: Lifetime) {
        let incoming = self.incoming(hash, key, value, lifetime);
        self.write_incoming(incoming, |_| Verdict::Store(()));
    }

    pub(crate) fn get_and_put(&self, key: K, value: V) -> Option<V> {
        self.write(key, value, |old| Verdict::Store(old.cloned()))
    }

    pub(crate) fn put_if_absent(&self, key: K, value: V) -> Option<V> {
        if let Some(hit) = self.access(&key) {
            return Some(hit.value);
        }
        self.write(key, value, |old| match old {
            None => Verdict::Store(None),
            Some(old) => Verdict::Skip(Some(old.clone())),
        })
    }

    pub(crate) fn replace(&self, key: K, value: V) -> Option<V> {
        self.write(key, value, |old| match old {
            None => Verdict::Skip(None),
            Some(old) => Verdict::Store(Some(old.clone())),
        })
    }

    pub(crate) fn compare_and_replace(&self, key: K, expected: &V, value: V) -> bool
    where
        V: PartialEq,
    {
        self.write(key, value, |old| {
            if old == Some(expected) {
                Verdict::Store(true)
            } else {
                Verdict::Skip(false)
            }
        })
    }

    /// Removes a key, and returns what `take` makes of its value under the lock.
    pub(crate) fn remove<Q, R>(&self, key: &Q, take: impl Fn(&V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hashing.hash(key);
        loop {
            let mut after = Aftermath::new(self);
            let visit = self.visit(hash, Origin::Write, &mut after);
            let attempt = self.edit(visit, &mut after, |segment| {
                let found = segment.locate(hash.low(), key);
                match segment.state.flights.active(hash.low(), key) {
                    Some(claim) if matches!(claim.kind, Kind::Claim(_)) => {
                        return Err(claim.waiter());
                    }
                    Some(load) => revoke(load, &segment.store),
                    None => {}
                }
                let taken = found.live().map(|id| take(segment.store.entry(id).value()));
                segment.invalidate(hash.low(), found);
                Ok(taken)
            });
            drop(after);
            match attempt {
                Ok(taken) => return taken,
                Err(waiter) => wait_for_claim::<V>(waiter),
            }
        }
    }
}

impl<K: Key, V: Value> Segment<'_, '_, K, V> {
    /// Removes what was `found`, at the program's wish.
    pub(super) fn invalidate(&mut self, hash: u32, found: Found) {
        self.note_write(hash);
        match found {
            Found::Nothing => {}
            Found::Dead(id, cause) => self.remove(id, cause),
            Found::Live(id) => self.remove(id, RemovalCause::Explicit),
        }
    }
}

#[cold]
pub(super) fn wait_for_claim<V: Value>(waiter: Waiter<V>) {
    assert!(
        !matches!(waiter.wait(None), Outcome::Deadlock),
        "a write would wait forever for a compute of the same key: the closure of compute or \
         remove_if writes its own key, or several such closures wait for each other"
    );
}

//! What users' code says of a value before the lock is taken: its weight, cost, tags and times.

use std::sync::Arc;

use super::costs::LoadStart;
use super::segment::{Found, Segment, Visit};
use super::{Aftermath, Engine, Origin, StoredKey, Value};
use crate::eviction::Cost;
use crate::expiry::{Lifetime, Nanos, Schedule, Times};
use crate::hashing::KeyHash;
use crate::sync::atomic::Ordering::Relaxed;

/// A value on its way in.
pub(super) struct Incoming<'a> {
    pub(super) hash: KeyHash,
    pub(super) weight: u64,
    pub(super) cost: Option<Cost>,
    tags: Option<Box<[Arc<str>]>>,
    lifetime: &'a Lifetime,
    pub(super) schedule: Schedule,
    /// The old value on which the schedule depends, if an `Expiry` made it.
    basis: Option<Basis>,
}

/// What the `Expiry` is told of the key's old value: its serial and its end, if it has one.
#[derive(Clone, Copy)]
struct Basis(Option<(u32, Nanos)>);

impl Basis {
    fn of(times: Option<Times<'_>>) -> Self {
        Self(times.map(|times| (times.serial(), times.expires())))
    }

    fn serial(self) -> Option<u32> {
        self.0.map(|(serial, _)| serial)
    }
}

/// When a value expires if nobody reads it, expires in any case, and is due for a reload.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub(super) deadline: Nanos,
    pub(super) expires: Nanos,
    pub(super) refresh: Nanos,
}

impl Ends {
    pub(super) fn of(times: Option<Times<'_>>) -> Self {
        Self {
            deadline: times.map_or(Nanos::NEVER, Times::deadline),
            expires: times.map_or(Nanos::NEVER, Times::expires),
            refresh: times.map_or(Nanos::NEVER, Times::refresh_at),
        }
    }
}

impl Incoming<'_> {
    pub(super) fn tags(&self) -> &[Arc<str>] {
        self.tags.as_deref().unwrap_or_default()
    }

    pub(super) fn ends(&self, now: Nanos) -> Ends {
        Ends {
            deadline: now + self.schedule.deadline,
            expires: now + self.schedule.expires,
            refresh: now + self.schedule.refresh,
        }
    }

    /// Whether the schedule was made for the value that was `found`. If not, the next is.
    #[inline(always)]
    pub(super) fn applies<K: StoredKey, V: Value>(
        &mut self,
        segment: &Segment<'_, '_, K, V>,
        found: Found,
    ) -> bool {
        let Some(told) = &mut self.basis else {
            return true;
        };
        let old = found.live(&segment.store);
        let actual = Basis::of(old.and_then(|old| segment.engine.times(old)));
        std::mem::replace(told, actual).serial() == actual.serial()
    }
}

impl<K: StoredKey, V: Value> Engine<K, V> {
    #[inline(always)]
    pub(super) fn incoming<'a>(
        &self,
        hash: KeyHash,
        (key, value): (&K, &V),
        lifetime: &'a Lifetime,
        load: Option<LoadStart>,
    ) -> Incoming<'a> {
        if !matches!(lifetime, Lifetime::Default) {
            self.start_keeping_time();
        }
        Incoming {
            hash,
            cost: self.cost_of((key, value), load),
            weight: self.weigher.as_ref().map_or(1, |weigh| weigh(key, value)),
            tags: self.tagger.as_ref().map(|tag| tag(key, value)),
            lifetime,
            schedule: self.usual_schedule,
            basis: None,
        }
    }

    /// The circumstances for a write, after a share of maintenance.
    #[inline(always)]
    pub(super) fn visit(&self, origin: Origin, after: &mut Aftermath<'_, K, V>) -> Visit {
        let mut now = Nanos::ZERO;
        if self.timed.load(Relaxed) {
            now = self.clock.now();
            if now >= self.next_due.get() {
                self.expire_some(now, after);
            }
        }
        Visit { now, origin }
    }

    /// Gives `incoming` the words of a value that is written at `now`.
    #[inline(always)]
    pub(super) fn set_times(&self, incoming: &mut Incoming<'_>, pair: (&K, &V), now: Nanos) {
        if !self.has_uniform_rules || !matches!(incoming.lifetime, Lifetime::Default) {
            self.make_schedule(incoming, pair, now);
        }
        let words = &mut incoming.schedule.words;
        // Without a weigher, the time takes its place.
        words.values[0] = incoming.weight;
        self.rules.limits.set_written(words, now);
    }

    #[inline(never)]
    fn make_schedule(&self, incoming: &mut Incoming<'_>, (key, value): (&K, &V), now: Nanos) {
        let mut terms = incoming.lifetime.terms();
        if let (None, Some((is_not_found, span))) = (terms.time_to_live, self.rules.not_found) {
            terms.time_to_live = is_not_found(value).then_some(span);
        }
        let mut decided = None;
        if let (None, Some(expiry)) = (terms.time_to_live, &self.rules.per_entry) {
            // A retry builds on what the lock showed. With a `Hash` that disagrees with `Eq`,
            // another look without the lock could find some other entry for ever.
            let hash = incoming.hash;
            let peek = || self.peek_at(hash, key, now, |entry| Basis::of(self.times(entry)));
            let old = incoming.basis.or_else(peek).unwrap_or(Basis(None));
            incoming.basis = Some(old);
            decided = match old.0 {
                None => expiry.after_create(key, value),
                Some((_, expires)) => expiry.after_update(key, value, expires.left_at(now)),
            };
        }
        let seed = now.0 ^ u64::from(incoming.hash.low()) << 32;
        incoming.schedule = self.rules.limits.schedule(terms, decided.into(), seed);
    }
}

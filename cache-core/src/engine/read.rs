//! Reads. One waits for a lock only if it starts a reload or an `Expiry` changes the deadline.

use std::borrow::Borrow;
use std::hash::Hash;

use hashbrown::Equivalent;

use super::segment::Visit;
use super::state::{State, View};
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::expiry::{Freshness, Limit, Nanos};
use crate::hashing::KeyHash;
use crate::sync::atomic::Ordering::Relaxed;
use crate::table::{Entry, Pin};

/// A value that a look-up found.
#[derive(Debug)]
pub struct Hit<V> {
    /// A clone of the value.
    pub value: V,
    /// Whether it needs a reload.
    pub freshness: Freshness,
}

impl<V> Hit<V> {
    #[inline]
    pub(super) fn fresh(value: V) -> Self {
        Self {
            value,
            freshness: Freshness::Fresh,
        }
    }
}

/// What `Expiry::after_read` needs of an entry, taken out so that it can run with no pin.
struct Reading<K> {
    key: K,
    serial: u32,
    expires: Nanos,
}

impl<K: Key, V: Value> Engine<K, V> {
    /// Looks a key up, and counts a hit or a miss.
    #[inline]
    pub(crate) fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.hashing.hash(key);
        if self.plain_reads.load(Relaxed) {
            return self.read_plain(hash, key);
        }
        self.get_counted(hash, key)
    }

    #[inline(never)]
    fn get_counted<Q>(&self, hash: KeyHash, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hit = self.read_counted(hash, key);
        if let (Some(stats), None) = (&self.stats, &hit) {
            stats.record_miss();
        }
        hit.map(|hit| self.serve(key, hit))
    }

    /// Looks a key up, and counts a hit but not a miss: [`acquire`](Self::acquire) is to follow.
    #[inline(always)]
    pub fn hit<Q>(&self, key: &Q) -> Option<Hit<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hashing.hash(key);
        if self.plain_reads.load(Relaxed) {
            return self.read_plain(hash, key).map(Hit::fresh);
        }
        self.hit_counted(hash, key)
    }

    #[inline(never)]
    fn hit_counted<Q>(&self, hash: KeyHash, key: &Q) -> Option<Hit<V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.read_counted(hash, key)
    }

    /// Looks a key up as an access, but leaves the statistics alone.
    pub fn access<Q>(&self, key: &Q) -> Option<Hit<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read_in_full(self.hashing.hash(key), key)
    }

    #[inline(always)]
    fn read_plain<Q>(&self, hash: KeyHash, key: &Q) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let pin = Pin::new();
        let entry = self.table.find(hash, key, &pin)?;
        entry.count_hit();
        Some(entry.value().clone())
    }

    #[inline(always)]
    fn read_counted<Q>(&self, hash: KeyHash, key: &Q) -> Option<Hit<V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let hit = match self.read_fresh(hash, key) {
            Some(found) => Hit::fresh(found?),
            None => self.read_in_full(hash, key)?,
        };
        if let Some(stats) = &self.stats {
            stats.record_hit();
        }
        Some(hit)
    }

    /// The usual cases of `read_in_full`: no timer is due, and the key is absent or has a fresh
    /// value. In any other case it changes nothing, and gives no answer.
    #[inline(always)]
    fn read_fresh<Q>(&self, hash: KeyHash, key: &Q) -> Option<Option<V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.elaborate_reads {
            return None;
        }
        // A user's ticker may not run under a pin. The system's is slow, and is best read while
        // the probe waits for memory.
        let told = self.clock.is_custom().then(|| self.now());
        let pin = Pin::new();
        let found = self.table.find(hash, key, &pin);
        let now = told.unwrap_or_else(|| self.now());
        if now >= self.next_due.get() {
            return None;
        }
        let Some(entry) = found else {
            return Some(None);
        };
        if let Some(times) = entry.times() {
            if !times.is_live_and_fresh(now) {
                return None;
            }
            self.rules.record_access(times, now);
        }
        entry.count_hit();
        Some(Some(entry.value().clone()))
    }

    #[inline(never)]
    fn read_in_full<Q>(&self, hash: KeyHash, key: &Q) -> Option<Hit<V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut now = self.now();
        if now >= self.next_due.get() {
            now = self.expire_for_reader(now);
        }
        let pin = Pin::new();
        let entry = self.table.find(hash, key, &pin)?;
        if self.cause_of_death(entry, now).is_some() {
            return None;
        }
        entry.count_hit();
        if self.policy.orders_on_read() {
            self.touch(hash, entry);
        }
        let value = entry.value().clone();
        let Some(times) = entry.times() else {
            return Some(Hit::fresh(value));
        };
        self.rules.record_access(times, now);
        let freshness = times.freshness(now);
        if self.rules.tracks_reads && times.limit == Limit::Rules {
            let reading = Reading {
                key: entry.key().clone(),
                serial: times.serial,
                expires: times.expires.get(),
            };
            drop(pin);
            self.expire_after_read(hash, &reading, &value, now);
        }
        Some(Hit { value, freshness })
    }

    /// Returns the time afterwards, since listeners can take long.
    #[cold]
    fn expire_for_reader(&self, now: Nanos) -> Nanos {
        self.expire_some(now, &mut Aftermath::new(self));
        self.now()
    }

    /// Tells an ordered policy of a hit, unless the segment is busy.
    #[inline(never)]
    fn touch(&self, hash: KeyHash, entry: Entry<'_, K, V>) {
        if let Some(mut locked) = self.table.try_lock(self.table.segment_of(hash)) {
            let (store, state) = locked.open(|| State::new(self.policy));
            if store.holds(entry) {
                state
                    .policy
                    .touch(entry.id(), &View(&store, &state.weights));
            }
        }
    }

    /// Asks the `Expiry`, and applies its answer unless the value has gone in the meantime.
    #[inline(never)]
    fn expire_after_read(&self, hash: KeyHash, reading: &Reading<K>, value: &V, now: Nanos) {
        let Some(expiry) = &self.rules.per_entry else {
            return;
        };
        let time_left = reading.expires.left_at(now);
        let decided = expiry.after_read(&reading.key, value, time_left);
        if decided == time_left {
            return;
        }
        let visit = Visit {
            index: self.table.segment_of(hash),
            now: self.now(),
            origin: Origin::Maintenance,
        };
        self.edit(visit, &mut Aftermath::new(self), |segment| {
            if let Some(id) = segment.locate::<K>(hash.low(), &reading.key).live()
                && let Some(times) = segment.store.entry(id).times()
                && times.serial == reading.serial
            {
                let latest = times.written + self.rules.after_write;
                times.expires.set(latest.min(now + decided.into()));
                let removal_time = self.rules.removal_time(times);
                if removal_time < segment.state.timers.time_of(id) {
                    segment.state.timers.set(id, removal_time);
                }
            }
        });
    }

    /// Runs `look` on a key's entry if it is live, without counting an access.
    #[inline]
    pub(super) fn peek_at<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        now: Nanos,
        look: impl FnOnce(Entry<'_, K, V>) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let pin = Pin::new();
        let entry = self.table.find(hash, key, &pin)?;
        self.cause_of_death(entry, now)
            .is_none()
            .then(|| look(entry))
    }

    pub(crate) fn contains<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.peek_at(self.hashing.hash(key), key, self.now(), |_| ())
            .is_some()
    }

    /// A key's value, without counting an access.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.peek_at(self.hashing.hash(key), key, self.now(), |entry| {
            entry.value().clone()
        })
    }

    /// A key's value, even if it has expired, for as long as `Settings::stale_for` allows.
    pub fn stale<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, now) = (self.hashing.hash(key), self.now());
        let pin = Pin::new();
        let entry = self.table.find(hash, key, &pin)?;
        let gone = entry
            .times()
            .is_some_and(|times| now >= self.rules.removal_time(times));
        (!gone && !self.is_collected(entry)).then(|| entry.value().clone())
    }
}

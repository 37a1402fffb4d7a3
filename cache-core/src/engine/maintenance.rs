//! Work on the whole cache: expiry, trimming to the bounds, weak and soft references, and waiting
//! for reclamation. Each stay under a lock is a bounded batch.

use std::mem;
use std::thread;
use std::time::Duration;

use cache_stats::RemovalCause;
use smallvec::SmallVec;

use super::aftermath::Newcomer;
use super::budget::Delta;
use super::segment::{Segment, Visit};
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::eviction::Pressure;
use crate::expiry::Nanos;
use crate::id::Id;
use crate::panics::contain;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{MODEL_CHECKING, lock, yield_now};
use crate::table::{self, Pace};
use crate::ticker::Instant;

/// Timers that one read or write handles on the side.
const SIDE_BATCH: usize = 32;
/// Entries that a call for maintenance handles under one lock.
pub(super) const BATCH: usize = 256;
/// Writes to a segment between two readings of the memory gauge.
const WRITES_PER_READING: u32 = 256;
/// How long `clean_up` waits for reads that are in progress.
const PATIENCE: Duration = Duration::from_millis(250);

impl<K: Key, V: Value> Engine<K, V> {
    /// Runs `step` on a segment, each time under a fresh lock, until it returns `false`.
    pub(super) fn in_batches(
        &self,
        index: usize,
        origin: Origin,
        mut step: impl FnMut(&mut Segment<'_, '_, K, V>) -> bool,
    ) {
        let visit = Visit {
            index,
            now: self.now(),
            origin,
        };
        while self.edit(visit, &mut Aftermath::new(self), &mut step) {}
    }

    /// The segments that have ever been written. Visiting the others would allocate them.
    pub(super) fn used_segments(&self) -> impl Iterator<Item = usize> {
        (0..self.table.segment_count()).filter(|&index| self.table.lock(index).is_used())
    }

    /// Handles a few due timers, in whichever segments are not busy.
    #[cold]
    pub(super) fn expire_some(&self, now: Nanos, after: &mut Aftermath<'_, K, V>) {
        // Taking the time keeps other threads from doing the same work.
        let mut next = self.next_due.take();
        if next <= now {
            next = Nanos::NEVER;
            let segments = self.table.segment_count();
            let first = self.chores.next_segment.fetch_add(1, Relaxed);
            let mut quota = SIDE_BATCH;
            for index in (0..segments).map(|step| first.wrapping_add(step) % segments) {
                let due = &self.table.summary(index).due;
                if quota > 0
                    && due.get() <= now
                    && let Some(locked) = self.table.try_lock(index)
                {
                    let visit = Visit {
                        index,
                        now,
                        origin: Origin::Maintenance,
                    };
                    quota = self.edit_locked(locked, visit, after, |segment| segment.expire(quota));
                }
                next = next.min(due.get());
            }
            if quota > 0 {
                next = next.max(now + self.clock.slack());
            }
        }
        self.next_due.lower_to(next);
    }

    /// Evicts until the cache is within its bounds.
    pub(super) fn trim(&self, mut newcomer: Newcomer) {
        // A panicking ticker must not keep the cache above its bounds.
        let now = contain("a ticker", || self.now()).unwrap_or(Nanos::ZERO);
        let mut barren = SmallVec::<[usize; 4]>::new();
        self.table.refuse_reentry();
        loop {
            let mut after = Aftermath::new(self);
            let _trimming = lock(&self.chores.trimming);
            if self.budget.pressure(Delta::default()).is_none() {
                return;
            }
            let candidates =
                (0..self.table.segment_count()).filter(|index| !barren.contains(index));
            let Some(index) = self.longest(candidates) else {
                // Others have written to the segments that had no victim, or only the newcomer is
                // left, under a bound that has just been lowered.
                (newcomer, barren) = (None, SmallVec::new());
                yield_now();
                continue;
            };
            let keep = newcomer.and_then(|(segment, id)| (segment == index).then_some(id));
            let visit = Visit {
                index,
                now,
                origin: Origin::Maintenance,
            };
            if self.edit(visit, &mut after, |segment| segment.trim(keep)) {
                barren.clear();
            } else {
                barren.push(index);
            }
        }
    }

    fn longest(&self, segments: impl Iterator<Item = usize>) -> Option<usize> {
        let len = |index| self.table.summary(index).len.load(Relaxed);
        segments
            .filter(|&index| len(index) > 0)
            .max_by_key(|&index| len(index))
    }

    pub(crate) fn set_maximum_size(&self, maximum: u64) {
        self.budget.set_maximum_count(maximum);
        self.trim(None);
    }

    pub(crate) fn set_maximum_weight(&self, maximum: u64) {
        self.budget.set_maximum_weight(maximum);
        self.trim(None);
    }

    /// Asks the gauge how many entries should go. Writes and `clean_up` then remove them.
    pub(super) fn consult_gauge(&self) {
        if let Some(gauge) = &self.gauge {
            let share = contain("a memory gauge", || gauge.share_to_release()).unwrap_or(0.0);
            let entries = (self.budget.count() as f64 * share.clamp(0.0, 1.0)).ceil() as u64;
            self.chores.to_release.fetch_max(entries, Relaxed);
        }
    }

    pub(crate) fn clean_up(&self) {
        let weak = self.key_is_alive.is_some() || self.value_is_alive.is_some();
        for index in self.used_segments() {
            self.in_batches(index, Origin::Maintenance, |segment| {
                segment.expire(BATCH) == 0
            });
            if weak {
                let mut next = 0;
                self.in_batches(index, Origin::Maintenance, |segment| {
                    next = segment.sweep(next, BATCH);
                    next != 0
                });
            }
        }
        self.consult_gauge();
        self.release_for_gauge();
        self.reclaim();
    }

    fn release_for_gauge(&self) {
        let mut left = self.chores.to_release.swap(0, Relaxed) as usize;
        while left > 0
            && let Some(index) = self.longest(0..self.table.segment_count())
        {
            self.in_batches(index, Origin::Maintenance, |segment| {
                let batch = segment.fair_batch().min(left);
                for _ in 0..batch {
                    segment.evict(Pressure::Count, None, RemovalCause::Collected);
                }
                left -= batch;
                false
            });
        }
    }

    /// Drops every value that has been removed, waiting a while for reads that are in progress.
    fn reclaim(&self) {
        let mut waiting = Vec::new();
        for index in self.used_segments() {
            self.in_batches(index, Origin::Maintenance, |segment| {
                waiting.extend(
                    segment
                        .collect(Pace::Thorough)
                        .map(|period| (index, period)),
                );
                false
            });
        }
        let has_destructors = mem::needs_drop::<K>() || mem::needs_drop::<V>();
        let worth_waiting = has_destructors && !table::is_pinned() && !MODEL_CHECKING;
        let mut deadline = None;
        for round in 0.. {
            if waiting.is_empty() {
                return;
            }
            if round >= 3 {
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
                if !worth_waiting || Instant::now() >= deadline {
                    return;
                }
                thread::sleep(Duration::from_micros(if round < 32 { 1 } else { 500 }));
            }
            waiting.retain(|&(index, period)| {
                let mut after = Aftermath::new(self);
                !self.inspect(index, |store, _| {
                    store.collect_through(period, &mut after.work().garbage)
                })
            });
        }
    }
}

impl<K: Key, V: Value> Segment<'_, '_, K, V> {
    /// Handles up to `quota` due timers, and returns what is left of the quota.
    fn expire(&mut self, mut quota: usize) -> usize {
        while quota > 0
            && let (at, id) = self.state.timers.earliest()
            && at <= self.visit.now
        {
            quota -= 1;
            let times = self.store.entry(id).times();
            let removal_time =
                times.map_or(Nanos::NEVER, |times| self.engine.rules.removal_time(times));
            if removal_time <= self.visit.now {
                self.remove(id, RemovalCause::Expired);
            } else {
                self.state.timers.set(id, removal_time);
            }
        }
        quota
    }

    /// How many entries can go from this segment before the others should have their turn.
    fn fair_batch(&self) -> usize {
        (self.store.len() / 32).clamp(1, BATCH)
    }

    /// Evicts a batch, or less if that is enough. Returns `false` if it was needed and had no victim.
    fn trim(&mut self, keep: Option<Id>) -> bool {
        for evicted in 0..self.fair_batch() {
            match self.engine.budget.pressure(self.delta) {
                None => break,
                Some(pressure) if self.evict(pressure, keep, RemovalCause::Size) => {}
                Some(_) => return evicted > 0,
            }
        }
        true
    }

    /// Removes entries whose referents are gone, among `count` ids from `first`. Returns the id to
    /// go on from, which is 0 after the last.
    fn sweep(&mut self, first: u32, count: usize) -> u32 {
        let end = self.store.id_limit().min(first + count as u32);
        for id in (first..end).map(Id) {
            if self
                .store
                .get(id)
                .is_some_and(|entry| self.engine.is_collected(entry))
            {
                self.remove(id, RemovalCause::Collected);
            }
        }
        if end == self.store.id_limit() { 0 } else { end }
    }

    /// A write's share of the work on weak and soft references. It removes faster than writes add.
    #[inline(never)]
    pub(super) fn upkeep(&mut self) {
        self.state.sweep_at = self.sweep(self.state.sweep_at, 4);
        if self.engine.gauge.is_none() {
            return;
        }
        self.state.upkeep = self.state.upkeep.wrapping_add(1);
        if self.state.upkeep.is_multiple_of(WRITES_PER_READING) {
            self.after.work().consult_gauge = true;
        }
        let to_release = &self.engine.chores.to_release;
        for _ in 0..SIDE_BATCH {
            if to_release
                .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
                .is_err()
                || !self.evict(Pressure::Count, self.newcomer, RemovalCause::Collected)
            {
                return;
            }
        }
    }
}

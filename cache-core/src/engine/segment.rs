//! A locked segment: the only place where entries are linked and unlinked, so that the table, the
//! policy, the timers, the weights and the budget always change together.

use std::borrow::Borrow;

use cache_stats::RemovalCause;

use super::budget::Delta;
use super::state::{State, View};
use super::{Aftermath, ChangeKind, Engine, Key, Origin, Value};
use crate::eviction::{Entries, Pressure};
use crate::expiry::Nanos;
use crate::flight::{Kind, Record};
use crate::id::Id;
use crate::sync::atomic::Ordering::Relaxed;
use crate::table::{Draft, Entry, Locked, Pace, Writer};

/// What a segment holds for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Found {
    Nothing,
    /// An entry that has expired or lost its referent, and has not been removed yet.
    Dead(Id, RemovalCause),
    Live(Id),
}

impl Found {
    #[inline]
    pub(super) fn live(self) -> Option<Id> {
        match self {
            Self::Live(id) => Some(id),
            Self::Nothing | Self::Dead(..) => None,
        }
    }
}

/// The circumstances of a stay under a lock.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub(super) index: usize,
    pub(super) now: Nanos,
    pub(super) origin: Origin,
}

pub(super) struct Segment<'a, 'e, K: Key, V: Value> {
    pub(super) engine: &'a Engine<K, V>,
    pub(super) store: Writer<'a, K, V>,
    pub(super) state: &'a mut State<K>,
    pub(super) after: &'a mut Aftermath<'e, K, V>,
    pub(super) visit: Visit,
    pub(super) delta: Delta,
    pub(super) newcomer: Option<Id>,
}

impl<K: Key, V: Value> Engine<K, V> {
    /// Runs `change` on a segment under its lock, and publishes the result.
    #[inline]
    pub(super) fn edit<'e, R>(
        &self,
        visit: Visit,
        after: &mut Aftermath<'e, K, V>,
        change: impl FnOnce(&mut Segment<'_, 'e, K, V>) -> R,
    ) -> R {
        self.edit_locked(self.table.lock(visit.index), visit, after, change)
    }

    #[inline]
    pub(super) fn edit_locked<'e, R>(
        &self,
        mut locked: Locked<'_, K, V, State<K>>,
        visit: Visit,
        after: &mut Aftermath<'e, K, V>,
        change: impl FnOnce(&mut Segment<'_, 'e, K, V>) -> R,
    ) -> R {
        let (store, state) = locked.open(|| State::new(self.policy));
        let mut segment = Segment {
            engine: self,
            store,
            state,
            after,
            visit,
            delta: Delta::default(),
            newcomer: None,
        };
        let result = change(&mut segment);
        segment.publish();
        result
    }

    /// Runs `look` on a segment under its lock. It may change flights, but not entries.
    #[inline]
    pub(super) fn inspect<R>(
        &self,
        index: usize,
        look: impl FnOnce(&mut Writer<'_, K, V>, &mut State<K>) -> R,
    ) -> R {
        let mut locked = self.table.lock(index);
        let (mut store, state) = locked.open(|| State::new(self.policy));
        look(&mut store, state)
    }

    /// Why an entry no longer counts as present, if it does not.
    #[inline]
    pub(super) fn cause_of_death(
        &self,
        entry: Entry<'_, K, V>,
        now: Nanos,
    ) -> Option<RemovalCause> {
        if entry.times().is_some_and(|times| now >= times.deadline()) {
            Some(RemovalCause::Expired)
        } else {
            (self.has_upkeep && self.is_collected(entry)).then_some(RemovalCause::Collected)
        }
    }

    pub(super) fn is_collected(&self, entry: Entry<'_, K, V>) -> bool {
        self.key_is_alive
            .is_some_and(|is_alive| !is_alive(entry.key()))
            || self
                .value_is_alive
                .is_some_and(|is_alive| !is_alive(entry.value()))
    }

    #[inline]
    pub(super) fn locate<Q>(
        &self,
        store: &Writer<'_, K, V>,
        hash: u32,
        key: &Q,
        now: Nanos,
    ) -> Found
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        store.find(hash, key).map_or(Found::Nothing, |entry| {
            let death = self.cause_of_death(entry, now);
            death.map_or(Found::Live(entry.id()), |cause| {
                Found::Dead(entry.id(), cause)
            })
        })
    }

    /// The bound for which a write that has made `delta` must evict from its own segment of `len`
    /// entries. One that is well below its share is spared: trimming then takes from the largest,
    /// and so the segments stay level.
    #[inline(always)]
    pub(super) fn pressure_on(&self, len: usize, delta: Delta) -> Option<Pressure> {
        let pressure = self.budget.pressure_from(delta)?;
        let if_all_were_so = (len * self.table.segment_count()) as u64;
        let count = self.budget.count().wrapping_add_signed(delta.count);
        (if_all_were_so * 8 >= count * 7).then_some(pressure)
    }
}

/// Voids a load or reload.
#[inline]
pub(super) fn revoke<K, V>(record: &mut Record<K>, store: &Writer<'_, K, V>) {
    if let (Kind::Reload(id), false) = (record.kind, record.revoked)
        && let Some(times) = store.entry(id).times()
    {
        times.end_reload();
    }
    record.revoked = true;
}

impl<K: Key, V: Value> Segment<'_, '_, K, V> {
    #[inline]
    pub(super) fn locate<Q>(&self, hash: u32, key: &Q) -> Found
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.engine.locate(&self.store, hash, key, self.visit.now)
    }

    #[inline]
    pub(super) fn weight_of(&self, id: Id) -> u64 {
        View(&self.store, &self.state.weights).weight(id)
    }

    /// Stores `draft` in place of what was `found` for its key, and makes room for it. It is handed
    /// back if it cannot be kept, to be dropped after the unlock.
    #[inline]
    pub(super) fn store(
        &mut self,
        found: Found,
        mut draft: Draft<K, V>,
        weight: u64,
    ) -> Option<Draft<K, V>> {
        let engine = self.engine;
        if let Found::Dead(id, cause) = found {
            self.remove(id, cause);
        }
        let old = found.live();
        if !engine.observers.is_empty() {
            let kind = old.map_or(ChangeKind::Created, |id| {
                ChangeKind::Updated(self.store.entry(id).value())
            });
            let contents = (&draft.key, &draft.value, draft.times.as_ref());
            engine.observe(self.after, self.visit, contents, kind);
        }
        let removal_time = draft.times.as_mut().map_or(Nanos::NEVER, |times| {
            self.state.serial = self.state.serial.wrapping_add(1);
            times.serial = self.state.serial;
            engine.rules.removal_time(times)
        });
        if !engine.budget.can_hold(weight) || removal_time <= self.visit.now {
            self.turn_away(old, &draft, weight);
            return Some(draft);
        }
        let id = match old {
            Some(id) => self.overwrite(id, draft, weight),
            None => self.insert(draft, weight),
        };
        if removal_time == Nanos::NEVER {
            self.state.timers.cancel(id);
        } else {
            self.state.timers.set(id, removal_time);
        }
        self.newcomer = Some(id);
        self.make_room();
        if engine.has_upkeep {
            self.upkeep();
        }
        None
    }

    #[inline]
    fn insert(&mut self, draft: Draft<K, V>, weight: u64) -> Id {
        let id = self.store.insert(draft);
        self.delta.count += 1;
        self.add_weight(id, weight);
        self.state
            .policy
            .insert(id, &View(&self.store, &self.state.weights));
        id
    }

    #[inline]
    fn overwrite(&mut self, id: Id, draft: Draft<K, V>, weight: u64) -> Id {
        let old_weight = self.release(id, RemovalCause::Replaced);
        self.store.replace(id, draft);
        self.add_weight(id, weight);
        self.state
            .policy
            .update(id, old_weight, &View(&self.store, &self.state.weights));
        id
    }

    #[inline]
    fn add_weight(&mut self, id: Id, weight: u64) {
        if self.engine.weigher.is_some() {
            self.state.weights.set(id, weight);
            self.state.weight += u128::from(weight);
            self.delta.weight += i128::from(weight);
        }
    }

    /// Reports a value that is too heavy or already expired, and displaces nothing but its key's
    /// older value.
    #[cold]
    fn turn_away(&mut self, old: Option<Id>, draft: &Draft<K, V>, weight: u64) {
        let engine = self.engine;
        if let Some(id) = old {
            self.remove(id, RemovalCause::Replaced);
        }
        let fits = engine.budget.can_hold(weight);
        let cause = if fits {
            RemovalCause::Expired
        } else {
            RemovalCause::Size
        };
        if !engine.observers.is_empty() {
            let contents = (&draft.key, &draft.value, draft.times.as_ref());
            engine.observe(self.after, self.visit, contents, ChangeKind::Removed(cause));
        }
        if engine.reports(cause) {
            engine.report(self.after, (&draft.key, &draft.value), weight, cause);
        }
    }

    #[inline]
    fn make_room(&mut self) {
        while let Some(pressure) = self.engine.pressure_on(self.store.len(), self.delta)
            && self.evict(pressure, self.newcomer, RemovalCause::Size)
        {}
    }

    /// Removes the policy's next victim. Returns whether it had one.
    #[inline]
    pub(super) fn evict(
        &mut self,
        pressure: Pressure,
        keep: Option<Id>,
        cause: RemovalCause,
    ) -> bool {
        let view = View(&self.store, &self.state.weights);
        let Some(id) = self.state.policy.evict(pressure, keep, &view) else {
            return false;
        };
        let death = self
            .engine
            .cause_of_death(self.store.entry(id), self.visit.now);
        self.unlink(id, death.unwrap_or(cause));
        self.state.prefetch_for_next_insert(&self.store);
        true
    }

    pub(super) fn remove(&mut self, id: Id, cause: RemovalCause) {
        self.state
            .policy
            .remove(id, &View(&self.store, &self.state.weights));
        self.unlink(id, cause);
    }

    /// Removes an entry that the policy has already let go.
    #[inline]
    fn unlink(&mut self, id: Id, cause: RemovalCause) {
        let entry = self.store.entry(id);
        if !self.engine.observers.is_empty() && cause != RemovalCause::Replaced {
            let contents = (entry.key(), entry.value(), entry.times());
            self.engine
                .observe(self.after, self.visit, contents, ChangeKind::Removed(cause));
        }
        // There is at most one, unless the key's `Eq` is inconsistent.
        while let Some(record) = self.state.flights.of_entry(entry.hash(), id) {
            match record.kind {
                Kind::Claim(_) => {
                    // What the claim computes may derive from this value, which a clear must end.
                    record.revoked |= self.visit.origin == Origin::Clear;
                    record.orphaned = true;
                    record.kind = Kind::Claim(Id::NONE);
                }
                Kind::Load | Kind::Reload(_) => revoke(record, &self.store),
            }
        }
        self.release(id, cause);
        self.state.timers.cancel(id);
        self.store.remove(id);
        self.delta.count -= 1;
    }

    /// Accounts for the present value of an entry as gone, and returns its weight.
    #[inline]
    fn release(&mut self, id: Id, cause: RemovalCause) -> u64 {
        let weight = self.weight_of(id);
        if self.engine.weigher.is_some() {
            self.state.weight -= u128::from(weight);
            self.state.removed_weight += u128::from(weight);
            self.delta.weight -= i128::from(weight);
        }
        if self.engine.reports(cause) {
            let entry = self.store.entry(id);
            self.engine
                .report(self.after, (entry.key(), entry.value()), weight, cause);
        }
        weight
    }

    /// Reports a value that was never stored as removed.
    pub(super) fn report_unstored(&mut self, pair: (&K, &V), cause: RemovalCause) {
        if self.engine.reports(cause) {
            self.engine.report(self.after, pair, 0, cause);
        }
    }

    #[inline]
    fn publish(&mut self) {
        let (engine, index) = (self.engine, self.visit.index);
        let summary = engine.table.summary(index);
        if self.delta.count != 0 {
            summary.len.store(self.store.len(), Relaxed);
        }
        if engine.budget.publish(self.delta) {
            self.after.work().trim = Some(self.newcomer.map(|id| (index, id)));
        }
        if engine.timed.load(Relaxed) {
            let (was, (due, _)) = (summary.due.get(), self.state.timers.earliest());
            if due != was {
                summary.due.set(due);
            }
            if due < was {
                engine.next_due.lower_to(due);
            }
        }
        // Values that are weighed may be large, and the holder of a claim may hold others, for which
        // a destructor cannot wait.
        let pace = if engine.weigher.is_some() || self.visit.origin == Origin::Claim {
            Pace::AtOnce
        } else {
            Pace::Gradual
        };
        if self.store.should_collect() || self.state.removed_weight > self.state.weight / 16 {
            self.collect(pace);
        }
        if matches!(pace, Pace::Gradual) && self.after.scrap.is_empty() {
            self.after.scrap = self.store.scrap();
        }
    }

    /// Begins a grace period for what was removed. See [`Writer::collect`].
    #[inline(never)]
    pub(super) fn collect(&mut self, pace: Pace) -> Option<u64> {
        self.state.removed_weight = 0;
        self.drop_idle_write_log();
        let work = self.after.work();
        let period = self.store.collect(pace, &mut work.garbage);
        work.give_way |= self.store.is_congested();
        period
    }
}

//! Orders this process's writes to the tier, key by key.
//!
//! Three things write a key to the tier: the program, the end of a load (a fill), and an eviction (a
//! spill). The program's write must win over the other two, which carry older values. So it cancels
//! those that have not begun, and waits for one that has. Nobody does I/O under the ledger's lock,
//! which may be taken under a segment's, and nobody waits for one key while it has another at the tier.

use std::collections::{HashMap, HashSet, VecDeque};
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cache_core::RemovalCause;
use cache_core::seam::{
    Audience, Change, ChangeKind, FastHash, Key, Observer, Origin, Owner, Value, Waiter,
};

use crate::LeaseToken;
use crate::locks::lock;

/// A value that memory has evicted. It stays readable here until the tier has it.
pub(super) struct Spill<V> {
    pub(super) value: V,
    pub(super) ticket: Ticket,
    /// Its times to live, to idle and to its reload when it was evicted.
    limits: [Option<Duration>; 3],
    /// When that was, if it has any. The cache's ticker may be the user's code, which must not run
    /// under a segment's lock.
    evicted: Option<Instant>,
}

impl<V> Spill<V> {
    /// Those times now, unless it has expired.
    pub(super) fn limits(&self) -> Option<[Option<Duration>; 3]> {
        let waited = self.evicted.map_or(Duration::ZERO, |then| then.elapsed());
        let left = self.limits.map(|limit| Some(limit?.saturating_sub(waited)));
        (!left[..2].contains(&Some(Duration::ZERO))).then_some(left)
    }
}

/// Identifies one write, load or eviction. A later one is greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

/// A value that wants the right to go to the tier.
pub(super) struct Fill<K> {
    pub(super) key: K,
    pub(super) ticket: Option<Ticket>,
    pub(super) tags: Vec<String>,
}

struct Slot<V> {
    /// The program holds the key, or its write is at the tier. No load may begin.
    writing: Option<Ticket>,
    /// The program's write has not reached memory, so what memory evicts is out of date.
    sealed: Option<Ticket>,
    /// The visits that may fill, and their leases. There are several when the tier has voided a
    /// flight: its load may still hold a good lease, for which the next one waits.
    visits: Vec<(Ticket, Option<LeaseToken>)>,
    spill: Option<Arc<Spill<V>>>,
    /// Those who wait for the fill or spill that is at the tier.
    busy: Option<Audience>,
}

impl<V> Default for Slot<V> {
    fn default() -> Self {
        Self {
            writing: None,
            sealed: None,
            visits: Vec::new(),
            spill: None,
            busy: None,
        }
    }
}

impl<V> Slot<V> {
    fn is_idle(&self) -> bool {
        self.writing.or(self.sealed).is_none()
            && self.visits.is_empty()
            && self.spill.is_none()
            && self.busy.is_none()
    }

    fn waiter(&mut self) -> Option<Waiter<()>> {
        Some(self.busy.as_mut()?.join(Owner::task()))
    }
}

/// A tag's invalidations.
struct Removals {
    running: usize,
    /// What began before this, and has the tag, is out of date.
    ended: Ticket,
}

struct State<K, V> {
    slots: HashMap<K, Slot<V>, FastHash>,
    /// The keys with spills, oldest first.
    spilled: VecDeque<K>,
    /// Spills that gave way under a lock, where no destructor may run.
    discarded: Vec<Arc<Spill<V>>>,
    clears: usize,
    tags: HashMap<String, Removals>,
    tickets: u64,
}

pub(super) struct Ledger<K, V> {
    state: Mutex<State<K, V>>,
    has_spills: AtomicBool,
}

impl<K: Key, V: Value> State<K, V> {
    fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    /// Changes a key's slot if it has one, and frees the slot if that leaves it idle.
    fn update<R>(&mut self, key: &K, change: impl FnOnce(&mut Slot<V>) -> R) -> Option<R> {
        let slot = self.slots.get_mut(key)?;
        let result = change(slot);
        if slot.is_idle() {
            self.slots.remove(key);
        }
        Some(result)
    }

    fn spares(&self, ticket: Ticket, tags: &[String]) -> bool {
        let mut removals = tags.iter().filter_map(|tag| self.tags.get(tag));
        removals.all(|removals| removals.running == 0 && removals.ended < ticket)
    }

    /// Forgets the invalidations that nothing is older than. It looks at every slot, so it waits
    /// until there are as many of those to forget.
    fn prune_tags(&mut self) {
        if self.tags.len() > self.slots.len() {
            let tickets = self.slots.values().flat_map(|slot| {
                let visits = slot.visits.iter().map(|(ticket, _)| *ticket);
                visits.chain(slot.spill.as_ref().map(|spill| spill.ticket))
            });
            let oldest = tickets.min().unwrap_or(Ticket(u64::MAX));
            self.tags
                .retain(|_, it| it.running > 0 || it.ended > oldest);
        }
    }
}

impl<K: Key, V: Value> Ledger<K, V> {
    pub(super) fn new() -> Self {
        let state = State {
            slots: HashMap::default(),
            spilled: VecDeque::new(),
            discarded: Vec::new(),
            clears: 0,
            tags: HashMap::new(),
            tickets: 0,
        };
        Self {
            state: Mutex::new(state),
            has_spills: AtomicBool::new(false),
        }
    }

    /// Runs `change` under the lock, and then drops the spills that have given way.
    fn edit<R>(&self, change: impl FnOnce(&mut State<K, V>) -> R) -> R {
        let _discarded;
        let mut state = lock(&self.state);
        let result = change(&mut state);
        _discarded = mem::take(&mut state.discarded);
        result
    }

    /// `None` if a write is under way, which has overtaken the load already.
    pub(super) fn begin_load(&self, key: &K) -> Option<Ticket> {
        let mut state = lock(&self.state);
        if state.clears > 0 || state.slots.get(key).is_some_and(|it| it.writing.is_some()) {
            return None;
        }
        let ticket = state.ticket();
        let slot = state.slots.entry(key.clone()).or_default();
        slot.visits.push((ticket, None));
        Some(ticket)
    }

    /// Begins the read for a write, unless a clear is under way. It cancels the key's loads, and
    /// returns their leases.
    pub(super) fn begin_hold(&self, key: &K) -> (Option<Ticket>, Vec<LeaseToken>) {
        let mut state = lock(&self.state);
        if state.clears > 0 {
            return (None, Vec::new());
        }
        let ticket = state.ticket();
        let slot = state.slots.entry(key.clone()).or_default();
        let loads = mem::replace(&mut slot.visits, vec![(ticket, None)]).into_iter();
        slot.writing = Some(ticket);
        (Some(ticket), loads.filter_map(|(_, lease)| lease).collect())
    }

    /// Returns whether the visit still stands.
    pub(super) fn note_lease(&self, key: &K, ticket: Ticket, token: LeaseToken) -> bool {
        let mut state = lock(&self.state);
        let mut visits = state
            .slots
            .get_mut(key)
            .into_iter()
            .flat_map(|it| &mut it.visits);
        let visit = visits.find(|(own, _)| *own == ticket);
        visit.map(|(_, lease)| *lease = Some(token)).is_some()
    }

    pub(super) fn end_visit(&self, key: &K, ticket: Ticket) {
        lock(&self.state).update(key, |slot| {
            slot.visits.retain(|(own, _)| *own != ticket);
            slot.writing.take_if(|own| *own == ticket);
        });
    }

    /// The right to write to the tier, and for each fill whether it has that: a write, a later load
    /// or the invalidation of one of its tags may have overtaken it.
    pub(super) async fn begin_fills(&self, fills: Vec<Fill<K>>) -> (Busy<'_, K, V>, Vec<bool>) {
        let mut busy = Busy(self, Vec::new());
        if fills.is_empty() {
            return (busy, Vec::new());
        }
        loop {
            let begun = self.edit(|state| {
                let mut waiters = fills
                    .iter()
                    .map(|it| state.slots.get_mut(&it.key)?.waiter());
                if let Some(waiter) = waiters.find_map(|waiter| waiter) {
                    return Err(waiter);
                }
                let mut begin = |Fill { key, ticket, tags }: &Fill<K>| {
                    let ticket = ticket.filter(|&ticket| state.spares(ticket, tags))?;
                    let slot = state.slots.get_mut(key)?;
                    slot.visits.iter().find(|(own, _)| *own == ticket)?;
                    slot.visits.retain(|(own, _)| *own >= ticket);
                    busy.1.push((key.clone(), slot.spill.clone()));
                    slot.busy = Some(Audience::default());
                    Some(())
                };
                Ok(fills.iter().map(|fill| begin(fill).is_some()).collect())
            });
            match begun {
                Ok(are_current) => return (busy, are_current),
                Err(waiter) => drop(waiter.await),
            }
        }
    }

    /// Begins the program's writes of keys that it has claimed in memory. Those in `own` are at the
    /// tier for these very writes.
    pub(super) async fn begin_writes(
        &self,
        keys: Vec<K>,
        own: &Busy<'_, K, V>,
    ) -> Writes<'_, K, V> {
        let own: HashSet<_> = own.1.iter().map(|(key, _)| key).collect();
        let (ticket, waiters) = self.edit(|state| {
            let (ticket, mut waiters) = (state.ticket(), Vec::new());
            for key in &keys {
                let slot = state.slots.entry(key.clone()).or_default();
                (slot.writing, slot.sealed) = (Some(ticket), Some(ticket));
                slot.visits.clear();
                state.discarded.extend(slot.spill.take());
                waiters.extend((!own.contains(key)).then(|| slot.waiter()).flatten());
            }
            (ticket, waiters)
        });
        let writes = Writes(self, keys, ticket);
        for waiter in waiters {
            waiter.await;
        }
        writes
    }

    /// Cancels the fills and spills that have `tag`, or else all, and admits none until the guard is
    /// dropped. It waits for those that are at the tier.
    pub(super) async fn begin_removal<'a>(&'a self, tag: Option<&'a str>) -> Removal<'a, K, V> {
        let waiters: Vec<_> = self.edit(|state| {
            if let Some(tag) = tag {
                let (running, ended) = (0, Ticket(0));
                let removals = state.tags.entry(tag.to_owned());
                removals.or_insert(Removals { running, ended }).running += 1;
            } else {
                state.clears += 1;
                state.slots.retain(|_, slot| {
                    slot.visits.clear();
                    state.discarded.extend(slot.spill.take());
                    !slot.is_idle()
                });
            }
            state.slots.values_mut().filter_map(Slot::waiter).collect()
        });
        let removal = Removal(self, tag);
        for waiter in waiters {
            waiter.await;
        }
        removal
    }

    /// Whether none of `tags` has been invalidated since `ticket` was issued.
    pub(super) fn spares(&self, ticket: Ticket, tags: &[String]) -> bool {
        tags.is_empty() || lock(&self.state).spares(ticket, tags)
    }

    pub(super) fn spill_of(&self, key: &K) -> Option<Arc<Spill<V>>> {
        lock(&self.state).slots.get(key)?.spill.clone()
    }

    pub(super) fn spilling_keys(&self) -> Vec<K> {
        let state = lock(&self.state);
        let is_live = |slot: &Slot<V>| slot.spill.as_ref().is_some_and(|it| it.limits().is_some());
        let spilling = state.slots.iter().filter(|(_, slot)| is_live(slot));
        spilling.map(|(key, _)| key.clone()).collect()
    }

    /// Always true for the thread whose write has just evicted, until someone takes the spill.
    pub(super) fn has_spills(&self) -> bool {
        self.has_spills.load(Relaxed)
    }

    /// Up to `most` of the oldest spills, and the right to write them to the tier.
    pub(super) async fn next_spills(&self, most: usize) -> Option<Spilling<'_, K, V>> {
        while self.has_spills() {
            let (mut busy, mut spills) = (Busy(self, Vec::new()), Vec::new());
            let waiter = self.edit(|state| {
                while let Some(key) = state.spilled.front().filter(|_| spills.len() < most) {
                    let slot = state.slots.get_mut(key).filter(|it| it.spill.is_some());
                    if let Some(slot) = slot {
                        if let Some(waiter) = slot.waiter() {
                            return Some(waiter);
                        }
                        spills.extend(slot.spill.clone().map(|spill| (key.clone(), spill)));
                        busy.1.push((key.clone(), slot.spill.clone()));
                        slot.busy = Some(Audience::default());
                    }
                    state.spilled.pop_front();
                }
                self.has_spills.store(!state.spilled.is_empty(), Relaxed);
                None
            });
            match waiter {
                _ if !spills.is_empty() => return Some((busy, spills)),
                Some(waiter) => drop(waiter.await),
                None => {}
            }
        }
        None
    }
}

impl<K: Key, V: Value> Observer<K, V> for Ledger<K, V> {
    fn changed(&self, change: &Change<'_, K, V>) {
        match change.kind {
            ChangeKind::Created | ChangeKind::Updated(_) if change.origin == Origin::Claim => {
                lock(&self.state).update(change.key, |slot| slot.sealed = None);
            }
            // Weak references cannot be serialised, so `Collected` means that memory ran short.
            ChangeKind::Removed(RemovalCause::Size | RemovalCause::Collected) => {
                let (live, idle) = (change.most_time_left, change.time_left);
                let value = change.value.clone();
                let state = &mut *lock(&self.state);
                let spill = Arc::new(Spill {
                    value,
                    ticket: state.ticket(),
                    limits: [live, idle.filter(|_| idle != live), change.due_in],
                    evicted: idle.or(live).or(change.due_in).map(|_| Instant::now()),
                });
                let is_sealed = |slot: &Slot<V>| slot.sealed.is_some();
                if state.clears > 0 || state.slots.get(change.key).is_some_and(is_sealed) {
                    state.discarded.push(spill);
                } else {
                    let slot = state.slots.entry(change.key.clone()).or_default();
                    state.discarded.extend(slot.spill.replace(spill));
                    state.spilled.push_back(change.key.clone());
                }
                self.has_spills.store(true, Relaxed);
            }
            _ => {}
        }
    }
}

/// The program's writes. Drop it once memory has the results.
pub(super) struct Writes<'a, K: Key, V: Value>(&'a Ledger<K, V>, Vec<K>, Ticket);

impl<K: Key, V: Value> Writes<'_, K, V> {
    fn each(&self, change: impl Fn(&mut Slot<V>, Ticket)) {
        let mut state = lock(&self.0.state);
        for key in &self.1 {
            state.update(key, |slot| change(slot, self.2));
        }
    }

    /// Call this before the claims end, since that wakes loads.
    pub(super) fn leave_tier(&self) {
        self.each(|slot, _| slot.writing = None);
    }
}

impl<K: Key, V: Value> Drop for Writes<'_, K, V> {
    fn drop(&mut self) {
        self.each(|slot, ticket| {
            slot.sealed.take_if(|own| *own == ticket);
            slot.writing.take_if(|own| *own == ticket);
        });
    }
}

/// A clear, or the invalidation of a tag.
pub(super) struct Removal<'a, K: Key, V: Value>(&'a Ledger<K, V>, Option<&'a str>);

impl<K: Key, V: Value> Drop for Removal<'_, K, V> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        let ended = state.ticket();
        match self.1.and_then(|tag| state.tags.get_mut(tag)) {
            Some(removals) => (removals.running, removals.ended) = (removals.running - 1, ended),
            None => state.clears -= 1,
        }
        state.prune_tags();
    }
}

pub(super) type Spilling<'a, K, V> = (Busy<'a, K, V>, Vec<(K, Arc<Spill<V>>)>);

/// Keys that are at the tier for fills or spills, each with the spill that is then done with.
pub(super) struct Busy<'a, K: Key, V: Value>(&'a Ledger<K, V>, Vec<(K, Option<Arc<Spill<V>>>)>);

impl<K: Key, V: Value> Drop for Busy<'_, K, V> {
    fn drop(&mut self) {
        if self.1.is_empty() {
            return;
        }
        let mut state = lock(&self.0.state);
        let free = |(key, done): &(K, Option<Arc<Spill<V>>>)| {
            state.update(key, |slot| {
                let is_done =
                    |spill: &mut _| done.as_ref().is_some_and(|it| Arc::ptr_eq(it, spill));
                slot.spill.take_if(is_done);
                slot.busy.take()
            })
        };
        let audiences: Vec<_> = self.1.iter().map(free).collect();
        drop(state);
        drop(audiences);
    }
}

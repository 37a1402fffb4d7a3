//! Orders this process's writes to the tier, key by key.
//!
//! Three things write a key to the tier: the program, the end of a load (a fill), and an eviction (a
//! spill). The program's write must win over the other two, which carry older values. So it cancels
//! those that have not begun, and waits for one that has. Nobody does I/O under the ledger's lock,
//! which may be taken under a segment's.

use std::collections::{HashMap, VecDeque};
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use cache_core::RemovalCause;
use cache_core::seam::{Change, ChangeKind, Key, Observer, Value};

use crate::locks::{lock, wait_while};

/// A value that memory has evicted. It stays readable here until the tier has it.
pub(super) struct Spill<V> {
    pub(super) value: V,
    /// Its times to live and to idle when it was evicted.
    limits: [Option<Duration>; 2],
    /// When that was, if it can expire. The cache's ticker may be the user's code, which must not run
    /// under a segment's lock.
    evicted: Option<Instant>,
}

impl<V> Spill<V> {
    /// Its times to live and to idle now, unless it has expired.
    pub(super) fn limits(&self) -> Option<[Option<Duration>; 2]> {
        let waited = self.evicted.map_or(Duration::ZERO, |then| then.elapsed());
        let left = self.limits.map(|limit| Some(limit?.saturating_sub(waited)));
        (!left.contains(&Some(Duration::ZERO))).then_some(left)
    }
}

/// Identifies one write or one load. A later one is greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

struct Slot<V> {
    /// The program's write is at the tier. No load may begin.
    writing: bool,
    /// The program's write has not reached memory, so what memory evicts is out of date.
    sealed: Option<Ticket>,
    /// The loads that may fill. There are several when the tier has voided a flight: its load may still
    /// hold a good lease, for which the next one waits.
    loads: Vec<Ticket>,
    spill: Option<Arc<Spill<V>>>,
    /// A fill or a spill is at the tier.
    busy: bool,
}

impl<V> Default for Slot<V> {
    fn default() -> Self {
        Self {
            writing: false,
            sealed: None,
            loads: Vec::new(),
            spill: None,
            busy: false,
        }
    }
}

impl<V> Slot<V> {
    fn is_idle(&self) -> bool {
        !(self.writing || self.busy)
            && self.sealed.is_none()
            && self.loads.is_empty()
            && self.spill.is_none()
    }
}

struct State<K, V> {
    slots: HashMap<K, Slot<V>>,
    /// The keys with spills, oldest first.
    spilled: VecDeque<K>,
    /// Spills that gave way under a segment's lock, where no destructor may run.
    discarded: Vec<Arc<Spill<V>>>,
    clears: usize,
    tickets: u64,
    waiters: usize,
}

pub(super) struct Ledger<K, V> {
    state: Mutex<State<K, V>>,
    has_spills: AtomicBool,
    not_busy: Condvar,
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

    fn is_busy(&self, key: &K) -> bool {
        self.slots.get(key).is_some_and(|slot| slot.busy)
    }
}

impl<K: Key, V: Value> Ledger<K, V> {
    pub(super) fn new() -> Self {
        let state = State {
            slots: HashMap::new(),
            spilled: VecDeque::new(),
            discarded: Vec::new(),
            clears: 0,
            tickets: 0,
            waiters: 0,
        };
        Self {
            state: Mutex::new(state),
            has_spills: AtomicBool::new(false),
            not_busy: Condvar::new(),
        }
    }

    fn wait<'a>(
        &self,
        mut state: MutexGuard<'a, State<K, V>>,
        busy: impl Fn(&State<K, V>) -> bool,
    ) -> MutexGuard<'a, State<K, V>> {
        state.waiters += 1;
        state = wait_while(&self.not_busy, state, |state| busy(state));
        state.waiters -= 1;
        state
    }

    /// Begins the program's write of a key that it has claimed in memory.
    pub(super) fn begin_write<'a>(&'a self, key: &'a K) -> Write<'a, K, V> {
        let mut state = lock(&self.state);
        let ticket = state.ticket();
        let slot = state.slots.entry(key.clone()).or_default();
        (slot.writing, slot.sealed) = (true, Some(ticket));
        slot.loads.clear();
        let outdated = slot.spill.take();
        drop(self.wait(state, |state| state.is_busy(key)));
        let write = Write {
            ledger: self,
            key,
            ticket,
        };
        drop(outdated);
        write
    }

    /// Cancels all fills and spills, and admits none until the guard is dropped.
    pub(super) fn begin_clear(&self) -> Clear<'_, K, V> {
        let mut state = lock(&self.state);
        state.clears += 1;
        let mut outdated = Vec::new();
        state.slots.retain(|_, slot| {
            slot.loads.clear();
            outdated.extend(slot.spill.take());
            !slot.is_idle()
        });
        drop(self.wait(state, |state| state.slots.values().any(|slot| slot.busy)));
        Clear(self)
    }

    /// `None` if a write is under way, which has overtaken the load already.
    pub(super) fn begin_load(&self, key: &K) -> Option<Ticket> {
        let mut state = lock(&self.state);
        if state.clears > 0 || state.slots.get(key).is_some_and(|slot| slot.writing) {
            return None;
        }
        let ticket = state.ticket();
        let slot = state.slots.entry(key.clone()).or_default();
        slot.loads.push(ticket);
        Some(ticket)
    }

    pub(super) fn end_load(&self, key: &K, ticket: Ticket) {
        lock(&self.state).update(key, |slot| slot.loads.retain(|load| *load != ticket));
    }

    /// The right to write to the tier for a load, unless a write or a later load has overtaken it.
    pub(super) fn begin_fill(&self, key: &K, ticket: Ticket) -> Option<Busy<'_, K, V>> {
        let key = key.clone();
        let mut state = self.wait(lock(&self.state), |state| state.is_busy(&key));
        let slot = state.slots.get_mut(&key)?;
        if !slot.loads.contains(&ticket) {
            return None;
        }
        slot.loads.retain(|load| *load >= ticket);
        slot.busy = true;
        Some(Busy {
            ledger: self,
            key,
            spill: None,
        })
    }

    pub(super) fn spill_of(&self, key: &K) -> Option<Arc<Spill<V>>> {
        lock(&self.state).slots.get(key)?.spill.clone()
    }

    pub(super) fn spilling_keys(&self) -> Vec<K> {
        let state = lock(&self.state);
        let spilling = state.slots.iter().filter(|(_, slot)| slot.spill.is_some());
        spilling.map(|(key, _)| key.clone()).collect()
    }

    /// Always true for the thread whose write has just evicted, until someone takes the spill.
    pub(super) fn has_spills(&self) -> bool {
        self.has_spills.load(Relaxed)
    }

    /// The oldest spill, and the right to write it to the tier.
    pub(super) fn next_spill(&self) -> Option<Spilling<'_, K, V>> {
        while self.has_spills() {
            let _discarded;
            let mut state = lock(&self.state);
            _discarded = mem::take(&mut state.discarded);
            let key = state.spilled.pop_front();
            self.has_spills.store(!state.spilled.is_empty(), Relaxed);
            let key = key?;
            let mut state = self.wait(state, |state| state.is_busy(&key));
            if let Some(slot) = state.slots.get_mut(&key)
                && let Some(spill) = slot.spill.clone()
            {
                slot.busy = true;
                return Some((
                    Busy {
                        ledger: self,
                        key,
                        spill: Some(Arc::clone(&spill)),
                    },
                    spill,
                ));
            }
        }
        None
    }
}

impl<K: Key, V: Value> Observer<K, V> for Ledger<K, V> {
    fn changed(&self, change: &Change<'_, K, V>) {
        use cache_core::seam::Origin::Claim;
        match change.kind {
            ChangeKind::Created | ChangeKind::Updated(_) if change.origin == Claim => {
                lock(&self.state).update(change.key, |slot| slot.sealed = None);
            }
            // Weak references cannot be serialised, so `Collected` means that memory ran short.
            ChangeKind::Removed(RemovalCause::Size | RemovalCause::Collected) => {
                let (live, idle) = (change.most_time_left, change.time_left);
                let spill = Arc::new(Spill {
                    value: change.value.clone(),
                    limits: [live, idle.filter(|_| idle != live)],
                    evicted: idle.or(live).map(|_| Instant::now()),
                });
                let state = &mut *lock(&self.state);
                let sealed = state
                    .slots
                    .get(change.key)
                    .is_some_and(|slot| slot.sealed.is_some());
                if sealed || state.clears > 0 {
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

/// The program's write of one key. Drop it once memory has the result.
pub(super) struct Write<'a, K: Key, V: Value> {
    ledger: &'a Ledger<K, V>,
    key: &'a K,
    ticket: Ticket,
}

impl<K: Key, V: Value> Write<'_, K, V> {
    /// Call this before the claim ends, since that wakes loads.
    pub(super) fn leave_tier(&self) {
        lock(&self.ledger.state).update(self.key, |slot| slot.writing = false);
    }
}

impl<K: Key, V: Value> Drop for Write<'_, K, V> {
    fn drop(&mut self) {
        lock(&self.ledger.state).update(self.key, |slot| {
            if slot.sealed == Some(self.ticket) {
                (slot.sealed, slot.writing) = (None, false);
            }
        });
    }
}

pub(super) struct Clear<'a, K: Key, V: Value>(&'a Ledger<K, V>);

impl<K: Key, V: Value> Drop for Clear<'_, K, V> {
    fn drop(&mut self) {
        lock(&self.0.state).clears -= 1;
    }
}

pub(super) type Spilling<'a, K, V> = (Busy<'a, K, V>, Arc<Spill<V>>);

/// A fill or a spill that is at the tier.
pub(super) struct Busy<'a, K: Key, V: Value> {
    ledger: &'a Ledger<K, V>,
    pub(super) key: K,
    spill: Option<Arc<Spill<V>>>,
}

impl<K: Key, V: Value> Drop for Busy<'_, K, V> {
    fn drop(&mut self) {
        let mut state = lock(&self.ledger.state);
        state.update(&self.key, |slot| {
            slot.busy = false;
            slot.spill.take_if(|spill| {
                self.spill
                    .as_ref()
                    .is_some_and(|own| Arc::ptr_eq(own, spill))
            })
        });
        if state.waiters > 0 {
            self.ledger.not_busy.notify_all();
        }
    }
}

//! What the engine keeps for each segment, beside the entries themselves.

use super::watch::WriteLog;
use crate::eviction::{Entries, EvictionPolicy, Policy};
use crate::expiry::{AtomicNanos, Nanos, Timers};
use crate::flight::Registry;
use crate::id::{Column, Id};
use crate::sync::atomic::AtomicUsize;
use crate::table::{Writer, prefetch};

/// What the engine keeps under a segment's lock.
pub(super) struct State<K> {
    pub(super) policy: Policy,
    pub(super) flights: Registry<K>,
    pub(super) timers: Timers,
    /// Empty without a weigher.
    pub(super) weights: Column<u64>,
    /// The weight of the segment's entries, and of those removed since the last collection.
    pub(super) weight: u128,
    pub(super) removed_weight: u128,
    /// Counts timed writes, for `Times::serial`.
    pub(super) serial: u32,
    /// Counts writes in a cache with weak references or a gauge.
    pub(super) upkeep: u32,
    pub(super) sweep_at: u32,
    pub(super) write_log: WriteLog,
}

impl<K> State<K> {
    pub(super) fn new(policy: EvictionPolicy) -> Self {
        Self {
            policy: Policy::new(policy),
            flights: Registry::new(),
            timers: Timers::new(),
            weights: Column::default(),
            weight: 0,
            removed_weight: 0,
            serial: 0,
            upkeep: 0,
            sweep_at: 0,
            write_log: WriteLog::default(),
        }
    }
}

/// An eviction follows a chain of loads that each miss the processor's cache: id, node, and then
/// bucket and history. These two fetch it ahead, in two stages.
impl<K> State<K> {
    /// For the end of an insert that has evicted.
    #[inline(always)]
    pub(super) fn prefetch_for_next_insert<V>(&self, store: &Writer<'_, K, V>) {
        if let Policy::Adaptive(policy) = &self.policy
            && let Some(id) = policy.next_candidate()
        {
            store.prefetch_nodes(id);
        }
    }

    /// For when an insert is about to come.
    #[inline(always)]
    pub(super) fn prefetch_for_eviction<V>(&self, store: &Writer<'_, K, V>) {
        if let Policy::Adaptive(policy) = &self.policy
            && let Some(entry) = policy.next_candidate().and_then(|id| store.get(id))
        {
            prefetch(policy.history_address(entry.hash()));
            store.prefetch_bucket(entry.hash());
        }
    }
}

/// What other threads may know of a segment without its lock.
pub(super) struct Summary {
    pub(super) len: AtomicUsize,
    /// When its earliest timer fires.
    pub(super) due: AtomicNanos,
}

impl Summary {
    pub(super) fn new() -> Self {
        Self {
            len: AtomicUsize::new(0),
            due: AtomicNanos::new(Nanos::NEVER),
        }
    }
}

/// A segment's entries as the policy sees them.
pub(super) struct View<'a, K, V>(pub(super) &'a Writer<'a, K, V>, pub(super) &'a Column<u64>);

impl<K, V> Entries for View<'_, K, V> {
    #[inline]
    fn hash(&self, id: Id) -> u32 {
        self.0.entry(id).hash()
    }

    #[inline]
    fn hits(&self, id: Id) -> u8 {
        self.0.entry(id).hits()
    }

    #[inline]
    fn set_hits(&self, id: Id, hits: u8) {
        self.0.entry(id).set_hits(hits);
    }

    #[inline]
    fn weight(&self, id: Id) -> u64 {
        self.1.get(id).copied().unwrap_or(1)
    }
}

//! Nodes and bucket arrays that have left a segment, kept until no reader can hold them.
//!
//! The newest form the open batch; sealing it begins a grace period; when that ends its nodes are
//! ripe. Ripe nodes with no destructor are reused. The others are handed out to be dropped after
//! the unlock, mostly one for each write: an allocator's per-thread cache then serves the next
//! write, whereas a whole batch would overflow it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::mem;

use super::buckets::BucketArray;
use super::grace::GracePeriod;
use super::node::{Node, OwnedNode};
use super::prefetch;
use crate::panics::contain;
use crate::sync::{MODEL_CHECKING, const_thread_local};

/// Nodes in a batch when they have no destructor. Sealing costs as much as a few writes.
const PLAIN_BATCH: usize = 128;
const MOST_SPARES: usize = 3 * PLAIN_BATCH;
/// With this many batches waiting, a reader has been descheduled, and writers should give way.
const CONGESTED: usize = 16;

const_thread_local! {
    /// Whether this thread is dropping a [`Scrap`]. If that destructor writes to a cache, the write
    /// takes no scrap of its own, or the calls would nest as deep as there are ripe nodes.
    static SCRAPPING: Cell<bool> = Cell::new(false);
}

/// How soon ripe nodes that have destructors are to be dropped.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// At once, and so are the spares, with the room that the lists have taken.
    Thorough,
    AtOnce,
    /// One batch may be left to the writes that follow.
    Gradual,
}

/// The open batch and the ripe nodes. Every write changes them, so they are kept small enough to
/// share a cache line with the segment's lock.
pub(super) struct Retired<K, V> {
    open: Garbage<K, V>,
    ripe: Garbage<K, V>,
}

impl<K, V> Retired<K, V> {
    pub(super) fn new() -> Self {
        Self {
            open: Garbage::default(),
            ripe: Garbage::default(),
        }
    }

    /// Takes a node that readers can no longer find.
    #[inline(always)]
    pub(super) fn push(&mut self, node: OwnedNode<K, V>) {
        self.open.0.push(node);
    }

    /// A node that no reader holds and that has no destructor.
    #[inline(always)]
    pub(super) fn spare(&mut self) -> Option<OwnedNode<K, V>> {
        OwnedNode::<K, V>::IS_PLAIN.then(|| self.ripe.0.pop())?
    }

    /// Starts to fetch the node that `spare` or `scrap` gives next.
    #[inline(always)]
    pub(super) fn prefetch_ripe(&self) {
        if let Some(node) = self.ripe.0.last() {
            prefetch(node.as_ptr());
        }
    }

    /// A node that no reader holds and that has a destructor.
    #[inline(always)]
    pub(super) fn scrap(&mut self, sealed: &mut Sealed<K, V>) -> Scrap<K, V> {
        if OwnedNode::<K, V>::IS_PLAIN || SCRAPPING.try_with(Cell::get).unwrap_or(false) {
            return Scrap::default();
        }
        if self.ripe.0.is_empty() && !sealed.batches.is_empty() {
            self.ripen(sealed);
        }
        Scrap(self.ripe.0.pop())
    }

    /// The size of a batch in a segment of `live` entries. Values with destructors may hold
    /// resources, so their batches stay small beside the segment.
    #[inline]
    fn batch_size(live: usize) -> usize {
        if MODEL_CHECKING {
            1
        } else if OwnedNode::<K, V>::IS_PLAIN {
            PLAIN_BATCH
        } else {
            (live / 32).min(63) + 1
        }
    }

    /// Whether the open batch is large enough to seal.
    #[inline]
    pub(super) fn is_due(&self, live: usize) -> bool {
        self.open.0.len() >= Self::batch_size(live)
    }

    /// Begins the grace period of the open batch, and of an array that is no longer published.
    pub(super) fn seal(
        &mut self,
        array: Option<BucketArray<Node<K, V>>>,
        sealed: &mut Sealed<K, V>,
    ) {
        if self.open.0.is_empty() && array.is_none() {
            return;
        }
        sealed.so_far += 1;
        let next = Garbage(Vec::with_capacity(self.open.0.len().min(PLAIN_BATCH)));
        sealed.batches.push_back(Batch {
            number: sealed.so_far,
            period: GracePeriod::begin(),
            nodes: mem::replace(&mut self.open, next),
            _array: array,
        });
        self.ripen(sealed);
    }

    fn ripen(&mut self, sealed: &mut Sealed<K, V>) {
        let is_ripe = |batch: &mut Batch<K, V>| batch.period.has_ended();
        while sealed.batches.front_mut().is_some_and(is_ripe)
            && let Some(mut batch) = sealed.batches.pop_front()
        {
            self.ripe.take_over(&mut batch.nodes);
        }
    }

    /// Moves ripe nodes to `garbage`, apart from a few spares, or what `pace` leaves for `scrap`.
    pub(super) fn harvest(
        &mut self,
        (pace, live): (Pace, usize),
        sealed: &mut Sealed<K, V>,
        garbage: &mut Garbage<K, V>,
    ) {
        self.ripen(sealed);
        if !sealed.is_congested() {
            // Gives back the room that a stalled reader made it take.
            sealed.batches.shrink_to(CONGESTED);
        }
        let keep = match pace {
            Pace::Thorough => {
                self.open.0.shrink_to_fit();
                sealed.batches.shrink_to_fit();
                return garbage.take_over(&mut mem::take(&mut self.ripe));
            }
            _ if OwnedNode::<K, V>::IS_PLAIN => MOST_SPARES,
            Pace::Gradual => Self::batch_size(live),
            Pace::AtOnce => return garbage.take_over(&mut self.ripe),
        };
        if let Some(oldest @ 1..) = self.ripe.0.len().checked_sub(keep) {
            garbage.0.extend(self.ripe.0.drain(..oldest));
            self.ripe.0.shrink_to(2 * keep);
        }
    }
}

struct Batch<K, V> {
    number: u64,
    period: GracePeriod,
    nodes: Garbage<K, V>,
    _array: Option<BucketArray<Node<K, V>>>,
}

/// The batches whose grace periods are running, oldest first.
pub(super) struct Sealed<K, V> {
    batches: VecDeque<Batch<K, V>>,
    so_far: u64,
}

impl<K, V> Sealed<K, V> {
    pub(super) fn new() -> Self {
        Self {
            batches: VecDeque::new(),
            so_far: 0,
        }
    }

    /// The grace period of the latest batch that is still waiting.
    pub(super) fn latest_period(&self) -> Option<u64> {
        self.batches.back().map(|batch| batch.number)
    }

    /// Whether a batch of `period`, or an earlier one, is still waiting.
    pub(super) fn awaits(&self, period: u64) -> bool {
        self.batches
            .front()
            .is_some_and(|batch| batch.number <= period)
    }

    pub(super) fn is_congested(&self) -> bool {
        self.batches.len() >= CONGESTED
    }
}

/// Removed nodes. Dropping this runs their destructors, so do it with no lock held. Only nodes that
/// no reader holds leave this module.
pub(crate) struct Garbage<K, V>(Vec<OwnedNode<K, V>>);

impl<K, V> Garbage<K, V> {
    fn take_over(&mut self, other: &mut Self) {
        if self.0.is_empty() {
            mem::swap(self, other);
        } else {
            self.0.append(&mut other.0);
        }
    }
}

impl<K, V> Default for Garbage<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K, V> Drop for Garbage<K, V> {
    fn drop(&mut self) {
        self.0.drain(..).for_each(discard);
    }
}

/// The same for one node, or none.
pub(crate) struct Scrap<K, V>(Option<OwnedNode<K, V>>);

impl<K, V> Scrap<K, V> {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        OwnedNode::<K, V>::IS_PLAIN || self.0.is_none()
    }
}

impl<K, V> Default for Scrap<K, V> {
    #[inline(always)]
    fn default() -> Self {
        Self(None)
    }
}

impl<K, V> Drop for Scrap<K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(node) = self.0.take() {
            let outer = SCRAPPING.try_with(|scrapping| scrapping.replace(true));
            discard(node);
            let _ = SCRAPPING.try_with(|scrapping| scrapping.set(outer.unwrap_or(false)));
        }
    }
}

/// Drops a node. The call that happens to do so has nothing to do with it, so a panic stops here.
pub(super) fn discard<K, V>(node: OwnedNode<K, V>) {
    contain("the destructor of a cached key or value", || drop(node));
}

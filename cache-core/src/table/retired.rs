//! Nodes and bucket arrays that have left a segment, kept until no reader can hold them.
//!
//! They queue in order of removal. The newest form the open batch; sealing it begins a grace
//! period; when that ends its nodes are ripe. Ripe nodes with no destructor are reused, and the
//! others are handed out to be dropped after the unlock.

use std::collections::VecDeque;
use std::mem;

use super::buckets::BucketArray;
use super::grace::{self, GracePeriods};
use super::node::{Node, OwnedNode};
use crate::panics::contain;
use crate::sync::MODEL_CHECKING;

/// Nodes in a batch when they have no destructor. Sealing costs as much as a few writes.
const PLAIN_BATCH: usize = 128;
/// With this many batches waiting, a reader has been descheduled, and writers should give way.
const CONGESTED: usize = 16;

struct Batch<K, V> {
    period: u64,
    nodes: usize,
    _arrays: Vec<BucketArray<Node<K, V>>>,
}

pub(super) struct Retired<K, V> {
    /// The ripe nodes, then those of each sealed batch, then the open ones.
    nodes: VecDeque<OwnedNode<K, V>>,
    ripe: usize,
    sealed: VecDeque<Batch<K, V>>,
    open: usize,
    open_arrays: Vec<BucketArray<Node<K, V>>>,
    periods: GracePeriods,
}

impl<K, V> Retired<K, V> {
    pub(super) fn new() -> Self {
        Self {
            nodes: VecDeque::new(),
            ripe: 0,
            sealed: VecDeque::new(),
            open: 0,
            open_arrays: Vec::new(),
            periods: GracePeriods::default(),
        }
    }

    /// Takes a node that readers can no longer find.
    #[inline]
    pub(super) fn push(&mut self, node: OwnedNode<K, V>) {
        self.nodes.push_back(node);
        self.open += 1;
    }

    /// Takes an array that is no longer published.
    pub(super) fn push_array(&mut self, array: BucketArray<Node<K, V>>) {
        self.open_arrays.push(array);
        self.seal();
    }

    /// A node that no reader holds and that has no destructor.
    #[inline]
    pub(super) fn spare(&mut self) -> Option<OwnedNode<K, V>> {
        if !OwnedNode::<K, V>::IS_PLAIN || self.ripe == 0 {
            return None;
        }
        self.ripe -= 1;
        self.nodes.pop_front()
    }

    /// Whether the open batch is large enough to seal, in a segment of `live` entries. Values with
    /// destructors may hold resources, so their batches stay small beside the segment.
    #[inline]
    pub(super) fn is_due(&self, live: usize) -> bool {
        if MODEL_CHECKING {
            self.open > 0
        } else if OwnedNode::<K, V>::IS_PLAIN {
            self.open >= PLAIN_BATCH
        } else {
            self.open > (live / 32).min(63)
        }
    }

    /// Begins the grace period of the open batch.
    pub(super) fn seal(&mut self) {
        if self.open == 0 && self.open_arrays.is_empty() {
            return;
        }
        let holds_resources = !OwnedNode::<K, V>::IS_PLAIN || !self.open_arrays.is_empty();
        self.sealed.push_back(Batch {
            period: self.periods.begin(),
            nodes: mem::take(&mut self.open),
            _arrays: mem::take(&mut self.open_arrays),
        });
        if holds_resources {
            // A period lasts two steps, and `begin` took the first. Unless a read is under way,
            // this ends it.
            grace::advance();
        }
        self.ripen();
    }

    fn ripen(&mut self) {
        let periods = &self.periods;
        while let Some(batch) = self
            .sealed
            .pop_front_if(|batch| periods.has_ended(batch.period))
        {
            self.ripe += batch.nodes;
        }
    }

    /// Moves ripe nodes to `garbage`, apart from a few spares.
    pub(super) fn harvest(&mut self, garbage: &mut Garbage<K, V>) {
        self.ripen();
        let spares = if OwnedNode::<K, V>::IS_PLAIN {
            3 * PLAIN_BATCH
        } else {
            0
        };
        let surplus = self.ripe.saturating_sub(spares);
        self.ripe -= surplus;
        garbage.0.extend(self.nodes.drain(..surplus));
        let usual = 4 * PLAIN_BATCH.max(self.nodes.len());
        if self.nodes.capacity() > 2 * usual {
            self.nodes.shrink_to(usual);
        }
    }

    /// The grace period of the latest batch that is still waiting.
    pub(super) fn latest_period(&self) -> Option<u64> {
        self.sealed.back().map(|batch| batch.period)
    }

    /// Whether a batch of `period`, or an earlier one, is still waiting.
    pub(super) fn awaits(&self, period: u64) -> bool {
        self.sealed
            .front()
            .is_some_and(|batch| batch.period <= period)
    }

    pub(super) fn is_congested(&self) -> bool {
        self.sealed.len() >= CONGESTED
    }
}

impl<K, V> Drop for Retired<K, V> {
    fn drop(&mut self) {
        self.nodes.drain(..).for_each(discard);
    }
}

/// Nodes that no reader holds. Dropping this runs their destructors, so do it with no lock held.
pub(crate) struct Garbage<K, V>(Vec<OwnedNode<K, V>>);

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

/// Drops a node. The call that happens to do so has nothing to do with it, so a panic stops here.
pub(super) fn discard<K, V>(node: OwnedNode<K, V>) {
    contain("the destructor of a cached key or value", || drop(node));
}

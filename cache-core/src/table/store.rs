//! The writer's side of a segment: its nodes by id, its bucket array and its retired nodes.
//!
//! A node is in `nodes` exactly while it is in the published array, and goes from there to
//! `retired`. Nothing else ever owns it, so nothing frees it under a reader.

use std::borrow::Borrow;
use std::collections::TryReserveError;
use std::mem;

use hashbrown::Equivalent;

use super::buckets::{BucketArray, Published, Slot};
use super::node::{Draft, Entry, Node, OwnedNode};
use super::prefetch;
use super::retired::{Garbage, Pace, Retired, Scrap, Sealed, discard};
use crate::id::Id;

pub(super) struct Store<K, V> {
    array: BucketArray<Node<K, V>>,
    /// How many entries `array` has room for.
    capacity: usize,
    nodes: Vec<Option<OwnedNode<K, V>>>,
    free_ids: Vec<Id>,
    sealed: Sealed<K, V>,
}

impl<K, V> Store<K, V> {
    /// Publishes its array, so it must be kept for as long as the table.
    pub(super) fn new(published: &Published<Node<K, V>>) -> Self {
        let array = BucketArray::smallest();
        let store = Self {
            capacity: array.capacity(),
            array,
            nodes: Vec::new(),
            free_ids: Vec::new(),
            sealed: Sealed::new(),
        };
        published.set(&store.array);
        store
    }
}

type Located<'a, 'n, K, V> = (Slot<'a, Node<K, V>>, Entry<'n, K, V>);

/// Looks a key up. `array` and `_nodes` are those of one `Store`, borrowed apart.
#[inline(always)]
fn find<'a, 'n, K, V, Q: Equivalent<K> + ?Sized>(
    array: &'a BucketArray<Node<K, V>>,
    _nodes: &'n [Option<OwnedNode<K, V>>],
    hash: u32,
    key: &Q,
) -> Option<Located<'a, 'n, K, V>> {
    // SAFETY: a store's array points only to nodes in its list, and the borrow keeps them there.
    let entry = |node| unsafe { Entry::from_ptr(node) };
    // The hash is compared too, because a replacement needs it to be the same.
    array.buckets().find(hash, move |node, slot| {
        let entry: Entry<'n, K, V> = entry(node);
        (entry.hash() == hash && key.equivalent(entry.key())).then_some((slot, entry))
    })
}

impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        self.nodes.drain(..).flatten().for_each(discard);
    }
}

/// Access to a segment's entries, for the holder of its lock.
pub(crate) struct Writer<'a, K, V> {
    pub(super) store: &'a mut Store<K, V>,
    pub(super) retired: &'a mut Retired<K, V>,
    pub(super) published: &'a Published<Node<K, V>>,
}

impl<K, V> Writer<'_, K, V> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.store.nodes.len() - self.store.free_ids.len()
    }

    /// Every id in use is below this.
    pub(crate) fn id_limit(&self) -> u32 {
        self.store.nodes.len() as u32
    }

    #[inline]
    pub(crate) fn get(&self, id: Id) -> Option<Entry<'_, K, V>> {
        Some(self.store.nodes.get(id.index())?.as_ref()?.entry())
    }

    /// The entry of an id that is known to be in use.
    #[inline]
    pub(crate) fn entry(&self, id: Id) -> Entry<'_, K, V> {
        self.get(id).expect("the id is in use")
    }

    /// Whether `entry`, which a reader found, is still stored.
    #[inline]
    pub(crate) fn holds(&self, entry: Entry<'_, K, V>) -> bool {
        self.get(entry.id())
            .is_some_and(|stored| stored.as_ptr() == entry.as_ptr())
    }

    #[inline(always)]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<Entry<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        find(&self.store.array, &self.store.nodes, hash, key).map(|(_, entry)| entry)
    }

    /// Makes sure that `insert` can follow. If that is impossible it panics, having changed nothing.
    #[inline]
    pub(crate) fn prepare_insert(&mut self) {
        if self.len() >= self.store.capacity {
            self.grow();
        }
    }

    #[cold]
    fn grow(&mut self) {
        let limit = Id::NONE.index();
        assert!(
            self.len() < limit,
            "a cache segment holds at most {limit} entries: raise concurrency_level"
        );
        if let Err(error) = self.reserve(self.len() + 1) {
            panic!("the cache's table could not grow: {error}");
        }
    }

    /// Publishes an array with room for `entries`. Readers finish in the old one, which no longer
    /// changes.
    pub(crate) fn reserve(&mut self, entries: usize) -> Result<(), TryReserveError> {
        let array = BucketArray::with_capacity(entries.max(self.len()))?;
        for node in self.store.nodes.iter().flatten() {
            array.buckets().insert(node.entry().hash(), node.as_ptr());
        }
        self.published.set(&array);
        self.store.capacity = array.capacity();
        let old = mem::replace(&mut self.store.array, array);
        self.retired.seal(Some(old), &mut self.store.sealed);
        Ok(())
    }

    /// Adds an entry whose key is absent.
    #[inline(always)]
    pub(crate) fn insert(&mut self, draft: Draft<K, V>) -> Id {
        self.prepare_insert();
        let store = &mut *self.store;
        let id = store
            .free_ids
            .pop()
            .unwrap_or_else(|| new_id(&mut store.nodes));
        let hash = draft.hash;
        let node = OwnedNode::new(draft, id, 0, self.retired.spare());
        let pointer = node.as_ptr();
        // The id is free, so there is nothing to drop, and not looking spares a cache miss.
        mem::forget(store.nodes[id.index()].replace(node));
        store.array.buckets().insert(hash, pointer);
        id
    }

    /// Gives the entry `id` new contents with the same hash, in one step for readers. That counts
    /// as a hit.
    #[inline(always)]
    pub(crate) fn replace(&mut self, id: Id, draft: Draft<K, V>) {
        let store = &mut *self.store;
        let stored = store.nodes[id.index()].as_mut().expect("the id is in use");
        let hits = stored.entry().hits_after_one_more();
        let node = OwnedNode::new(draft, id, hits, self.retired.spare());
        let buckets = store.array.buckets();
        buckets.replace(stored.entry().hash(), stored.as_ptr(), node.as_ptr());
        self.retired.push(mem::replace(stored, node));
    }

    /// Finds a key's entry in order to replace it, which then needs no second probe.
    #[inline(always)]
    pub(crate) fn occupied(&mut self, hash: u32, key: &K) -> Option<Occupied<'_, K, V>>
    where
        K: Eq,
    {
        let (slot, entry) = find(&self.store.array, &self.store.nodes, hash, key)?;
        let (id, hits) = (entry.id(), entry.hits_after_one_more());
        Some(Occupied {
            slot,
            id,
            hits,
            stored: &mut self.store.nodes[id.index()],
            retired: self.retired,
        })
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, id: Id) {
        let store = &mut *self.store;
        let stored = &mut store.nodes[id.index()];
        let entry = stored.as_ref().expect("the id is in use").entry();
        store.array.buckets().remove(entry.hash(), entry.as_ptr());
        if let Some(node) = stored.take() {
            self.retired.push(node);
        }
        store.free_ids.push(id);
    }

    /// Starts to fetch the nodes that the next insert will need, if it evicts `victim`.
    #[inline(always)]
    pub(crate) fn prefetch_nodes(&self, victim: Id) {
        self.retired.prefetch_ripe();
        if let Some(entry) = self.get(victim) {
            prefetch(entry.as_ptr());
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, hash: u32) {
        self.store.array.buckets().prefetch(hash);
    }

    /// Whether enough has been removed to make `collect` worth its cost.
    #[inline]
    pub(crate) fn should_collect(&self) -> bool {
        self.retired.is_due(self.len())
    }

    /// A write's share of what has served its grace period.
    #[inline(always)]
    pub(crate) fn scrap(&mut self) -> Scrap<K, V> {
        self.retired.scrap(&mut self.store.sealed)
    }

    /// Begins a grace period for what was removed, and hands out what has served its own. Returns
    /// the period that must end before all the rest can go.
    pub(crate) fn collect(&mut self, pace: Pace, garbage: &mut Garbage<K, V>) -> Option<u64> {
        self.retired.seal(None, &mut self.store.sealed);
        let live = self.len();
        self.retired
            .harvest((pace, live), &mut self.store.sealed, garbage);
        self.store.sealed.latest_period()
    }

    /// Hands out what has served its grace period. Returns whether that includes all of `period`.
    pub(crate) fn collect_through(&mut self, period: u64, garbage: &mut Garbage<K, V>) -> bool {
        self.retired
            .harvest((Pace::Thorough, 0), &mut self.store.sealed, garbage);
        !self.store.sealed.awaits(period)
    }

    /// Whether removed entries are piling up behind a stalled reader.
    pub(crate) fn is_congested(&self) -> bool {
        self.store.sealed.is_congested()
    }

    /// The ids in use. Panics if the index and the nodes disagree.
    pub(crate) fn validate(&self) -> Vec<Id> {
        let ids: Vec<Id> = (0..self.id_limit())
            .map(Id)
            .filter(|&id| self.get(id).is_some())
            .collect();
        assert_eq!(ids.len(), self.len(), "free ids");
        self.store.array.buckets().validate(ids.iter().map(|&id| {
            let entry = self.entry(id);
            assert_eq!(entry.id(), id, "a node's id");
            (entry.hash(), entry.as_ptr())
        }));
        ids
    }
}

/// An entry that is about to be replaced.
pub(crate) struct Occupied<'a, K, V> {
    slot: Slot<'a, Node<K, V>>,
    id: Id,
    hits: u8,
    stored: &'a mut Option<OwnedNode<K, V>>,
    retired: &'a mut Retired<K, V>,
}

impl<K, V> Occupied<'_, K, V> {
    /// As [`Writer::replace`].
    #[inline(always)]
    pub(crate) fn replace(self, draft: Draft<K, V>) -> Id {
        let node = OwnedNode::new(draft, self.id, self.hits, self.retired.spare());
        self.slot.set(node.as_ptr());
        self.retired.prefetch_ripe();
        let old = self.stored.replace(node);
        self.retired.push(old.expect("the id is in use"));
        self.id
    }
}

/// Grows by an eighth: doubling would leave up to half of the list unused in a full cache.
#[inline(never)]
fn new_id<T>(nodes: &mut Vec<Option<T>>) -> Id {
    if nodes.len() == nodes.capacity() {
        nodes.reserve_exact(nodes.len() / 8 + 4);
    }
    nodes.push(None);
    Id(nodes.len() as u32 - 1)
}

//! The writer's side of a segment: its nodes by id, its bucket array and its retired nodes.
//!
//! A node is in `nodes` exactly while it is in the published array, and goes from there to
//! `retired`. Nothing else ever owns it, so nothing frees it under a reader.

use std::borrow::Borrow;
use std::collections::TryReserveError;

use super::buckets::{BucketArray, Published};
use super::node::{Draft, Entry, Node, OwnedNode};
use super::retired::{Garbage, Retired, discard};
use crate::id::Id;

pub(super) struct Store<K, V> {
    array: Option<BucketArray<Node<K, V>>>,
    /// How many entries `array` has room for.
    capacity: usize,
    nodes: Vec<Option<OwnedNode<K, V>>>,
    free_ids: Vec<Id>,
    retired: Retired<K, V>,
}

impl<K, V> Store<K, V> {
    pub(super) fn new() -> Self {
        Self {
            array: None,
            capacity: 0,
            nodes: Vec::new(),
            free_ids: Vec::new(),
            retired: Retired::new(),
        }
    }
}

impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        self.nodes.drain(..).flatten().for_each(discard);
    }
}

/// Access to a segment's entries, for the holder of its lock.
pub(crate) struct Writer<'a, K, V> {
    pub(super) store: &'a mut Store<K, V>,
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

    #[inline]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<Entry<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.store.array.as_ref()?.buckets().find(hash, |node, _| {
            // SAFETY: the array points only to nodes in `self.store.nodes`, and the borrow of
            // `self` keeps them there.
            let entry = unsafe { Entry::from_ptr(node) };
            (entry.hash() == hash && entry.key().borrow() == key).then_some(entry)
        })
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
        self.store.capacity = array.capacity().min(Id::NONE.index());
        if let Some(old) = self.store.array.replace(array) {
            self.store.retired.push_array(old);
        }
        Ok(())
    }

    /// Adds an entry whose key is absent.
    #[inline]
    pub(crate) fn insert(&mut self, draft: Draft<K, V>) -> Id {
        self.prepare_insert();
        let store = &mut *self.store;
        let id = store
            .free_ids
            .pop()
            .unwrap_or_else(|| new_id(&mut store.nodes));
        let hash = draft.hash;
        let node = OwnedNode::new(draft, id, 0, store.retired.spare());
        let node = store.nodes[id.index()].insert(node);
        array(&store.array).buckets().insert(hash, node.as_ptr());
        id
    }

    /// Gives the entry `id` new contents with the same hash, in one step for readers.
    #[inline]
    pub(crate) fn replace(&mut self, id: Id, draft: Draft<K, V>, hits: u8) {
        let store = &mut *self.store;
        let stored = store.nodes[id.index()].as_mut().expect("the id is in use");
        let node = OwnedNode::new(draft, id, hits, store.retired.spare());
        array(&store.array).buckets().replace(
            stored.entry().hash(),
            stored.as_ptr(),
            node.as_ptr(),
        );
        store.retired.push(std::mem::replace(stored, node));
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: Id) {
        let entry = self.entry(id);
        array(&self.store.array)
            .buckets()
            .remove(entry.hash(), entry.as_ptr());
        if let Some(node) = self.store.nodes[id.index()].take() {
            self.store.retired.push(node);
        }
        self.store.free_ids.push(id);
    }

    /// Whether enough has been removed to make `collect` worth its cost.
    #[inline]
    pub(crate) fn should_collect(&self) -> bool {
        self.store.retired.is_due(self.len())
    }

    /// Begins a grace period for what was removed, and hands out what has served its own. Returns
    /// the period that must end before all the rest can go.
    pub(crate) fn collect(&mut self, garbage: &mut Garbage<K, V>) -> Option<u64> {
        self.store.retired.seal();
        self.store.retired.harvest(garbage);
        self.store.retired.latest_period()
    }

    /// Hands out what has served its grace period. Returns whether that includes all of `period`.
    pub(crate) fn collect_through(&mut self, period: u64, garbage: &mut Garbage<K, V>) -> bool {
        self.store.retired.harvest(garbage);
        !self.store.retired.awaits(period)
    }

    /// Whether removed entries are piling up behind a stalled reader.
    pub(crate) fn is_congested(&self) -> bool {
        self.store.retired.is_congested()
    }

    /// The ids in use. Panics if the index and the nodes disagree.
    pub(crate) fn validate(&self) -> Vec<Id> {
        let ids: Vec<Id> = (0..self.id_limit())
            .map(Id)
            .filter(|&id| self.get(id).is_some())
            .collect();
        assert_eq!(ids.len(), self.len(), "free ids");
        let indexed = self
            .store
            .array
            .as_ref()
            .map(|array| array.buckets().occupied());
        assert_eq!(indexed.unwrap_or(0), ids.len(), "slots in use");
        for &id in &ids {
            let entry = self.entry(id);
            assert_eq!(entry.id(), id, "a node's id");
            array(&self.store.array)
                .buckets()
                .place_of(entry.hash(), entry.as_ptr());
        }
        ids
    }
}

#[inline]
fn array<T>(array: &Option<BucketArray<T>>) -> &BucketArray<T> {
    array.as_ref().expect("a segment with entries has an array")
}

/// Grows by an eighth: doubling would leave up to half of the list unused in a full cache.
fn new_id<T>(nodes: &mut Vec<Option<T>>) -> Id {
    if nodes.len() == nodes.capacity() {
        nodes.reserve_exact(nodes.len() / 8 + 4);
    }
    nodes.push(None);
    Id(nodes.len() as u32 - 1)
}

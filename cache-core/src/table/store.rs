//! The writer's side of a segment: its nodes by id, its bucket array and its retired nodes.
//!
//! A node is in `nodes` exactly while it is in the published array, and goes from there to
//! `retired`. Nothing else ever owns it, so nothing frees it under a reader.

use std::borrow::Borrow;
use std::collections::TryReserveError;
use std::mem;

use hashbrown::Equivalent;

use super::buckets::{BucketArray, Published};
use super::node::{Draft, Entry, Node, OwnedNode};
use super::retired::{Garbage, Retired, discard};
use crate::id::Id;

pub(super) struct Store<K, V> {
    array: BucketArray<Node<K, V>>,
    /// How many entries `array` has room for.
    capacity: usize,
    nodes: Vec<Option<OwnedNode<K, V>>>,
    free_ids: Vec<Id>,
    retired: Retired<K, V>,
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
            retired: Retired::new(),
        };
        published.set(&store.array);
        store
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

    #[inline(always)]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<Entry<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        // SAFETY: the array points only to nodes in `self.store.nodes`, and the borrow of `self`
        // keeps them there.
        let entry = |node| unsafe { Entry::from_ptr(node) };
        // The hash is compared too, because `replace` needs it to be the same.
        let is_wanted = move |node| entry(node).hash() == hash && key.equivalent(entry(node).key());
        self.store.array.buckets().find(hash, is_wanted).map(entry)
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
        self.store.retired.push_array(old);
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
        let node = OwnedNode::new(draft, id, 0, store.retired.spare());
        let pointer = node.as_ptr();
        // The id is free, so there is nothing to drop, and not looking spares a cache miss.
        mem::forget(store.nodes[id.index()].replace(node));
        store.array.buckets().insert(hash, pointer);
        id
    }

    /// Gives the entry `id` new contents with the same hash, in one step for readers.
    #[inline(always)]
    pub(crate) fn replace(&mut self, id: Id, draft: Draft<K, V>, hits: u8) {
        let store = &mut *self.store;
        let stored = store.nodes[id.index()].as_mut().expect("the id is in use");
        let node = OwnedNode::new(draft, id, hits, store.retired.spare());
        let buckets = store.array.buckets();
        buckets.replace(stored.entry().hash(), stored.as_ptr(), node.as_ptr());
        store.retired.push(mem::replace(stored, node));
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, id: Id) {
        let store = &mut *self.store;
        let stored = &mut store.nodes[id.index()];
        let entry = stored.as_ref().expect("the id is in use").entry();
        store.array.buckets().remove(entry.hash(), entry.as_ptr());
        if let Some(node) = stored.take() {
            store.retired.push(node);
        }
        store.free_ids.push(id);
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
        let buckets = || self.store.array.buckets();
        assert_eq!(buckets().occupied(), ids.len(), "slots in use");
        for &id in &ids {
            let entry = self.entry(id);
            assert_eq!(entry.id(), id, "a node's id");
            buckets().slot_of(entry.hash(), entry.as_ptr());
        }
        ids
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

//! The writer's side of a segment: its nodes by id, and the index that readers probe.
//!
//! Every place in `Store::places`, in the store's array or in `Retired` came from the store's slab
//! and holds a node. A place is in `places` exactly while it is in the array, and goes from there
//! to `Retired`. Only ripe nodes are taken out of their places, so none is taken under a reader.

use std::collections::{HashSet, TryReserveError};
use std::mem;
use std::ops::Deref;

use hashbrown::Equivalent;

use super::buckets::{BucketArray, PublishedArray, Slot};
use super::garbage::{Garbage, discard};
use super::hint::Handles;
use super::node::{Draft, Entry, Node};
use super::retired::{BatchNumber, Retired, Sealed};
use super::slab::{Base, Place, Slab};
use crate::id::Id;
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::Release;

/// What readers need of a segment. They load the array, a place in it, and then the directory.
pub(super) struct Published {
    pub(super) array: PublishedArray,
    pub(super) directory: AtomicPtr<Base>,
}

/// Whether reads without the lock can be in a segment.
pub(super) enum Access {
    Open,
    /// New reads take the lock, and earlier ones may still be in the array that was published.
    Closing(Box<Closing>),
    /// Only the holder of the lock can reach a node.
    Closed,
}

pub(super) struct Closing {
    /// Once this batch is ripe, the earlier reads have ended.
    pub(super) batch: BatchNumber,
    /// The nodes made since, which those reads cannot find.
    pub(super) unseen: HashSet<Place>,
    /// How many nodes of the open batch are known not to be among those.
    pub(super) seen: usize,
    pub(super) polls: u32,
}

pub(crate) struct Store<K, V> {
    pub(super) array: BucketArray,
    /// How many entries `array` has room for.
    pub(super) capacity: usize,
    pub(super) places: Vec<Option<Place>>,
    free_ids: Vec<Id>,
    pub(super) slab: Slab<K, V>,
    pub(super) access: Access,
    pub(super) sealed: Sealed,
}

impl<K, V> Store<K, V> {
    /// A store that no reader knows of.
    pub(super) fn new(array: BucketArray) -> Self {
        Self {
            capacity: array.capacity(),
            array,
            places: Vec::new(),
            free_ids: Vec::new(),
            slab: Slab::new(),
            access: Access::Closed,
            sealed: Sealed::default(),
        }
    }

    /// # Safety
    /// `place` is in this store's `places`, array or `Retired`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn entry_at(&self, place: Place) -> Entry<'_, K, V> {
        // SAFETY: such a place holds a node, and taking that needs `&mut self`.
        unsafe { Entry::from_ptr(self.slab.node(place)) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn len(&self) -> usize {
        self.places.len() - self.free_ids.len()
    }

    /// Every id in use is below this.
    pub(crate) fn id_limit(&self) -> u32 {
        self.places.len() as u32
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get(&self, id: Id) -> Option<Entry<'_, K, V>> {
        let place = (*self.places.get(id.index())?)?;
        // SAFETY: it is in `places`.
        Some(unsafe { self.entry_at(place) })
    }

    /// The entry of an id that is known to be in use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn entry(&self, id: Id) -> Entry<'_, K, V> {
        self.get(id).expect("the id is in use")
    }

    /// The entry in a slot that is known to be in use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn entry_in(&self, slot: Slot) -> Entry<'_, K, V> {
        // SAFETY: it is in the array.
        unsafe { self.entry_at(self.array.buckets().get(slot)) }
    }

    /// The entries, in the order of their ids.
    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_, K, V>> {
        (0..self.id_limit()).filter_map(|id| self.get(Id(id)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<(Entry<'_, K, V>, Slot)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        // The hash is compared too, because a replacement needs it to be the same.
        self.array
            .buckets()
            .find(hash, Handles::of::<K, V>(), move |place, slot| {
                // SAFETY: it is in the array.
                let entry = unsafe { self.entry_at(place) };
                (entry.hash() == hash && entry.has_key(key)).then_some((entry, slot))
            })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_entry(&self, id: Id) {
        if let Some(&Some(place)) = self.places.get(id.index()) {
            // SAFETY: it is in `places`.
            Entry::prefetch(unsafe { self.slab.node(place) });
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_bucket(&self, hash: u32) {
        self.array.buckets().prefetch(hash);
    }

    /// The ids in use. Panics if the index and the nodes disagree.
    pub(crate) fn validate(&self) -> Vec<Id> {
        let places = (0..).map(Id).zip(&self.places);
        let stored: Vec<_> = places.filter_map(|(id, at)| Some((id, (*at)?))).collect();
        assert_eq!(stored.len(), self.len(), "free ids");
        let buckets = self.array.buckets();
        buckets.validate(stored.iter().map(|&(id, place)| {
            assert_eq!(self.entry(id).id(), id, "a node's id");
            (self.entry(id).hash(), place, self.entry(id).hint())
        }));
        stored.into_iter().map(|(id, _)| id).collect()
    }

    /// Takes the node out of a place, which becomes free.
    ///
    /// # Safety
    /// `place` has just left this store's `places` or `Retired`, and no reader holds its node.
    #[inline(never)]
    pub(super) unsafe fn free(&mut self, place: Place) -> (K, V) {
        // SAFETY: the place holds a node that only the caller can reach, in room for its words.
        unsafe {
            let words = self.entry_at(place).words().len();
            let pair = Node::take(self.slab.node(place));
            self.slab.release(place, words);
            pair
        }
    }

    /// Drops every key and value, for a segment that no reader can reach.
    pub(super) fn drop_nodes(&mut self, retired: &mut Retired) {
        self.sealed.ripen_all(retired);
        let stored = mem::take(&mut self.places).into_iter().flatten();
        for place in stored.chain(std::iter::from_fn(|| retired.pop_ripe())) {
            // SAFETY: the place has just left its list, and the table is being dropped.
            discard(unsafe { Node::take(self.slab.node(place)) });
        }
    }
}

/// Access to a segment's entries, for the holder of its lock.
pub(crate) struct Writer<'a, K, V> {
    pub(super) store: &'a mut Store<K, V>,
    pub(super) retired: &'a mut Retired,
    pub(super) published: &'a Published,
}

impl<K, V> Deref for Writer<'_, K, V> {
    type Target = Store<K, V>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref(&self) -> &Store<K, V> {
        self.store
    }
}

impl<K, V> Writer<'_, K, V> {
    /// The same access, for a call that is not inlined. That lets `self` stay in registers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reborrow(&mut self) -> Writer<'_, K, V> {
        Writer {
            store: self.store,
            retired: self.retired,
            published: self.published,
        }
    }

    /// Makes sure that `insert` can follow. If that is impossible it panics, having changed nothing.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prepare_insert(&mut self) {
        if self.len() >= self.store.capacity {
            self.reborrow().grow();
        }
    }

    #[cold]
    #[inline(never)]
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

    /// Moves to an array with room for `entries`. Readers finish in the old one, which no longer
    /// changes.
    pub(crate) fn reserve(&mut self, entries: usize) -> Result<(), TryReserveError> {
        let old = self.replace_array(entries)?;
        if matches!(self.store.access, Access::Open) {
            self.published.array.set(&self.store.array);
            self.store.sealed.seal(self.retired, Some(old));
            self.retired.make_due_after(0);
        }
        Ok(())
    }

    /// Returns the old array, which may still be published.
    pub(super) fn replace_array(&mut self, entries: usize) -> Result<BucketArray, TryReserveError> {
        let array = BucketArray::with_capacity(entries.max(self.len()), Handles::of::<K, V>())?;
        for &place in self.store.places.iter().flatten() {
            // SAFETY: it is in `places`.
            let entry = unsafe { self.store.entry_at(place) };
            array.buckets().insert(entry.hash(), place, entry.hint());
        }
        self.store.capacity = array.capacity();
        Ok(mem::replace(&mut self.store.array, array))
    }

    /// Room for a node: that of the oldest ripe one if it fits, whose contents go to `garbage`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn vacancy(&mut self, words: usize, garbage: &mut Garbage<K, V>) -> Place {
        if garbage.can_displace()
            && let Some(place) = self.retired.pop_ripe()
        {
            // SAFETY: it has just left `Retired`, and being ripe it has no reader.
            unsafe {
                if self.store.entry_at(place).words().len() == words {
                    garbage.push(Node::take(self.store.slab.node(place)));
                    return place;
                }
                garbage.push(self.store.free(place));
            }
        }
        self.reborrow().allocate(words)
    }

    #[inline(never)]
    fn allocate(&mut self, words: usize) -> Place {
        let known = self.store.slab.directory();
        let place = self.store.slab.allocate(words);
        if self.store.slab.directory() != known {
            self.publish_directory();
        }
        if let Access::Closing(closing) = &mut self.store.access {
            closing.unseen.insert(place);
        }
        place
    }

    pub(super) fn publish_directory(&self) {
        let directory = self.store.slab.directory().cast_mut();
        self.published.directory.store(directory, Release);
    }

    /// Adds an entry whose key is absent.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(
        &mut self,
        hash: u32,
        draft: Draft<'_, K, V>,
        garbage: &mut Garbage<K, V>,
    ) -> Id {
        self.prepare_insert();
        let place = self.vacancy(draft.words.len(), garbage);
        let store = &mut *self.store;
        let id = store
            .free_ids
            .pop()
            .unwrap_or_else(|| new_id(&mut store.places));
        // SAFETY: `vacancy` gave this room, for so many words. Nothing is taken while `new` is used.
        let new = unsafe { Node::write(store.slab.node(place), draft, (hash, id, 0)) };
        store.places[id.index()] = Some(place);
        store.array.buckets().insert(hash, place, new.hint());
        id
    }

    /// Gives the entry in `slot` new contents, in one step for readers. That counts as a hit.
    /// Returns the old contents, which stay readable until the next change.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn replace(
        &mut self,
        slot: Slot,
        draft: Draft<'_, K, V>,
        garbage: &mut Garbage<K, V>,
    ) -> Entry<'_, K, V> {
        let old = self.store.array.buckets().get(slot);
        // SAFETY: it is in the array.
        let entry = unsafe { self.store.entry_at(old) };
        let header @ (_, id, _) = (entry.hash(), entry.id(), entry.hits_after_one_more());
        let place = self.vacancy(draft.words.len(), garbage);
        // SAFETY: `vacancy` gave this room, for so many words. Nothing is taken while `new` is used.
        let new = unsafe { Node::write(self.store.slab.node(place), draft, header) };
        self.store.places[id.index()] = Some(place);
        self.store.array.buckets().set(slot, place, new.hint());
        self.retired.push(old);
        self.prefetch_vacancy();
        // SAFETY: it is in `Retired`.
        unsafe { self.store.entry_at(old) }
    }

    /// Returns the entry, which stays readable until the next change.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn remove(&mut self, id: Id) -> Entry<'_, K, V> {
        let store = &mut *self.store;
        let place = store.places[id.index()].take().expect("the id is in use");
        // SAFETY: it is still in the array.
        let hash = unsafe { store.entry_at(place) }.hash();
        store.array.buckets().remove(hash, place);
        store.free_ids.push(id);
        self.retired.push(place);
        // SAFETY: it is in `Retired`.
        unsafe { store.entry_at(place) }
    }

    /// Notes the weight of a value that has left, so that heavy ones are dropped sooner.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn count_removed_weight(&mut self, weight: u64) {
        self.retired.add_weight(weight);
    }

    /// Starts to fetch the room that the next write will reuse.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_vacancy(&self) {
        if let Some(place) = self.retired.next_ripe() {
            // SAFETY: it is in `Retired`.
            Entry::prefetch(unsafe { self.store.slab.node(place) });
        }
    }

    /// Starts to fetch what this write will drop. The write before has fetched its node.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_displaced(&self) {
        if !Node::<K, V>::IS_PLAIN
            && let Some(place) = self.retired.next_ripe()
        {
            // SAFETY: it is in `Retired`.
            unsafe { self.store.entry_at(place) }.prefetch_contents();
        }
    }
}

/// Grows by an eighth: doubling would leave up to half of the list unused in a full cache.
#[inline(never)]
fn new_id(places: &mut Vec<Option<Place>>) -> Id {
    if places.len() == places.capacity() {
        places.reserve_exact(places.len() / 8 + 4);
    }
    places.push(None);
    Id(places.len() as u32 - 1)
}

//! When a segment's removed nodes are dropped, and how its memory is given back.
//!
//! A segment can be *closed*: its readers are sent to its lock. Once the reads from before have
//! ended, nodes can be dropped at once, and moved. Until then that holds for the nodes that are made
//! meanwhile, so a stalled read cannot make removed values pile up.

use std::collections::{HashSet, TryReserveError};
use std::mem;

use super::buckets::BucketArray;
use super::garbage::Garbage;
use super::grace;
use super::hint::Handles;
use super::node::{Draft, Node};
use super::retired::{BatchNumber, Retired};
use super::slab::Place;
use super::store::{Access, Closing, Store, Writer};
use crate::id::Id;
use crate::sync::MODEL_CHECKING;

/// How much of what is ripe a collection drops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// All, whatever it costs, and the lists give back their room.
    Thorough,
    AtOnce,
    /// One batch may be left to the writes that follow, unless it is heavy.
    Gradual,
}

/// A batch is sealed when it weighs this part of its segment.
const HEAVY_PART: u128 = 16;
/// A closing segment hurries its grace period once in so many visits.
const POLLS_PER_HURRY: u32 = 64;

impl<K, V> Writer<'_, K, V> {
    const NODE_BYTES: usize = size_of::<Node<K, V>>();

    /// Sealing costs as much as a few writes, so batches are as large as the segment can afford.
    /// Values with destructors may hold resources or much memory, so theirs are smaller.
    fn batch_size(&self) -> usize {
        let live = self.len();
        let size = if Node::<K, V>::IS_PLAIN {
            (live / 8).clamp(16, 128)
        } else {
            (live / 8).clamp(1, 16).max(live / 32).min(64)
        };
        let affordable = (4096 / Self::NODE_BYTES).max(live / 32).max(1);
        if MODEL_CHECKING {
            1
        } else {
            size.min(affordable)
        }
    }

    /// Whether `collect` is worth its cost.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn should_collect(&self) -> bool {
        self.retired.is_due()
    }

    /// The same for a segment whose entries have this weight.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn should_collect_for(&self, weight: u128) -> bool {
        u128::from(self.retired.new_weight()) > weight / HEAVY_PART
    }

    /// Begins a grace period for what was removed from a segment of this weight, and moves what has
    /// served its own to `garbage`.
    pub(crate) fn collect(&mut self, pace: Pace, weight: u128, garbage: &mut Garbage<K, V>) {
        if !matches!(self.store.access, Access::Open) {
            return self.collect_while_closed(pace, garbage);
        }
        let sealed = &mut self.store.sealed;
        if pace == Pace::Thorough {
            sealed.seal(self.retired, None);
            grace::hurry();
        } else {
            sealed.seal_if_worthwhile(self.retired);
            // A model must reach reuse within a few writes.
            if MODEL_CHECKING {
                grace::hurry();
            }
        }
        let is_heavy = u128::from(sealed.ripen(self.retired)) > weight / HEAVY_PART;
        let batch = self.batch_size();
        let keep = match pace {
            Pace::Thorough => 0,
            _ if Node::<K, V>::IS_PLAIN => 3 * batch,
            Pace::Gradual if !is_heavy && batch > 1 => 2 * batch,
            Pace::Gradual | Pace::AtOnce => 0,
        };
        self.harvest(keep, garbage);
        self.retired.make_due_after(batch);
        if pace == Pace::Thorough {
            self.retired.shrink_to(0);
            self.store.sealed.shrink_to_fit();
        } else {
            self.retired.shrink_to(4 * batch);
        }
    }

    fn collect_while_closed(&mut self, pace: Pace, garbage: &mut Garbage<K, V>) {
        let Store { access, sealed, .. } = &mut *self.store;
        if let Access::Closing(closing) = access {
            if pace == Pace::Thorough || closing.polls.is_multiple_of(POLLS_PER_HURRY) {
                grace::hurry();
            }
            closing.polls = closing.polls.wrapping_add(1);
            sealed.ripen(self.retired);
            if sealed.awaits(closing.batch) {
                let new = sealed.open_nodes(self.retired) - closing.seen;
                self.retired
                    .ripen_unseen(new, |place| closing.unseen.remove(&place));
                closing.seen = sealed.open_nodes(self.retired);
            } else {
                *access = Access::Closed;
            }
        }
        if matches!(access, Access::Closed) {
            sealed.ripen_all(self.retired);
        }
        self.harvest(0, garbage);
        self.retired.make_due_after(0);
    }

    /// Frees the ripe nodes, but for the newest `keep`.
    fn harvest(&mut self, keep: usize, garbage: &mut Garbage<K, V>) {
        while self.retired.ripe() > keep
            && let Some(place) = self.retired.pop_ripe()
        {
            // SAFETY: it has just left `Retired`, and being ripe it has no reader.
            garbage.push(unsafe { self.store.free(place) });
        }
    }

    /// The batch that must be ripe before all that was removed so far can go.
    pub(crate) fn latest_batch(&self) -> BatchNumber {
        self.store.sealed.latest()
    }

    pub(crate) fn awaits(&self, batch: BatchNumber) -> bool {
        self.store.sealed.awaits(batch)
    }

    /// Whether more waits behind a stalled read than a segment of this weight should hold.
    pub(crate) fn is_congested(&self, weight: u128) -> bool {
        let backlog = self.retired.backlog();
        let harmless = match (Node::<K, V>::IS_PLAIN, (1 << 20) / Self::NODE_BYTES) {
            (true, in_a_mebibyte) => in_a_mebibyte,
            (false, in_a_mebibyte) => in_a_mebibyte.min(256),
        };
        backlog > (2 * self.len()).max(harmless).max(8)
            || (backlog > 64 && self.store.sealed.backlog_weight() > 2 * weight)
    }

    /// Whether so much of the slab is unused that the entries should move to a new one.
    pub(crate) fn is_sparse(&self, pace: Pace) -> bool {
        let (issued, live) = (self.store.slab.issued(), self.len());
        match pace {
            Pace::Thorough => issued > 2 * live,
            Pace::AtOnce | Pace::Gradual => {
                let in_use = live + self.retired.backlog() + self.retired.ripe();
                issued > 4 * in_use + 32_768 / Self::NODE_BYTES + 8
            }
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.store.access, Access::Open)
    }

    /// Whether only the holder of the lock can reach a node.
    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.store.access, Access::Closed)
    }

    /// Sends new reads to the lock. `collect` finds out when the earlier ones have ended.
    pub(super) fn close(&mut self, empty: &BucketArray) {
        // Those reads must not find the nodes that are made from now on.
        if self.is_open()
            && let Ok(published) = self.replace_array(0)
        {
            self.published.array.close(empty);
            self.store.sealed.seal(self.retired, Some(published));
            self.store.access = Access::Closing(Box::new(Closing {
                batch: self.store.sealed.latest(),
                unseen: HashSet::new(),
                seen: 0,
                polls: 0,
            }));
            self.retired.make_due_after(0);
        }
    }

    /// Lets reads into a segment that is closed.
    pub(crate) fn open(&mut self) {
        if self.is_closed() {
            self.store.access = Access::Open;
            self.publish_directory();
            self.published.array.set(&self.store.array);
            self.retired.make_due_after(self.batch_size());
        }
    }

    /// Moves the entries of a closed segment, with nothing retired, to `count` new slabs. Each gets
    /// those that `part_of` names, and numbers them from 0 in their present order. The first part
    /// stays in this segment.
    pub(crate) fn rebuild(
        &mut self,
        count: usize,
        part_of: impl Fn(Id) -> usize,
    ) -> Result<Vec<Store<K, V>>, TryReserveError> {
        assert!(
            self.is_closed() && self.retired.ripe() + self.retired.backlog() == 0,
            "only the entries can be in use"
        );
        let mut ids = vec![Vec::new(); count];
        for entry in self.entries() {
            ids[part_of(entry.id())].push(entry.id());
        }
        let arrays = ids
            .iter()
            .map(|ids| BucketArray::with_capacity(ids.len(), Handles::of::<K, V>()));
        let mut parts: Vec<_> = arrays
            .map(|array| array.map(Store::new))
            .collect::<Result<_, _>>()?;
        // A panic from here on leaks nodes, and leaves the segment empty.
        let mut old = mem::replace(self.store, Store::new(BucketArray::smallest()));
        *self.retired = Retired::default();
        for (part, ids) in parts.iter_mut().zip(ids) {
            part.places.reserve_exact(ids.len());
            for from in ids.into_iter().filter_map(|id| old.places[id.index()]) {
                // SAFETY: the old store has a node there, which is moved once, and which no reader
                // can reach in a closed segment. A store's destructor drops no node.
                unsafe { part.adopt(&old, from) };
            }
        }
        *self.store = parts.remove(0);
        self.store.sealed = mem::take(&mut old.sealed);
        Ok(parts)
    }
}

impl<K, V> Store<K, V> {
    /// Moves a node here, and gives it the next id.
    ///
    /// # Safety
    /// `from` is in the `places` of `old`, and its node is never used again there.
    unsafe fn adopt(&mut self, old: &Self, from: Place) {
        // SAFETY: as the caller promises.
        let entry = unsafe { old.entry_at(from) };
        let (hash, hits, words) = (entry.hash(), entry.hits(), &entry.copy_words());
        let (id, place) = (
            Id(self.places.len() as u32),
            self.slab.allocate(words.len()),
        );
        // SAFETY: the caller gives up the old node, and the new room is for so many words. Nothing
        // is taken from it while `new` is used.
        let new = unsafe {
            let (key, value) = Node::take(old.slab.node(from));
            let head = [words.values[0], words.values[1]];
            let draft = Draft {
                key,
                value,
                words,
                head,
            };
            Node::write(self.slab.node(place), draft, (hash, id, hits))
        };
        self.places.push(Some(place));
        self.array.buckets().insert(hash, place, new.hint());
    }
}

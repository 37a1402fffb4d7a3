//! The segmented hash table, and the reclamation of its memory: all the `unsafe` code of the cache.
//!
//! Readers probe under a [`ReadGuard`] and take no lock. A writer holds its segment's lock. Whatever
//! a writer unlinks stays in the segment until every read that could have seen it has ended. The
//! table knows nothing of eviction, expiry or loads; it keeps the engine's state for each segment
//! under the same lock.

mod buckets;
mod garbage;
mod grace;
mod hint;
mod node;
mod prefetch;
mod reclaim;
mod retired;
mod shared_key;
mod slab;
mod store;

use std::cell::Cell;
use std::ptr;
use std::sync::TryLockError;

use hashbrown::Equivalent;

pub(crate) use self::buckets::Slot;
use self::buckets::{BucketArray, PublishedArray};
pub(crate) use self::garbage::Garbage;
pub(crate) use self::grace::{ReadGuard, is_reading};
use self::hint::Handles;
pub(crate) use self::node::{Draft, Entry, WORD_LIMIT, Words};
pub(crate) use self::prefetch::prefetch;
pub(crate) use self::reclaim::Pace;
pub(crate) use self::retired::BatchNumber;
use self::retired::Retired;
pub(crate) use self::shared_key::{KeyRoom, SharedKey};
use self::store::Published;
pub(crate) use self::store::{Store, Writer};
use crate::hashing::KeyHash;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::atomic::{AtomicPtr, AtomicUsize};
use crate::sync::{self, Mutex, MutexGuard, const_thread_local};

const_thread_local! {
    /// The address of the table that this thread last locked and has not unlocked, or 0.
    static LOCKED_TABLE: Cell<usize> = Cell::new(0);
}

/// How readers reach the entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reads {
    LockFree,
    /// Every segment is always closed, so a removed value waits for no reader.
    Locked,
}

/// The answer to a read that must take the segment's lock, and look again.
pub(crate) struct Closed;

struct Contents<K, V, S> {
    retired: Retired,
    /// Made on the first write, so that an empty cache is small. An overwrite only reads it, so its
    /// cache lines can stay shared between cores.
    rest: Option<Box<(Store<K, V>, S)>>,
}

impl<K, V, S> Drop for Contents<K, V, S> {
    fn drop(&mut self) {
        if let Some(rest) = &mut self.rest {
            rest.0.drop_nodes(&mut self.retired);
        }
    }
}

/// Processors fetch cache lines in pairs, and no two segments share one.
#[repr(C, align(128))]
struct Segment<K, V, S, U> {
    contents: Mutex<Contents<K, V, S>>,
    summary: U,
}

/// Each segment has an `S` under its lock, and a summary `U` that can be read without it.
pub(crate) struct Table<K, V, S, U> {
    /// Apart from the locks, so that writers do not take readers' cache lines away.
    published: Box<[Published]>,
    /// As many as `published`: a power of two.
    segments: Box<[Segment<K, V, S, U>]>,
    /// One less than the number of segments in use, which is a power of two and at most all. Only
    /// `split` changes it, from 0, and that needs the first segment to be locked and closed.
    mask: AtomicUsize,
    reads: Reads,
    /// Published for each segment until its first use, so that readers always find an array.
    empty: BucketArray,
}

impl<K, V, S, U: Default> Table<K, V, S, U> {
    /// Makes room for `most` segments, and uses `first`. Both are rounded up to a power of two.
    pub(crate) fn new(first: usize, most: usize, reads: Reads) -> Self {
        // Wrapping to 0 would leave `mask` out of bounds.
        let count = most.max(first).checked_next_power_of_two();
        let segments = 0..count.expect("the number of segments is far too large");
        let segment = |_| Segment {
            contents: Mutex::new(Contents {
                retired: Retired::default(),
                rest: None,
            }),
            summary: U::default(),
        };
        let empty = BucketArray::smallest();
        let published = |_| Published {
            array: PublishedArray::new(&empty),
            directory: AtomicPtr::new(ptr::null_mut()),
        };
        Self {
            mask: AtomicUsize::new(first.next_power_of_two() - 1),
            published: segments.clone().map(published).collect(),
            segments: segments.map(segment).collect(),
            reads,
            empty,
        }
    }
}

impl<K, V, S, U> Table<K, V, S, U> {
    /// How many segments are in use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn segment_count(&self) -> usize {
        self.mask.load(Acquire) + 1
    }

    /// How many there can be.
    pub(crate) fn most_segments(&self) -> usize {
        self.segments.len()
    }

    /// The segments in use, including those that a split adds while the first is being visited.
    pub(crate) fn indices(&self) -> impl Iterator<Item = usize> {
        (0..).take_while(|&index| index < self.segment_count())
    }

    pub(crate) fn reads(&self) -> Reads {
        self.reads
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn segment_of(&self, hash: KeyHash) -> usize {
        hash.high() & self.mask.load(Acquire)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn summary(&self, segment: usize) -> &U {
        &self.segments[segment].summary
    }

    /// Looks a key up without a lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find<'a, Q>(
        &'a self,
        hash: KeyHash,
        key: &Q,
        _: &'a ReadGuard,
    ) -> Result<Option<Entry<'a, K, V>>, Closed>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let index = self.segment_of(hash);
        // SAFETY: `segment_of` is at most `mask`, which is below the length.
        let published = unsafe { self.published.get_unchecked(index) };
        // SAFETY: an array is dropped with the table, which `'a` borrows, or after a grace period
        // that begins once it is unpublished, which the guard outlasts.
        let buckets = unsafe { published.array.get() };
        let low = hash.low();
        let found = buckets.find(low, Handles::of::<K, V>(), move |place, _| {
            // SAFETY: the place was read, with acquire ordering, from an array that was published
            // under the guard. So no grace period for its node or slab had begun when the guard was
            // made, and a directory with its chunk was published before it.
            let entry =
                unsafe { Entry::from_ptr(slab::locate(published.directory.load(Acquire), place)) };
            entry.is_for(low, key).then_some(entry)
        });
        // A split may have moved the key since the segment was chosen.
        if found.is_none() && (buckets.are_closed() || self.segment_of(hash) != index) {
            return Err(Closed);
        }
        Ok(found)
    }

    /// Locks the segment of a key. Panics if this thread is already inside a lock of this table.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_for(&self, hash: KeyHash) -> Locked<'_, K, V, S, U> {
        loop {
            let locked = self.lock(self.segment_of(hash));
            if locked.index == self.segment_of(hash) {
                return locked;
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self, index: usize) -> Locked<'_, K, V, S, U> {
        self.refuse_reentry();
        self.locked(index, sync::lock(&self.segments[index].contents))
    }

    /// Locks the segment that a key was last known to be in, if that needs no waiting.
    pub(crate) fn try_lock_for(&self, hash: KeyHash) -> Option<Locked<'_, K, V, S, U>> {
        self.try_lock(self.segment_of(hash))
    }

    /// Locks a segment, if that needs no waiting.
    #[inline]
    pub(crate) fn try_lock(&self, index: usize) -> Option<Locked<'_, K, V, S, U>> {
        if self.is_locked_by_this_thread() {
            return None;
        }
        let contents = match self.segments[index].contents.try_lock() {
            Ok(contents) => contents,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        Some(self.locked(index, contents))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn refuse_reentry(&self) {
        assert!(
            !self.is_locked_by_this_thread(),
            "the Eq or Clone of a key or value wrote to the cache that was calling it, \
             which would deadlock: move that call out of Eq or Clone"
        );
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_locked_by_this_thread(&self) -> bool {
        LOCKED_TABLE.try_with(Cell::get).ok() == Some(self.address())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn locked<'a>(
        &'a self,
        index: usize,
        contents: MutexGuard<'a, Contents<K, V, S>>,
    ) -> Locked<'a, K, V, S, U> {
        let outer = LOCKED_TABLE.try_with(|table| table.replace(self.address()));
        Locked {
            contents,
            table: self,
            index,
            outer_table: outer.unwrap_or(0),
        }
    }

    /// Sends the new reads of one of this table's segments to its lock.
    pub(crate) fn close(&self, segment: &mut Writer<'_, K, V>) {
        let own = self.published.as_ptr_range();
        assert!(own.contains(&ptr::from_ref(segment.published)));
        segment.close(&self.empty);
    }

    /// Adds segments to a table that has one, which is `first`. It must be closed, and have been
    /// rebuilt into `others` and itself, by the low bits of [`KeyHash::high`].
    pub(crate) fn split(&self, first: &Writer<'_, K, V>, others: Vec<(Store<K, V>, S)>) {
        let count = others.len() + 1;
        assert!(
            ptr::eq(first.published, &self.published[0])
                && first.is_closed()
                && self.segment_count() == 1
                && count.is_power_of_two(),
            "a table is split once, under its lock"
        );
        for (index, part) in (1..).zip(others) {
            // Nothing leads to these segments yet, so nobody has used or locked them.
            let Contents { retired, rest } = &mut *sync::lock(&self.segments[index].contents);
            assert!(rest.is_none(), "a spare segment is unused");
            self.publish(index, retired, &mut rest.insert(Box::new(part)).0);
        }
        self.mask.store(count - 1, Release);
    }

    /// Tells readers of a segment's first store.
    fn publish(&self, index: usize, retired: &mut Retired, store: &mut Store<K, V>) {
        let published = &self.published[index];
        let mut writer = Writer {
            store,
            retired,
            published,
        };
        match self.reads {
            Reads::LockFree => writer.open(),
            Reads::Locked => published.array.close(&self.empty),
        }
    }
}

/// Holds a segment's lock.
pub(crate) struct Locked<'a, K, V, S, U> {
    contents: MutexGuard<'a, Contents<K, V, S>>,
    table: &'a Table<K, V, S, U>,
    index: usize,
    outer_table: usize,
}

impl<K, V, S, U> Locked<'_, K, V, S, U> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// The segment's entries and state, which `state` makes on first use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn open(&mut self, state: impl FnOnce() -> S) -> (Writer<'_, K, V>, &mut S) {
        let (table, index) = (self.table, self.index);
        let Contents { retired, rest } = &mut *self.contents;
        let (store, state) =
            &mut **rest.get_or_insert_with(|| first_use(table, index, retired, state));
        let writer = Writer {
            store,
            retired,
            // SAFETY: `segments` has this index, and `published` is as long.
            published: unsafe { table.published.get_unchecked(index) },
        };
        (writer, state)
    }

    /// Whether the segment has ever been opened.
    pub(crate) fn is_used(&self) -> bool {
        self.contents.rest.is_some()
    }
}

#[cold]
#[inline(never)]
fn first_use<K, V, S, U>(
    table: &Table<K, V, S, U>,
    index: usize,
    retired: &mut Retired,
    state: impl FnOnce() -> S,
) -> Box<(Store<K, V>, S)> {
    // Nothing may panic between publishing the store's array and keeping the store.
    let mut rest = Box::new((Store::new(BucketArray::smallest()), state()));
    table.publish(index, retired, &mut rest.0);
    rest
}

impl<K, V, S, U> Drop for Locked<'_, K, V, S, U> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        let _ = LOCKED_TABLE.try_with(|table| table.set(self.outer_table));
    }
}

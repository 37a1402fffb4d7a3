//! The segmented hash table, and the reclamation of its memory: all the `unsafe` code of the cache.
//!
//! Readers probe under a [`Pin`] and take no lock. A writer holds its segment's lock. Whatever a
//! writer unlinks stays in the segment until every pin that could have seen it is gone. The table
//! knows nothing of eviction, expiry or loads; it keeps the engine's state for each segment under
//! the same lock.

mod buckets;
mod grace;
mod node;
mod prefetch;
mod retired;
mod store;

use std::cell::Cell;
use std::sync::TryLockError;

use hashbrown::Equivalent;

use self::buckets::{BucketArray, Published};
pub(crate) use self::grace::{Pin, is_pinned};
use self::node::Node;
pub(crate) use self::node::{Draft, Entry};
pub(crate) use self::prefetch::prefetch;
use self::retired::Retired;
pub(crate) use self::retired::{Garbage, Pace, Scrap};
use self::store::Store;
pub(crate) use self::store::Writer;
use crate::hashing::KeyHash;
use crate::sync::{self, Mutex, MutexGuard, const_thread_local};

const_thread_local! {
    /// The address of the table that this thread last locked and has not unlocked, or 0.
    static LOCKED_TABLE: Cell<usize> = Cell::new(0);
}

struct Contents<K, V, S> {
    retired: Retired<K, V>,
    /// Made on the first write, so that an empty cache is small. An overwrite only reads it, so its
    /// cache lines can stay shared between cores.
    rest: Option<Box<(Store<K, V>, S)>>,
}

#[repr(align(64))]
struct Segment<K, V, S> {
    contents: Mutex<Contents<K, V, S>>,
}

/// Each segment has an `S` under its lock, and a summary `U` that can be read without it.
pub(crate) struct Table<K, V, S, U> {
    /// Apart from the locks, so that writers do not take readers' cache lines away.
    published: Box<[Published<Node<K, V>>]>,
    /// As many as `published`: a power of two, and one more than `segment_mask`.
    segments: Box<[Segment<K, V, S>]>,
    summaries: Box<[U]>,
    segment_mask: usize,
    /// Published for each segment until its first use, so that readers always find an array.
    _empty: BucketArray<Node<K, V>>,
}

impl<K, V, S, U> Table<K, V, S, U> {
    /// Makes `segments` segments, rounded up to a power of two.
    pub(crate) fn new(segments: usize, summary: impl Fn() -> U) -> Self {
        // Wrapping to 0 would leave `segment_mask` out of bounds.
        let count = segments.checked_next_power_of_two();
        let segments = 0..count.expect("the number of segments is far too large");
        let segment = |_| Segment {
            contents: Mutex::new(Contents {
                retired: Retired::new(),
                rest: None,
            }),
        };
        let empty = BucketArray::smallest();
        Self {
            segment_mask: segments.end - 1,
            published: segments.clone().map(|_| Published::new(&empty)).collect(),
            summaries: segments.clone().map(|_| summary()).collect(),
            segments: segments.map(segment).collect(),
            _empty: empty,
        }
    }

    #[inline]
    pub(crate) fn segment_count(&self) -> usize {
        self.published.len()
    }

    #[inline]
    pub(crate) fn segment_of(&self, hash: KeyHash) -> usize {
        hash.high() & self.segment_mask
    }

    #[inline]
    pub(crate) fn summary(&self, segment: usize) -> &U {
        &self.summaries[segment]
    }

    /// Looks a key up without a lock.
    #[inline(always)]
    pub(crate) fn find<'a, Q>(
        &'a self,
        hash: KeyHash,
        key: &Q,
        _: &'a Pin,
    ) -> Option<Entry<'a, K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        // SAFETY: `segment_of` is at most `segment_mask`, which is below the length.
        let published = unsafe { self.published.get_unchecked(self.segment_of(hash)) };
        // SAFETY: an array is dropped with the table, which `'a` borrows, or after a grace period
        // that begins once it is unpublished, which the pin outlasts.
        let buckets = unsafe { published.get() };
        // SAFETY: the pointer was read, with acquire ordering, from an array that was current
        // under the pin. So the node's grace period had not begun when the pin was made.
        let entry = |node| unsafe { Entry::from_ptr(node) };
        let low = hash.low();
        buckets.find(low, move |node, _| {
            let entry = entry(node);
            entry.is_for(low, key).then_some(entry)
        })
    }

    /// Locks a segment. Panics if this thread is already inside a lock of this table.
    #[inline(always)]
    pub(crate) fn lock(&self, segment: usize) -> Locked<'_, K, V, S> {
        self.refuse_reentry();
        self.locked(segment, sync::lock(&self.segments[segment].contents))
    }

    /// Locks a segment, if that needs no waiting.
    #[inline]
    pub(crate) fn try_lock(&self, segment: usize) -> Option<Locked<'_, K, V, S>> {
        if self.is_locked_by_this_thread() {
            return None;
        }
        let contents = match self.segments[segment].contents.try_lock() {
            Ok(contents) => contents,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        Some(self.locked(segment, contents))
    }

    #[inline]
    pub(crate) fn refuse_reentry(&self) {
        assert!(
            !self.is_locked_by_this_thread(),
            "the Eq or Clone of a key or value wrote to the cache that was calling it, \
             which would deadlock: move that call out of Eq or Clone"
        );
    }

    #[inline]
    fn is_locked_by_this_thread(&self) -> bool {
        LOCKED_TABLE.try_with(Cell::get).ok() == Some(self.address())
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline(always)]
    fn locked<'a>(
        &'a self,
        segment: usize,
        contents: MutexGuard<'a, Contents<K, V, S>>,
    ) -> Locked<'a, K, V, S> {
        let outer = LOCKED_TABLE.try_with(|table| table.replace(self.address()));
        Locked {
            contents,
            published: &self.published[segment],
            outer_table: outer.unwrap_or(0),
        }
    }
}

/// Holds a segment's lock.
pub(crate) struct Locked<'a, K, V, S> {
    contents: MutexGuard<'a, Contents<K, V, S>>,
    published: &'a Published<Node<K, V>>,
    outer_table: usize,
}

impl<K, V, S> Locked<'_, K, V, S> {
    /// The segment's entries and state, which `state` makes on first use.
    #[inline(always)]
    pub(crate) fn open(&mut self, state: impl FnOnce() -> S) -> (Writer<'_, K, V>, &mut S) {
        let published = self.published;
        let Contents { retired, rest } = &mut *self.contents;
        let (store, state) = &mut **rest.get_or_insert_with(|| first_use(published, state));
        (
            Writer {
                store,
                retired,
                published,
            },
            state,
        )
    }

    /// Whether the segment has ever been opened.
    pub(crate) fn is_used(&self) -> bool {
        self.contents.rest.is_some()
    }
}

#[cold]
#[inline(never)]
fn first_use<K, V, S>(
    published: &Published<Node<K, V>>,
    state: impl FnOnce() -> S,
) -> Box<(Store<K, V>, S)> {
    // Nothing may panic between publishing the store's array and keeping the store.
    let state = state();
    Box::new((Store::new(published), state))
}

impl<K, V, S> Drop for Locked<'_, K, V, S> {
    #[inline(always)]
    fn drop(&mut self) {
        let _ = LOCKED_TABLE.try_with(|table| table.set(self.outer_table));
    }
}

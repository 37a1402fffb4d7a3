//! A segment's index from hashes to nodes: open addressing over buckets of one cache line.
//!
//! A bucket has seven pointers, a tag byte for each, and a count of the entries that passed it
//! because it was full. A probe ends at a bucket whose count is zero, so removal leaves no
//! tombstone and churn never forces a rebuild. Entries never move within an array.
//!
//! One writer at a time changes an array while any number of readers probe it. The store to a
//! pointer is the moment at which a change takes effect: counts and tags are set before it and
//! cleared after it. This module never follows the pointers.

use std::collections::TryReserveError;
use std::marker::PhantomData;
use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::slice;

use super::prefetch;
use crate::id::Id;
use crate::sync::MODEL_CHECKING;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU64};

const SLOTS: usize = 7;
const LOW_BITS: u64 = 0x0001_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
/// One in the count of entries that passed, which is the top byte. At 255 it stays for good.
const PASSED: u64 = 1 << 56;
const PASSED_FULL: u64 = 255 * PASSED;

#[repr(C, align(64))]
struct Bucket<T> {
    /// Byte `i` is 0 if slot `i` is free, and else a tag, whose high bit is set.
    control: AtomicU64,
    slots: [AtomicPtr<T>; SLOTS],
}

impl<T> Bucket<T> {
    #[inline(always)]
    fn slot(&self, slots: Slots) -> &AtomicPtr<T> {
        // SAFETY: `Slots` has bits only in its low seven bytes, so `first` is below `SLOTS`.
        unsafe { self.slots.get_unchecked(slots.first()) }
    }

    #[inline(always)]
    fn offer<'a, R>(&'a self, slots: Slots, accept: &impl Accept<'a, T, R>) -> Option<R> {
        let slot = self.slot(slots);
        accept(NonNull::new(slot.load(Acquire))?, Slot(slot))
    }

    #[inline(always)]
    fn vacate(&self, slots: Slots) {
        self.slot(slots).store(ptr::null_mut(), Release);
        let control = self.control.load(Relaxed);
        self.control
            .store(control & !(0xFF << (8 * slots.first())), Release);
    }
}

/// The low bits of a hash make its tag, and the high bits choose its bucket.
#[inline(always)]
fn tag(hash: u32) -> u64 {
    u64::from(hash as u8 | 0x80)
}

/// The slots that have this tag, and rarely a neighbour in use that does not.
#[inline(always)]
fn matches(control: u64, hash: u32) -> Option<Slots> {
    let difference = control ^ (tag(hash) * LOW_BITS);
    Slots::among(difference.wrapping_sub(LOW_BITS) & control)
}

/// Some of a bucket's slots, each as the high bit of its byte in the control word. An operation
/// on a set acts on its first slot.
#[derive(Clone, Copy)]
struct Slots(NonZero<u64>);

impl Slots {
    #[inline(always)]
    fn among(bits: u64) -> Option<Self> {
        NonZero::new(bits & HIGH_BITS).map(Self)
    }

    #[inline(always)]
    fn first(self) -> usize {
        self.0.trailing_zeros() as usize / 8
    }

    #[inline]
    fn rest(self) -> Option<Self> {
        Self::among(self.0.get() & (self.0.get() - 1))
    }
}

/// The distance between the buckets of a probe. It is odd, so a probe can reach them all.
#[inline]
fn stride(hash: u32) -> usize {
    usize::from(hash as u8) << 1 | 1
}

/// The address of an array of buckets whose length is a power of two. The six low bits, which
/// alignment leaves free, say how far to shift a hash to get its bucket. So one load gives both.
struct Packed<T>(NonNull<Bucket<T>>);

impl<T> Clone for Packed<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Packed<T> {}

impl<T> Packed<T> {
    const SHIFT_BITS: usize = 63;

    fn new(array: NonNull<[Bucket<T>]>) -> Self {
        let shift = (u32::BITS - array.len().ilog2()) as usize;
        Self(array.cast().map_addr(|start| start | shift))
    }

    #[inline(always)]
    fn start(self) -> *mut Bucket<T> {
        self.0.as_ptr().map_addr(|bits| bits & !Self::SHIFT_BITS)
    }

    /// The position at which a probe for `hash` starts. It is below the length.
    #[inline(always)]
    fn home(self, hash: u32) -> usize {
        (u64::from(hash) >> (self.0.addr().get() & Self::SHIFT_BITS)) as usize
    }

    #[inline(always)]
    fn len(self) -> usize {
        self.home(u32::MAX) + 1
    }
}

/// Owns an array of buckets.
///
/// The holder must not drop it while a reader may still have its address.
pub(super) struct BucketArray<T>(Packed<T>);

// SAFETY: this is a `Box` of atomics in all but its claim to uniqueness.
unsafe impl<T> Send for BucketArray<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for BucketArray<T> {}

impl<T> BucketArray<T> {
    /// An array of one bucket.
    pub(super) fn smallest() -> Self {
        Self::from(Vec::new(), 1)
    }

    /// An array with room for `entries`, or for all that a segment can hold.
    pub(super) fn with_capacity(entries: usize) -> Result<Self, TryReserveError> {
        let mut len = 1;
        while Self::capacity_of(len) < entries.min(Id::NONE.index()) {
            len *= 2;
        }
        let mut buckets = Vec::new();
        buckets.try_reserve_exact(len)?;
        Ok(Self::from(buckets, len))
    }

    /// `len` is a power of two, below `u32::MAX`.
    fn from(mut buckets: Vec<Bucket<T>>, len: usize) -> Self {
        buckets.resize_with(len, || Bucket {
            control: AtomicU64::new(0),
            slots: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        });
        Self(Packed::new(Box::leak(buckets.into_boxed_slice()).into()))
    }

    /// Three quarters of the slots. Beyond that, churn makes the probes for absent keys long.
    fn capacity_of(len: usize) -> usize {
        if MODEL_CHECKING {
            len
        } else {
            len * SLOTS * 3 / 4
        }
    }

    /// How many entries it has room for.
    pub(super) fn capacity(&self) -> usize {
        Self::capacity_of(self.0.len()).min(Id::NONE.index())
    }

    #[inline(always)]
    pub(super) fn buckets(&self) -> Buckets<'_, T> {
        Buckets(self.0, PhantomData)
    }
}

impl<T> Drop for BucketArray<T> {
    fn drop(&mut self) {
        let array = ptr::slice_from_raw_parts_mut(self.0.start(), self.0.len());
        // SAFETY: `from` leaked this box, and `self` is its only owner.
        let buckets = unsafe { Box::from_raw(array) };
        // This lets loom check that every reader of the array came before.
        #[cfg(cache_loom)]
        for mut bucket in buckets {
            bucket.control.with_mut(|_| ());
        }
        #[cfg(not(cache_loom))]
        drop(buckets);
    }
}

/// Where readers find a segment's current array. It always holds a `Packed`.
pub(super) struct Published<T>(AtomicPtr<Bucket<T>>);

impl<T> Published<T> {
    pub(super) fn new(array: &BucketArray<T>) -> Self {
        Self(AtomicPtr::new(array.0.0.as_ptr()))
    }

    pub(super) fn set(&self, array: &BucketArray<T>) {
        self.0.store(array.0.0.as_ptr(), Release);
    }

    /// # Safety
    /// The array that is published now is not dropped during `'a`.
    #[inline(always)]
    pub(super) unsafe fn get<'a>(&self) -> Buckets<'a, T> {
        // SAFETY: only `NonNull`s are stored here. The acquiring load makes their buckets visible.
        let packed = unsafe { NonNull::new_unchecked(self.0.load(Acquire)) };
        Buckets(Packed(packed), PhantomData)
    }
}

/// A view of an array that lives for `'a`. The methods that change it are for the holder of the
/// segment's lock.
///
/// Each method deals inline with the usual case, the first candidate in the first bucket, and
/// leaves all others to a whole probe out of line.
pub(super) struct Buckets<'a, T>(Packed<T>, PhantomData<&'a [Bucket<T>]>);

/// Where a pointer was found.
pub(super) struct Slot<'a, T>(&'a AtomicPtr<T>);

impl<T> Slot<'_, T> {
    /// Puts a pointer with the same hash in its place. For the holder of the segment's lock.
    #[inline(always)]
    pub(super) fn set(self, pointer: *mut T) {
        self.0.store(pointer, Release);
    }
}

/// Judges a pointer that a probe has found.
pub(super) trait Accept<'a, T: 'a, R>: Fn(NonNull<T>, Slot<'a, T>) -> Option<R> {}
impl<'a, T: 'a, R, F: Fn(NonNull<T>, Slot<'a, T>) -> Option<R>> Accept<'a, T, R> for F {}

/// A slot in use: how many buckets along its probe, and where in that bucket.
struct Place {
    steps: usize,
    slots: Slots,
}

impl<'a, T> Buckets<'a, T> {
    #[inline(always)]
    fn home(&self, hash: u32) -> &'a Bucket<T> {
        // SAFETY: the array lives for `'a` and is only ever shared. `home` is below its length.
        unsafe { &*self.0.start().add(self.0.home(hash)) }
    }

    /// Starts to fetch the bucket at which a probe for `hash` starts.
    #[inline(always)]
    pub(super) fn prefetch(self, hash: u32) {
        prefetch(self.home(hash));
    }

    #[inline]
    fn all(&self) -> &'a [Bucket<T>] {
        // SAFETY: these are the address and length of the array, which lives for `'a` and is only
        // ever shared.
        unsafe { slice::from_raw_parts(self.0.start(), self.0.len()) }
    }

    #[inline]
    fn position(&self, hash: u32, steps: usize) -> usize {
        let offset = steps.wrapping_mul(stride(hash));
        self.0.home(hash).wrapping_add(offset) & (self.0.len() - 1)
    }

    #[inline]
    fn along(&self, hash: u32, steps: usize) -> &'a Bucket<T> {
        &self.all()[self.position(hash, steps)]
    }

    /// What `accept` makes of the first pointer with this hash that it takes. It may be offered one
    /// twice.
    #[inline(always)]
    pub(super) fn find<R>(self, hash: u32, accept: impl Accept<'a, T, R>) -> Option<R> {
        let bucket = self.home(hash);
        let control = bucket.control.load(Acquire);
        match matches(control, hash) {
            Some(slots) => {
                if let Some(found) = bucket.offer(slots, &accept) {
                    return Some(found);
                }
            }
            None if control < PASSED => return None,
            None => {}
        }
        self.find_further(hash, accept)
    }

    #[cold]
    #[inline(never)]
    fn find_further<R>(self, hash: u32, accept: impl Accept<'a, T, R>) -> Option<R> {
        self.probe(hash, accept).map(|(found, _)| found)
    }

    #[inline]
    fn probe<R>(&self, hash: u32, accept: impl Accept<'a, T, R>) -> Option<(R, Place)> {
        for steps in 0..self.0.len() {
            let bucket = self.along(hash, steps);
            let control = bucket.control.load(Acquire);
            let mut candidates = matches(control, hash);
            while let Some(slots) = candidates {
                if let Some(found) = bucket.offer(slots, &accept) {
                    return Some((found, Place { steps, slots }));
                }
                candidates = slots.rest();
            }
            if control < PASSED {
                break;
            }
        }
        None
    }

    /// Adds a pointer. The array must have a free slot.
    #[inline(always)]
    pub(super) fn insert(self, hash: u32, pointer: *mut T) {
        let mut bucket = self.home(hash);
        let mut steps = 0;
        loop {
            let control = bucket.control.load(Relaxed);
            if let Some(free) = Slots::among(!control) {
                let tagged = control | tag(hash) << (8 * free.first());
                bucket.control.store(tagged, Release);
                return bucket.slot(free).store(pointer, Release);
            }
            steps += 1;
            bucket = self.pass(bucket, hash, steps);
        }
    }

    /// Counts an entry as having passed `full`, and returns the bucket to try next.
    #[cold]
    #[inline(never)]
    fn pass(&self, full: &Bucket<T>, hash: u32, steps: usize) -> &'a Bucket<T> {
        let control = full.control.load(Relaxed);
        if control < PASSED_FULL {
            full.control.store(control + PASSED, Release);
        }
        self.along(hash, steps)
    }

    /// The bucket and slot of `pointer`, if it is the first candidate for its hash.
    #[inline(always)]
    fn at_home(&self, hash: u32, pointer: *mut T) -> Option<(&'a Bucket<T>, Slots)> {
        let bucket = self.home(hash);
        let slots = matches(bucket.control.load(Relaxed), hash)?;
        (bucket.slot(slots).load(Relaxed) == pointer).then_some((bucket, slots))
    }

    /// Puts `new` in the place of `old`.
    #[inline(always)]
    pub(super) fn replace(self, hash: u32, old: *mut T, new: *mut T) {
        let slot = match self.at_home(hash, old) {
            Some((bucket, slots)) => bucket.slot(slots),
            None => self.slot_of(hash, old),
        };
        slot.store(new, Release);
    }

    /// Panics if `pointer` is not in the array.
    #[cold]
    #[inline(never)]
    fn slot_of(self, hash: u32, pointer: *mut T) -> &'a AtomicPtr<T> {
        let place = self.place_of(hash, pointer);
        self.along(hash, place.steps).slot(place.slots)
    }

    #[inline(always)]
    pub(super) fn remove(self, hash: u32, pointer: *mut T) {
        match self.at_home(hash, pointer) {
            Some((bucket, slots)) => bucket.vacate(slots),
            None => self.remove_further(hash, pointer),
        }
    }

    #[cold]
    #[inline(never)]
    fn remove_further(self, hash: u32, pointer: *mut T) {
        let place = self.place_of(hash, pointer);
        self.along(hash, place.steps).vacate(place.slots);
        for step in 0..place.steps {
            let passed = &self.along(hash, step).control;
            let control = passed.load(Relaxed);
            if control < PASSED_FULL {
                passed.store(control - PASSED, Release);
            }
        }
    }

    #[inline]
    fn place_of(&self, hash: u32, pointer: *mut T) -> Place {
        let found = self.probe(hash, |found, _| (found.as_ptr() == pointer).then_some(()));
        found.expect("a stored node is in its segment's index").1
    }

    /// Panics unless the array holds just these pointers, with the counts that their probes need.
    pub(super) fn validate(self, entries: impl Iterator<Item = (u32, *mut T)>) {
        let (mut used, mut passed) = (vec![0; self.0.len()], vec![0; self.0.len()]);
        for (hash, pointer) in entries {
            let steps = self.place_of(hash, pointer).steps;
            used[self.position(hash, steps)] += 1;
            (0..steps).for_each(|step| passed[self.position(hash, step)] += 1);
        }
        for (index, bucket) in self.all().iter().enumerate() {
            let control = bucket.control.load(Relaxed);
            let tags = (control & HIGH_BITS).count_ones();
            assert_eq!(tags, used[index], "slots in use");
            assert!(
                control >= PASSED_FULL || control / PASSED == passed[index],
                "the count of entries that passed a bucket"
            );
        }
    }
}

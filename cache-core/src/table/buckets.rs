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
use std::ptr::{self, NonNull};
use std::slice;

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

#[inline]
fn tag(hash: u32) -> u64 {
    u64::from(hash >> 25) | 0x80
}

/// A high bit for each slot that has this tag, and rarely for a neighbour that does not.
#[inline]
fn matches(control: u64, hash: u32) -> u64 {
    let difference = control ^ (tag(hash) * LOW_BITS);
    difference.wrapping_sub(LOW_BITS) & !difference & HIGH_BITS
}

/// The first slot among `bits`, which has a high bit set in at least one of its low seven bytes.
#[inline]
fn first_slot(bits: u64) -> usize {
    bits.trailing_zeros() as usize / 8
}

/// The distance between the buckets of a probe. It is odd, so a probe can reach them all.
#[inline]
fn stride(hash: u32) -> usize {
    (hash >> 24) as usize | 1
}

/// Owns an array of buckets whose length is a power of two.
///
/// The holder must not drop it while a reader may still have its address.
pub(super) struct BucketArray<T>(NonNull<[Bucket<T>]>);

// SAFETY: this is a `Box` of atomics in all but its claim to uniqueness.
unsafe impl<T> Send for BucketArray<T> {}

impl<T> BucketArray<T> {
    /// An array with room for `entries`.
    pub(super) fn with_capacity(entries: usize) -> Result<Self, TryReserveError> {
        let mut len = 1;
        while Self::capacity_of(len) < entries {
            len *= 2;
        }
        let mut buckets = Vec::new();
        buckets.try_reserve_exact(len)?;
        buckets.resize_with(len, || Bucket {
            control: AtomicU64::new(0),
            slots: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        });
        Ok(Self(NonNull::from(Box::leak(buckets.into_boxed_slice()))))
    }

    /// Three quarters of the slots. Beyond that, churn makes the probes for absent keys long.
    fn capacity_of(len: usize) -> usize {
        if MODEL_CHECKING {
            len
        } else {
            len * SLOTS * 3 / 4
        }
    }

    pub(super) fn capacity(&self) -> usize {
        Self::capacity_of(self.0.len())
    }

    #[inline]
    pub(super) fn buckets(&self) -> Buckets<'_, T> {
        // SAFETY: `self` owns the array, which is only ever shared.
        Buckets(unsafe { self.0.as_ref() })
    }
}

impl<T> Drop for BucketArray<T> {
    fn drop(&mut self) {
        // SAFETY: `with_capacity` leaked this box, and `self` is its only owner.
        let buckets = unsafe { Box::from_raw(self.0.as_ptr()) };
        // This lets loom check that every reader of the array came before.
        #[cfg(crossbeam_loom)]
        for mut bucket in buckets {
            bucket.control.with_mut(|_| ());
        }
        #[cfg(not(crossbeam_loom))]
        drop(buckets);
    }
}

/// Where readers find a segment's current array. The six low bits of the address, which alignment
/// leaves free, hold the logarithm of the length, so that one load gives both.
pub(super) struct Published<T>(AtomicPtr<u8>, PhantomData<fn() -> T>);

impl<T> Published<T> {
    const LENGTH_BITS: usize = 63;

    pub(super) fn nothing() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    pub(super) fn set(&self, array: &BucketArray<T>) {
        let log = array.0.len().trailing_zeros() as usize;
        let start = array.0.as_ptr().cast::<u8>();
        self.0.store(start.map_addr(|start| start | log), Release);
    }

    /// # Safety
    /// The array that is published now is not dropped during `'a`.
    #[inline]
    pub(super) unsafe fn get<'a>(&self) -> Option<Buckets<'a, T>> {
        let packed = NonNull::new(self.0.load(Acquire))?.as_ptr();
        let start = packed.map_addr(|packed| packed & !Self::LENGTH_BITS);
        let len = 1 << (packed.addr() & Self::LENGTH_BITS);
        // SAFETY: these are the address and length that `set` packed, and the acquiring load makes
        // the buckets visible. The caller keeps them alive.
        Some(Buckets(unsafe { slice::from_raw_parts(start.cast(), len) }))
    }
}

/// A view of an array. The methods that change it are for the holder of the segment's lock.
pub(super) struct Buckets<'a, T>(&'a [Bucket<T>]);

impl<'a, T> Buckets<'a, T> {
    #[inline]
    fn at(&self, position: usize) -> &'a Bucket<T> {
        // SAFETY: the length is a power of two, so the masked position is below it.
        unsafe { self.0.get_unchecked(position & (self.0.len() - 1)) }
    }

    /// Offers `accept` each pointer that may have this hash, until it takes one.
    #[inline]
    pub(super) fn find<R>(
        &self,
        hash: u32,
        mut accept: impl FnMut(NonNull<T>, Place) -> Option<R>,
    ) -> Option<R> {
        let mut position = hash as usize;
        let mut steps = 0;
        loop {
            let bucket = self.at(position);
            let control = bucket.control.load(Acquire);
            let mut candidates = matches(control, hash);
            while candidates != 0 {
                let slot = first_slot(candidates);
                // SAFETY: `matches` sets bits only in the low seven bytes, so `slot < SLOTS`.
                let pointer = unsafe { bucket.slots.get_unchecked(slot) }.load(Acquire);
                if let Some(pointer) = NonNull::new(pointer)
                    && let Some(found) = accept(pointer, Place { steps, slot })
                {
                    return Some(found);
                }
                candidates &= candidates - 1;
            }
            steps += 1;
            if control < PASSED || steps == self.0.len() {
                return None;
            }
            position = position.wrapping_add(stride(hash));
        }
    }

    /// Adds a pointer. The array must have a free slot.
    #[inline]
    pub(super) fn insert(&self, hash: u32, pointer: *mut T) {
        let mut position = hash as usize;
        loop {
            let bucket = self.at(position);
            let control = bucket.control.load(Relaxed);
            let free = !control & HIGH_BITS;
            if free != 0 {
                let slot = first_slot(free);
                bucket
                    .control
                    .store(control | tag(hash) << (8 * slot), Release);
                bucket.slots[slot].store(pointer, Release);
                return;
            }
            if control < PASSED_FULL {
                bucket.control.store(control + PASSED, Release);
            }
            position = position.wrapping_add(stride(hash));
        }
    }

    /// Puts `new` in the place of `old`.
    #[inline]
    pub(super) fn replace(&self, hash: u32, old: *mut T, new: *mut T) {
        let place = self.place_of(hash, old);
        self.along(hash, place.steps).slots[place.slot].store(new, Release);
    }

    #[inline]
    pub(super) fn remove(&self, hash: u32, pointer: *mut T) {
        let place = self.place_of(hash, pointer);
        let bucket = self.along(hash, place.steps);
        bucket.slots[place.slot].store(ptr::null_mut(), Release);
        let control = bucket.control.load(Relaxed);
        bucket
            .control
            .store(control & !(0xFF << (8 * place.slot)), Release);
        for step in 0..place.steps {
            let passed = &self.along(hash, step).control;
            let control = passed.load(Relaxed);
            if control < PASSED_FULL {
                passed.store(control - PASSED, Release);
            }
        }
    }

    #[inline]
    fn along(&self, hash: u32, steps: usize) -> &'a Bucket<T> {
        self.at((hash as usize).wrapping_add(steps.wrapping_mul(stride(hash))))
    }

    #[inline]
    pub(super) fn place_of(&self, hash: u32, pointer: *mut T) -> Place {
        self.find(hash, |found, place| {
            (found.as_ptr() == pointer).then_some(place)
        })
        .expect("a stored node is in its segment's index")
    }

    /// The number of slots in use.
    pub(super) fn occupied(&self) -> usize {
        let tags = |bucket: &Bucket<T>| (bucket.control.load(Relaxed) & HIGH_BITS).count_ones();
        self.0.iter().map(|bucket| tags(bucket) as usize).sum()
    }
}

/// A slot, by its distance along a probe.
#[derive(Clone, Copy)]
pub(super) struct Place {
    steps: usize,
    slot: usize,
}

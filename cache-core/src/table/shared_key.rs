//! A key that a flight's record and its leader both read, and that then moves into the entry.
//!
//! It does the work of an `Arc` with exactly two owners, without atomics. So a load needs no clone
//! of its key.

use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr::NonNull;

/// One of the two shares of a key. If they are not [joined](Self::join), the key leaks.
#[must_use]
pub(crate) struct SharedKey<K>(NonNull<K>);

// SAFETY: as for `Arc<K>`: two threads may read the key, and either may come to own it.
unsafe impl<K: Send + Sync> Send for SharedKey<K> {}
// SAFETY: a shared reference to a share gives only a shared reference to the key.
unsafe impl<K: Sync> Sync for SharedKey<K> {}

/// The allocation of a key that has moved on.
pub(crate) type KeyRoom<K> = Box<MaybeUninit<K>>;

impl<K> SharedKey<K> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn split(key: K, room: KeyRoom<K>) -> (Self, Self) {
        let key = NonNull::from(Box::leak(Box::write(room, key)));
        (Self(key), Self(key))
    }

    /// Panics if they are shares of different keys.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn join(self, other: Self) -> (K, KeyRoom<K>) {
        assert!(self.0 == other.0, "the shares are those of one key");
        // SAFETY: `split` leaked this box, with a key in it, and made just these two pointers to it.
        // Keys of no size have one address, but each join still consumes what one split made.
        unsafe { (self.0.read(), Box::from_raw(self.0.as_ptr().cast())) }
    }
}

impl<K> Deref for SharedKey<K> {
    type Target = K;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref(&self) -> &K {
        // SAFETY: only `join` takes the key, and it needs this share.
        unsafe { self.0.as_ref() }
    }
}

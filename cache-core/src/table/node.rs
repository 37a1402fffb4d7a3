//! The heap allocation that holds one key and value.
//!
//! A node's key, value, hash and id never change while a reader can reach it: an overwrite makes a
//! new node. Only an entry with a time limit carries [`Times`], placed behind the common part.

use std::marker::PhantomData;
use std::mem;
use std::ptr::NonNull;

use hashbrown::Equivalent;

use crate::eviction::MAX_HITS;
use crate::expiry::Times;
use crate::hashing::KeyHash;
use crate::id::Id;
use crate::sync::Witness;
use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::Relaxed;

const HITS: u32 = 0b1111;
const TIMED: u32 = 0b1_0000;
const ID_SHIFT: u32 = u32::BITS - Id::BITS;
const _: () = assert!(MAX_HITS as u32 <= HITS && TIMED < 1 << ID_SHIFT);

pub(super) struct Node<K, V> {
    key: K,
    value: V,
    hash: u32,
    /// The id, the `TIMED` flag and the hit counter. Every store rewrites the first two unchanged,
    /// so racing stores can lose only hits.
    state: AtomicU32,
    witness: Witness,
}

/// What a node with the `TIMED` flag really is. `repr(C)` puts `node` at the same address.
#[repr(C)]
struct TimedNode<K, V> {
    node: Node<K, V>,
    times: Times,
}

/// The contents of an entry that is about to be stored.
pub(crate) struct Draft<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) hash: u32,
    pub(crate) times: Option<Times>,
}

impl<K, V> Draft<K, V> {
    #[inline(always)]
    pub(crate) fn untimed(hash: KeyHash, key: K, value: V) -> Self {
        Self {
            key,
            value,
            hash: hash.low(),
            times: None,
        }
    }
}

/// Owns a node as a `Box` would, but allows readers to hold pointers to it.
///
/// The holder must not drop or reuse it while a reader may still have such a pointer.
pub(super) struct OwnedNode<K, V>(NonNull<Node<K, V>>, PhantomData<Node<K, V>>);

// SAFETY: the owner drops the key and value, which takes `Send`, while readers on other threads
// have shared references to them, which takes `Sync`. The rest of a node is plain data and atomics.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for OwnedNode<K, V> {}

impl<K, V> OwnedNode<K, V> {
    /// Whether a node can be freed or overwritten without running users' code.
    pub(super) const IS_PLAIN: bool = !mem::needs_drop::<K>() && !mem::needs_drop::<V>();

    /// Makes a node, in the allocation of `spare` if that has the right size.
    ///
    /// No reader may be able to reach `spare`.
    #[inline(always)]
    pub(super) fn new(draft: Draft<K, V>, id: Id, hits: u8, spare: Option<Self>) -> Self {
        let timed = if draft.times.is_some() { TIMED } else { 0 };
        let node = Node {
            key: draft.key,
            value: draft.value,
            hash: draft.hash,
            state: AtomicU32::new(id.0 << ID_SHIFT | timed | u32::from(hits) & HITS),
            witness: Witness::default(),
        };
        let spare = spare.filter(|spare| spare.entry().state() & TIMED == timed);
        match draft.times {
            // SAFETY: the flags agree, so a spare was allocated as a `Node`.
            None => unsafe { Self::place(node, spare) },
            // SAFETY: the flags agree, so a spare was allocated as a `TimedNode`.
            Some(times) => unsafe { Self::place(TimedNode { node, times }, spare) },
        }
    }

    /// # Safety
    /// `T` is `TimedNode` if the `TIMED` flag of `contents` is set and `Node` otherwise, and `spare`
    /// was allocated as the same type.
    #[inline(always)]
    unsafe fn place<T>(contents: T, spare: Option<Self>) -> Self {
        let Some(spare) = spare else {
            return Self(
                NonNull::from(Box::leak(Box::new(contents))).cast(),
                PhantomData,
            );
        };
        spare.entry().node().witness.write();
        // SAFETY: `spare` owns an initialised `T` that nothing else can reach.
        drop(unsafe { spare.0.cast::<T>().replace(contents) });
        spare
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> *mut Node<K, V> {
        self.0.as_ptr()
    }

    #[inline]
    pub(super) fn entry(&self) -> Entry<'_, K, V> {
        Entry(self.0, PhantomData)
    }
}

impl<K, V> Drop for OwnedNode<K, V> {
    fn drop(&mut self) {
        self.entry().node().witness.write();
        if self.entry().state() & TIMED == 0 {
            // SAFETY: without the flag, `place` leaked a `Box<Node>`. This is its only owner.
            drop(unsafe { Box::from_raw(self.as_ptr()) });
        } else {
            // SAFETY: with the flag, `place` leaked a `Box<TimedNode>`. This is its only owner.
            drop(unsafe { Box::from_raw(self.as_ptr().cast::<TimedNode<K, V>>()) });
        }
    }
}

/// A shared view of a node. It keeps the raw pointer, since a `&Node` would not reach the times.
pub(crate) struct Entry<'a, K, V>(NonNull<Node<K, V>>, PhantomData<&'a Node<K, V>>);

impl<K, V> Clone for Entry<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entry<'_, K, V> {}

impl<'a, K, V> Entry<'a, K, V> {
    /// # Safety
    /// `node` came from [`OwnedNode::as_ptr`], its contents are visible to this thread, and it is
    /// neither freed nor reused during `'a`.
    #[inline]
    pub(super) unsafe fn from_ptr(node: NonNull<Node<K, V>>) -> Self {
        Self(node, PhantomData)
    }

    #[inline]
    pub(super) fn as_ptr(self) -> *mut Node<K, V> {
        self.0.as_ptr()
    }

    #[inline]
    fn node(self) -> &'a Node<K, V> {
        // SAFETY: both constructors guarantee a live node for `'a`, changed only through atomics.
        let node = unsafe { self.0.as_ref() };
        node.witness.read();
        node
    }

    #[inline]
    fn state(self) -> u32 {
        self.node().state.load(Relaxed)
    }

    #[inline]
    pub(crate) fn key(self) -> &'a K {
        &self.node().key
    }

    /// Whether this is the entry of `key`, whose hash is `hash`.
    #[inline(always)]
    pub(super) fn is_for<Q: Equivalent<K> + ?Sized>(self, hash: u32, key: &Q) -> bool {
        // Comparing hashes first pays only for keys that point elsewhere.
        (!mem::needs_drop::<K>() || self.hash() == hash) && key.equivalent(self.key())
    }

    #[inline]
    pub(crate) fn value(self) -> &'a V {
        &self.node().value
    }

    #[inline]
    pub(crate) fn hash(self) -> u32 {
        self.node().hash
    }

    #[inline]
    pub(crate) fn id(self) -> Id {
        Id(self.state() >> ID_SHIFT)
    }

    #[inline]
    pub(crate) fn times(self) -> Option<&'a Times> {
        // SAFETY: the flag never changes, and says that the allocation is a `TimedNode`. The
        // pointer is the one that its `Box` gave, so it covers the whole of it.
        (self.state() & TIMED != 0)
            .then(|| unsafe { &self.0.cast::<TimedNode<K, V>>().as_ref().times })
    }

    #[inline]
    pub(crate) fn hits(self) -> u8 {
        (self.state() & HITS) as u8
    }

    #[inline]
    pub(super) fn hits_after_one_more(self) -> u8 {
        (self.hits() + 1).min(MAX_HITS)
    }

    #[inline]
    pub(crate) fn set_hits(self, hits: u8) {
        let state = self.state() & !HITS | u32::from(hits) & HITS;
        self.node().state.store(state, Relaxed);
    }

    /// Counts a hit. A full counter is left alone, so a popular entry's cache line stays shared.
    #[inline]
    pub(crate) fn count_hit(self) {
        let state = self.state();
        if state & HITS < u32::from(MAX_HITS) {
            self.node().state.store(state + 1, Relaxed);
        }
    }
}

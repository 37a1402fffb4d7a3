//! One key and value, as they lie in a slab.
//!
//! A node's key, value, hash and id never change while a reader can reach it: an overwrite makes a
//! new node. Behind them come as many atomic words as its entry needs, for its weight and times. The
//! table does not know what they mean.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::{self, offset_of};
use std::ptr::NonNull;
use std::slice;

use hashbrown::Equivalent;

use super::hint::hint;
use super::prefetch::prefetch_pointee;
use crate::eviction::MAX_HITS;
use crate::id::Id;
use crate::sync::Witness;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU32, AtomicU64};

const HITS: u32 = 0b11;
const WORDS_SHIFT: u32 = 2;
const ID_SHIFT: u32 = u32::BITS - Id::BITS;
/// A node has fewer words than this.
pub(crate) const WORD_LIMIT: usize = 1 << (ID_SHIFT - WORDS_SHIFT);
const _: () = assert!(MAX_HITS as u32 == HITS);

/// The value comes first, so that all else that a hit reads lies together however large it is.
#[repr(C)]
pub(super) struct Node<K, V> {
    value: V,
    key: K,
    hash: u32,
    /// The id, the number of words and the hit counter. Every store rewrites the first two
    /// unchanged, so racing stores can lose only hits.
    state: AtomicU32,
    witness: Witness,
    words: [AtomicU64; 0],
}

/// The words of a node that is about to be made.
#[derive(Clone, Copy, Default)]
pub(crate) struct Words {
    pub(crate) values: [u64; WORD_LIMIT],
    pub(crate) len: u8,
}

impl Words {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn len(&self) -> usize {
        usize::from(self.len) % WORD_LIMIT
    }
}

/// The contents of an entry that is about to be stored.
pub(crate) struct Draft<'a, K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) words: &'a Words,
    /// They take the place of the first two words, so that many drafts can share the rest.
    pub(crate) head: [u64; 2],
}

impl<K, V> Node<K, V> {
    /// Whether a node can be freed or overwritten without running users' code.
    pub(super) const IS_PLAIN: bool = !mem::needs_drop::<K>() && !mem::needs_drop::<V>();

    /// The room for a node with so many words. Its size is a multiple of its alignment, and of 8.
    pub(super) fn layout(words: usize) -> Layout {
        let size = offset_of!(Self, words) + words * size_of::<AtomicU64>();
        Layout::from_size_align(size, align_of::<Self>().max(8))
            .expect("a key and value fit in memory")
            .pad_to_align()
    }

    /// # Safety
    /// `node` has the [`layout`](Self::layout) for the draft's words, and nobody else can reach it.
    /// It is not taken during `'a`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn write<'a>(
        node: NonNull<Self>,
        draft: Draft<'_, K, V>,
        (hash, id, hits): (u32, Id, u8),
    ) -> Entry<'a, K, V> {
        let len = draft.words.len();
        let state = id.0 << ID_SHIFT | (len as u32) << WORDS_SHIFT | u32::from(hits) & HITS;
        // SAFETY: the caller gives room for a node and `len` words behind it.
        unsafe {
            node.write(Self {
                value: draft.value,
                key: draft.key,
                hash,
                state: AtomicU32::new(state),
                witness: Witness::default(),
                words: [],
            });
            let write = |index, word| {
                Self::first_word(node)
                    .add(index)
                    .write(AtomicU64::new(word))
            };
            if len > 0 {
                write(0, draft.head[0]);
            }
            if len > 1 {
                write(1, draft.head[1]);
            }
            if len > 2 {
                Self::write_further_words(node, draft.words);
            }
        }
        Entry(node, state, PhantomData)
    }

    /// # Safety
    /// As for `write`.
    #[inline(never)]
    unsafe fn write_further_words(node: NonNull<Self>, words: &Words) {
        for index in 2..words.len() {
            // SAFETY: the caller gives room for so many words.
            unsafe { (Self::first_word(node).add(index)).write(words.values[index].into()) };
        }
    }

    /// Moves the key and value out, which leaves the room uninitialised.
    ///
    /// # Safety
    /// `node` is initialised, and nobody else can reach it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn take(node: NonNull<Self>) -> (K, V) {
        // SAFETY: as the caller promises.
        let node = unsafe { node.read() };
        node.witness.write();
        (node.key, node.value)
    }

    /// # Safety
    /// `node` has room for at least a node.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn first_word(node: NonNull<Self>) -> NonNull<AtomicU64> {
        // SAFETY: the offset is within the node, or just past it.
        unsafe { node.byte_add(offset_of!(Self, words)).cast() }
    }
}

/// A shared view of a node, with its state as it was when the view was made. It keeps the raw
/// pointer, since a `&Node` would not reach the words.
pub(crate) struct Entry<'a, K, V>(NonNull<Node<K, V>>, u32, PhantomData<&'a Node<K, V>>);

impl<K, V> Clone for Entry<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entry<'_, K, V> {}

impl<'a, K, V> Entry<'a, K, V> {
    /// # Safety
    /// [`Node::write`] made `node`, that is visible to this thread, and it is not taken during `'a`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn from_ptr(node: NonNull<Node<K, V>>) -> Self {
        let unread = Self(node, 0, PhantomData);
        Self(node, unread.node().state.load(Relaxed), PhantomData)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn node(self) -> &'a Node<K, V> {
        // SAFETY: the constructor guarantees a live node for `'a`, changed only through atomics.
        let node = unsafe { self.0.as_ref() };
        node.witness.read();
        node
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn state(self) -> u32 {
        self.1
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn key(self) -> &'a K {
        &self.node().key
    }

    /// Whether this is the entry of `key`, whose hash is `hash`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_for<Q: Equivalent<K> + ?Sized>(self, hash: u32, key: &Q) -> bool {
        // Comparing hashes first pays only for keys that point elsewhere.
        (!mem::needs_drop::<K>() || self.hash() == hash) && self.has_key(key)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn has_key<Q: Equivalent<K> + ?Sized>(self, key: &Q) -> bool {
        // The value will be cloned next, and the two misses of the processor's cache can overlap.
        if mem::needs_drop::<K>() {
            prefetch_pointee(self.value());
        }
        key.equivalent(self.key())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn hint(self) -> Option<u64> {
        hint(self.key(), self.value())
    }

    /// Starts to fetch what the destructors or clones of its key and value will touch.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_contents(self) {
        prefetch_pointee(self.key());
        prefetch_pointee(self.value());
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn value(self) -> &'a V {
        &self.node().value
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hash(self) -> u32 {
        self.node().hash
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn id(self) -> Id {
        Id(self.state() >> ID_SHIFT)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn words(self) -> &'a [AtomicU64] {
        let len = (self.state() >> WORDS_SHIFT) as usize % WORD_LIMIT;
        // SAFETY: `Node::write` put so many words behind the node, and the number never changes.
        // The pointer is derived from its chunk's, so it covers them.
        unsafe { slice::from_raw_parts(Node::first_word(self.0).as_ptr(), len) }
    }

    /// A copy of the words.
    pub(crate) fn copy_words(self) -> Words {
        let mut copy = Words::default();
        for word in self.words() {
            copy.values[copy.len()] = word.load(Relaxed);
            copy.len += 1;
        }
        copy
    }

    /// Starts to fetch what an eviction reads of it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn prefetch(node: NonNull<Node<K, V>>) {
        let state = offset_of!(Node<K, V>, state);
        super::prefetch(node.as_ptr().wrapping_byte_add(state));
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn hits(self) -> u8 {
        (self.state() & HITS) as u8
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn hits_after_one_more(self) -> u8 {
        (self.hits() + 1).min(MAX_HITS)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn set_hits(self, hits: u8) {
        let state = self.state() & !HITS | u32::from(hits) & HITS;
        self.node().state.store(state, Relaxed);
    }

    /// Counts a hit. A full counter is left alone, so a popular entry's cache line stays shared.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn count_hit(self) {
        let state = self.state();
        if state & HITS != HITS {
            self.node().state.store(state + 1, Relaxed);
        }
    }
}

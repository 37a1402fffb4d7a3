//! Keys and values that no reader holds any longer, on their way to be dropped after the unlock.

use std::cell::Cell;

use super::node::Node;
use crate::panics::contain;
use crate::sync::const_thread_local;

const_thread_local! {
    /// Whether this thread is dropping a displaced pair. If that destructor writes to a cache, the
    /// write displaces none, or the calls would nest as deep as there are ripe nodes.
    static DROPPING: Cell<bool> = Cell::new(false);
}

/// Dropping this runs users' destructors, so do it with no lock held.
pub(crate) struct Garbage<K, V> {
    /// What a write found in the room that it reused. One drop for each write lets an allocator
    /// serve the next write from its per-thread cache, which a whole batch would overflow.
    displaced: Option<(K, V)>,
    rest: Option<Vec<(K, V)>>,
}

impl<K, V> Garbage<K, V> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new() -> Self {
        Self {
            displaced: None,
            rest: None,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn can_displace(&self) -> bool {
        Node::<K, V>::IS_PLAIN || !DROPPING.try_with(Cell::get).unwrap_or(false)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn push(&mut self, pair: (K, V)) {
        if Node::<K, V>::IS_PLAIN {
        } else if self.displaced.is_none() {
            self.displaced = Some(pair);
        } else {
            self.push_further(pair);
        }
    }

    #[inline(never)]
    fn push_further(&mut self, pair: (K, V)) {
        self.rest.get_or_insert_default().push(pair);
    }

    /// Drops all that it holds.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn clear(&mut self) {
        if Node::<K, V>::IS_PLAIN {
            return;
        }
        if let Some(pair) = self.displaced.take() {
            let outer = DROPPING.try_with(|dropping| dropping.replace(true));
            discard(pair);
            if self.rest.is_some() {
                self.clear_rest();
            }
            let _ = DROPPING.try_with(|dropping| dropping.set(outer.unwrap_or(false)));
        }
    }

    #[inline(never)]
    fn clear_rest(&mut self) {
        self.rest.take().into_iter().flatten().for_each(discard);
    }
}

/// The call that happens to drop a pair has nothing to do with it, so a panic stops here.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn discard<K, V>(pair: (K, V)) {
    contain("the destructor of a cached key or value", || drop(pair));
}

//! The one way from a key to a value, and the one way to change it, for every kind of cache.
//!
//! ```text
//! read    memory ── miss ──> the key's flight ──> tier, if any ──> source ──> store, wake
//! write   the key's claim ──> tier, if any ──> memory
//! ```
//!
//! The source is never called from here. A caller who is to load is handed a [`Lead`], runs whatever
//! it likes, and ends the lead with a value, a value to share, or nothing.

#![allow(
    clippy::large_enum_variant,
    reason = "a box would cost each load an allocation"
)]

mod below;
mod bulk;
mod call;
mod closures;
mod consult;
mod get;
mod lead;
mod reserve;
mod write;

use std::fmt;
use std::sync::Arc;

pub use self::below::{Below, Commit, Landing, OnCommit, Purpose, Standing, Step, Stored, Visit};
pub use self::call::{Attempts, Busy, Call, OnDue, OnError, Patience, Waited};
pub(crate) use self::closures::recursive_load;
pub use self::closures::{Errors, Own, Shared};
pub use self::lead::{Absent, Answer, Lead, Want};
pub use self::reserve::{Joined, Reloading, Reserved};
pub use self::write::{Held, Old, Written};
use crate::Cache;
use crate::engine::Engine;
use crate::tasks::Mode;

/// A cache's tier. As a bare `Arc<dyn ..>` in a future it would lose its `'static`, and the compiler
/// could not prove that future `Send`.
pub(crate) struct Lower<K, V>(Arc<dyn Below<K, V>>);

impl<K: 'static, V: 'static> Lower<K, V> {
    fn shared(&self) -> Arc<dyn Below<K, V>> {
        Arc::clone(&self.0)
    }

    /// Gives the tier what memory has evicted.
    async fn spill(&self, mode: Mode) {
        if self.0.has_spills() {
            self.shared().spill(mode).await;
        }
    }
}

impl<K, V> Clone for Lower<K, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

/// A cache's memory, and the tier below it if it has one. It is a cheap handle.
pub struct Levels<K, V> {
    memory: Cache<K, V>,
    below: Option<Lower<K, V>>,
}

impl<K, V> Levels<K, V> {
    /// Memory over a tier.
    pub fn tiered(memory: Cache<K, V>, below: Arc<dyn Below<K, V>>) -> Self {
        let below = Some(Lower(below));
        Self { memory, below }
    }

    /// The upper level. A write to it does not reach the tier.
    #[inline]
    pub fn memory(&self) -> &Cache<K, V> {
        &self.memory
    }

    /// The lower level.
    #[inline]
    pub fn below(&self) -> Option<&Arc<dyn Below<K, V>>> {
        self.below.as_ref().map(|lower| &lower.0)
    }

    /// The operations on both.
    #[inline]
    pub fn path(&self) -> Path<'_, K, V> {
        Path {
            engine: &self.memory.engine,
            below: self.below.as_ref(),
        }
    }
}

impl<K, V> From<Cache<K, V>> for Levels<K, V> {
    fn from(memory: Cache<K, V>) -> Self {
        Self {
            memory,
            below: None,
        }
    }
}

impl<K, V> Clone for Levels<K, V> {
    fn clone(&self) -> Self {
        Self {
            memory: self.memory.clone(),
            below: self.below.clone(),
        }
    }
}

impl<K, V> fmt::Debug for Levels<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.memory.fmt(f)
    }
}

/// The reads, loads and writes of one cache, with or without a tier.
pub struct Path<'a, K, V> {
    pub(crate) engine: &'a Arc<Engine<K, V>>,
    below: Option<&'a Lower<K, V>>,
}

impl<K, V> Path<'_, K, V> {
    /// Whether there is a tier.
    #[inline]
    pub fn is_tiered(self) -> bool {
        self.below.is_some()
    }
}

impl<'a, K, V> From<&'a Cache<K, V>> for Path<'a, K, V> {
    #[inline]
    fn from(cache: &'a Cache<K, V>) -> Self {
        Self {
            engine: &cache.engine,
            below: None,
        }
    }
}

impl<K, V> Clone for Path<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Path<'_, K, V> {}

impl<K, V> fmt::Debug for Path<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.engine.fmt(f)
    }
}

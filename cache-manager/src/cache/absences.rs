//! The keys that the loader has lately not found, for `expire_not_found_after`.
//!
//! A write wins here too: an absence is kept only if no write came since before its load.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cache_core::seam::{self, Key, Value};
use cache_core::{Cache, CacheBuilder};

/// The bound, in a cache that has no `maximum_size`.
const MOST_BY_DEFAULT: u64 = 10_000;
const STRIPES: usize = 64;

pub(super) struct Absences<K> {
    /// Until when each is remembered, by `now`.
    keys: Cache<K, Duration>,
    limit: Duration,
    now: Box<dyn Fn() -> Duration + Send + Sync>,
    /// Counts the writes, by their keys' hashes.
    writes: [AtomicU64; STRIPES],
    hasher: RandomState,
}

/// The writes that a key's stripe had seen before a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Version(u64);

impl<K: Key> Absences<K> {
    pub(super) fn new<V: Value>(memory: &Cache<K, V>, limit: Duration) -> Self {
        let most = memory.maximum_size().unwrap_or(MOST_BY_DEFAULT);
        let (memory, began) = (memory.clone(), Instant::now());
        let ticks = move || seam::engine(&memory).custom_time();
        Self {
            keys: CacheBuilder::new().maximum_size(most).build(),
            limit,
            now: Box::new(move || ticks().unwrap_or_else(|| began.elapsed())),
            writes: [const { AtomicU64::new(0) }; STRIPES],
            hasher: RandomState::new(),
        }
    }

    fn stripe(&self, key: &K) -> &AtomicU64 {
        &self.writes[self.hasher.hash_one(key) as usize % STRIPES]
    }

    /// `None` if the key is known to be absent. Otherwise, what to [`note`](Self::note) it with.
    pub(super) fn before_load(&self, key: &K) -> Option<Version> {
        let is_known = (self.keys.get_if_present(key)).is_some_and(|until| (self.now)() < until);
        (!is_known).then(|| Version(self.stripe(key).load(SeqCst)))
    }

    pub(super) fn note(&self, key: K, before: Version) {
        let (stripe, until) = (self.stripe(&key), (self.now)().saturating_add(self.limit));
        // A writer counts and then invalidates, which waits for this.
        let is_current = |_| (Version(stripe.load(SeqCst)) == before).then_some(until);
        self.keys.compute(key, is_current);
    }

    pub(super) fn forget(&self, key: &K) {
        self.stripe(key).fetch_add(1, SeqCst);
        self.keys.invalidate(key);
    }

    pub(super) fn forget_all(&self) {
        for stripe in &self.writes {
            stripe.fetch_add(1, SeqCst);
        }
        self.keys.invalidate_all();
    }
}

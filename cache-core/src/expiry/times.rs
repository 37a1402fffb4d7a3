//! The deadlines that a timed entry carries.

use super::{AtomicNanos, Nanos};
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicU8};

/// What limits an entry's life, apart from idleness.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Limit {
    /// The cache's own rules.
    Rules,
    /// A lifetime given with the write, which the `Expiry` cannot change.
    Fixed,
}

/// Where a value stands with regard to `refresh_after_write`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It needs no reload yet.
    Fresh,
    /// It needs a reload, and none is running.
    Due,
    /// It needs a reload, and one is running.
    Reloading,
}

/// Readers store `idle_until`. Everything else changes only under the segment's lock. What a hit
/// needs comes first, so that it more often shares the key's cache line.
#[repr(C)]
pub(crate) struct Times {
    pub(crate) expires: AtomicNanos,
    pub(crate) idle_until: AtomicNanos,
    pub(crate) refresh_at: AtomicNanos,
    pub(crate) written: Nanos,
    pub(crate) stale_for: Nanos,
    /// Tells this value from others of its key, for decisions that are made outside the lock.
    pub(crate) serial: u32,
    pub(crate) limit: Limit,
    pub(super) reloading: AtomicBool,
    pub(super) failed_reloads: AtomicU8,
}

impl Times {
    /// The first moment at which the entry is expired.
    #[inline]
    pub(crate) fn deadline(&self) -> Nanos {
        self.expires.get().min(self.idle_until.get())
    }

    #[inline]
    pub(crate) fn is_live_and_fresh(&self, now: Nanos) -> bool {
        now < self.expires.get() && now < self.idle_until.get() && now < self.refresh_at.get()
    }

    #[inline]
    pub(crate) fn freshness(&self, now: Nanos) -> Freshness {
        if now < self.refresh_at.get() {
            Freshness::Fresh
        } else if self.reloading.load(Relaxed) {
            Freshness::Reloading
        } else {
            Freshness::Due
        }
    }

    pub(crate) fn begin_reload(&self) {
        self.reloading.store(true, Relaxed);
    }

    pub(crate) fn end_reload(&self) {
        self.reloading.store(false, Relaxed);
    }
}

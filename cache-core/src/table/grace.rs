//! Pins and grace periods, on crossbeam-epoch.
//!
//! The epoch is given no garbage, only markers that record when a grace period has ended. The
//! collector is private, so a pin never runs another library's destructors, and another library's
//! long pin never holds up a cache.

use std::sync::Arc;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Release};

#[cfg(not(crossbeam_loom))]
static COLLECTOR: std::sync::LazyLock<Collector> = std::sync::LazyLock::new(Collector::new);
#[cfg(not(crossbeam_loom))]
std::thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());

#[cfg(crossbeam_loom)]
loom::lazy_static!(static ref COLLECTOR: Collector = Collector::new(););
#[cfg(crossbeam_loom)]
loom::thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());

/// While this lives, no grace period that begins after it was made can end.
pub(crate) struct Pin(Guard);

impl Pin {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self(
            HANDLE
                .try_with(LocalHandle::pin)
                .unwrap_or_else(|_| pin_during_thread_exit()),
        )
    }
}

#[cold]
fn pin_during_thread_exit() -> Guard {
    COLLECTOR.register().pin()
}

/// Whether this thread holds a pin, in which case waiting for a grace period is futile.
pub(crate) fn is_pinned() -> bool {
    HANDLE.try_with(LocalHandle::is_pinned).unwrap_or(false)
}

/// Moves the epoch on by a step, if no reader is in the way, and runs markers that have become due.
pub(crate) fn advance() {
    Pin::new().0.flush();
}

/// A series of grace periods, numbered from 1.
#[derive(Default)]
pub(super) struct GracePeriods {
    begun: u64,
    ended: Arc<AtomicU64>,
}

impl GracePeriods {
    /// Begins a period that ends once every pin that exists now has been dropped.
    pub(super) fn begin(&mut self) -> u64 {
        self.begun += 1;
        let (period, ended) = (self.begun, Arc::clone(&self.ended));
        let pin = Pin::new();
        // Markers can run out of order, but the end of a period implies that of all earlier ones.
        pin.0.defer(move || ended.fetch_max(period, Release));
        pin.0.flush();
        period
    }

    pub(super) fn has_ended(&self, period: u64) -> bool {
        self.ended.load(Acquire) >= period
    }
}

//! The built-in counter. Each thread adds to its own cache line, and a snapshot sums them.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, thread};

use crossbeam_utils::CachePadded;

use crate::snapshot::Total;
use crate::{CacheStats, RemovalCause, StatsCounter, thread_number};

#[derive(Default)]
struct Stripe {
    totals: [AtomicU64; Total::COUNT],
    /// Written only by the thread whose number is the stripe's index, which spares it a locked
    /// instruction.
    owners_hits: AtomicU64,
}

impl Stripe {
    fn snapshot(&self) -> CacheStats {
        let mut totals = self.totals.each_ref().map(|cell| cell.load(Relaxed));
        totals[Total::Hits as usize] += self.owners_hits.load(Relaxed);
        CacheStats(totals)
    }
}

/// A power of two, and no more than there are exclusive numbers.
static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    (2 * cores)
        .next_power_of_two()
        .clamp(4, thread_number::EXCLUSIVE)
});

/// The counter behind `record_stats`: exact, and spread over cache lines so that threads seldom
/// contend.
pub struct StripedCounter {
    stripes: Box<[CachePadded<Stripe>]>,
}

impl StripedCounter {
    /// A counter with every total at zero.
    #[must_use]
    pub fn new() -> Self {
        Self {
            stripes: (0..*STRIPES).map(|_| CachePadded::default()).collect(),
        }
    }

    #[inline]
    fn cell(&self, total: Total) -> &AtomicU64 {
        &self.stripes[thread_number::get() & (self.stripes.len() - 1)].totals[total as usize]
    }

    #[inline(never)]
    fn count(&self, total: Total) {
        self.cell(total).fetch_add(1, Relaxed);
    }

    /// Weights and times come from users, and can be large enough to overflow.
    fn add(&self, total: Total, amount: u64) {
        self.cell(total)
            .update(Relaxed, Relaxed, |sum| sum.saturating_add(amount));
    }

    fn count_load(&self, outcome: Total, time: Duration) {
        self.count(outcome);
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        self.add(Total::LoadNanos, nanos);
    }
}

impl Default for StripedCounter {
    fn default() -> Self {
        Self::new()
    }
}

impl StatsCounter for StripedCounter {
    #[inline]
    fn record_hit(&self) {
        match self.stripes.get(thread_number::peek()) {
            Some(own) => own
                .owners_hits
                .store(own.owners_hits.load(Relaxed) + 1, Relaxed),
            None => self.count(Total::Hits),
        }
    }

    #[inline]
    fn record_miss(&self) {
        self.count(Total::Misses);
    }

    fn record_wait(&self) {
        self.count(Total::Waits);
    }

    fn record_load_success(&self, time: Duration) {
        self.count_load(Total::LoadSuccesses, time);
    }

    fn record_load_failure(&self, time: Duration) {
        self.count_load(Total::LoadFailures, time);
    }

    fn record_eviction(&self, cause: RemovalCause, weight: u64) {
        if let Some(total) = Total::of_cause(cause) {
            self.count(total);
            self.add(Total::EvictedWeight, weight);
        }
    }

    fn snapshot(&self) -> CacheStats {
        self.stripes
            .iter()
            .map(|stripe| stripe.snapshot())
            .fold(CacheStats::default(), |sum, stripe| sum + stripe)
    }
}

impl fmt::Debug for StripedCounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StripedCounter")
            .field(&self.snapshot())
            .finish()
    }
}

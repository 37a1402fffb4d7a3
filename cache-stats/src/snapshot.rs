//! A cache's totals at one moment.

use std::time::Duration;
use std::{array, fmt, ops};

use crate::RemovalCause;

/// The totals that are kept, as positions in an array.
#[derive(Clone, Copy)]
pub(crate) enum Total {
    Hits,
    Misses,
    Waits,
    LoadSuccesses,
    LoadFailures,
    LoadNanos,
    Expired,
    EvictedForSize,
    Collected,
    EvictedWeight,
}

impl Total {
    pub(crate) const COUNT: usize = Self::EvictedWeight as usize + 1;

    pub(crate) fn of_cause(cause: RemovalCause) -> Option<Self> {
        match cause {
            RemovalCause::Expired => Some(Self::Expired),
            RemovalCause::Size => Some(Self::EvictedForSize),
            RemovalCause::Collected => Some(Self::Collected),
            RemovalCause::Explicit | RemovalCause::Replaced => None,
        }
    }
}

/// A cache's totals at one moment.
///
/// `later - earlier` gives what happened between two snapshots, and `a + b` the sum of two caches.
/// Totals saturate and never wrap.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[must_use]
pub struct CacheStats(pub(crate) [u64; Total::COUNT]);

impl CacheStats {
    fn total(&self, total: Total) -> u64 {
        self.0[total as usize]
    }

    /// Look-ups: hits and misses together.
    #[must_use]
    pub fn request_count(&self) -> u64 {
        self.hit_count().saturating_add(self.miss_count())
    }

    /// Look-ups that found a value.
    #[must_use]
    pub fn hit_count(&self) -> u64 {
        self.total(Total::Hits)
    }

    /// Look-ups that found no value, whether they then loaded one, waited for one or gave up.
    #[must_use]
    pub fn miss_count(&self) -> u64 {
        self.total(Total::Misses)
    }

    /// Misses that waited for another caller's load.
    #[must_use]
    pub fn wait_count(&self) -> u64 {
        self.total(Total::Waits)
    }

    /// The share of look-ups that hit, from 0 to 1. It is 1 when there were none.
    #[must_use]
    pub fn hit_rate(&self) -> f64 {
        match self.request_count() {
            0 => 1.0,
            requests => self.hit_count() as f64 / requests as f64,
        }
    }

    /// The share of look-ups that missed, from 0 to 1. It is 0 when there were none.
    #[must_use]
    pub fn miss_rate(&self) -> f64 {
        self.miss_count() as f64 / self.request_count().max(1) as f64
    }

    /// Loads and reloads that ended, well or badly. A bulk load counts once.
    #[must_use]
    pub fn load_count(&self) -> u64 {
        self.load_success_count()
            .saturating_add(self.load_failure_count())
    }

    /// Loads that gave a value.
    #[must_use]
    pub fn load_success_count(&self) -> u64 {
        self.total(Total::LoadSuccesses)
    }

    /// Loads that failed, panicked or were cancelled.
    #[must_use]
    pub fn load_failure_count(&self) -> u64 {
        self.total(Total::LoadFailures)
    }

    /// The time spent in all loads, by the cache's ticker.
    #[must_use]
    pub fn total_load_time(&self) -> Duration {
        Duration::from_nanos(self.total(Total::LoadNanos))
    }

    /// The mean time of a load, or zero when there were none.
    #[must_use]
    pub fn average_load_time(&self) -> Duration {
        Duration::from_nanos(self.total(Total::LoadNanos) / self.load_count().max(1))
    }

    /// Entries that the cache removed by its own decision: for size, expired or collected.
    #[must_use]
    pub fn eviction_count(&self) -> u64 {
        self.total(Total::Expired)
            .saturating_add(self.total(Total::EvictedForSize))
            .saturating_add(self.total(Total::Collected))
    }

    /// Evictions with this cause. `Explicit` and `Replaced` are not evictions, and give 0.
    #[must_use]
    pub fn eviction_count_for(&self, cause: RemovalCause) -> u64 {
        Total::of_cause(cause).map_or(0, |total| self.total(total))
    }

    /// The weight of all evicted entries. Without a weigher each weighs 1.
    #[must_use]
    pub fn eviction_weight(&self) -> u64 {
        self.total(Total::EvictedWeight)
    }
}

impl ops::Add for CacheStats {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(array::from_fn(|i| self.0[i].saturating_add(other.0[i])))
    }
}

impl ops::Sub for CacheStats {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self(array::from_fn(|i| self.0[i].saturating_sub(earlier.0[i])))
    }
}

impl fmt::Display for CacheStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "hits {} ({:.1}%), misses {} ({} waited), loads {} ({} failed, mean {:.1?}), evictions {}",
            self.hit_count(),
            self.hit_rate() * 100.0,
            self.miss_count(),
            self.wait_count(),
            self.load_count(),
            self.load_failure_count(),
            self.average_load_time(),
            self.eviction_count(),
        )
    }
}

impl fmt::Debug for CacheStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheStats")
            .field("hit_count", &self.hit_count())
            .field("miss_count", &self.miss_count())
            .field("wait_count", &self.wait_count())
            .field("load_success_count", &self.load_success_count())
            .field("load_failure_count", &self.load_failure_count())
            .field("total_load_time", &self.total_load_time())
            .field("expired", &self.total(Total::Expired))
            .field("evicted_for_size", &self.total(Total::EvictedForSize))
            .field("collected", &self.total(Total::Collected))
            .field("eviction_weight", &self.eviction_weight())
            .finish()
    }
}

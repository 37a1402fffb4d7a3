//! The timing of loads, for the statistics.

use std::time::Duration;

use cache_stats::StatsCounter;

use super::Engine;
use crate::expiry::{Clock, Nanos};
use crate::panics::contain;

/// Times one load. Dropping it counts a failure, which covers panics and cancellation.
#[must_use]
pub struct Stopwatch<'a>(Option<(&'a dyn StatsCounter, &'a Clock, Nanos)>);

impl<K, V> Engine<K, V> {
    /// Starts timing a load. It reads no clock if statistics are off.
    #[inline]
    pub fn stopwatch(&self) -> Stopwatch<'_> {
        Stopwatch(
            self.stats
                .as_deref()
                .map(|stats| (stats, &self.clock, self.clock.now())),
        )
    }
}

impl Stopwatch<'_> {
    /// Counts a success.
    #[inline]
    pub fn succeed(mut self) {
        self.stop(StatsCounter::record_load_success);
    }

    #[inline]
    fn stop(&mut self, record: fn(&dyn StatsCounter, Duration)) {
        if let Some((stats, clock, start)) = self.0.take() {
            contain("a statistics counter or ticker", || {
                record(stats, (clock.now() - start).into())
            });
        }
    }
}

impl Drop for Stopwatch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.stop(StatsCounter::record_load_failure);
    }
}

impl std::fmt::Debug for Stopwatch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stopwatch").finish_non_exhaustive()
    }
}

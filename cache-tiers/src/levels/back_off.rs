//! The pauses after failed reloads, in a cache whose memory has no entry to note them in.

use std::time::{Duration, SystemTime};

use cache_core::Cache;
use cache_core::seam::RefreshTiming;

/// Any further keys are tried again sooner.
const MOST_KEYS: u64 = 10_000;

#[derive(Clone, Copy)]
struct Pause {
    /// That of the record which could not be replaced. A newer one starts afresh.
    version: u64,
    length: Duration,
    since: SystemTime,
}

pub(super) struct BackOff {
    pauses: Cache<Vec<u8>, Pause>,
    first: Duration,
    longest: Option<Duration>,
}

impl BackOff {
    pub(super) fn new(timing: Option<RefreshTiming>) -> Self {
        Self {
            pauses: Cache::new(MOST_KEYS),
            first: timing.map_or(Duration::from_secs(1), |it| it.first_backoff),
            longest: timing.map(|it| it.longest_backoff),
        }
    }

    fn last(&self, key: &[u8], version: u64) -> Option<Pause> {
        let pause = self.pauses.get_if_present(key);
        pause.filter(|pause| pause.version == version)
    }

    /// A call's own refresh `interval` bounds the pause where the cache sets no bound.
    pub(super) fn fail(
        &self,
        key: &[u8],
        version: u64,
        now: SystemTime,
        interval: Option<Duration>,
    ) {
        let doubled = self
            .last(key, version)
            .map(|it| it.length.saturating_mul(2));
        let longest = self.longest.or(interval).unwrap_or(self.first);
        let (length, since) = (doubled.unwrap_or(self.first).min(longest), now);
        self.pauses.put(
            key.to_vec(),
            Pause {
                version,
                length,
                since,
            },
        );
    }

    pub(super) fn is_paused(&self, key: &[u8], version: u64, now: SystemTime) -> bool {
        let pause = self.last(key, version);
        pause.is_some_and(|it| now.duration_since(it.since).unwrap_or_default() < it.length)
    }
}

//! A cache's time settings, and the deadlines that follow from them.

use std::time::Duration;

use super::{AtomicNanos, Expiry, Limit, Nanos, Times};
use crate::hashing::scramble;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicU8};

/// How long a value that is being stored may live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// As the cache's settings say.
    Default,
    /// This long, in place of `expire_after_write` and the `Expiry`.
    Fixed(Duration),
    /// On terms of its own.
    Own(Terms),
}

/// The time limits of one value. Each that is `None` follows the cache's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// From the write to the value's expiry, as [`Lifetime::Fixed`].
    pub time_to_live: Option<Duration>,
    /// From the write to the value's reload.
    pub refresh_after: Option<Duration>,
    /// How long after its expiry the value may stand in for a failed load.
    pub stale_for: Option<Duration>,
}

impl Lifetime {
    pub(crate) fn terms(self) -> Terms {
        match self {
            Self::Default => Terms::default(),
            Self::Fixed(span) => Terms {
                time_to_live: Some(span),
                ..Terms::default()
            },
            Self::Own(terms) => terms,
        }
    }
}

/// When entries become due for a reload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RefreshTiming {
    /// The time from a write to its reload.
    pub interval: Duration,
    /// Up to this much is taken off the interval, at random.
    pub jitter: Duration,
    /// The pause after a failed reload. It doubles with each further failure.
    pub first_backoff: Duration,
    /// The longest pause.
    pub longest_backoff: Duration,
}

/// The test for a value that means "not found", and the lifetime of one.
pub(crate) type NotFound<V> = (fn(&V) -> bool, Duration);

/// A limit that is not set is `Nanos::NEVER`.
pub(crate) struct Rules<K, V> {
    pub(crate) after_write: Nanos,
    pub(crate) after_access: Nanos,
    /// A read leaves the idle deadline alone if it would gain no more than this.
    pub(crate) access_slack: Nanos,
    /// How long an expired entry is kept, out of sight, to stand in for a failed load.
    pub(crate) stale_for: Nanos,
    pub(crate) per_entry: Option<Box<dyn Expiry<K, V>>>,
    pub(crate) tracks_reads: bool,
    pub(crate) not_found: Option<NotFound<V>>,
    pub(crate) refresh_after: Nanos,
    pub(crate) refresh_jitter: Nanos,
    pub(crate) backoff: (Nanos, Nanos),
}

impl<K, V> Rules<K, V> {
    /// Whether every entry needs [`Times`].
    pub(crate) fn are_set(&self) -> bool {
        self.per_entry.is_some()
            || self
                .after_write
                .min(self.after_access)
                .min(self.refresh_after)
                != Nanos::NEVER
    }

    /// The times of a value that is written at `now`, and may live for `span`.
    #[inline]
    pub(crate) fn times(&self, now: Nanos, span: Nanos, limit: Limit, hash: u32) -> Times {
        let span = match limit {
            Limit::Rules => span.min(self.after_write),
            Limit::Fixed => span,
        };
        let early = match self.refresh_jitter.0 {
            0 => Nanos::ZERO,
            most => Nanos(scramble(now.0 ^ u64::from(hash) << 32) % most),
        };
        Times {
            written: now,
            expires: AtomicNanos::new(now + span),
            idle_until: AtomicNanos::new(now + self.after_access),
            refresh_at: AtomicNanos::new(now + (self.refresh_after - early)),
            stale_for: self.stale_for,
            serial: 0,
            limit,
            reloading: AtomicBool::new(false),
            failed_reloads: AtomicU8::new(0),
        }
    }

    #[inline]
    pub(crate) fn record_access(&self, times: &Times, now: Nanos) {
        if self.after_access == Nanos::NEVER {
            return;
        }
        let idle_until = now + self.after_access;
        if idle_until > times.idle_until.get() + self.access_slack {
            // A plain store is cheaper, but a reader that is descheduled just before it takes back
            // the time that later readers gave. That will not do where the ticker is followed exactly.
            if self.access_slack == Nanos::ZERO {
                times.idle_until.raise_to(idle_until);
            } else {
                times.idle_until.set(idle_until);
            }
        }
    }

    /// The moment from which maintenance removes the entry.
    #[inline]
    pub(crate) fn removal_time(&self, times: &Times) -> Nanos {
        times.deadline() + times.stale_for
    }

    /// Postpones the next reload after a failed one.
    pub(crate) fn back_off(&self, times: &Times, now: Nanos) {
        let failures = times.failed_reloads.load(Relaxed);
        times.failed_reloads.store((failures + 1).min(63), Relaxed);
        let (first, longest) = self.backoff;
        let pause = Nanos(first.0.saturating_mul(1 << failures)).min(longest);
        times
            .refresh_at
            .set(times.refresh_at.get().max(now + pause));
    }
}

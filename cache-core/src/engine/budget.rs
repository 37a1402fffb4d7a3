//! The bounds of the whole cache, and its totals.
//!
//! A write publishes only its net [`Delta`], so one that evicts as much as it adds writes nothing
//! here. Whoever raises a total above its bound, or lowers a bound below its total, learns so from
//! its own read-modify-write and trims before it returns.

use crossbeam_utils::CachePadded;

use super::Settings;
use crate::eviction::Pressure;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

/// What one stay under a segment's lock has changed, and not yet published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Delta {
    pub(super) count: i64,
    /// Stays 0 without a weigher.
    pub(super) weight: i128,
}

#[derive(Default)]
struct Totals {
    count: AtomicU64,
    weight: AtomicU64,
    /// How often `weight` has wrapped around.
    weight_carry: AtomicI64,
}

/// A bound that is not set is `u64::MAX`.
pub(crate) struct Budget {
    maximum_count: AtomicU64,
    maximum_weight: AtomicU64,
    weighed: bool,
    /// Whether a maximum weight is set, which may be `u64::MAX` itself.
    weight_is_bounded: AtomicBool,
    totals: CachePadded<Totals>,
}

impl Budget {
    pub(super) fn new<K, V>(settings: &Settings<K, V>) -> Self {
        Self {
            maximum_count: AtomicU64::new(settings.maximum_size.unwrap_or(u64::MAX)),
            maximum_weight: AtomicU64::new(settings.maximum_weight.unwrap_or(u64::MAX)),
            weighed: settings.weigher.is_some(),
            weight_is_bounded: AtomicBool::new(settings.maximum_weight.is_some()),
            totals: CachePadded::default(),
        }
    }

    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.totals.count.load(Acquire)
    }

    pub(crate) fn weight(&self) -> u64 {
        self.exact_weight().clamp(0, u64::MAX.into()) as u64
    }

    /// Without a weigher, every entry weighs 1.
    #[inline]
    pub(super) fn exact_weight(&self) -> i128 {
        if !self.weighed {
            return self.count().into();
        }
        let carry = i128::from(self.totals.weight_carry.load(Acquire));
        (carry << 64) + i128::from(self.totals.weight.load(Acquire))
    }

    pub(crate) fn maximum_count(&self) -> Option<u64> {
        Some(self.maximum_count.load(Relaxed)).filter(|&maximum| maximum != u64::MAX)
    }

    pub(crate) fn maximum_weight(&self) -> Option<u64> {
        let bounded = self.weight_is_bounded.load(Relaxed);
        bounded.then(|| self.maximum_weight.load(Relaxed))
    }

    /// The caller must trim afterwards.
    pub(super) fn set_maximum_count(&self, maximum: u64) {
        self.maximum_count.store(maximum, Relaxed);
        self.meet_writers();
    }

    /// The caller must trim afterwards.
    pub(super) fn set_maximum_weight(&self, maximum: u64) {
        self.maximum_weight.store(maximum, Relaxed);
        self.weight_is_bounded.store(true, Relaxed);
        self.meet_writers();
    }

    /// After this, a racing writer either sees the new bound or has its addition seen.
    fn meet_writers(&self) {
        self.totals.count.fetch_add(0, AcqRel);
        self.totals.weight.fetch_add(0, AcqRel);
    }

    /// Whether an entry of this weight would fit in an empty cache.
    #[inline]
    pub(super) fn can_hold(&self, weight: u64) -> bool {
        self.maximum_count.load(Relaxed) > 0 && weight <= self.maximum_weight.load(Relaxed)
    }

    #[inline]
    fn exceeds_count(&self, delta: Delta) -> bool {
        self.count().wrapping_add_signed(delta.count) > self.maximum_count.load(Relaxed)
    }

    #[inline]
    fn exceeds_weight(&self, delta: Delta) -> bool {
        self.weight_is_bounded.load(Relaxed)
            && self.exact_weight() + self.added_weight(delta)
                > self.maximum_weight.load(Relaxed).into()
    }

    #[inline]
    fn added_weight(&self, delta: Delta) -> i128 {
        if self.weighed {
            delta.weight
        } else {
            delta.count.into()
        }
    }

    /// A bound that would be exceeded if `delta` were published.
    #[inline]
    pub(super) fn pressure(&self, delta: Delta) -> Option<Pressure> {
        if self.exceeds_count(delta) {
            Some(Pressure::Count)
        } else {
            self.exceeds_weight(delta).then_some(Pressure::Weight)
        }
    }

    /// The same, among the totals that `delta` raises. Any other excess is another writer's to mend.
    #[inline(always)]
    pub(super) fn pressure_from(&self, delta: Delta) -> Option<Pressure> {
        if delta.count > 0 && self.exceeds_count(delta) {
            Some(Pressure::Count)
        } else {
            (self.added_weight(delta) > 0 && self.exceeds_weight(delta)).then_some(Pressure::Weight)
        }
    }

    /// Adds `delta` to the totals. Returns whether the caller must trim.
    #[inline]
    pub(super) fn publish(&self, delta: Delta) -> bool {
        if delta.count != 0 {
            self.totals.count.fetch_add(delta.count as u64, AcqRel);
        }
        if delta.weight != 0 {
            let low = delta.weight as u64;
            let before = self.totals.weight.fetch_add(low, AcqRel);
            let carry = (delta.weight >> 64) as i64 + i64::from(before.overflowing_add(low).1);
            if carry != 0 {
                self.totals.weight_carry.fetch_add(carry, AcqRel);
            }
        }
        (delta.count > 0 || delta.weight > 0) && self.pressure(Delta::default()).is_some()
    }
}

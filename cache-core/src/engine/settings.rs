//! Everything that an engine is built from.

use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{fmt, thread};

use cache_stats::StatsCounter;

use super::Observer;
use crate::eviction::EvictionPolicy;
use crate::expiry::{Clock, Expiry, Nanos, NotFound, RefreshTiming, Rules};
use crate::hashing::Hashing;
use crate::memory::MemoryGauge;
use crate::notification::RemovalNotification;

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(crate) type Listener<K, V> = Box<dyn Fn(RemovalNotification<K, V>) + Send + Sync>;

/// A policy hits less when it is split, so each segment should hold at least this many entries.
const ENTRIES_PER_SEGMENT: u64 = 2048;
/// The guess at an entry's weight in a cache that is bounded by weight alone.
const TYPICAL_WEIGHT: u64 = 1024;
const MOST_SEGMENTS: usize = 1024;

/// What a spec string asked for that only a further call on the builder can give.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unmatched {
    /// `refreshAfterWrite`, which a loading builder takes over.
    pub refresh_after_write: Option<Duration>,
    /// `weakKeys`.
    pub weak_keys: bool,
    /// `weakValues`.
    pub weak_values: bool,
    /// `softValues`.
    pub soft_values: bool,
}

/// The settings of a cache. Those without a comment are as in `CacheBuilder`.
#[allow(missing_docs)]
pub struct Settings<K, V> {
    pub name: Option<String>,
    pub maximum_size: Option<u64>,
    pub maximum_weight: Option<u64>,
    pub weigher: Option<Weigher<K, V>>,
    pub eviction_policy: EvictionPolicy,
    pub expire_after_write: Option<Duration>,
    pub expire_after_access: Option<Duration>,
    pub expiry: Option<Box<dyn Expiry<K, V>>>,
    pub initial_capacity: usize,
    pub concurrency_level: Option<usize>,
    pub listener: Option<Listener<K, V>>,
    pub stats: Option<Box<dyn StatsCounter>>,
    pub gauge: Option<Box<dyn MemoryGauge>>,
    pub record_metrics: bool,
    /// Exactly this many segments, rounded up to a power of two, however small the cache is.
    pub segments: Option<usize>,
    /// When entries become due for a reload.
    pub refresh: Option<RefreshTiming>,
    /// How long expired entries are kept for [`Engine::stale`](super::Engine::stale).
    pub stale_for: Duration,
    /// Picks out the values that mean "not found", and gives them a lifetime of their own.
    pub not_found: Option<NotFound<V>>,
    /// They see every change.
    pub observers: Vec<Arc<dyn Observer<K, V>>>,
    /// Building fails unless these have been cleared.
    pub unmatched: Unmatched,
    /// Whether a weak key is still held elsewhere. It runs under locks and pins.
    pub(crate) key_is_alive: Option<fn(&K) -> bool>,
    /// The same for a weak value.
    pub(crate) value_is_alive: Option<fn(&V) -> bool>,
    pub(crate) clock: Clock,
    pub(crate) hashing: Hashing,
}

impl<K, V> Default for Settings<K, V> {
    fn default() -> Self {
        Self {
            name: None,
            maximum_size: None,
            maximum_weight: None,
            weigher: None,
            eviction_policy: EvictionPolicy::default(),
            expire_after_write: None,
            expire_after_access: None,
            expiry: None,
            initial_capacity: 0,
            concurrency_level: None,
            listener: None,
            stats: None,
            gauge: None,
            record_metrics: false,
            segments: None,
            refresh: None,
            stale_for: Duration::ZERO,
            not_found: None,
            observers: Vec::new(),
            unmatched: Unmatched::default(),
            key_is_alive: None,
            value_is_alive: None,
            clock: Clock::default(),
            hashing: Hashing::default(),
        }
    }
}

impl<K: 'static, V: 'static> Settings<K, V> {
    pub(super) fn segment_count(&self) -> usize {
        static MACHINE_LEVEL: LazyLock<usize> = LazyLock::new(|| {
            let cores = thread::available_parallelism().map_or(1, usize::from);
            (4 * cores).next_power_of_two().clamp(16, 64)
        });
        if let Some(segments) = self.segments {
            return segments;
        }
        let guessed = self.maximum_weight.map(|weight| {
            let entries = (weight / TYPICAL_WEIGHT).min(16 * ENTRIES_PER_SEGMENT);
            entries.max(self.initial_capacity as u64)
        });
        let entries = self.maximum_size.or(guessed).unwrap_or(u64::MAX);
        let level = self
            .concurrency_level
            .unwrap_or(*MACHINE_LEVEL)
            .min(MOST_SEGMENTS);
        1 << (entries / ENTRIES_PER_SEGMENT)
            .min(level as u64)
            .max(1)
            .ilog2()
    }

    /// Takes the time settings out.
    pub(super) fn take_rules(&mut self) -> Rules<K, V> {
        let after_access = Nanos::from(self.expire_after_access);
        let refresh = |part: fn(RefreshTiming) -> Duration| self.refresh.map(part);
        let refresh_after = Nanos::from(refresh(|timing| timing.interval));
        let span = |part| Nanos::from(refresh(part).unwrap_or_default());
        Rules {
            after_write: self.expire_after_write.into(),
            after_access,
            access_slack: self.clock.slack().min(Nanos(after_access.0 / 1024)),
            stale_for: self.stale_for.into(),
            refresh_after,
            refresh_jitter: match refresh_after {
                Nanos::NEVER => Nanos::ZERO,
                interval => span(|timing| timing.jitter).min(interval),
            },
            backoff: (
                span(|timing| timing.first_backoff),
                span(|timing| timing.longest_backoff),
            ),
            tracks_reads: self
                .expiry
                .as_ref()
                .is_some_and(|expiry| expiry.tracks_reads()),
            per_entry: self.expiry.take(),
            not_found: self.not_found,
        }
    }
}

impl<K, V> fmt::Debug for Settings<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("name", &self.name)
            .field("maximum_size", &self.maximum_size)
            .field("maximum_weight", &self.maximum_weight)
            .field("eviction_policy", &self.eviction_policy)
            .field("expire_after_write", &self.expire_after_write)
            .field("expire_after_access", &self.expire_after_access)
            .field("initial_capacity", &self.initial_capacity)
            .field("concurrency_level", &self.concurrency_level)
            .finish_non_exhaustive()
    }
}

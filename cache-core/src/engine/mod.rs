//! The engine: the table, eviction, expiry and flights, joined under each segment's lock.
//!
//! An operation has three parts. Users' code that it needs (ticker, weigher, expiry) runs first,
//! with no lock. Then one [`Segment`](segment::Segment) is locked, and table, policy, timers and
//! flights change together; any `Eq` or `Clone` that may panic runs before the first change. Last,
//! the [`Aftermath`] restores the bounds, and runs listeners and destructors.
//!
//! Lock order: `trimming`, then one segment. Never two segments.

mod aftermath;
mod bare;
mod budget;
mod claim;
mod farewell;
mod load;
mod maintenance;
mod observer;
mod read;
mod registration;
mod reloader;
mod report;
mod scan;
mod segment;
mod settings;
mod state;
mod stopwatch;
mod validate;
mod watch;
mod write;

use std::collections::TryReserveError;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};

use cache_stats::{CacheStats, StatsCounter};
use crossbeam_utils::CachePadded;

pub use self::aftermath::Aftermath;
use self::budget::Budget;
pub use self::claim::Claim;
use self::farewell::Farewells;
pub use self::load::{Acquired, Flight, Reload, ReloadReason, Tally};
pub use self::observer::{Change, ChangeKind, Observer, Origin};
pub use self::read::Hit;
use self::reloader::Reloader;
pub(crate) use self::scan::Cursor;
pub use self::scan::EntryInfo;
use self::settings::{Listener, Weigher};
pub use self::settings::{Settings, Unmatched};
use self::state::{State, Summary};
pub use self::stopwatch::{Lap, Stopwatch};
pub use self::watch::Watch;
use self::watch::Watches;
use crate::eviction::EvictionPolicy;
use crate::expiry::{AtomicNanos, Clock, Nanos, Rules};
use crate::hashing::Hashing;
use crate::memory::MemoryGauge;
use crate::sync::Mutex;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use crate::table::Table;

/// Short for the bounds on a key.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

/// Short for the bounds on a value.
pub trait Value: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> Value for V {}

/// One cache.
pub struct Engine<K, V> {
    table: Table<K, V, State<K>, Summary>,
    hashing: Hashing,
    /// A hit has nothing to do but count itself in its entry.
    plain_reads: AtomicBool,
    /// A hit has a weak reference to check, a policy to reorder or an `Expiry` to ask.
    elaborate_reads: bool,
    /// Nothing is set that needs more of a write than the table and the policy. See [`bare`].
    bare_settings: bool,
    /// Some entry may have a time limit, so operations read the clock.
    timed: AtomicBool,
    clock: Clock,
    rules: Rules<K, V>,
    /// No timer fires before this, give or take the clock's slack.
    next_due: AtomicNanos,
    budget: Budget,
    policy: EvictionPolicy,
    weigher: Option<Weigher<K, V>>,
    listener: Option<Listener<K, V>>,
    observers: Box<[Arc<dyn Observer<K, V>>]>,
    stats: Option<Box<dyn StatsCounter>>,
    key_is_alive: Option<fn(&K) -> bool>,
    value_is_alive: Option<fn(&V) -> bool>,
    gauge: Option<Box<dyn MemoryGauge>>,
    /// Writes have weak references to check, or a gauge to consult.
    has_upkeep: bool,
    reloader: OnceLock<Reloader<K, V>>,
    name: Option<String>,
    farewells: Farewells,
    watches: CachePadded<Watches>,
    chores: CachePadded<Chores>,
}

/// What maintenance writes, kept off the cache lines that hits read.
struct Chores {
    /// Held by the one thread that is evicting across segments, so that no two evict for the same
    /// excess.
    trimming: Mutex<()>,
    /// Where the next search for expired entries starts.
    next_segment: AtomicUsize,
    /// Entries still to be dropped for the gauge.
    to_release: AtomicU64,
}

// A panic in users' code leaves the engine whole.
impl<K, V> UnwindSafe for Engine<K, V> {}
impl<K, V> RefUnwindSafe for Engine<K, V> {}

impl<K: Key, V: Value> Engine<K, V> {
    /// Fails if the initial capacity cannot be allocated.
    pub(crate) fn new(mut settings: Settings<K, V>) -> Result<Self, TryReserveError> {
        let rules = settings.take_rules();
        let timed = rules.are_set() || rules.not_found.is_some() || rules.stale_for != Nanos::ZERO;
        let weak = settings.key_is_alive.is_some() || settings.value_is_alive.is_some();
        let ordered = settings.eviction_policy.orders_on_read();
        let engine = Self {
            bare_settings: !weak
                && settings.gauge.is_none()
                && settings.weigher.is_none()
                && settings.listener.is_none()
                && settings.observers.is_empty(),
            table: Table::new(settings.segment_count(), Summary::new),
            budget: Budget::new(&settings),
            hashing: settings.hashing,
            plain_reads: AtomicBool::new(!timed && !weak && !ordered && settings.stats.is_none()),
            elaborate_reads: weak || ordered || rules.tracks_reads,
            timed: AtomicBool::new(timed),
            clock: settings.clock,
            rules,
            next_due: AtomicNanos::new(Nanos::NEVER),
            policy: settings.eviction_policy,
            weigher: settings.weigher,
            listener: settings.listener,
            observers: settings.observers.into(),
            stats: settings.stats,
            key_is_alive: settings.key_is_alive,
            value_is_alive: settings.value_is_alive,
            has_upkeep: weak || settings.gauge.is_some(),
            gauge: settings.gauge,
            reloader: OnceLock::new(),
            name: settings.name,
            farewells: Farewells::default(),
            watches: CachePadded::default(),
            chores: CachePadded::new(Chores {
                trimming: Mutex::new(()),
                next_segment: AtomicUsize::new(0),
                to_release: AtomicU64::new(0),
            }),
        };
        if timed {
            // The default ticker calibrates on first use, which no request should wait for.
            engine.clock.now();
        }
        let most = settings.maximum_size.unwrap_or(u64::MAX);
        engine.reserve((settings.initial_capacity as u64).min(most) as usize)?;
        Ok(engine)
    }

    fn reserve(&self, entries: usize) -> Result<(), TryReserveError> {
        let segments = self.table.segment_count();
        if entries > 0 {
            for index in 0..segments {
                let mut locked = self.table.lock(index);
                let (mut store, _) = locked.open(|| State::new(self.policy));
                store.reserve(entries.div_ceil(segments))?;
            }
        }
        Ok(())
    }

    /// The time, or zero in a cache that has no use for it. An entry with a time limit can appear
    /// just after the zero was given; it then counts as live, as it was when it was written.
    #[inline(always)]
    fn now(&self) -> Nanos {
        if self.timed.load(Relaxed) {
            self.clock.now()
        } else {
            Nanos::ZERO
        }
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(crate) fn stats(&self) -> CacheStats {
        self.stats
            .as_ref()
            .map(|stats| stats.snapshot())
            .unwrap_or_default()
    }

    pub(crate) fn budget(&self) -> &Budget {
        &self.budget
    }

    /// How many segments the table has.
    pub fn segment_count(&self) -> usize {
        self.table.segment_count()
    }
}

impl<K, V> fmt::Debug for Engine<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.name)
            .field("entry_count", &self.budget.count())
            .field("weighted_size", &self.budget.weight())
            .finish_non_exhaustive()
    }
}

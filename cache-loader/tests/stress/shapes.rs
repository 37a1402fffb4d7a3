//! The configurations under stress, and their callbacks.

use std::hash::{BuildHasherDefault, Hasher};
use std::time::Duration;

use cache_core::seam;
use cache_loader::EvictionPolicy::{self, Adaptive, Fifo, Lfu, Lru};
use cache_loader::{CacheBuilder, Expiry, ManualTicker, RemovalCause, StatsCounter, Ticker};

use crate::faults::{Site, pass};
use crate::items::Item;

pub const TICK: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound {
    None,
    Size(u64),
    Weight(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Time {
    None,
    /// After write and after access, with refresh.
    Fixed,
    /// The same, on the default ticker.
    Real,
    PerEntry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extra {
    /// With no time either, reads and writes take their shortest paths.
    Bare,
    Listener,
    /// A listener, statistics and a memory gauge.
    Watched,
    /// A listener, and four hashes for all the keys.
    Colliding,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    policy: EvictionPolicy,
    segments: usize,
    pub keys: u64,
    pub bound: Bound,
    pub time: Time,
    pub extra: Extra,
}

macro_rules! shapes {
    ($($policy:ident, $segments:literal, $keys:literal, $bound:expr, $time:ident, $extra:ident;)+) => {
        [$(Shape {
            policy: $policy,
            segments: $segments,
            keys: $keys,
            bound: $bound,
            time: Time::$time,
            extra: Extra::$extra,
        }),+]
    };
}

pub const SHAPES: [Shape; 10] = shapes! {
    Adaptive, 1, 4, Bound::None, None, Bare;
    Adaptive, 4, 400, Bound::Size(100), None, Bare;
    Adaptive, 1, 60, Bound::Size(30), None, Colliding;
    Adaptive, 4, 100, Bound::Weight(200), Fixed, Watched;
    Adaptive, 2, 20, Bound::Size(12), PerEntry, Listener;
    Adaptive, 16, 1000, Bound::None, Real, Watched;
    Lru, 8, 16, Bound::Size(3), None, Listener;
    Lru, 1, 8, Bound::None, Fixed, Listener;
    Lfu, 2, 40, Bound::Weight(60), PerEntry, Colliding;
    Fifo, 4, 30, Bound::Weight(12), Fixed, Watched;
};

impl Shape {
    pub fn builder<T: Item>(self, ticker: &ManualTicker) -> CacheBuilder<T, T> {
        let mut builder = CacheBuilder::new().eviction_policy(self.policy);
        seam::settings(&mut builder).segments = Some(self.segments);
        builder = match self.bound {
            Bound::None => builder,
            Bound::Size(entries) => builder.maximum_size(entries),
            Bound::Weight(weight) => builder
                .maximum_weight(weight)
                .weigher(|_, value: &T| value.number_at(Site::Weigher) % 16),
        };
        if self.time != Time::Real {
            builder = builder.ticker(Faulty(ticker.clone()));
        }
        builder = match self.time {
            Time::None => builder,
            Time::Fixed | Time::Real => builder
                .expire_after_write(30 * TICK)
                .expire_after_access(20 * TICK),
            Time::PerEntry => builder.expire_after(Faulty(())),
        };
        match self.extra {
            Extra::Bare | Extra::Listener => builder,
            Extra::Colliding => builder.hasher(BuildHasherDefault::<FourHashes>::default()),
            Extra::Watched => builder.stats_counter(Faulty(())).soft_values(|| {
                pass(Site::Gauge);
                0.1
            }),
        }
    }
}

#[derive(Default)]
struct FourHashes(u64);

impl Hasher for FourHashes {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>() % 4;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A ticker, an expiry or a counter.
struct Faulty<T>(T);

impl Ticker for Faulty<ManualTicker> {
    fn read(&self) -> Duration {
        pass(Site::Ticker);
        self.0.read()
    }
}

impl<T: Item> Expiry<T, T> for Faulty<()> {
    fn after_create(&self, key: &T, value: &T) -> Option<Duration> {
        key.assert_owns(value);
        let ticks = value.number_at(Site::Expiry) % 20;
        (ticks < 16).then(|| ticks as u32 * TICK)
    }

    fn after_read(&self, key: &T, value: &T, time_left: Option<Duration>) -> Option<Duration> {
        let anew = self.after_create(key, value);
        if fastrand::bool() { anew } else { time_left }
    }
}

impl StatsCounter for Faulty<()> {
    fn record_hit(&self) {
        pass(Site::Counter);
    }

    fn record_miss(&self) {
        pass(Site::Counter);
    }

    fn record_wait(&self) {
        pass(Site::Counter);
    }

    fn record_load_success(&self, _: Duration) {
        pass(Site::Counter);
    }

    fn record_load_failure(&self, _: Duration) {
        pass(Site::Counter);
    }

    fn record_eviction(&self, _: RemovalCause, _: u64) {
        pass(Site::Counter);
    }
}

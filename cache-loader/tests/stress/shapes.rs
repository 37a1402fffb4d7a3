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
    /// None, until a rare `put_with_ttl`. That starts the clock under load.
    Late,
    /// After write and after access, with refresh.
    Fixed,
    /// The same, on the default ticker.
    Real,
    PerEntry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extra {
    /// No other option.
    Bare,
    /// Statistics, with which writes still do.
    Counter,
    Listener,
    /// A listener, statistics and a memory gauge.
    Watched,
    /// A listener and tags, with reads that take the lock.
    Locked,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Hashes {
    Spread,
    /// Four for all the keys, so buckets overflow.
    Four,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    policy: EvictionPolicy,
    segments: usize,
    pub keys: u64,
    hashes: Hashes,
    pub bound: Bound,
    pub time: Time,
    pub extra: Extra,
}

macro_rules! shapes {
    ($(
        $policy:ident, $segments:literal, $keys:literal, $hashes:ident,
        $bound:expr, $time:ident, $extra:ident;
    )+) => {
        [$(Shape {
            policy: $policy,
            segments: $segments,
            keys: $keys,
            hashes: Hashes::$hashes,
            bound: $bound,
            time: Time::$time,
            extra: Extra::$extra,
        }),+]
    };
}

pub const SHAPES: [Shape; 14] = shapes! {
    Adaptive, 1, 4, Spread, Bound::None, None, Bare;
    Adaptive, 4, 400, Spread, Bound::Size(100), None, Bare;
    Lfu, 2, 80, Four, Bound::Size(40), None, Bare;
    Lru, 4, 40, Spread, Bound::Size(8), None, Counter;
    Fifo, 2, 30, Spread, Bound::Size(16), Late, Bare;
    Adaptive, 1, 60, Four, Bound::Size(30), None, Listener;
    Adaptive, 4, 100, Spread, Bound::Weight(200), Fixed, Watched;
    Adaptive, 2, 20, Spread, Bound::Size(12), PerEntry, Listener;
    Adaptive, 16, 1000, Spread, Bound::None, Real, Watched;
    Lru, 8, 16, Spread, Bound::Size(3), None, Listener;
    Lru, 1, 8, Spread, Bound::None, Fixed, Listener;
    Lfu, 2, 40, Four, Bound::Weight(60), PerEntry, Listener;
    Fifo, 4, 30, Spread, Bound::Weight(12), Fixed, Watched;
    Adaptive, 2, 60, Spread, Bound::Weight(150), Fixed, Locked;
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
            Time::None | Time::Late => builder,
            Time::Fixed | Time::Real => builder
                .expire_after_write(30 * TICK)
                .expire_after_access(20 * TICK),
            Time::PerEntry => builder.expire_after(Faulty(())),
        };
        if self.hashes == Hashes::Four {
            builder = builder.hasher(BuildHasherDefault::<FourHashes>::default());
        }
        match self.extra {
            Extra::Bare | Extra::Listener => builder,
            Extra::Locked => builder
                .drop_on_removal()
                .tagger(|_, value: &T| [(value.number_at(Site::Weigher) % 4).to_string()]),
            Extra::Counter => builder.stats_counter(Faulty(())),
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

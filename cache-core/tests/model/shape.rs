//! The configurations that are tested, and the values that they hold.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use cache_core::{CacheBuilder, EvictionPolicy, Expiry, ManualTicker};

use crate::fixtures::{Colliding, shaped};

pub type Key = u32;

/// No two have the same serial, so a notification names one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value {
    pub serial: u32,
    pub weight: u64,
    pub life: Option<Duration>,
}

/// An expiry whose decisions follow from the value, so that the model can ask it too.
pub struct ByValue;

impl Expiry<Key, Value> for ByValue {
    fn after_create(&self, _: &Key, value: &Value) -> Option<Duration> {
        value.life
    }

    fn after_update(&self, _: &Key, value: &Value, left: Option<Duration>) -> Option<Duration> {
        [left, value.life, value.life][value.serial as usize % 3]
    }

    fn after_read(&self, _: &Key, value: &Value, left: Option<Duration>) -> Option<Duration> {
        let halved = left.map(|left| left / 2);
        [left, left, value.life, halved, None][value.serial as usize % 5]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bounds {
    None,
    Size,
    Weight,
    Both,
}

impl Bounds {
    pub const ALL: [Self; 4] = [Self::None, Self::Size, Self::Weight, Self::Both];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// Not even `put_with_ttl`, so that the cache stays on its untimed paths.
    None,
    TtlOnly,
    Write,
    Access,
    PerEntry,
    All,
}

impl Timing {
    pub const ALL: [Self; 6] = [
        Self::None,
        Self::TtlOnly,
        Self::Write,
        Self::Access,
        Self::PerEntry,
        Self::All,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hashing {
    /// The cache's own, whose seed is random: a failure may not repeat.
    Default,
    Seeded,
    Constant,
}

impl Hashing {
    pub const ALL: [Self; 3] = [Self::Default, Self::Seeded, Self::Constant];
}

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub keys: Key,
    pub steps: u32,
    /// The steps between two comparisons of every entry.
    pub audit_every: u32,
}

impl Scale {
    pub const SMALL: Self = Self {
        keys: 24,
        steps: 250,
        audit_every: 1,
    };
    pub const LARGE: Self = Self {
        keys: 1_500,
        steps: 5_000,
        audit_every: 100,
    };
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub policy: EvictionPolicy,
    pub bounds: Bounds,
    pub timing: Timing,
    pub segments: usize,
    pub hashing: Hashing,
    pub scale: Scale,
    pub seed: u64,
}

impl Shape {
    pub fn maximum_size(&self) -> Option<u64> {
        matches!(self.bounds, Bounds::Size | Bounds::Both).then_some((self.scale.keys / 3).into())
    }

    pub fn maximum_weight(&self) -> Option<u64> {
        self.is_weighed().then_some(self.scale.keys.into())
    }

    pub fn is_weighed(&self) -> bool {
        matches!(self.bounds, Bounds::Weight | Bounds::Both)
    }

    /// About as long as an entry lasts under the bounds, so that both kinds of removal happen.
    pub fn typical_life(&self) -> u64 {
        self.scale.keys.into()
    }

    pub fn after_write(&self) -> Option<Duration> {
        let limit = Duration::from_nanos(self.typical_life());
        matches!(self.timing, Timing::Write | Timing::All).then_some(limit)
    }

    pub fn after_access(&self) -> Option<Duration> {
        let limit = Duration::from_nanos(self.typical_life() * 2 / 3);
        matches!(self.timing, Timing::Access | Timing::All).then_some(limit)
    }

    pub fn expiry(&self) -> Option<ByValue> {
        matches!(self.timing, Timing::PerEntry | Timing::All).then_some(ByValue)
    }

    /// Statistics take reads off their shortest path, so only some shapes have them.
    pub fn records_stats(&self) -> bool {
        !self.seed.is_multiple_of(4)
    }

    pub fn has_weightless_values(&self) -> bool {
        self.is_weighed() && self.seed.is_multiple_of(2)
    }

    /// Whether the model can name each victim. `Fifo` sets weightless entries aside, and one that
    /// then gains weight does not get its exact place back.
    pub fn has_exact_order(&self) -> bool {
        self.segments == 1
            && match self.policy {
                EvictionPolicy::Lru | EvictionPolicy::Lfu => true,
                EvictionPolicy::Fifo => !self.has_weightless_values(),
                _ => false,
            }
    }

    /// A builder with no listener and no statistics.
    pub fn builder(&self, ticker: &ManualTicker) -> CacheBuilder<Key, Value> {
        let mut builder = shaped(self.policy, self.segments).ticker(ticker.clone());
        if let Some(entries) = self.maximum_size() {
            builder = builder.maximum_size(entries);
        }
        if let Some(weight) = self.maximum_weight() {
            builder = builder
                .maximum_weight(weight)
                .weigher(|_, value: &Value| value.weight);
        }
        if let Some(limit) = self.after_write() {
            builder = builder.expire_after_write(limit);
        }
        if let Some(limit) = self.after_access() {
            builder = builder.expire_after_access(limit);
        }
        if let Some(expiry) = self.expiry() {
            builder = builder.expire_after(expiry);
        }
        match self.hashing {
            Hashing::Default => builder,
            Hashing::Seeded => builder.hasher(BuildHasherDefault::<DefaultHasher>::default()),
            Hashing::Constant => builder.hasher(Colliding::default()),
        }
    }
}

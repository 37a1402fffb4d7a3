//! Caches that behave the same in every execution, as loom requires.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_core::seam::{self, Value};
use cache_core::{Cache, CacheBuilder, ManualTicker, RemovalCause, Ticker};
use loom::sync::atomic::AtomicU64;
use loom::sync::atomic::Ordering::AcqRel;

pub const KEY: u8 = 0;

/// Hashes a key by its tens, so that the keys 0 to 9 collide.
#[derive(Default)]
struct Tens(u64);

impl Hasher for Tens {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from(bytes[0] / 10);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub fn one_segment<V: Value>() -> CacheBuilder<u8, V> {
    with_segments(1)
}

pub fn two_segments<V: Value>() -> CacheBuilder<u8, V> {
    with_segments(2)
}

fn with_segments<V: Value>(segments: usize) -> CacheBuilder<u8, V> {
    let mut builder = sized_by_itself();
    seam::settings(&mut builder).segments = Some(segments);
    builder
}

pub fn sized_by_itself<V: Value>() -> CacheBuilder<u8, V> {
    CacheBuilder::new().hasher(BuildHasherDefault::<Tens>::default())
}

/// Which code a cache with no time limit runs for reads, and which options its writes serve.
#[derive(Clone, Copy, Debug)]
pub enum Lane {
    Bare,
    /// With a listener and statistics.
    Full,
}

impl Lane {
    pub fn one_segment<V: Value>(self) -> CacheBuilder<u8, V> {
        self.steer(one_segment())
    }

    pub fn two_segments<V: Value>(self) -> CacheBuilder<u8, V> {
        self.steer(two_segments())
    }

    fn steer<V: Value>(self, builder: CacheBuilder<u8, V>) -> CacheBuilder<u8, V> {
        match self {
            Self::Bare => builder,
            Self::Full => builder
                .removal_listener(drop)
                .record_stats()
                .ticker(ManualTicker::new()),
        }
    }
}

/// A key that `two_segments` puts in the other segment than `KEY`.
pub const FAR_KEY: u8 = 20;

#[test]
fn the_far_key_lies_in_the_second_segment() {
    loom::model(|| {
        // Iteration goes by segment, and within one in the order of insertion.
        let cache = two_segments().build();
        cache.put(FAR_KEY, 1_u32);
        cache.put(KEY, 2);
        assert!(cache.iter().eq([(KEY, 2), (FAR_KEY, 1)]));
    });
}

pub fn values(cache: &Cache<u8, u32>) -> Vec<u32> {
    let mut values: Vec<u32> = cache.iter().map(|(_, value)| value).collect();
    values.sort_unstable();
    values
}

/// The notifications of a cache. Its lock is std's, so loom derives no ordering from it.
#[derive(Clone, Default)]
pub struct Removals(Arc<Mutex<Vec<(u32, RemovalCause)>>>);

impl Removals {
    pub fn of(builder: CacheBuilder<u8, u32>) -> (Cache<u8, u32>, Self) {
        let removals = Self::default();
        let log = removals.clone();
        let builder = builder.removal_listener(move |removal| {
            log.0.lock().unwrap().push((removal.value, removal.cause));
        });
        (builder.build(), removals)
    }

    /// Such as `1 Replaced, 2 Explicit`, in order of value.
    pub fn list(&self) -> String {
        let removals = self.0.lock().unwrap();
        let describe = |(value, cause): &(u32, RemovalCause)| format!("{value} {cause:?}");
        let mut list: Vec<String> = removals.iter().map(describe).collect();
        list.sort_unstable();
        list.join(", ")
    }
}

/// A ticker whose steps loom can schedule. Readings are read-modify-writes, so none is stale.
#[derive(Clone, Default)]
pub struct Seconds(Arc<AtomicU64>);

impl Seconds {
    pub fn advance(&self, seconds: u64) -> u64 {
        self.0.fetch_add(seconds, AcqRel) + seconds
    }
}

impl Ticker for Seconds {
    fn read(&self) -> Duration {
        Duration::from_secs(self.advance(0))
    }
}

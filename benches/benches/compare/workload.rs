//! Reads, overwrites and loads, on keys of Zipf popularity.

use std::hint::black_box;

use clap::ValueEnum;

use crate::peers::Peer;

pub const CAPACITY: u64 = 65_536;
pub const RESIDENT_KEYS: u64 = CAPACITY / 2;
pub const DRAWN: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    Reads,
    Overwrites,
    Loads,
}

impl Workload {
    pub fn label(self) -> &'static str {
        match self {
            Self::Reads => "reads",
            Self::Overwrites => "75% reads, 25% overwrites",
            Self::Loads => "get_or_load",
        }
    }

    pub fn distinct_keys(self) -> u64 {
        match self {
            Self::Reads | Self::Overwrites => RESIDENT_KEYS,
            Self::Loads => 16 * CAPACITY,
        }
    }
}

/// The keys and values of a benchmark, and the caches that take part.
pub trait Scenario: Sized + 'static {
    type Key: Clone + Sync;
    type Value;

    fn key(number: u64) -> Self::Key;
    /// Called anew for each write.
    fn value(key: &Self::Key) -> Self::Value;
    fn entrants() -> Vec<Box<dyn Entrant<Self>>>;
}

/// A cache in a scenario. The calls are by the slice, so that no operation pays for a virtual one.
pub trait Entrant<S: Scenario>: Sync {
    fn name(&self) -> &'static str;
    fn put(&self, key: &S::Key);
    fn holds(&self, key: &S::Key) -> bool;
    fn work(&self, workload: Workload, keys: &[S::Key]);
}

pub fn entrant<S: Scenario, P: Peer<S::Key, S::Value> + 'static>() -> Box<dyn Entrant<S>> {
    Box::new(P::new(CAPACITY))
}

impl<S: Scenario, P: Peer<S::Key, S::Value>> Entrant<S> for P {
    fn name(&self) -> &'static str {
        P::NAME
    }

    #[inline]
    fn put(&self, key: &S::Key) {
        Peer::put(self, key.clone(), S::value(key));
    }

    fn holds(&self, key: &S::Key) -> bool {
        self.get(key).is_some()
    }

    fn work(&self, workload: Workload, keys: &[S::Key]) {
        match workload {
            Workload::Reads => keys.iter().for_each(|key| drop(black_box(self.get(key)))),
            Workload::Overwrites => {
                for (turn, key) in keys.iter().enumerate() {
                    if turn % 4 == 3 {
                        Entrant::<S>::put(self, key);
                    } else {
                        black_box(self.get(key));
                    }
                }
            }
            Workload::Loads => {
                for key in keys {
                    black_box(self.get_or_load(key, || S::value(key)));
                }
            }
        }
    }
}

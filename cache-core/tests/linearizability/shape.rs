//! The caches under test. Nothing is evicted or expires, but each takes other paths.

use std::time::Duration;

use cache_core::{Cache, CacheBuilder, EvictionPolicy, ManualTicker, seam};

use crate::calls::Pausing;

/// The ticker stands still, so this never ends.
pub const LIFETIME: Duration = Duration::from_secs(1);

pub type Subject = Cache<u32, Pausing>;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// Reads and writes take the short lane.
    Bare,
    /// Writes take the short lane, and reads the full one.
    Counted,
    /// The first `put_with_ttl` ends the short lane, in the middle of the history.
    BareAtFirst,
    /// Reads take the short lane at first, and writes never.
    Listened,
    /// Nothing takes the short lane.
    Timed,
}

impl Shape {
    pub const ALL: [Self; 5] = [
        Self::Bare,
        Self::Counted,
        Self::BareAtFirst,
        Self::Listened,
        Self::Timed,
    ];

    pub fn allows_lifetimes(self) -> bool {
        !matches!(self, Self::Bare | Self::Counted)
    }

    pub fn build(self, segments: usize) -> Subject {
        let mut builder = CacheBuilder::new().ticker(ManualTicker::new());
        seam::settings(&mut builder).segments = Some(segments);
        let builder = match self {
            Self::Bare | Self::BareAtFirst => builder,
            Self::Counted => builder.eviction_policy(EvictionPolicy::Lru).record_stats(),
            Self::Listened => builder.maximum_size(1_000).removal_listener(drop),
            Self::Timed => builder.expire_after(|_: &_, _: &_| Some(LIFETIME)),
        };
        builder.build()
    }
}

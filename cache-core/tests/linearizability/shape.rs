//! The caches under test. Nothing is evicted or expires, but each takes other paths.

use std::time::Duration;

use cache_core::{Cache, CacheBuilder, EvictionPolicy, ManualTicker, seam};

use crate::calls::Pausing;

/// The ticker stands still, so this never ends.
pub const LIFETIME: Duration = Duration::from_secs(1);

pub type Subject = Cache<u32, Pausing>;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// No option is set.
    Bare,
    /// Reads reorder and count.
    Counted,
    /// The first `put_with_ttl` starts the clock, in the middle of the history.
    BareAtFirst,
    /// Writes tell a listener.
    Listened,
    /// Each value has times of its own.
    Timed,
    /// Reads take the lock, and writes wait for the listener.
    Locked,
}

impl Shape {
    pub const ALL: [Self; 6] = [
        Self::Bare,
        Self::Counted,
        Self::BareAtFirst,
        Self::Listened,
        Self::Timed,
        Self::Locked,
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
            Self::Locked => builder.drop_on_removal().ordered_removal_listener(drop),
            Self::Timed => builder.expire_after(|_: &_, _: &_| Some(LIFETIME)),
        };
        builder.build()
    }
}

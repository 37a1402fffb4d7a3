//! The disk tier.

mod bounds;
mod bulk;
mod crashes;
mod faults;
mod formats;
mod full;
mod lifetimes;
mod processes;
mod restarts;
mod tags;

use std::path::Path;

use cache_tiers::prelude::*;
use cache_tiers::{DiskTier, Tier, TierContext, TierError};

type Texts = TieredCache<u32, String>;

/// A cache with room for ten entries in memory.
fn over(tier: DiskTier) -> Result<Texts, TierError> {
    CacheBuilder::new().maximum_size(10).tier(tier).build()
}

fn persistent(folder: &Path) -> Result<Texts, TierError> {
    over(DiskTier::persistent(folder, "test"))
}

fn opened(mut tier: DiskTier) -> DiskTier {
    tier.open(TierContext::default()).unwrap();
    tier
}

fn text(key: u32) -> String {
    format!("the value of {key:05}")
}

fn fill(cache: &Texts, keys: std::ops::Range<u32>) {
    keys.for_each(|key| cache.put(key, text(key)).unwrap());
}

//! Disk and Redis tiers below an in-memory cache.

#![forbid(unsafe_code)]

mod builder;
mod cache;
mod codec;
mod context;
#[cfg(feature = "disk")]
mod disk;
mod error;
#[cfg(any(feature = "disk", feature = "redis"))]
mod escape;
mod levels;
mod locks;
#[cfg(feature = "redis")]
mod redis;
#[doc(hidden)]
pub mod seam;
mod stats;
mod tier;

#[cfg(feature = "redis")]
pub use self::redis::{Invalidation, RedisTier};
pub use builder::{TierExt, TieredBuilder};
pub use cache::TieredCache;
pub use context::TierContext;
#[cfg(feature = "disk")]
pub use disk::DiskTier;
pub use error::{TierError, TierErrorKind};
pub use stats::TierStats;
pub use tier::{Fill, Lease, LeaseToken, Record, Tier, TierRole, TierSize};

/// What a program with a tiered cache needs in scope.
pub mod prelude {
    pub use cache_core::CacheBuilder;

    pub use crate::{TierExt, TieredCache};
}

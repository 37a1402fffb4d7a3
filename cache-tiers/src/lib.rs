//! Disk and Redis tiers below an in-memory cache.

#![forbid(unsafe_code)]

mod context;
#[cfg(feature = "disk")]
mod disk;
mod error;
#[cfg(any(feature = "disk", feature = "redis"))]
mod escape;
#[cfg(any(feature = "disk", feature = "redis"))]
mod locks;
#[cfg(feature = "redis")]
mod redis;
mod tier;

#[cfg(feature = "redis")]
pub use self::redis::{Invalidation, RedisTier};
pub use context::TierContext;
#[cfg(feature = "disk")]
pub use disk::DiskTier;
pub use error::{TierError, TierErrorKind};
pub use tier::{Fill, Lease, LeaseToken, Record, Tier, TierRole, TierSize};

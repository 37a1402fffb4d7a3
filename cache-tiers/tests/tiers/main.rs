//! The tiers, tested through the public API. Each tier's tests are compiled with its feature.

#[cfg(any(feature = "disk", feature = "redis"))]
mod child;
mod custom;
#[cfg(feature = "disk")]
mod disk;
mod loading;
mod map_tier;
mod races;
#[cfg(feature = "redis")]
mod redis;
mod waiting;

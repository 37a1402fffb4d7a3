//! Managers and managed caches, through the public API.

mod closing;
#[cfg(all(feature = "serde", feature = "toml", feature = "ehcache"))]
mod config;
mod database;
#[cfg(all(feature = "disk", feature = "toml", feature = "ehcache"))]
mod disk;
mod events;
mod expiry;
mod fixtures;
mod managers;
mod manual;
mod operations;
mod ordering;
mod processors;
mod provider;
mod read_through;
#[cfg(all(feature = "redis", feature = "toml"))]
mod redis;
mod statistics;
mod write_through;

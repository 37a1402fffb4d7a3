//! x
#![forbid(unsafe_code)]
mod config;
mod expiry;
pub use cache_core::EvictionPolicy;
pub use config::*;
pub use expiry::*;

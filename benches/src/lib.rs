//! Comparisons with other caches, and the replay tool.

#![forbid(unsafe_code)]

pub mod measure;
#[cfg(feature = "replay")]
pub mod replay;

//! Comparisons with other caches, and the replay tool.

#![forbid(unsafe_code)]

pub mod measure;
pub mod replay;

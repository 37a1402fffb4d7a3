//! Comparisons with other caches, and the replay tool.

pub mod replay;

//! Comparisons with other caches, and the replay tool.

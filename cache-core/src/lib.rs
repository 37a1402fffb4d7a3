//! The concurrent cache engine behind cache-loader.

#[allow(dead_code)]
mod eviction;
#[allow(dead_code)]
mod id;

//! The concurrent cache engine behind cache-loader.

mod id;

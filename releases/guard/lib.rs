//! Stands in for `cache_core` and `cache_examples` in the release's tests.
//!
//! The shared fixtures of those tests use a little of the hidden seam. When that part changes, adapt
//! it here, so that the tests of the public API go on running.

pub use cache_core::*;

#[path = "release/cache-examples/src/user_service/mod.rs"]
pub mod user_service;

pub mod seam {
    use std::hash::Hash;

    pub use cache_core::seam::{engine, panic_message, settings};

    pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {}
    impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

    pub trait Value: Clone + Send + Sync + 'static {}
    impl<V: Clone + Send + Sync + 'static> Value for V {}
}

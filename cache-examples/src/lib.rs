//! Whole programs, and the manual's code, run as tests.

#[cfg(doctest)]
#[doc = include_str!("../../docs/eviction.md")]
struct Eviction;

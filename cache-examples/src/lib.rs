//! Whole programs, and the manual's code, run as tests.

#[cfg(doctest)]
#[doc = include_str!("../../docs/eviction.md")]
struct Eviction;

#[cfg(doctest)]
#[doc = include_str!("../../docs/from-guava.md")]
struct FromGuava;

#[cfg(doctest)]
#[doc = include_str!("../../docs/references.md")]
struct References;

//! Measuring on a noisy machine.
//!
//! Contenders take turns, in short rounds within one run, and are compared by the median of their
//! ratios round by round. A slow spell then hits all alike, or spoils only a few rounds.

mod rounds;
mod threads;
mod zipf;

pub use rounds::{Contender, Results, interleave, median};
pub use threads::throughput;
pub use zipf::zipf_keys;

//! Model checks of `cache-core` itself, built on loom's atomics and locks. Run `loom-tests/run`.
//!
//! Each model races a few calls under every schedule up to a number of preemptions, and names the
//! exact set of outcomes. So it fails on a wrong outcome, and also if it no longer reaches its race.

#![cfg(test)]
#![forbid(unsafe_code)]

#[cfg(not(cache_loom))]
#[test]
#[ignore = "run loom-tests/run"]
fn the_models_are_built() {
    panic!("the models need `--cfg cache_loom`: run them with loom-tests/run");
}

#[cfg(cache_loom)]
mod models;

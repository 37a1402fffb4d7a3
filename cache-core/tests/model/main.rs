//! Random calls on a cache and on a plain model of it, which must agree after every step.
//!
//! `CACHE_MODEL_ROUNDS=n` runs each shape with `n` seeds in place of one. A failure prints the shape,
//! with its seed, and the last steps.

#[allow(dead_code, unused_imports)] // The contract tests use the rest.
#[path = "../contract/fixtures/mod.rs"]
mod fixtures;
mod model;
mod run;
mod shape;
mod step;
mod subject;

use cache_core::EvictionPolicy;

use shape::{Bounds, Hashing, Scale, Shape, Timing};

fn rounds() -> u64 {
    std::env::var("CACHE_MODEL_ROUNDS").map_or(1, |text| {
        let rounds = text.parse().ok().filter(|&rounds| rounds > 0);
        rounds.unwrap_or_else(|| panic!("CACHE_MODEL_ROUNDS is {text:?}; give a positive number"))
    })
}

/// Runs every combination of bounds, timing and segments. The hashers take turns, so that each
/// meets every value of every other dimension, and three rounds give the full product.
fn small_caches_match_the_model(policy: EvictionPolicy) {
    let mut seed = (policy as u64) << 32;
    for round in 0..rounds() as usize {
        for (b, bounds) in Bounds::ALL.into_iter().enumerate() {
            for (t, timing) in Timing::ALL.into_iter().enumerate() {
                for (s, segments) in [1, 4, 64].into_iter().enumerate() {
                    seed += 1;
                    run::check(Shape {
                        policy,
                        bounds,
                        timing,
                        segments,
                        hashing: Hashing::ALL[(round + b + t + s) % 3],
                        scale: Scale::SMALL,
                        seed,
                    });
                }
            }
        }
    }
}

#[test]
fn adaptive_caches_match_the_model() {
    small_caches_match_the_model(EvictionPolicy::Adaptive);
}

#[test]
fn lru_caches_match_the_model() {
    small_caches_match_the_model(EvictionPolicy::Lru);
}

#[test]
fn lfu_caches_match_the_model() {
    small_caches_match_the_model(EvictionPolicy::Lfu);
}

#[test]
fn fifo_caches_match_the_model() {
    small_caches_match_the_model(EvictionPolicy::Fifo);
}

#[test]
fn caches_that_outgrow_their_tables_and_batches_match_the_model() {
    use EvictionPolicy::{Adaptive, Fifo, Lfu, Lru};
    let shapes = [
        (Adaptive, Bounds::Size, Timing::None, 1, Hashing::Seeded),
        (Adaptive, Bounds::Size, Timing::None, 4, Hashing::Default),
        (Adaptive, Bounds::Both, Timing::All, 4, Hashing::Seeded),
        (Lru, Bounds::Weight, Timing::Access, 1, Hashing::Seeded),
        (Lfu, Bounds::Size, Timing::Write, 1, Hashing::Default),
        (Fifo, Bounds::None, Timing::PerEntry, 4, Hashing::Constant),
    ];
    for seed in 0..rounds() {
        for (policy, bounds, timing, segments, hashing) in shapes {
            run::check(Shape {
                policy,
                bounds,
                timing,
                segments,
                hashing,
                scale: Scale::LARGE,
                seed,
            });
        }
    }
}

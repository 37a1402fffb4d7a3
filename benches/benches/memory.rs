//! Bytes an entry, by a counting allocator: `cargo bench -p cache-benches --bench memory`.

#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "compare/peers.rs"]
mod peers;

use std::alloc::System;
use std::time::Duration;

use cache_loader::{Cache, CacheBuilder};
use peers::Peer;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const SIZES: [u64; 2] = [100_000, 1_000_000];

/// The bytes that the cache from `build` holds after `puts` distinct keys.
fn bytes<P: Peer<u64, u64>>(build: impl FnOnce() -> P, puts: u64) -> f64 {
    let region = Region::new(ALLOCATOR);
    let cache = build();
    (0..puts).for_each(|key| cache.put(key, key));
    let change = region.change();
    change.bytes_allocated as f64 - change.bytes_deallocated as f64
}

fn row<P: Peer<u64, u64>>(name: &str, build: impl Fn(u64) -> P) -> [f64; 2] {
    let per_entry = SIZES.map(|size| bytes(|| build(size), 4 * size) / size as f64);
    let empty = bytes(|| build(SIZES[1]), 0);
    println!(
        "| {name} | {:.1} | {:.1} | {empty:.0} |",
        per_entry[0], per_entry[1]
    );
    per_entry
}

fn peer<P: Peer<u64, u64>>() -> [f64; 2] {
    row(P::NAME, P::new)
}

fn main() {
    println!("Bytes an entry, u64 to u64, after puts of four times the capacity\n");
    println!(
        "| Cache | At {} | At {} | Bytes when empty |\n|---|--:|--:|--:|",
        SIZES[0], SIZES[1]
    );
    let ours = peer::<Cache<u64, u64>>();
    let builder = |size| CacheBuilder::new().maximum_size(size);
    row("with 64 segments", |size| {
        builder(size).concurrency_level(64).build()
    });
    row("with `expire_after_write`", |size| {
        builder(size)
            .expire_after_write(Duration::from_secs(3_600))
            .build()
    });
    let quick = peer::<quick_cache::sync::Cache<u64, u64>>();
    peer::<moka::sync::Cache<u64, u64>>();
    peer::<foyer_memory::Cache<u64, u64>>();
    println!(
        "\nRatio to quick_cache: {:.2}x and {:.2}x",
        ours[0] / quick[0],
        ours[1] / quick[1]
    );
}

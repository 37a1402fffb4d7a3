//! Bytes an entry, by a counting allocator: `cargo bench -p cache-benches --bench memory`.
//!
//! With `-- --short` it measures only what its ratios need.

#[allow(dead_code, reason = "the other benchmark uses the rest")]
#[path = "compare/peers.rs"]
mod peers;

use std::alloc::System;
use std::time::Duration;

use cache_loader::{Cache, CacheBuilder};
use peers::{Moka, Peer};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const SIZES: [u64; 2] = [100_000, 1_000_000];

fn held(region: &Region<'_, System>) -> f64 {
    let change = region.change();
    change.bytes_allocated as f64 - change.bytes_deallocated as f64
}

/// The bytes that the cache from `build` holds after `puts` distinct keys.
fn bytes<P: Peer<u64, u64>>(build: impl FnOnce() -> P, puts: u64) -> f64 {
    let region = Region::new(ALLOCATOR);
    let cache = build();
    (0..puts).for_each(|key| cache.put(key, key));
    held(&region)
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

/// `bytes` as a multiple of `baseline`, at each size.
fn ratios(bytes: [f64; 2], baseline: [f64; 2]) -> String {
    format!(
        "{:.2}x and {:.2}x",
        bytes[0] / baseline[0],
        bytes[1] / baseline[1]
    )
}

/// What `invalidate_all` and `clean_up` leave of a full cache's bytes.
fn after_clearing() {
    const ENTRIES: u64 = 300_000;
    let region = Region::new(ALLOCATOR);
    let cache: Cache<u64, u64> = Peer::new(ENTRIES);
    (0..ENTRIES).for_each(|key| cache.put(key, key));
    let full = held(&region);
    cache.invalidate_all();
    cache.clean_up();
    let left = held(&region);
    println!(
        "Of {full} bytes for {ENTRIES} entries, {left} stay after invalidate_all and clean_up"
    );
}

fn peer<P: Peer<u64, u64>>() -> [f64; 2] {
    row(P::NAME, P::new)
}

fn main() {
    let short = std::env::args().any(|argument| argument == "--short");
    let hour = Duration::from_secs(3_600);
    println!("Bytes an entry, u64 to u64, after puts of four times the capacity\n");
    println!(
        "| Cache | At {} | At {} | Bytes when empty |\n|---|--:|--:|--:|",
        SIZES[0], SIZES[1]
    );
    let builder = |size| CacheBuilder::new().maximum_size(size);
    let ours = peer::<Cache<u64, u64>>();
    let timed = row("with `expire_after_write`", |size| {
        builder(size).expire_after_write(hour).build()
    });
    if !short {
        row("with `expire_after_access` too", |size| {
            builder(size)
                .expire_after_write(hour)
                .expire_after_access(hour)
                .build()
        });
        row("with 64 segments", |size| {
            builder(size).concurrency_level(64).build()
        });
    }
    let quick = peer::<quick_cache::sync::Cache<u64, u64>>();
    if !short {
        peer::<Moka<u64, u64>>();
        #[cfg(feature = "survey")]
        peer::<foyer_memory::Cache<u64, u64>>();
    }
    println!("\nRatio to quick_cache: {}", ratios(ours, quick));
    println!(
        "With a time limit, to quick_cache with none: {}",
        ratios(timed, quick)
    );
    after_clearing();
}

//! What a tier costs, against the same read without this library.
//!
//! ```sh
//! cargo bench -p cache-benches --features tiers --bench tiers [-- memory|disk|redis|tasks|bulk|delay]
//! ```
//!
//! The two sides of a row take turns, and the row gives the median of the rounds' ratios. A raw read
//! fetches and decodes the same value. It starts its own `redis-server` on loopback.

mod redis;

use std::hint::black_box;
use std::time::Instant;

use cache_tiers::prelude::*;
use cache_tiers::{DiskTier, Tier, TierContext};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

const ROUNDS: usize = 31;
/// Memory holds this many entries in the rows that read from a tier, so that nearly every read does.
const SMALL: u64 = 100;

fn value(key: u64) -> String {
    format!("{key:0100}")
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).unwrap()
}

fn decode(bytes: &[u8]) -> String {
    rmp_serde::from_slice(bytes).unwrap()
}

fn quantile(samples: &mut [f64], part: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * part) as usize]
}

fn time<T>(keys: &[u64], mut read: impl FnMut(u64) -> T) -> f64 {
    let start = Instant::now();
    keys.iter()
        .for_each(|key| drop(black_box(read(black_box(*key)))));
    start.elapsed().as_nanos() as f64 / keys.len() as f64
}

/// How many keys there are, and how many reads of them make a round.
#[derive(Clone, Copy)]
struct Load {
    keys: u64,
    reads: usize,
}

fn compare<A, B>(
    row: &str,
    load: Load,
    mut ours: impl FnMut(u64) -> A,
    mut raw: impl FnMut(u64) -> B,
) {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut our_times, mut raw_times, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..=ROUNDS {
        let keys: Vec<_> = (0..load.reads).map(|_| random.u64(..load.keys)).collect();
        let (our_time, raw_time) = if round % 2 == 0 {
            (time(&keys, &mut ours), time(&keys, &mut raw))
        } else {
            let raw_time = time(&keys, &mut raw);
            (time(&keys, &mut ours), raw_time)
        };
        // The first round only warms up.
        if round > 0 {
            our_times.push(our_time);
            raw_times.push(raw_time);
            ratios.push(our_time / raw_time);
        }
    }
    let [ours, raw, ratio] = [our_times, raw_times, ratios].map(|mut all| quantile(&mut all, 0.5));
    println!("{row:<52} {ours:>9.1} ns {raw:>9.1} ns {ratio:>6.2}x");
}

fn filled(
    memory: CacheBuilder<u64, String>,
    tier: impl Tier,
    keys: u64,
) -> TieredCache<u64, String> {
    let cache = memory.tier(tier).build().unwrap();
    (0..keys).for_each(|key| cache.put(key, value(key)).unwrap());
    cache.flush().unwrap();
    cache
}

fn memory() {
    let (load, folder) = (
        Load {
            keys: 10_000,
            reads: 500_000,
        },
        tempfile::tempdir().unwrap(),
    );
    let builder = || CacheBuilder::new().maximum_size(load.keys);
    let plain = builder().build();
    let tiered = builder()
        .tier(DiskTier::overflow(folder.path(), "memory"))
        .build()
        .unwrap();
    for key in 0..load.keys {
        plain.put(key, key);
        tiered.put(key, key).unwrap();
    }
    compare(
        "memory hit with a tier / plain hit",
        load,
        |key| tiered.get_if_present(&key).unwrap(),
        |key| plain.get_if_present(&key).unwrap(),
    );
}

fn disk() {
    const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("raw");
    let (load, folder) = (
        Load {
            keys: 50_000,
            reads: 20_000,
        },
        tempfile::tempdir().unwrap(),
    );
    let database = Database::create(folder.path().join("raw")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(TABLE).unwrap();
    for key in 0..load.keys {
        table.insert(&*encode(&key), &*encode(&value(key))).unwrap();
    }
    drop(table);
    transaction.commit().unwrap();
    let raw = |key: u64| {
        let table = database.begin_read().unwrap().open_table(TABLE).unwrap();
        decode(table.get(&*encode(&key)).unwrap().unwrap().value())
    };

    let small = || CacheBuilder::new().maximum_size(SMALL);
    for (row, tier) in [
        (
            "disk hit, persistent / redb read",
            DiskTier::persistent(folder.path(), "kept"),
        ),
        (
            "disk hit, overflow / redb read",
            DiskTier::overflow(folder.path(), "overflow"),
        ),
    ] {
        let cache = filled(small(), tier, load.keys);
        compare(row, load, |key| cache.get_if_present(&key).unwrap(), raw);
    }
    let mut tier = DiskTier::persistent(folder.path(), "kept");
    tier.open(TierContext::default()).unwrap();
    let alone = |key: u64| decode(&tier.get(&encode(&key)).unwrap().unwrap().value);
    compare("the disk tier's read alone / redb read", load, alone, raw);
}

fn main() {
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let parts: [(_, fn()); 6] = [
        ("memory", memory),
        ("disk", disk),
        ("redis", redis::reads),
        ("tasks", redis::tasks),
        ("bulk", redis::bulk),
        ("delay", redis::delay),
    ];
    println!(
        "{:<52} {:>12} {:>12} {:>7}",
        "", "ours", "baseline", "ratio"
    );
    for (name, run) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run();
        }
    }
}

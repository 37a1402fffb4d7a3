//! The disk tier beside foyer's hybrid cache, and its bulk writes beside single ones.
//!
//! ```sh
//! cargo bench -p cache-benches --no-default-features --features hybrid --bench hybrid
//! ```
//!
//! Both write every entry to a file in the temporary folder, and keep 100 in memory. A round of writes
//! ends when the cache says that they have been written, which for foyer does not include a sync.

use std::hint::black_box;
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use cache_benches::measure::{Contender, Results, interleave};
use cache_tiers::DiskTier;
use cache_tiers::prelude::*;
use foyer::{
    BlockEngineConfig, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy,
};
use tokio::runtime::{self, Runtime};

const ROUNDS: usize = 9;
const IN_MEMORY: usize = 100;
const ON_DISK: usize = 1 << 30;
/// The keys of one round. Their values fit in either cache's write buffer, past which foyer drops them.
const KEYS: u64 = 1000;
/// The keys that there are after the rounds of new ones.
const STORED: u64 = KEYS * (ROUNDS as u64 + 1);

fn ours(folder: &Path) -> TieredCache<u64, String> {
    let tier = DiskTier::persistent(folder, "ours").maximum_bytes(ON_DISK as u64);
    let memory = CacheBuilder::new().maximum_size(IN_MEMORY as u64);
    memory.tier(tier).build().unwrap()
}

async fn foyer(folder: &Path) -> HybridCache<u64, String> {
    let device = FsDeviceBuilder::new(folder.join("foyer")).with_capacity(ON_DISK);
    let builder = HybridCacheBuilder::new()
        .with_policy(HybridCachePolicy::WriteOnInsertion)
        .memory(IN_MEMORY)
        .storage()
        .with_engine_config(BlockEngineConfig::new(device.build().unwrap()));
    builder.build().await.unwrap()
}

fn per_second(count: u64, work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    count as f64 / start.elapsed().as_secs_f64()
}

/// A contender that is given the entries of one round after another. Those of no two are alike.
fn writer<'a>(
    name: &'static str,
    length: usize,
    keys_of: fn(u64) -> Range<u64>,
    mut write: impl FnMut(Vec<(u64, String)>) + 'a,
) -> Contender<'a> {
    let mut round = 0;
    Contender::new(name, move || {
        let entry = |key| (key, format!("{:0length$}", fastrand::u64(..)));
        let entries: Vec<_> = keys_of(round).map(entry).collect();
        round += 1;
        per_second(entries.len() as u64, || write(entries))
    })
}

fn reader<'a>(name: &'static str, read: impl Fn(&[u64]) + 'a) -> Contender<'a> {
    let mut random = fastrand::Rng::with_seed(1);
    Contender::new(name, move || {
        let keys: Vec<_> = (0..2 * KEYS).map(|_| random.u64(..STORED)).collect();
        per_second(keys.len() as u64, || read(&keys))
    })
}

fn report(row: &str, results: &Results, baseline: &str) {
    for name in results.names() {
        let (rate, ratio) = (results.median(name), results.ratio(name, baseline));
        println!("  {row:<12} {name:<16} {rate:>9.0} keys/s {ratio:>8.2}x {baseline}");
    }
}

fn compare(runtime: &Runtime, length: usize) {
    println!("values of {length} bytes");
    let folder = tempfile::tempdir().unwrap();
    let (ours, foyer) = (ours(folder.path()), runtime.block_on(foyer(folder.path())));
    let put_all = |entries| ours.put_all(entries).and_then(|()| ours.flush()).unwrap();
    let put = |entries: Vec<_>| {
        for (key, value) in entries {
            ours.put(key, value).unwrap();
        }
    };
    let insert = |entries: Vec<_>| {
        runtime.block_on(async {
            for (key, value) in entries {
                foyer.insert(key, value);
            }
            foyer.storage().wait().await;
        });
    };

    let many = |round| round * KEYS..(round + 1) * KEYS;
    let few = |round| round * 20..(round + 1) * 20;
    let bulk = || {
        vec![
            writer("put_all", length, many, put_all),
            writer("foyer", length, many, insert),
        ]
    };
    report("new keys", &interleave(ROUNDS, bulk()), "foyer");
    let mut writers = bulk();
    writers.push(writer("put", length, few, put));
    let replacing = interleave(ROUNDS, writers);
    report("replacing", &replacing, "foyer");
    report("replacing", &replacing, "put");

    let readers = vec![
        reader("blocking", |keys| {
            for key in keys {
                black_box(ours.get_if_present(key).unwrap());
            }
        }),
        reader("async", |keys| {
            runtime.block_on(async {
                for key in keys {
                    black_box(ours.get_if_present_async(key).await.unwrap());
                }
            });
        }),
        reader("foyer", |keys| {
            runtime.block_on(async {
                for key in keys {
                    black_box(foyer.get(key).await.unwrap().unwrap());
                }
            });
        }),
    ];
    report("disk hits", &interleave(ROUNDS, readers), "foyer");
    runtime.block_on(foyer.close()).unwrap();
}

fn main() {
    let runtime = runtime::Builder::new_multi_thread()
        .enable_all()
        .build()
        .unwrap();
    for length in [100, 4000] {
        compare(&runtime, length);
    }
}

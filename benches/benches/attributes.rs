//! What a hit through `#[cacheable]` costs, beside a direct `get_or_load` and the `cached` crate.
//!
//! ```sh
//! cargo bench -p cache-benches --features attributes --bench attributes
//! ```
//!
//! Every contender is a function that is not inlined, over a bounded cache that holds all the keys.
//! The contenders take turns. "Cost" is the median, over the rounds, of the first row's throughput
//! divided by this row's. A body that runs after the caches are filled fails the benchmark.
//!
//! With `-- --instructions` it counts the instructions of a hit instead, and needs `valgrind`.

use std::env;
use std::hint::black_box;
use std::io;
use std::pin::pin;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cache_benches::measure::{Contender, interleave, throughput};
use cache_manager::{Cache, CacheBuilder, CacheSettings, CachingProvider, ManagedCache, cacheable};
use cached::macros::{cached, concurrent_cached};

const KEYS: u64 = 1_000;
/// With room to spare, so that no shard of `cached` evicts. Its attributes need the literal.
const SIZE: u64 = 10_000;
const CALLS: usize = 1 << 14;
const ROUNDS: usize = 31;
const ROUND: Duration = Duration::from_millis(30);

static LOADS: AtomicU64 = AtomicU64::new(0);
static NUMBERS: LazyLock<Cache<u64, u64>> = LazyLock::new(bounded);
static TEXTS: LazyLock<Cache<String, u64>> = LazyLock::new(bounded);
static EXPIRING: LazyLock<Cache<u64, u64>> = LazyLock::new(|| {
    let builder = CacheBuilder::new().maximum_size(SIZE);
    builder
        .expire_after_write(Duration::from_secs(3600))
        .build()
});
static MANAGED: LazyLock<ManagedCache<u64, u64>> = LazyLock::new(|| {
    let settings = CacheSettings::from_spec(&format!("maximumSize={SIZE}")).unwrap();
    let builder = CachingProvider::global().default_manager().builder("users");
    builder.settings(settings).create().unwrap()
});

fn bounded<K: std::hash::Hash + Eq + Clone + Send + Sync + 'static>() -> Cache<K, u64> {
    CacheBuilder::new().maximum_size(SIZE).build()
}

fn load() -> u64 {
    LOADS.fetch_add(1, Relaxed)
}

#[inline(never)]
fn number_direct(id: u64) -> u64 {
    NUMBERS.get_or_load(&id, load)
}

#[inline(never)]
#[cacheable(maximum_size = SIZE)]
fn number_private(_id: u64) -> u64 {
    load()
}

#[inline(never)]
#[cacheable(cache = NUMBERS)]
fn number_given(_id: u64) -> u64 {
    load()
}

#[inline(never)]
#[cached(max_size = 10_000)]
fn number_cached(_id: u64) -> u64 {
    load()
}

#[inline(never)]
#[concurrent_cached(max_size = 10_000)]
fn number_sharded(_id: u64) -> u64 {
    load()
}

#[inline(never)]
fn text_direct(name: &str) -> u64 {
    TEXTS.get_or_load(name, load)
}

#[inline(never)]
#[cacheable(maximum_size = SIZE)]
fn text_private(_name: &str) -> u64 {
    load()
}

#[inline(never)]
#[cached(max_size = 10_000)]
fn text_cached(_name: &str) -> u64 {
    load()
}

#[inline(never)]
#[concurrent_cached(max_size = 10_000)]
fn text_sharded(_name: &str) -> u64 {
    load()
}

#[inline(never)]
fn expiring_direct(id: u64) -> io::Result<u64> {
    EXPIRING.try_get_or_load(&id, || Ok(load()))
}

#[inline(never)]
#[cacheable(maximum_size = SIZE, expire_after_write = "1h")]
fn expiring_private(_id: u64) -> io::Result<u64> {
    Ok(load())
}

#[inline(never)]
fn managed_direct(id: u64) -> u64 {
    MANAGED.get_or_load(&id, load).unwrap()
}

#[inline(never)]
#[cacheable(name = "users")]
fn managed_named(_id: u64) -> u64 {
    load()
}

#[inline(never)]
fn async_direct(id: u64) -> u64 {
    at_once(NUMBERS.get_or_load_async(&id, async { load() }))
}

#[inline(never)]
fn async_private(id: u64) -> u64 {
    #[cacheable(maximum_size = SIZE)]
    async fn find(_id: u64) -> u64 {
        load()
    }
    at_once(find(id))
}

fn at_once(future: impl Future<Output = u64>) -> u64 {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("nothing here waits"),
    }
}

struct Key {
    number: u64,
    text: String,
}

type Row = (&'static str, fn(&Key) -> u64);

/// The first row of each table is its baseline.
const TABLES: &[(&str, &[Row])] = &[
    (
        "u64 key",
        &[
            ("get_or_load", |key| number_direct(key.number)),
            ("#[cacheable]", |key| number_private(key.number)),
            ("#[cacheable(cache = ..)]", |key| number_given(key.number)),
            ("#[cached]", |key| number_cached(key.number)),
            ("#[concurrent_cached]", |key| number_sharded(key.number)),
        ],
    ),
    (
        "&str key",
        &[
            ("get_or_load", |key| text_direct(&key.text)),
            ("#[cacheable]", |key| text_private(&key.text)),
            ("#[cached]", |key| text_cached(&key.text)),
            ("#[concurrent_cached]", |key| text_sharded(&key.text)),
        ],
    ),
    (
        "Result, with expiry",
        &[
            ("try_get_or_load", |key| {
                expiring_direct(key.number).unwrap()
            }),
            ("#[cacheable]", |key| expiring_private(key.number).unwrap()),
        ],
    ),
    (
        "managed cache",
        &[
            ("get_or_load", |key| managed_direct(key.number)),
            ("#[cacheable(name = ..)]", |key| managed_named(key.number)),
        ],
    ),
    (
        "async",
        &[
            ("get_or_load_async", |key| async_direct(key.number)),
            ("#[cacheable]", |key| async_private(key.number)),
        ],
    ),
];

fn call_each(call: fn(&Key) -> u64, keys: &[Key]) {
    for key in keys {
        black_box(call(black_box(key)));
    }
}

fn compare(title: &str, rows: &[Row], threads: usize, keys: &[Key]) {
    let contenders = rows.iter().map(|&(name, call)| {
        let mut position = 0;
        Contender::new(name, move || {
            throughput(threads, ROUND, keys, &mut position, |keys| {
                call_each(call, keys)
            })
        })
    });
    let results = interleave(ROUNDS, contenders.collect());
    println!("\n| {title}, {threads} thread(s) | Million hits/s | Cost |\n|---|--:|--:|");
    for name in results.names() {
        let (rate, cost) = (results.median(name) / 1e6, results.ratio(rows[0].0, name));
        println!("| `{name}` | {rate:.1} | {cost:.2}x |");
    }
}

/// The only function that callgrind watches.
#[inline(never)]
fn counted(call: fn(&Key) -> u64, keys: &[Key]) {
    call_each(black_box(call), keys);
}

/// Runs this program under callgrind, and returns the instructions per call of the row at `index`.
fn instructions(index: usize) -> f64 {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null"])
        .arg("--toggle-collect=attributes::counted*")
        .arg(env::current_exe().unwrap())
        .args(["--row", &index.to_string()])
        .output()
        .expect("`--instructions` needs valgrind on the PATH");
    let log = String::from_utf8_lossy(&output.stderr);
    let count = log.lines().find_map(|line| line.split_once("Collected : "));
    match count.and_then(|(_, count)| count.parse::<f64>().ok()) {
        Some(count) if output.status.success() && count > 0.0 => count / CALLS as f64,
        _ => panic!("callgrind counted nothing:\n{log}"),
    }
}

fn compare_instructions() {
    let (overhead, mut index) = (instructions(usize::MAX), 0..);
    for (title, rows) in TABLES {
        println!("\n| {title} | Instructions | Cost |\n|---|--:|--:|");
        let mut baseline = None;
        for ((name, _), index) in rows.iter().zip(&mut index) {
            let count = instructions(index) - overhead;
            let cost = count / *baseline.get_or_insert(count);
            println!("| `{name}` | {count:.0} | {cost:.2}x |");
        }
    }
}

fn main() {
    if env::args().any(|argument| argument == "--instructions") {
        return compare_instructions();
    }
    let mut random = fastrand::Rng::with_seed(1);
    let key = |number| Key {
        number,
        text: format!("user-{number}"),
    };
    let keys: Vec<_> = (0..CALLS).map(|_| key(random.u64(..KEYS))).collect();
    let calls = || TABLES.iter().flat_map(|(_, rows)| *rows).map(|row| row.1);
    calls().for_each(|call| call_each(call, &keys));

    let loads = LOADS.load(Relaxed);
    if let Some(index) = env::args().skip_while(|it| it != "--row").nth(1) {
        // Past the last row is a call that does nothing, which measures the loop.
        let call = calls().nth(index.parse().expect("a row's number"));
        counted(call.unwrap_or(|key| key.number), &keys);
    } else {
        for threads in [1, 2] {
            for (title, rows) in TABLES {
                compare(title, rows, threads, &keys);
            }
        }
    }
    assert_eq!(LOADS.load(Relaxed), loads, "some calls were not hits");
}

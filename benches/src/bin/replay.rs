//! Prints the hit ratio that each size and policy would have had on an access log.

use std::error::Error;
use std::fmt::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use cache_benches::replay::{Optimum, Trace, count_hits, finish, percent, progress_bar};
use cache_core::{CacheBuilder, EvictionPolicy};
use clap::{Parser, ValueEnum};

/// Replays an access log through the cache, to help choose its size and eviction policy.
///
/// Each key is looked up, and put on a miss. `optimal` is the most that any cache of that size
/// could hit if it knew the future.
#[derive(Parser)]
#[command(name = "replay", version)]
struct Arguments {
    /// The log: one key a line, any text, plain or gzipped
    file: PathBuf,
    /// Maximum sizes to try, in entries [default: 1, 5, 10, 25 and 50% of the distinct keys]
    #[arg(long, value_delimiter = ',', value_parser = parse_size)]
    size: Vec<u64>,
    /// Eviction policies to try
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "adaptive,lru,lfu,fifo"
    )]
    policy: Vec<Policy>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Policy {
    Adaptive,
    Lru,
    Lfu,
    Fifo,
}

impl Policy {
    fn name_and_setting(self) -> (&'static str, EvictionPolicy) {
        match self {
            Self::Adaptive => ("adaptive", EvictionPolicy::Adaptive),
            Self::Lru => ("lru", EvictionPolicy::Lru),
            Self::Lfu => ("lfu", EvictionPolicy::Lfu),
            Self::Fifo => ("fifo", EvictionPolicy::Fifo),
        }
    }
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse().ok().filter(|&size| size != 0);
    size.ok_or("write whole numbers above 0 with commas between, such as 1000,5000")
}

fn default_sizes(distinct_keys: usize) -> Vec<u64> {
    let shares = [1, 5, 10, 25, 50].iter();
    let mut sizes: Vec<_> = shares
        .map(|share| (distinct_keys as u64 * share).div_ceil(100))
        .collect();
    sizes.dedup();
    sizes
}

fn report(arguments: Arguments) -> Result<String, Box<dyn Error>> {
    let trace = Trace::read(&arguments.file)?;
    let (requests, distinct_keys) = (trace.requests(), trace.distinct_keys());
    let mut sizes = arguments.size;
    if sizes.is_empty() {
        sizes = default_sizes(distinct_keys);
    }
    let policies: Vec<_> = (arguments.policy.into_iter())
        .map(Policy::name_and_setting)
        .collect();
    let passes = sizes.len() * (policies.len() + 1);
    let progress = progress_bar("Replaying", passes as u64 * requests.len() as u64);
    let optimum = Optimum::new(requests);

    let total = requests.len();
    let ceiling = percent((total - distinct_keys) as u64, total);
    let mut out = format!(
        "Requests: {total}. Distinct keys: {distinct_keys}. Hit ratio with no bound: {ceiling:.2}%.\n\n"
    );
    write!(out, "{:>10}", "size")?;
    for (name, _) in &policies {
        write!(out, "{name:>10}")?;
    }
    writeln!(out, "{:>10}", "optimal")?;
    for size in sizes {
        write!(out, "{size:>10}")?;
        for &(_, policy) in &policies {
            let builder = CacheBuilder::new()
                .maximum_size(size)
                .eviction_policy(policy);
            let hits = count_hits(
                &builder.try_build()?,
                requests,
                NonZeroUsize::MIN,
                &progress,
            );
            write!(out, "{:>9.2}%", percent(hits, total))?;
        }
        writeln!(out, "{:>9.2}%", percent(optimum.hits(size), total))?;
        progress.inc(total as u64);
    }
    Ok(out)
}

fn main() -> ExitCode {
    finish(report(Arguments::parse()))
}

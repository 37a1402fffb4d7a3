//! Prints the hit ratio that each size and policy would have had on an access log.

use std::error::Error;
use std::fmt::Write;
use std::fs;
use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cache_benches::replay::{
    Curves, LogOptions, Optimum, STANDARD_INPUT, Served, Sizes, Trace, bounded, finish, gdsf,
    percent, progress_bar, serve, svg,
};
use cache_core::EvictionPolicy;
use clap::{Parser, ValueEnum};
use indicatif::ProgressBar;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Replays an access log through the cache, to help choose its size and eviction policy.
///
/// Each key is looked up, and stored on a miss. `optimal` is the most that any cache of that size
/// could hit if it knew the future.
#[derive(Parser)]
#[command(name = "replay", version)]
struct Arguments {
    /// The log, as text, gzip or zstd [default: -, which is standard input]
    file: Option<PathBuf>,
    /// Maximum sizes to try: entries, or with --weight a weight such as 64MiB, or a share of the log's keys
    #[arg(long, default_value = "1%,5%,10%,25%,50%")]
    size: Vec<Sizes>,
    /// Eviction policies to try
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "adaptive,lru,lfu,fifo"
    )]
    policy: Vec<Policy>,
    /// Also draw the results against size, in this SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    log: LogOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Policy {
    Adaptive,
    Lru,
    Lfu,
    Fifo,
    /// Not a policy of the cache, but the classic one for weights and costs, to compare with
    Gdsf,
}

/// A column of the results.
#[derive(Clone, Copy)]
enum Contender {
    Cache(EvictionPolicy),
    Gdsf,
}

impl Contender {
    fn serve(self, trace: &Trace, size: u64, progress: &ProgressBar) -> Outcome<Served> {
        let Self::Cache(policy) = self else {
            progress.inc(trace.requests().len() as u64);
            return Ok(gdsf(trace, size));
        };
        let cache = bounded(trace, size).eviction_policy(policy).try_build()?;
        Ok(serve(&cache, trace, NonZeroUsize::MIN, progress))
    }
}

impl Arguments {
    fn contenders(&self) -> Vec<(&'static str, Contender)> {
        let contender = |policy: &Policy| match policy {
            Policy::Adaptive => ("adaptive", Contender::Cache(EvictionPolicy::Adaptive)),
            Policy::Lru => ("lru", Contender::Cache(EvictionPolicy::Lru)),
            Policy::Lfu => ("lfu", Contender::Cache(EvictionPolicy::Lfu)),
            Policy::Fifo => ("fifo", Contender::Cache(EvictionPolicy::Fifo)),
            Policy::Gdsf => ("gdsf", Contender::Gdsf),
        };
        self.policy.iter().map(contender).collect()
    }

    fn read_log(&self) -> Outcome<Trace> {
        if self.file.is_none() && io::stdin().is_terminal() {
            return Err("name a log, or pipe one in; --help says more".into());
        }
        let path = self.file.as_deref().unwrap_or(Path::new(STANDARD_INPUT));
        if let Some(chart) = &self.svg
            && fs::canonicalize(chart).is_ok_and(|chart| fs::canonicalize(path).ok() == Some(chart))
        {
            return Err(format!("--svg {} would overwrite the log", chart.display()).into());
        }
        Ok(Trace::read(path, &self.log)?)
    }
}

/// The hit ratio, and then the share of the weight and of the cost if the log has them.
fn measure(arguments: &Arguments, trace: &Trace) -> Outcome<Vec<Curves>> {
    let whole = trace.total_weight();
    let mut sizes: Vec<_> = arguments
        .size
        .iter()
        .flat_map(|sizes| sizes.resolve(whole))
        .collect();
    sizes.dedup();
    let (contenders, requests) = (arguments.contenders(), trace.requests());
    let passes = sizes.len() * contenders.len();
    let progress = progress_bar("Replaying", passes as u64 * requests.len() as u64);
    let mut results = Vec::new();
    for (name, contender) in contenders {
        let runs = sizes
            .iter()
            .map(|&size| contender.serve(trace, size, &progress));
        results.push((name, runs.collect::<Outcome<Vec<_>>>()?));
    }

    let all = Served::all_of(trace);
    let curves = |title, part: fn(&Served) -> f64| {
        let shares = |runs: &[Served]| {
            runs.iter()
                .map(|run| 100.0 * part(run) / part(&all))
                .collect()
        };
        Curves {
            title,
            unit: trace.weights().map_or("entries", |_| "weight"),
            sizes: sizes.clone(),
            policies: results
                .iter()
                .map(|(name, runs)| (*name, shares(runs)))
                .collect(),
        }
    };
    let mut measures = vec![curves("Hit ratio", |served| served.requests as f64)];
    if trace.weights().is_some() {
        measures.push(curves("Share of the weight served", |served| served.weight));
    } else {
        let optimum = Optimum::new(requests);
        let ratios = sizes
            .iter()
            .map(|&size| percent(optimum.hits(size), requests.len()));
        measures[0].policies.push(("optimal", ratios.collect()));
    }
    if trace.costs().is_some() {
        measures.push(curves("Share of the cost saved", |served| served.cost));
    }
    Ok(measures)
}

fn report(arguments: &Arguments) -> Outcome<String> {
    let trace = arguments.read_log()?;
    let measures = measure(arguments, &trace)?;
    if let Some(path) = &arguments.svg {
        fs::write(path, svg(&measures)?)
            .map_err(|error| format!("--svg {}: {error}", path.display()))?;
    }

    let mut out = String::new();
    let doubts = arguments.size.iter().filter_map(Sizes::doubt);
    for note in trace.notes().iter().map(String::as_str).chain(doubts) {
        writeln!(out, "{note}")?;
    }
    let (total, distinct_keys) = (trace.requests().len(), trace.distinct_keys());
    write!(out, "Requests: {total}. Distinct keys: {distinct_keys}")?;
    if trace.weights().is_some() {
        write!(out, ", of weight {}", trace.total_weight())?;
    }
    let ceiling = percent((total - distinct_keys) as u64, total);
    writeln!(out, ". Hit ratio with no bound: {ceiling:.2}%.")?;
    for curves in &measures {
        if measures.len() > 1 {
            write!(out, "\n{}", curves.title)?;
        }
        write!(out, "\n{curves}")?;
    }
    Ok(out)
}

fn main() -> ExitCode {
    finish(report(&Arguments::parse()))
}

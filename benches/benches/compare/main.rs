//! Speed beside other caches: `cargo bench -p cache-benches --bench compare -- <COMMAND>`.

mod chart;
mod growth;
mod latency;
mod options;
mod peers;
mod report;
mod throughput;

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};

type Outcome = Result<(), Box<dyn Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    plan: Plan,
    /// Passed by `cargo bench`.
    #[arg(long, hide = true, global = true)]
    bench: bool,
}

#[derive(clap::Args)]
struct Plan {
    /// Rounds for each contender.
    #[arg(long, global = true, default_value_t = 21, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a round, in milliseconds.
    #[arg(long, global = true, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..))]
    millis: u64,
    /// A folder to write SVG charts to.
    #[arg(long, global = true)]
    charts: Option<PathBuf>,
}

impl Plan {
    fn round(&self) -> Duration {
        Duration::from_millis(self.millis)
    }
}

#[derive(Subcommand)]
enum Command {
    /// Reads, overwrites and loads, on 1 and 2 threads. This is the default.
    Throughput,
    /// The same on 8 and 32 threads, and with String keys and Arc values.
    Crowds,
    /// Hits with time limits, statistics, refresh and async.
    Options,
    /// The slowest puts, during growth and during mass expiry.
    Latency,
    /// Instructions an operation, and the cost of clean_up, as a cache grows. Needs valgrind.
    Growth,
    /// What `growth` runs under valgrind.
    #[command(hide = true)]
    Counted {
        operation: growth::Operation,
        entries: u64,
    },
}

fn main() -> Outcome {
    let Arguments { command, plan, .. } = Arguments::parse();
    match command.unwrap_or(Command::Throughput) {
        Command::Throughput => throughput::headline(&plan),
        Command::Crowds => throughput::crowds(&plan),
        Command::Options => options::run(&plan),
        Command::Latency => latency::run(),
        Command::Growth => growth::run(),
        Command::Counted { operation, entries } => growth::counted(operation, entries),
    }
}

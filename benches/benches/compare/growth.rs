//! Whether work stays flat as a cache grows. It counts instructions, under callgrind, because time
//! would mostly show the processor's caches running out.

use std::hint::black_box;
use std::time::Duration;

use cache_loader::{Cache, CacheBuilder, ManualTicker};
use clap::ValueEnum;

use crate::Outcome;
use crate::callgrind::{count_instructions_of, instructions, name_of};

const SIZES: [u64; 3] = [10_000, 100_000, 1_000_000];
const OPERATIONS: u64 = 10_000;
const EXPIRING: u64 = 1_000;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Operation {
    Hit,
    Overwrite,
    PutAndEvict,
    IdleCleanUp,
    CleanUpOfExpired,
}

impl Operation {
    fn label_and_count(self) -> (&'static str, u64) {
        match self {
            Self::Hit => ("a hit", OPERATIONS),
            Self::Overwrite => ("an overwrite", OPERATIONS),
            Self::PutAndEvict => ("a put that evicts", OPERATIONS),
            Self::IdleCleanUp => ("`clean_up` with nothing expired", 1),
            Self::CleanUpOfExpired => ("`clean_up` with 1,000 expired", 1),
        }
    }
}

pub fn counted(operation: Operation, entries: u64) -> Outcome {
    let (ticker, hour) = (ManualTicker::new(), Duration::from_secs(3_600));
    let mut builder = CacheBuilder::new().maximum_size(entries);
    if matches!(
        operation,
        Operation::IdleCleanUp | Operation::CleanUpOfExpired
    ) {
        builder = builder.expire_after_write(hour).ticker(ticker.clone());
    }
    let cache: Cache<u64, u64> = builder.build();
    cache.put_all((0..EXPIRING).map(|key| (key, key)));
    ticker.advance(hour / 2);
    cache.put_all((EXPIRING..entries).map(|key| (key, key)));
    cache.clean_up();

    let spread = || (0..OPERATIONS).map(|step| step * (entries / OPERATIONS));
    let fresh = |batch| (0..OPERATIONS).map(move |step| (entries + batch * OPERATIONS + step, 0));
    match operation {
        Operation::Hit => count_instructions_of(&|| {
            spread().for_each(|key| _ = black_box(cache.get_if_present(&key)))
        }),
        Operation::Overwrite => {
            count_instructions_of(&|| spread().for_each(|key| cache.put(key, 0)))
        }
        Operation::PutAndEvict => {
            // The first eviction in each segment allocates the policy's history.
            cache.put_all(fresh(0));
            count_instructions_of(&|| cache.put_all(fresh(1)));
        }
        Operation::IdleCleanUp => count_instructions_of(&|| cache.clean_up()),
        Operation::CleanUpOfExpired => {
            ticker.advance(hour / 2);
            count_instructions_of(&|| cache.clean_up());
            assert_eq!(cache.entry_count(), entries - EXPIRING);
        }
    }
    // Dropping millions of entries under valgrind would take longer than the measurement.
    std::mem::forget(cache);
    Ok(())
}

pub fn run() -> Outcome {
    println!(
        "| Instructions for | {} |",
        SIZES.map(|size| format!("{size} entries")).join(" | ")
    );
    println!("|---|{}", "--:|".repeat(SIZES.len()));
    for &operation in Operation::value_variants() {
        let (label, count) = operation.label_and_count();
        let mut cells = Vec::new();
        for entries in SIZES {
            let total = instructions(&["grown", &name_of(&operation), &entries.to_string()])?;
            cells.push((total / count).to_string());
        }
        println!("| {label} | {} |", cells.join(" | "));
    }
    Ok(())
}

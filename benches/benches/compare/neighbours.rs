//! What other threads cost a writer, when they use only another cache.
//!
//! Removed values wait for reads in every cache of the process, and what a thread registers may
//! outlast it. So each round is a process of its own.

use std::hint::{black_box, spin_loop};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::{env, thread};

use cache_benches::measure::{Contender, interleave, throughput};
use cache_loader::{Cache, CacheBuilder};
use clap::ValueEnum;

use crate::callgrind::name_of;
use crate::{Outcome, Plan};

const BUSY_THREADS: usize = 8;
const IDLE_THREADS: usize = 1_000;
/// A round must span many time slices.
const ROUND_FACTOR: u32 = 4;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Neighbours {
    Readers,
    Spinners,
    PastReaders,
    Sleepers,
}

/// Prints the rate of puts of `Arc` values into a cache of 20.
pub fn round(plan: &Plan, neighbours: Neighbours) -> Outcome {
    use Neighbours::*;
    let theirs: Cache<u64, u64> = CacheBuilder::new().maximum_size(1_000).build();
    theirs.put(0, 0);
    let ours: Cache<u64, Arc<u64>> = CacheBuilder::new().maximum_size(20).build();
    let keys: Vec<u64> = (0..1 << 16).collect();
    let threads = match neighbours {
        Readers | Spinners => BUSY_THREADS,
        PastReaders | Sleepers => IDLE_THREADS,
    };
    let (done, all) = (AtomicBool::new(false), Barrier::new(threads + 1));
    let neighbour = || {
        if neighbours == PastReaders {
            black_box(theirs.get_if_present(&0));
        }
        all.wait();
        while matches!(neighbours, Readers | Spinners) && !done.load(Relaxed) {
            match neighbours {
                Readers => _ = black_box(theirs.get_if_present(&0)),
                _ => spin_loop(),
            }
        }
        all.wait();
    };
    thread::scope(|scope| {
        (0..threads).for_each(|_| _ = scope.spawn(neighbour));
        all.wait();
        // Lets the neighbours settle.
        thread::sleep(plan.round());
        let put = |keys: &[u64]| keys.iter().for_each(|&key| ours.put(key, Arc::new(key)));
        println!(
            "{}",
            throughput(1, ROUND_FACTOR * plan.round(), &keys, &mut 0, put)
        );
        done.store(true, Relaxed);
        all.wait();
    });
    Ok(())
}

fn contender(name: &'static str, plan: &Plan, neighbours: Neighbours) -> Contender<'static> {
    let mut command = Command::new(env::current_exe().expect("this program has a path"));
    let millis = plan.round().as_millis().to_string();
    command.args(["puts-beside", &name_of(&neighbours), "--millis", &millis]);
    Contender::new(name, move || {
        let output = command.output().expect("this program can be run again");
        let rate = String::from_utf8_lossy(&output.stdout).trim().parse();
        rate.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
    })
}

pub fn run(plan: &Plan) -> Outcome {
    use Neighbours::*;
    println!("\nThousands of puts a second, of Arc values into a cache of 20\n");
    println!("| Beside | Rate | Rate if they never read | Cost |\n|---|--:|--:|--:|");
    for (label, readers, others) in [
        ("8 threads that read another cache", Readers, Spinners),
        (
            "1,000 idle threads that once read a cache",
            PastReaders,
            Sleepers,
        ),
    ] {
        let contenders = vec![
            contender("readers", plan, readers),
            contender("others", plan, others),
        ];
        let results = interleave(plan.rounds().div_ceil(ROUND_FACTOR as usize), contenders);
        let [rate, baseline] = ["readers", "others"].map(|name| results.median(name) / 1e3);
        let cost = results.ratio("others", "readers");
        println!("| {label} | {rate:.1} | {baseline:.1} | {cost:.1}x |");
    }
    Ok(())
}

//! Reads, overwrites and loads, on keys of Zipf popularity.

use std::hash::Hash;
use std::hint::black_box;
use std::sync::Arc;

use cache_benches::measure::{Contender, Results, interleave, throughput, zipf_keys};

use crate::peers::{Data, Peer};
use crate::report::Report;
use crate::{Outcome, Plan};

pub const CAPACITY: u64 = 65_536;
pub const RESIDENT_KEYS: u64 = CAPACITY / 2;
pub const DRAWN: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq)]
enum Workload {
    Reads,
    Mixed,
    Loads,
}

impl Workload {
    const ALL: [Self; 3] = [Self::Reads, Self::Mixed, Self::Loads];

    fn name(self) -> &'static str {
        match self {
            Self::Reads => "reads",
            Self::Mixed => "75% reads, 25% overwrites",
            Self::Loads => "get_or_load",
        }
    }

    fn distinct_keys(self) -> u64 {
        if self == Self::Loads {
            16 * CAPACITY
        } else {
            RESIDENT_KEYS
        }
    }
}

/// The keys of one workload, and how to make a value.
struct Input<K, F> {
    workload: Workload,
    resident: Vec<K>,
    drawn: Vec<K>,
    value: F,
}

impl<K: Data + Hash + Eq, V: Data, F: Fn(&K) -> V + Sync> Input<K, F> {
    fn new(workload: Workload, key: fn(u64) -> K, value: F) -> Self {
        Self {
            workload,
            resident: (0..RESIDENT_KEYS).map(key).collect(),
            drawn: zipf_keys(workload.distinct_keys(), DRAWN)
                .into_iter()
                .map(key)
                .collect(),
            value,
        }
    }

    fn contender<'a, P: Peer<K, V> + 'a>(
        &'a self,
        plan: &'a Plan,
        threads: usize,
    ) -> Contender<'a> {
        let cache = P::new(CAPACITY);
        if self.workload == Workload::Loads {
            self.work(&cache, &self.drawn[DRAWN - 16 * CAPACITY as usize..]);
        } else {
            for key in &self.resident {
                cache.put(key.clone(), (self.value)(key));
            }
            assert!(
                self.resident.iter().all(|key| cache.get(key).is_some()),
                "{} lost a key",
                P::NAME
            );
        }
        let mut position = 0;
        Contender::new(P::NAME, move || {
            throughput(threads, plan.round(), &self.drawn, &mut position, |keys| {
                self.work(&cache, keys)
            })
        })
    }

    fn work(&self, cache: &impl Peer<K, V>, keys: &[K]) {
        match self.workload {
            Workload::Reads => keys.iter().for_each(|key| drop(black_box(cache.get(key)))),
            Workload::Mixed => {
                for (turn, key) in keys.iter().enumerate() {
                    if turn % 4 == 3 {
                        cache.put(key.clone(), (self.value)(key));
                    } else {
                        black_box(cache.get(key));
                    }
                }
            }
            Workload::Loads => {
                for key in keys {
                    black_box(cache.get_or_load(key, || (self.value)(key)));
                }
            }
        }
    }

    fn compare(&self, plan: &Plan, threads: usize) -> Results {
        let contenders = vec![
            self.contender::<cache_loader::Cache<K, V>>(plan, threads),
            self.contender::<quick_cache::sync::Cache<K, V>>(plan, threads),
            self.contender::<moka::sync::Cache<K, V>>(plan, threads),
            self.contender::<foyer_memory::Cache<K, V>>(plan, threads),
            self.contender::<papaya::HashMap<K, V>>(plan, threads),
        ];
        interleave(plan.rounds.into(), contenders)
    }
}

fn table<K: Data + Hash + Eq, V: Data>(
    plan: &Plan,
    mut report: Report,
    thread_counts: [usize; 2],
    key: fn(u64) -> K,
    value: impl Fn(&K) -> V + Sync,
) -> Outcome {
    for workload in Workload::ALL {
        let input = Input::new(workload, key, &value);
        for threads in thread_counts {
            report.add(workload.name(), threads, input.compare(plan, threads));
        }
    }
    report.finish(plan)
}

pub fn headline(plan: &Plan) -> Outcome {
    table(
        plan,
        Report::new("throughput", "u64 keys and values"),
        [1, 2],
        |n| n,
        |key| *key,
    )
}

pub fn crowds(plan: &Plan) -> Outcome {
    let crowded = Report::new("threads", "u64 keys and values, many threads");
    table(plan, crowded, [8, 32], |n| n, |key| *key)?;
    let strings = Report::new("strings", "String keys and Arc values");
    table(
        plan,
        strings,
        [1, 2],
        |n| format!("customer:{n:011}"),
        |key| Arc::new([key.len(); 4]),
    )
}

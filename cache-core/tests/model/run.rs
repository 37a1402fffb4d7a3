//! One run: the steps, and the comparisons after each.

use std::thread;

use cache_core::{Cache, CacheStats, ManualTicker, RemovalCause, seam};

use crate::fixtures::{Removals, assert_sound, sorted};
use crate::model::{Counts, Model};
use crate::shape::{Hashing, Key, Shape, Value};
use crate::step::{Script, Step};
use crate::subject::Subject;

/// Prints where a run was when it failed.
struct Trail {
    shape: Shape,
    steps: Vec<Step>,
}

impl Drop for Trail {
    fn drop(&mut self) {
        if thread::panicking() {
            println!("{:?}", self.shape);
            let first = self.steps.len().saturating_sub(40);
            for (number, step) in self.steps.iter().enumerate().skip(first) {
                println!("{number}: {step:?}");
            }
        }
    }
}

pub fn check(shape: Shape) {
    let (ticker, removals) = (ManualTicker::new(), Removals::new());
    let mut builder = shape.builder(&ticker).removal_listener(removals.listener());
    if shape.records_stats() {
        builder = builder.record_stats();
    }
    let mut heard = Subject::new(builder.build());
    // A cache that nobody listens to takes shorter paths. Given the same hashes, it must make the
    // same choices as the one whose notifications the model has judged.
    let mut silent =
        (shape.hashing != Hashing::Default).then(|| Subject::new(shape.builder(&ticker).build()));

    let (mut model, mut script) = (Model::new(shape), Script::new(shape));
    let steps = Vec::new();
    let mut trail = Trail { shape, steps };
    for number in 1..=shape.scale.steps {
        let step = script.next(&model);
        trail.steps.push(step.clone());
        if let Step::Advance(by) = step {
            ticker.advance(by);
        }
        let answer = heard.take(&step);
        assert_eq!(answer, model.take(&step, removals.take()));
        if let Some(silent) = &mut silent {
            assert_eq!(silent.take(&step), answer, "with no listener");
        }
        if shape.records_stats() {
            assert_eq!(counts(&heard.cache.stats()), model.counts);
        }
        for Subject { cache, .. } in silent.iter().chain([&heard]) {
            assert_eq!((cache.entry_count(), cache.weighted_size()), model.totals());
            if number % shape.scale.audit_every == 0 {
                audit(cache, &model, number % shape.scale.keys);
            }
        }
    }
    for subject in silent.into_iter().chain([heard]) {
        let cache = subject.cache.clone();
        drop(subject);
        assert_sound(&cache);
    }
}

/// Compares by the calls that count as no access. If one did, the model would soon disagree.
fn audit(cache: &Cache<Key, Value>, model: &Model, any_key: Key) {
    seam::engine(cache).validate();
    let contents = model.contents();
    assert_eq!(sorted(cache), contents);
    for key in contents.iter().map(|&(key, _)| key).chain([any_key]) {
        let expected = model.info(key);
        assert_eq!(cache.contains_key(&key), expected.is_some(), "key {key}");
        let info = cache.entry_info(&key);
        let info = info.map(|info| (info.age(), info.time_left(), info.weight()));
        assert_eq!(info, expected, "key {key}");
    }
}

fn counts(stats: &CacheStats) -> Counts {
    Counts {
        hits: stats.hit_count(),
        misses: stats.miss_count(),
        load_successes: stats.load_success_count(),
        load_failures: stats.load_failure_count(),
        expired: stats.eviction_count_for(RemovalCause::Expired),
        evicted_for_size: stats.eviction_count_for(RemovalCause::Size),
        eviction_weight: stats.eviction_weight(),
    }
}

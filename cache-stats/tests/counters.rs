//! The counters and their snapshots.

use std::cell::Cell;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use cache_stats::{CacheStats, RemovalCause, StatsCounter, StripedCounter};

fn record_one_of_each(counter: &impl StatsCounter) {
    (0..3).for_each(|_| counter.record_hit());
    counter.record_miss();
    counter.record_wait();
    counter.record_load_success(Duration::from_millis(10));
    counter.record_load_failure(Duration::from_millis(30));
    counter.record_eviction(RemovalCause::Size, 5);
    counter.record_eviction(RemovalCause::Expired, 2);
    counter.record_eviction(RemovalCause::Explicit, 100);
}

#[test]
fn a_snapshot_reports_every_total() {
    let counter = StripedCounter::new();
    record_one_of_each(&counter);
    let stats = counter.snapshot();
    assert_eq!(
        stats.to_string(),
        "hits 3 (75.0%), misses 1 (1 waited), loads 2 (1 failed, mean 20.0ms), evictions 2"
    );
    assert_eq!(stats.miss_rate(), 0.25);
    assert_eq!(stats.total_load_time(), Duration::from_millis(40));
    assert_eq!(stats.eviction_count_for(RemovalCause::Size), 1);
    assert_eq!(stats.eviction_count_for(RemovalCause::Explicit), 0);
    assert_eq!(stats.eviction_weight(), 7);
}

#[test]
fn no_look_ups_give_a_hit_rate_of_one() {
    let stats = CacheStats::default();
    assert_eq!((stats.hit_rate(), stats.miss_rate()), (1.0, 0.0));
    assert_eq!(stats.average_load_time(), Duration::ZERO);
}

#[test]
fn subtraction_gives_what_happened_in_between() {
    let counter = StripedCounter::new();
    record_one_of_each(&counter);
    let earlier = counter.snapshot();
    record_one_of_each(&counter);
    assert_eq!(counter.snapshot() - earlier, earlier);
    assert_eq!(earlier - counter.snapshot(), CacheStats::default());
}

#[test]
fn huge_weights_and_times_saturate() {
    let counter = StripedCounter::new();
    for _ in 0..2 {
        counter.record_eviction(RemovalCause::Size, u64::MAX);
        counter.record_load_success(Duration::MAX);
    }
    let stats = counter.snapshot();
    assert_eq!(stats.eviction_weight(), u64::MAX);
    assert_eq!(stats.total_load_time(), Duration::from_nanos(u64::MAX));
}

#[test]
fn many_threads_lose_no_count() {
    let counter = StripedCounter::new();
    thread::scope(|scope| {
        for _ in 0..40 {
            scope.spawn(|| (0..5_000).for_each(|_| counter.record_hit()));
        }
    });
    assert_eq!(counter.snapshot().hit_count(), 200_000);
}

#[test]
fn counts_in_the_destructors_of_ending_threads_are_not_lost() {
    struct CountsLast(Arc<StripedCounter>);
    impl Drop for CountsLast {
        fn drop(&mut self) {
            (0..1_000).for_each(|_| self.0.record_hit());
        }
    }
    thread_local!(static LAST: Cell<Option<CountsLast>> = const { Cell::new(None) });

    let counter = Arc::new(StripedCounter::new());
    let threads = [(); 40].map(|()| {
        let counter = Arc::clone(&counter);
        thread::spawn(move || {
            LAST.set(Some(CountsLast(Arc::clone(&counter))));
            (0..1_000).for_each(|_| counter.record_hit());
        })
    });
    threads.into_iter().for_each(|one| one.join().unwrap());
    assert_eq!(counter.snapshot().hit_count(), 80_000);
}

#[cfg(feature = "metrics")]
#[test]
fn metrics_carry_the_name_of_the_cache() {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let recorder = DebuggingRecorder::new();
    let counter = metrics::with_local_recorder(&recorder, || {
        cache_stats::MetricsCounter::new("users \"eu\"")
    });
    record_one_of_each(&counter);

    let mut lines = Vec::new();
    for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
        let labels: Vec<&str> = key.key().labels().map(|label| label.value()).collect();
        assert_eq!(labels[0], "users \"eu\"");
        let figure = match value {
            DebugValue::Counter(count) => count,
            DebugValue::Histogram(samples) => samples.len() as u64,
            DebugValue::Gauge(_) => panic!("no gauge is exported"),
        };
        lines.push(format!("{} {:?} {figure}", key.key().name(), &labels[1..]));
    }
    lines.sort();
    assert_eq!(
        lines,
        [
            r#"cache_eviction_weight_total [] 7"#,
            r#"cache_evictions_total ["collected"] 0"#,
            r#"cache_evictions_total ["expired"] 1"#,
            r#"cache_evictions_total ["size"] 1"#,
            r#"cache_load_duration_seconds [] 2"#,
            r#"cache_load_waits_total [] 1"#,
            r#"cache_loads_total ["failure"] 1"#,
            r#"cache_loads_total ["success"] 1"#,
            r#"cache_requests_total ["hit"] 3"#,
            r#"cache_requests_total ["miss"] 1"#,
        ]
    );
    assert_eq!(counter.snapshot().hit_count(), 3);
}

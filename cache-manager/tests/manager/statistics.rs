//! Statistics, reports and metrics.

use crate::fixtures::{Loads, builder, declaring_users, in_each_shape, spec};

#[test]
fn operations_are_counted_as_in_jsr_107() {
    in_each_shape(|builder| {
        let cache = builder.loader(Loads::default()).create().unwrap();
        cache.enable_stats().unwrap();
        // Hits, misses, loads, puts and removals.
        let counts = |operation: &dyn Fn() -> bool| {
            let before = cache.stats();
            assert!(operation());
            let it = cache.stats() - before;
            [
                it.hit_count(),
                it.miss_count(),
                it.load_count(),
                it.put_count(),
                it.removal_count(),
            ]
        };
        assert_eq!(counts(&|| cache.put(1, 10).is_ok()), [0, 0, 0, 1, 0]);
        assert_eq!(counts(&|| cache.get(&1).is_ok()), [1, 0, 0, 0, 0]);
        assert_eq!(counts(&|| cache.contains_key(&1).is_ok()), [0; 5]);
        assert_eq!(counts(&|| cache.replace(1, 11).is_ok()), [1, 0, 0, 1, 0]);
        assert_eq!(counts(&|| cache.replace(2, 20).is_ok()), [0, 1, 0, 0, 0]);
        assert_eq!(counts(&|| cache.get_all([1, 2]).is_ok()), [1, 1, 1, 0, 0]);
        assert_eq!(counts(&|| cache.get(&3).is_ok()), [0, 1, 1, 0, 0]);
        assert_eq!(
            counts(&|| cache.remove_many([1, 9]).is_ok()),
            [0, 0, 0, 0, 1]
        );
        assert_eq!(counts(&|| cache.clear().is_ok()), [0; 5]);
    });
}

#[test]
fn statistics_convert_to_a_plain_caches() {
    let cache = builder().settings(spec("recordStats")).create().unwrap();
    for _ in 0..3 {
        cache.get_or_load(&1, || 10).unwrap();
    }
    let plain = cache_manager::CacheStats::from(cache.stats());
    assert_eq!((plain.hit_count(), plain.miss_count()), (2, 1));
}

#[test]
fn statistics_are_switched_and_reset_at_run_time() {
    let cache = builder().settings(spec("maximumSize=1")).create().unwrap();
    let work = || {
        cache.clear().unwrap();
        cache.put_all([(1, 10), (2, 20)]).unwrap();
        cache.get(&2).unwrap();
        let stats = cache.stats();
        [stats.put_count(), stats.hit_count(), stats.eviction_count()]
    };
    assert_eq!(work(), [0, 0, 0]);
    cache.enable_stats().unwrap();
    assert_eq!(work(), [2, 1, 1]);
    cache.disable_stats().unwrap();
    assert_eq!(work(), [2, 1, 1]);
    cache.reset_stats().unwrap();
    assert_eq!(work(), [0, 0, 0]);
}

#[test]
fn the_manager_switches_statistics_by_name_even_before_the_cache_is_open() {
    let manager = declaring_users("");
    manager.enable_stats("users").unwrap();
    assert!(manager.report().unwrap()[0].settings.record_stats);
    let cache = manager.cache::<u32, i64>("users").unwrap();
    cache.get(&1).unwrap();
    manager.disable_stats("users").unwrap();
    cache.get(&1).unwrap();
    assert_eq!(cache.stats().miss_count(), 1);
    manager.enable_stats("orders").unwrap_err();
}

#[test]
fn the_manager_reports_every_caches_settings_and_statistics() {
    let (manager, settings) = (
        declaring_users("maximumSize=7"),
        spec("maximumSize=5,recordStats"),
    );
    let builder = manager.builder("orders").settings(settings.clone());
    builder
        .loader(Loads::default())
        .create()
        .unwrap()
        .get(&1)
        .unwrap();

    let [orders, users] = manager.report().unwrap().try_into().unwrap();
    assert_eq!(
        (orders.types, &orders.settings),
        (Some(("u32", "i64")), &settings)
    );
    assert_eq!((orders.read_through, orders.write_through), (true, false));
    assert_eq!(
        (orders.entry_count, orders.stats.load_success_count()),
        (1, 1)
    );
    assert_eq!((users.types, users.settings.maximum_size), (None, Some(7)));
    assert!(
        users
            .to_string()
            .starts_with("\"users\": not open\nmaximum_size = 7\n")
    );
}

#[cfg(feature = "metrics")]
fn exported(manager: &cache_manager::CacheManager) -> Vec<String> {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || manager.export_metrics()).unwrap();

    let mut lines = Vec::new();
    for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
        let labels: Vec<_> = key
            .key()
            .labels()
            .map(|it| format!("{}={}", it.key(), it.value()))
            .collect();
        assert_eq!(labels[..2], ["manager=default", "cache=users"]);
        let value = match value {
            DebugValue::Counter(count) => count.to_string(),
            DebugValue::Gauge(level) => level.to_string(),
            other => panic!("{other:?}"),
        };
        lines.push(format!(
            "{}{{{}}} {value}",
            key.key().name(),
            labels[2..].concat()
        ));
    }
    lines.sort();
    lines
}

#[cfg(feature = "metrics")]
#[test]
fn the_manager_exports_metrics() {
    let manager = declaring_users("maximumSize=1,expireAfterWrite=1m,recordStats");
    let cache = manager.cache::<u32, i64>("users").unwrap();
    cache.put_all([(1, 10), (2, 20)]).unwrap();
    cache.get_all([2, 3, 4]).unwrap();
    cache.reset_stats().unwrap();
    assert_eq!(
        exported(&manager),
        [
            "managed_cache_entries{} 1",
            "managed_cache_evictions_total{} 1",
            "managed_cache_load_seconds{} 0",
            "managed_cache_loads_total{result=failure} 0",
            "managed_cache_loads_total{result=success} 0",
            "managed_cache_puts_total{} 2",
            "managed_cache_removals_total{} 0",
            "managed_cache_requests_total{result=hit} 1",
            "managed_cache_requests_total{result=miss} 2",
            "managed_cache_setting{setting=expire_after_write_seconds} 60",
            "managed_cache_setting{setting=maximum_size} 1",
            "managed_cache_setting{setting=read_through} 0",
            "managed_cache_setting{setting=record_stats} 1",
            "managed_cache_setting{setting=write_through} 0",
            "managed_cache_weight{} 1",
        ]
    );
}

#[cfg(all(feature = "metrics", feature = "disk"))]
#[test]
fn a_tier_a_policy_and_a_loader_show_in_the_metrics() {
    use cache_manager::{ExpiryPolicy, tiers::DiskTier};

    let (manager, folder) = (
        declaring_users("maximumSize=1"),
        tempfile::tempdir().unwrap(),
    );
    let builder = manager.builder("users").loader(Loads::default());
    let builder = builder.expiry(ExpiryPolicy::Created(60 * crate::fixtures::MINUTE));
    let cache = builder
        .tier(DiskTier::overflow(folder.path(), "users"))
        .create()
        .unwrap();
    cache.put_all([(1, 10), (2, 20)]).unwrap();
    for key in [1, 3, 4] {
        cache.get_if_present(&key).unwrap();
    }
    let lines = exported(&manager);
    for line in [
        "managed_cache_tier_requests_total{result=hit} 1",
        "managed_cache_tier_requests_total{result=miss} 2",
        "managed_cache_tier_errors_total{kind=failure} 0",
        "managed_cache_setting{setting=expiry_seconds} 3600",
        "managed_cache_setting{setting=read_through} 1",
    ] {
        assert!(lines.iter().any(|it| it == line), "{line} in {lines:#?}");
    }
}

//! Settings, their errors, and the traits of the handles.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use cache_core::{Cache, CacheBuilder, StatsCounter, WeakCache, WeakKey, WeakValueCache, seam};
use cache_stats::StripedCounter;

use crate::fixtures::*;

type Builder = CacheBuilder<u32, u32>;

#[test]
fn a_bad_setting_is_an_error_that_gives_its_name_value_and_mend() {
    let cases: [(fn() -> Builder, _, _, _); 3] = [
        (
            || Builder::new().maximum_weight(64),
            "maximum_weight",
            "64",
            "add .weigher",
        ),
        (
            || Builder::new().concurrency_level(0),
            "concurrency_level",
            "0",
            "use 1 or more",
        ),
        (
            || Builder::new().initial_capacity(1 << 30),
            "initial_capacity",
            "1073741824",
            "lower it",
        ),
    ];
    for (builder, setting, value, mend) in cases {
        let error = builder().try_build().unwrap_err();
        let message = error.to_string();
        assert_eq!(error.setting(), setting);
        assert!(
            message.starts_with(&format!("{setting}: {value} ")),
            "{message}"
        );
        assert!(message.contains(mend), "{message}");
        assert_eq!(panic_of(|| builder().build()), message);
    }
}

#[test]
fn what_a_spec_asked_for_must_be_matched_by_the_builder() {
    let cases: [(fn(&mut seam::Unmatched), _); 3] = [
        (|spec| spec.weak_keys = true, "weak_keys"),
        (|spec| spec.weak_values = true, "weak_values"),
        (
            |spec| spec.refresh_after_write = Some(secs(1)),
            "refresh_after_write",
        ),
    ];
    for (ask, setting) in cases {
        let mut builder = Builder::new();
        ask(&mut seam::settings(&mut builder).unmatched);
        assert_eq!(builder.try_build().unwrap_err().setting(), setting);
    }
}

#[cfg(feature = "metrics")]
#[test]
fn metrics_need_a_name() {
    let error = Builder::new().record_metrics().try_build().unwrap_err();
    assert_eq!(error.setting(), "record_metrics");
    let cache = Builder::new().record_metrics().name("users").build();
    assert_eq!(
        (cache.get_if_present(&1), cache.stats().miss_count()),
        (None, 1)
    );
}

#[test]
fn extreme_settings_that_make_sense_work() {
    let builders = [
        Builder::default().maximum_size(u64::MAX),
        Builder::new().concurrency_level(usize::MAX),
        Builder::new().maximum_size(1).initial_capacity(1 << 28),
        Builder::new().initial_capacity(1),
        Builder::new().initial_capacity(10_000),
    ];
    for builder in builders {
        let cache = builder.build();
        cache.put(1, 10);
        assert_eq!(cache.get_if_present(&1), Some(10));
        assert_sound(&cache);
    }
}

#[test]
fn the_later_of_two_settings_holds() {
    let cache = Builder::new()
        .maximum_size(1)
        .name("a")
        .maximum_size(2)
        .name("b")
        .build();
    assert_eq!((cache.maximum_size(), cache.name()), (Some(2), Some("b")));
}

#[test]
fn record_stats_leaves_a_counter_of_ones_own_in_place() {
    let counter = Arc::new(StripedCounter::new());
    let cache = Builder::new()
        .stats_counter(Arc::clone(&counter))
        .record_stats()
        .build();
    cache.get_or_load(&1, || 10);
    assert_eq!(
        (counter.snapshot().miss_count(), cache.stats().miss_count()),
        (1, 1)
    );
}

#[test]
fn debug_output_names_the_cache_and_shows_no_contents() {
    #[derive(Clone)]
    struct Secret;
    let builder = CacheBuilder::new().name("tokens");
    assert!(format!("{builder:?}").contains("tokens"));
    let cache = builder.build();
    cache.put("password", Secret);
    let text = format!("{cache:?}");
    assert!(
        text.contains("tokens") && text.contains("entry_count: 1"),
        "{text}"
    );
    assert!(!text.contains("password"));
}

/// These hold if this compiles.
const _: fn(Cache<String, u32>) = |cache| {
    fn handle<T: Clone + Debug + Send + Sync + UnwindSafe + RefUnwindSafe + 'static>() {}
    fn send(_: impl Send) {}
    handle::<Cache<String, Vec<u8>>>();
    handle::<WeakCache<String, Vec<u8>>>();
    handle::<WeakValueCache<WeakKey<str>, [u8]>>();
    send(cache.get_or_load_async("a", async { 1 }));
    send(cache.try_get_or_load_async("a", async { Err(()) }));
    send(cache.try_get_or_load_shared_async("a", async { Err(()) }));
    send(cache.iter());
    let weak: WeakValueCache<String, u32> = CacheBuilder::new().weak_values().build();
    send(weak.get_or_load_async("a", async { Arc::new(1) }));
};

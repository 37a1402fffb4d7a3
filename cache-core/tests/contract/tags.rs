//! Invalidating a group of entries.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use cache_core::{Cache, CacheBuilder, RemovalCause};

use crate::fixtures::*;

/// Each digit of a value is a tag.
fn by_digits(builder: CacheBuilder<u32, u32>) -> CacheBuilder<u32, u32> {
    builder.tagger(|_, value| Vec::from_iter(value.to_string().chars().map(String::from)))
}

#[test]
fn just_the_values_that_have_the_tag_now_are_removed() {
    for builder in builders() {
        let removals = Removals::new();
        let cache = (by_digits(builder).removal_listener(removals.listener())).build();
        cache.put_all((0..3_000).map(|key| (key, key)));
        cache.put_all([(7, 1), (1, 77)]);
        removals.take();
        cache.invalidate_tag("7");
        let has_seven = |value: u32| value.to_string().contains('7');
        let tagged = (0..3_000).filter(|&value| has_seven(value)).count();
        assert_eq!(removals.count_of(RemovalCause::Explicit), tagged);
        assert!(cache.iter().all(|(_, value)| !has_seven(value)));
        assert_eq!((cache.peek(&7), cache.peek(&1)), (Some(1), None));
        assert_sound(&cache);
    }
}

#[test]
fn an_entry_that_takes_the_place_of_an_evicted_one_does_not_take_its_tags() {
    let cache = by_digits(Cache::builder()).maximum_size(1).build();
    cache.put_all([(1, 1), (2, 2), (3, 3)]);
    ["1", "2"]
        .into_iter()
        .for_each(|tag| cache.invalidate_tag(tag));
    assert_eq!(cache.peek(&3), Some(3));
    assert_sound(&cache);
}

#[test]
fn a_tag_is_compared_whole_and_is_no_pattern() {
    const TAGS: [&str; 6] = ["", "*", "user", "user:1", "user:1 ", "User:1"];
    let cache = Cache::builder()
        .tagger(|&key, _| [TAGS[key as usize]])
        .build();
    cache.put_all((0..6_u32).map(|key| (key, key)));
    for (gone, tag) in (1..).zip(TAGS) {
        cache.invalidate_tag(tag);
        assert_eq!(cache.entry_count(), 6 - gone);
    }
}

#[test]
fn only_the_loads_that_end_with_the_tag_are_voided() {
    for builder in builders() {
        let cache = by_digits(builder).build();
        let tagged = start(cache.get_or_load_async(&1, later(17)));
        let other = start(cache.get_or_load_async(&2, later(18)));
        cache.invalidate_tag("7");
        let joins_tagged = start(cache.get_or_load_async(&1, async { 27 }));
        let joins_other = start(cache.get_or_load_async(&2, async { 28 }));
        assert_eq!((block_on(tagged), block_on(other)), (17, 18));
        assert_eq!(sorted(cache.iter()), [(2, 18)]);
        assert_eq!((block_on(joins_tagged), block_on(joins_other)), (27, 18));
        assert_eq!(cache.peek(&1), Some(27));
        assert_sound(&cache);
    }
}

#[test]
fn a_compute_from_or_to_a_value_with_the_tag_is_not_kept() {
    for (old, new, kept) in [(7, 1, None), (1, 7, None), (1, 2, Some(2))] {
        let cache = by_digits(Cache::builder()).build();
        cache.put(0, old);
        cache.compute(0, |_| {
            cache.invalidate_tag("7");
            Some(new)
        });
        assert_eq!(cache.peek(&0), kept, "{old} to {new}");
        assert_sound(&cache);
    }
}

#[test]
fn under_contention_nobody_reads_a_value_from_before_an_invalidation() {
    let cache: Cache<u32, u32> = Cache::builder().tagger(|_, _| ["table"]).build();
    let (source, announced) = (AtomicU32::new(0), AtomicU32::new(0));
    let query = || (source.load(SeqCst), thread::yield_now()).0;
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for key in (0..1_000).map(|n| n % 3) {
                    let least = announced.load(SeqCst);
                    assert!(cache.get_or_load(&key, query) >= least);
                }
            });
        }
        for version in 1..300 {
            source.store(version, SeqCst);
            cache.invalidate_tag("table");
            announced.store(version, SeqCst);
            thread::yield_now();
        }
    });
    assert_sound(&cache);
}

#[test]
fn weak_values_have_tags_too() {
    let builder = Cache::builder().tagger(|key: &u32, _| [key.to_string()]);
    let (cache, value) = (builder.weak_values().build(), std::sync::Arc::new(7));
    cache.put_all([1, 2].map(|key| (key, value.clone())));
    cache.invalidate_tag("1");
    assert_eq!((cache.peek(&1), cache.peek(&2)), (None, Some(value)));
}

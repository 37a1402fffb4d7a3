//! Several attributes on one function.

use cache_manager::{Cache, CacheBuilder, cache_evict, cache_put, cacheable};

use crate::fixtures::{Numbers, numbers, run};

/// The early eviction hides the old value from the look-up, which stores 1. The puts then overwrite
/// that, and the late eviction undoes the second put.
macro_rules! in_order {
    ($($name:ident: $(#[$attribute:meta])*;)*) => {$(
        #[test]
        fn $name() {
            $(#[$attribute])*
            fn call(cache: &Numbers) -> u32 {
                assert_eq!(cache.iter().collect::<Vec<_>>(), [(2, 0)]);
                run()
            }
            let cache = numbers();
            cache.put_all([(1, 0), (2, 0)]);
            assert_eq!(call(&cache), 1);
            assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 101)]);
            assert_eq!((cache.stats().hit_count(), cache.stats().miss_count()), (0, 1));
        }
    )*};
}

in_order! {
    attributes_run_in_springs_order_when_written_in_it:
    #[cache_evict(cache = cache, key = 1, before_invocation)]
    #[cacheable(cache = cache, key = 1)]
    #[cache_put(cache = cache, key = 1, value = result + 100)]
    #[cache_put(cache = cache, key = 2)]
    #[cache_evict(cache = cache, key = 2)];

    attributes_run_in_springs_order_when_written_backwards:
    #[cache_evict(cache = cache, key = 2)]
    #[cache_put(cache = cache, key = 2)]
    #[cache_put(cache = cache, key = 1, value = result + 100)]
    #[cacheable(cache = cache, key = 1)]
    #[cache_evict(cache = cache, key = 1, before_invocation)];

    attributes_run_in_springs_order_when_written_by_path_or_under_cfg_attr:
    #[cache_manager::cache_put(cache = cache, key = 2)]
    #[cfg_attr(test, cache_evict(cache = cache, key = 1, before_invocation))]
    #[cache_manager::cache_evict(cache = cache, key = 2)]
    #[inline]
    #[cache_put(cache = cache, key = 1, value = result + 100)]
    #[cfg_attr(test, cacheable(cache = cache, key = 1))];
}

#[test]
fn a_hit_spares_the_call_unless_a_put_applies() {
    #[cacheable(key = id)]
    #[cache_put(key = id, condition = reload)]
    fn find(id: u32, reload: bool) -> u32 {
        run()
    }
    let found = [false, false, true, false].map(|reload| find(7, reload));
    assert_eq!(found, [1, 1, 2, 2]);
}

#[test]
fn a_put_also_forces_the_call_of_an_async_function() {
    #[cacheable(cache = read, key = 7)]
    #[cache_put(cache = written, key = 7)]
    async fn find(read: &Numbers, written: &Numbers) -> u32 {
        run()
    }
    let (read, written) = (numbers(), numbers());
    let found = [(); 2].map(|()| futures_lite::future::block_on(find(&read, &written)));
    assert_eq!(found, [1, 2]);
    assert_eq!(
        [read, written].map(|it| it.get_if_present(&7)),
        [Some(1), Some(2)]
    );
}

#[test]
fn a_late_eviction_also_follows_a_hit() {
    #[cacheable(key = ())]
    #[cache_evict(cache = other, all_entries)]
    fn find(other: &Numbers) -> u32 {
        run()
    }
    let other = numbers();
    for _ in 0..2 {
        other.put(1, 1);
        assert_eq!((find(&other), other.entry_count()), (1, 0));
    }
}

#[test]
fn several_look_ups_each_have_their_own_key_and_unless() {
    struct Index(Numbers, Cache<String, u32>);
    impl Index {
        #[cacheable(cache = self.0, key = id)]
        #[cacheable(cache = self.1, key = name, unless = *result == 2)]
        fn find(&self, id: u32, name: &str) -> u32 {
            run()
        }
    }
    let index = Index(numbers(), CacheBuilder::new().build());
    let calls = [(1, "a"), (1, "b"), (2, "a"), (3, "c"), (3, "d"), (4, "c")];
    assert_eq!(
        calls.map(|(id, name)| index.find(id, name)),
        [1, 1, 1, 2, 2, 3]
    );
}

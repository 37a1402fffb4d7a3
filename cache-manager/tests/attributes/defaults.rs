//! `#[cache_config]`, and presets.

use cache_manager::{CacheManager, PrivateCache, cache_config, cache_evict, cache_put, cacheable};

use crate::fixtures::{Numbers, manager_of, numbers, run};

struct Books {
    manager: CacheManager,
    drafts: Numbers,
}

#[cache_config(manager = self.manager, name = "books", key = id)]
impl Books {
    #[must_use]
    fn new() -> Self {
        Self {
            manager: manager_of(&["books", "covers"]),
            drafts: numbers(),
        }
    }

    #[cacheable]
    fn find(&self, id: u32, _verbose: bool) -> u32 {
        run()
    }

    #[cache_put]
    fn save(&self, id: u32, value: u32) -> u32 {
        value
    }

    #[cache_evict(all_entries)]
    fn reset(&self) {}

    #[cacheable("covers", key = id + 1)]
    fn cover(&self, id: u32) -> u32 {
        run()
    }

    #[cacheable(cache = self.drafts)]
    fn draft(&self, id: u32) -> u32 {
        run()
    }

    #[cacheable(maximum_size = 1, ignore_self)]
    fn private(&self, id: u32) -> u32 {
        run()
    }
}

#[test]
fn an_impl_block_sets_defaults_for_all_three_attributes() {
    let books = Books::new();
    assert_eq!([books.find(7, true), books.find(7, false)], [1, 1]);
    books.save(7, 50);
    assert_eq!(books.find(7, true), 50);
    books.reset();
    assert_eq!(books.find(7, true), 2);
}

#[test]
fn a_function_overrides_the_name_the_key_or_the_kind_of_cache() {
    let books = Books::new();
    for _ in 0..2 {
        let found = [
            books.find(7, true),
            books.cover(7),
            books.draft(7),
            books.private(7),
        ];
        assert_eq!(found, [1, 2, 3, 4]);
    }
    let covers = books.manager.cache::<u32, u32>("covers").unwrap();
    assert_eq!(covers.get_if_present(&8).unwrap(), Some(2));
    assert_eq!(books.drafts.get_if_present(&7), Some(3));
}

#[cache_config(handle = SHELF, maximum_size = 2, condition = id > 0)]
mod shelf {
    use super::*;

    pub static SHELF: PrivateCache = PrivateCache::new();

    #[cacheable]
    pub fn outer(id: u32) {}

    pub struct Inner;

    #[cache_config(maximum_size = 3)]
    impl Inner {
        #[cacheable]
        pub fn inherits(id: u32) {}

        #[cacheable(maximum_size = 100)]
        pub fn overrides(id: u32) {}
    }
}

#[test]
fn the_nearest_of_module_impl_and_function_wins_option_by_option() {
    let functions = [
        shelf::outer,
        shelf::Inner::inherits,
        shelf::Inner::overrides,
    ];
    let counts = functions.map(|function| {
        shelf::SHELF.invalidate_all();
        (0..10).for_each(function);
        shelf::SHELF.entry_count()
    });
    assert_eq!(counts, [2, 3, 9]);
}

#[test]
fn a_macro_names_a_preset_that_can_use_self_arguments_and_the_result() {
    macro_rules! draft_lookup {
        ($($function:item)*) => {$(
            #[cacheable(cache = self.drafts, key = id, unless = *result < 2)]
            $function
        )*};
    }
    impl Books {
        draft_lookup! {
            fn preset(&self, id: u32) -> u32 {
                run()
            }
        }
    }
    let books = Books::new();
    assert_eq!([7; 3].map(|id| books.preset(id)), [1, 2, 2]);
}

#[test]
fn the_crate_may_have_another_path() {
    mod facade {
        pub use cache_manager as caching;
    }
    #[facade::caching::cacheable(crate = facade::caching)]
    fn find() -> u32 {
        run()
    }
    assert_eq!([find(), find()], [1, 1]);
}

//! Instantiations never share results, unless they are told to.

use std::any::{TypeId, type_name};
use std::fmt::Display;
use std::marker::PhantomData;
use std::sync::LazyLock;

use cache_manager::{Cache, CacheBuilder, CacheManager, cache_put, cacheable};

use crate::fixtures::{Numbers, assert_panics, manager_of, numbers, run};

#[test]
fn each_instantiation_has_its_own_private_cache() {
    #[cacheable]
    fn label<T: ?Sized, const N: usize>(_id: u32) -> String {
        format!("{} {N} {}", type_name::<T>(), run())
    }
    #[cacheable(key = shown.to_string())]
    fn opaque(shown: impl Display) -> u32 {
        run()
    }
    for _ in 0..2 {
        let labels = [label::<u8, 1>(0), label::<str, 1>(0), label::<u8, 2>(0)];
        assert_eq!(labels, ["u8 1 1", "str 1 2", "u8 2 3"]);
        let local = String::from("1");
        assert_eq!([opaque(1), opaque(local.as_str())], [4, 5]);
    }
}

#[test]
fn a_generic_impl_and_a_provided_method_have_a_private_cache_for_each_type() {
    struct Table<T>(PhantomData<T>);
    impl<T> Table<T> {
        #[cacheable]
        fn rows() -> u32 {
            run()
        }
    }
    trait Counted {
        #[cacheable(ignore_self)]
        fn count(&self) -> u32 {
            run()
        }
    }
    impl Counted for u8 {}
    impl Counted for u16 {}
    for _ in 0..2 {
        assert_eq!([Table::<u8>::rows(), Table::<u16>::rows()], [1, 2]);
        assert_eq!([0_u8.count(), 0_u16.count()], [3, 4]);
    }
}

#[test]
fn a_generic_function_shares_a_cache_by_a_key_that_tells_its_instantiations_apart() {
    #[cacheable(cache = cache, key = TypeId::of::<T>())]
    fn size<T: 'static>(cache: &Cache<TypeId, usize>) -> usize {
        size_of::<T>()
    }
    let cache = CacheBuilder::new().build();
    assert_eq!([size::<u8>(&cache), size::<u32>(&cache)], [1, 4]);
    assert_eq!(cache.entry_count(), 2);
}

#[test]
fn a_second_instantiation_of_an_impl_is_refused_a_shared_cache_unless_it_should_share() {
    static ROWS: LazyLock<Numbers> = LazyLock::new(numbers);
    struct Table<T>(PhantomData<T>);
    impl<T> Table<T> {
        #[cacheable(cache = ROWS)]
        fn row(_id: u32) -> u32 {
            run()
        }
        #[cache_put(cache = ROWS, key = id)]
        fn store(id: u32) -> u32 {
            id
        }
        #[cacheable(cache = ROWS, ignore_generics)]
        fn any_row(_id: u32) -> u32 {
            run()
        }
    }
    assert_eq!([Table::<u8>::row(1), Table::<u8>::store(2)], [1, 2]);
    assert_panics(|| Table::<u16>::row(1), &["row`", "two instantiations"]);
    assert_panics(|| Table::<u16>::store(1), &["store`", "ignore_generics"]);
    assert_eq!([Table::<u8>::any_row(1), Table::<u16>::any_row(1)], [1, 1]);
}

#[test]
fn the_instantiations_of_an_impl_share_a_cache_only_by_a_key_that_names_their_type() {
    static ROWS: LazyLock<Cache<Option<TypeId>, u32>> =
        LazyLock::new(|| CacheBuilder::new().build());
    struct Table<T>(PhantomData<T>);
    impl<T: 'static> Table<T> {
        #[cacheable(cache = ROWS, key = Some(TypeId::of::<Self>()))]
        fn typed() -> u32 {
            run()
        }
        #[cacheable(cache = ROWS, key = Some(kind))]
        fn blind(kind: TypeId) -> u32 {
            run()
        }
    }
    let forms = [Table::<u8>::typed, Table::<u16>::typed, Table::<u8>::typed];
    assert_eq!(forms.map(|typed| typed()), [1, 2, 1]);
    let kind = TypeId::of::<()>();
    assert_eq!(Table::<u8>::blind(kind), 3);
    assert_panics(|| Table::<u16>::blind(kind), &["two instantiations"]);
}

#[test]
fn instantiations_that_choose_their_own_caches_are_not_refused() {
    static CACHES: LazyLock<[Numbers; 2]> = LazyLock::new(|| [numbers(), numbers()]);
    struct Table<const N: usize>;
    impl<const N: usize> Table<N> {
        fn cache() -> &'static Numbers {
            &CACHES[N]
        }
        #[cacheable(cache = Self::cache())]
        fn row(_id: u32) -> u32 {
            run()
        }
    }
    let rows = [Table::<0>::row(1), Table::<1>::row(1), Table::<0>::row(1)];
    assert_eq!(rows, [1, 2, 1]);
}

#[test]
fn a_named_cache_admits_one_instantiation_of_an_impl() {
    struct Table<T>(CacheManager, &'static str, PhantomData<T>);
    impl<T> Table<T> {
        fn new(manager: &CacheManager, name: &'static str) -> Self {
            Self(manager.clone(), name, PhantomData)
        }
        #[cacheable(manager = self.0, name = self.1)]
        fn count(&self) -> u32 {
            run()
        }
    }
    let (manager, other) = (manager_of(&["a", "b"]), manager_of(&["a"]));
    for _ in 0..2 {
        let counts = [
            Table::<u8>::new(&manager, "a").count(),
            Table::<u16>::new(&manager, "b").count(),
            Table::<u16>::new(&other, "a").count(),
        ];
        assert_eq!(counts, [1, 2, 3]);
        let second = Table::<u16>::new(&manager, "a");
        assert_panics(|| second.count(), &["count`", "two instantiations"]);
    }
}

//! What identifies a call.

use std::borrow::Cow;
use std::fmt::Debug;
use std::path::Path;

use cache_manager::{Cache, CacheBuilder, cacheable};

use crate::fixtures::{Numbers, numbers, run};

#[test]
fn every_argument_counts() {
    #[cacheable]
    fn find(_first: &str, _second: &str, _page: u32) -> u32 {
        run()
    }
    let calls = [
        ("ab", "c", 1),
        ("a", "bc", 1),
        ("ab", "c", 2),
        ("ab", "c", 1),
    ];
    assert_eq!(calls.map(|(a, b, page)| find(a, b, page)), [1, 2, 3, 1]);
}

#[test]
fn no_arguments_and_more_than_a_tuple_holds_both_make_a_key() {
    #[cacheable]
    fn none() -> u32 {
        run()
    }
    #[cacheable]
    #[rustfmt::skip]
    #[allow(clippy::too_many_arguments)]
    fn many(_: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8, _: u8) -> u32 {
        run()
    }
    assert_eq!([none(), none()], [1, 1]);
    let found = [0, 1, 0].map(|last| many(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, last));
    assert_eq!(found, [2, 3, 2]);
}

#[test]
fn borrowed_arguments_are_kept_in_their_owned_forms() {
    type Key = (
        String,
        Vec<u8>,
        std::path::PathBuf,
        Option<String>,
        Vec<String>,
        String,
    );
    struct Index(Cache<Key, u32>);
    impl Index {
        #[cacheable(cache = self.0)]
        fn find(
            &self,
            _: &str,
            _: &[u8],
            _: &Path,
            _: Option<&str>,
            _: &[&str],
            _: Cow<'_, str>,
        ) -> u32 {
            run()
        }
    }
    let index = Index(CacheBuilder::new().build());
    let find = |maybe| index.find("a", &[1], Path::new("p"), maybe, &["t"], "c".into());
    assert_eq!([find(None), find(Some("m")), find(None)], [1, 2, 1]);
    let owned: Key = (
        "a".into(),
        vec![1],
        "p".into(),
        Some("m".into()),
        vec!["t".into()],
        "c".into(),
    );
    assert_eq!(index.0.get_if_present(&owned), Some(2));
}

#[test]
fn tuples_and_lists_may_hold_borrowed_text() {
    type Key = ((String, (u8, String)), Vec<String>, Vec<String>);
    struct Index(Cache<Key, u32>);
    impl Index {
        #[cacheable(cache = self.0)]
        fn find(&self, (_name, _): (&str, &(u8, &str)), _: Vec<&str>, _: &[&str; 1]) -> u32 {
            run()
        }
        #[cacheable(cache = self.0, key = ((text, (1_u8, text)), vec![text], [text]))]
        fn written(&self, text: &str) -> u32 {
            run()
        }
    }
    let (index, text) = (Index(CacheBuilder::new().build()), String::from("a"));
    let find = |number| index.find((&text, &(number, &text)), vec![&text], &[&text]);
    assert_eq!(
        [find(1), find(2), find(1), index.written(&text)],
        [1, 2, 1, 1]
    );
}

#[test]
fn a_hit_clones_no_argument() {
    #[derive(Hash, PartialEq, Eq)]
    struct Counted;
    impl Clone for Counted {
        fn clone(&self) -> Self {
            run();
            Self
        }
    }
    #[cacheable]
    fn find(_borrowed: &Counted, _owned: Counted) {}
    find(&Counted, Counted);
    let before = run();
    find(&Counted, Counted);
    assert_eq!(run(), before + 1);
}

#[test]
fn the_key_is_taken_before_the_body_changes_or_moves_an_argument() {
    #[cacheable]
    fn consume(mut words: Vec<String>, scratch: &mut Vec<u8>) -> u32 {
        words.clear();
        scratch.push(1);
        drop(words);
        run()
    }
    let call = |word: &str| consume(vec![word.to_owned()], &mut Vec::new());
    assert_eq!([call("a"), call("b"), call("a")], [1, 2, 1]);
}

#[test]
fn arguments_may_have_any_names() {
    #[cacheable(condition = __on > 0)]
    fn sum(
        key: u32,
        cache: u32,
        result: u32,
        __key: u32,
        __value: u32,
        __on: u32,
        r#type: u32,
    ) -> u32 {
        key + cache + result + __key + __value + __on + r#type + run()
    }
    assert_eq!(
        [1, 1, 2].map(|last| sum(1, 1, 1, 1, 1, 1, last)),
        [8, 8, 10]
    );
}

#[test]
fn a_pattern_counts_whole_and_options_can_use_its_variables() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Point {
        x: u32,
        y: u32,
    }
    #[cacheable(condition = x > 0)]
    fn find(Point { x, .. }: Point, &(left, _): &(u32, u32), _: u8) -> u32 {
        (x + left) * 10 + run()
    }
    #[cacheable(key = y)]
    fn by_row(Point { y, .. }: Point) -> u32 {
        y * 10 + run()
    }
    let call = |x, y, right| find(Point { x, y }, &(1, right), 0);
    assert_eq!(
        [call(1, 1, 1), call(1, 2, 1), call(1, 1, 2), call(1, 1, 1)],
        [21, 22, 23, 21]
    );
    assert_eq!([call(0, 1, 1), call(0, 1, 1)], [14, 15]);
    assert_eq!([1, 2].map(|x| by_row(Point { x, y: 1 })), [16, 16]);
}

#[test]
fn a_key_expression_replaces_the_arguments() {
    struct Connection;
    #[cacheable(key = (name.to_lowercase(), weight.to_bits()))]
    fn find(_connection: &mut Connection, name: &str, weight: f64) -> u32 {
        run()
    }
    let calls = [("Ann", 0.5), ("ANN", 0.5), ("Ann", 0.25)];
    assert_eq!(
        calls.map(|(name, weight)| find(&mut Connection, name, weight)),
        [1, 1, 2]
    );
}

#[test]
fn constant_text_is_a_key_in_parentheses() {
    #[cacheable(cache = cache, key = ("all"))]
    fn find(cache: &Cache<String, u32>) -> u32 {
        run()
    }
    let cache = CacheBuilder::new().build();
    assert_eq!((find(&cache), cache.get_if_present("all")), (1, Some(1)));
}

#[test]
fn a_key_generator_is_given_the_name_and_the_arguments() {
    fn describe(function: &str, arguments: impl Debug) -> String {
        format!("{function}{arguments:?}")
    }
    struct Index(Cache<String, u32>);
    impl Index {
        #[cacheable(cache = self.0, key_generator = describe)]
        fn find(&self, _name: &str, _page: u32) -> u32 {
            run()
        }
    }
    let index = Index(CacheBuilder::new().build());
    assert_eq!([index.find("a", 2), index.find("a", 2)], [1, 1]);
    assert_eq!(index.0.get_if_present(r#"find("a", 2)"#), Some(1));
}

#[derive(Clone, Hash, PartialEq, Eq)]
struct Tenant {
    id: u32,
}

#[test]
fn self_is_part_of_the_default_key() {
    impl Tenant {
        #[cacheable]
        fn find(&self, _id: u32) -> u32 {
            run()
        }
    }
    assert_eq!([1, 2, 1].map(|id| Tenant { id }.find(7)), [1, 2, 1]);
}

#[test]
fn a_key_may_take_just_what_tells_instances_apart() {
    impl Tenant {
        #[cacheable(key = format!("{}/{page}", self.id))]
        fn page(&self, page: u32) -> u32 {
            run()
        }
    }
    assert_eq!([1, 2, 1].map(|id| Tenant { id }.page(7)), [1, 2, 1]);
}

#[test]
fn instances_share_results_when_self_is_ignored() {
    impl Tenant {
        #[cacheable(ignore_self)]
        fn rate(&self, _currency: &str) -> u32 {
            run()
        }
    }
    assert_eq!([1, 2].map(|id| Tenant { id }.rate("EUR")), [1, 1]);
}

#[test]
fn instances_with_caches_of_their_own_share_nothing() {
    struct Shop(Numbers);
    impl Shop {
        #[cacheable(cache = self.0)]
        fn price(&self, _id: u32) -> u32 {
            run()
        }
    }
    let (first, second) = (Shop(numbers()), Shop(numbers()));
    assert_eq!([first.price(7), second.price(7), first.price(7)], [1, 2, 1]);
}

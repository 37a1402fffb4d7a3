//! Which results are kept.

use std::io;

use cache_manager::cacheable;
use futures_lite::future::block_on;

use crate::fixtures::{assert_panics, run};

#[test]
fn an_error_is_never_cached_and_comes_back_as_it_is_through_an_alias() {
    #[cacheable]
    fn read(_id: u32) -> io::Result<u32> {
        match run() {
            early @ ..3 => Err(io::Error::other(format!("run {early}"))),
            later => Ok(later),
        }
    }
    let reads = [7; 4].map(|id| read(id).map_err(|error| error.to_string()));
    assert_eq!(
        reads,
        [Err("run 1".into()), Err("run 2".into()), Ok(3), Ok(3)]
    );
}

#[test]
fn an_alias_of_any_name_is_known_for_a_result() {
    struct Failure<'a>(&'a str);
    type Answer<'a> = Result<u32, Failure<'a>>;
    #[cacheable]
    async fn ask(question: &str) -> Answer<'_> {
        Some(run()).filter(|&run| run > 1).ok_or(Failure(question))
    }
    let answers = ["q"; 3].map(|question| block_on(ask(question)).map_err(|it| it.0));
    assert_eq!(answers, [Err("q"), Ok(2), Ok(2)]);
}

#[test]
fn a_type_that_is_only_named_result_is_a_value() {
    #[derive(Clone)]
    struct Result<T>(T);
    #[cacheable]
    fn score() -> Result<u32> {
        Result(run())
    }
    assert_eq!([score().0, score().0], [1, 1]);
}

#[test]
fn none_is_cached_unless_it_is_excluded() {
    #[cacheable]
    fn kept() -> Option<u32> {
        Some(run()).filter(|&run| run > 1)
    }
    #[cacheable(unless = result.is_none())]
    fn excluded() -> io::Result<Option<u32>> {
        Ok(Some(run()).filter(|&run| run > 2))
    }
    assert_eq!([kept(), kept()], [None, None]);
    assert_eq!(
        [(); 3].map(|()| excluded().unwrap()),
        [None, Some(3), Some(3)]
    );
}

#[test]
fn a_false_condition_neither_reads_nor_writes_nor_evaluates_the_key() {
    #[cacheable(key = id.unwrap(), condition = cached)]
    fn find(id: Option<u32>, cached: bool) -> u32 {
        run()
    }
    let calls = [false, true, false, true].map(|cached| find(Some(7), cached));
    assert_eq!(calls, [1, 2, 3, 2]);
    assert_eq!(find(None, false), 4);
}

#[test]
fn unless_sees_the_result_and_the_arguments() {
    #[cacheable(unless = *result < least.len() as u32)]
    async fn find(least: String) -> u32 {
        run()
    }
    #[cacheable(unless = |found| *found < result)]
    fn with_an_argument_named_result(result: u32) -> u32 {
        run()
    }
    assert_eq!(
        ["ab"; 3].map(|least| block_on(find(least.into()))),
        [1, 2, 2]
    );
    assert_eq!([4; 3].map(with_an_argument_named_result), [3, 4, 4]);
}

#[test]
fn a_panic_caches_nothing_and_frees_the_key() {
    #[cacheable]
    fn find() -> u32 {
        Some(run()).filter(|&run| run > 1).expect("the first run")
    }
    assert_panics(find, &["the first run"]);
    assert_eq!([find(), find()], [2, 2]);
}

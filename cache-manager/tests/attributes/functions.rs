//! The kinds of function that the attributes go on.

use std::fmt::Display;
use std::num::ParseIntError;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use cache_manager::{cache_evict, cache_put, cacheable};
use futures_lite::future::{block_on, yield_now};

use crate::fixtures::{Numbers, numbers, run};

#[test]
fn a_function_runs_once_for_each_key() {
    #[cacheable]
    fn find(_id: u32) -> u32 {
        run()
    }
    assert_eq!([find(7), find(8), find(7), find(8)], [1, 2, 1, 2]);
}

#[test]
fn an_async_function_runs_once_for_each_key_and_its_future_is_send() {
    #[cacheable]
    async fn find(_name: &str) -> u32 {
        yield_now().await;
        run()
    }
    fn sendable<F: Future + Send>(future: F) -> F::Output {
        block_on(future)
    }
    assert_eq!(["a", "b", "a"].map(|name| sendable(find(name))), [1, 2, 1]);
}

#[test]
fn an_async_body_and_its_error_need_not_be_send() {
    #[cacheable]
    async fn find(id: u32) -> Result<u32, Rc<u32>> {
        let local = Rc::new(id);
        yield_now().await;
        if id == 0 { Err(local) } else { Ok(run()) }
    }
    let found = [1, 1, 0].map(|id| block_on(find(id)));
    assert_eq!(found, [Ok(1), Ok(1), Err(Rc::new(0))]);
}

#[test]
fn an_early_return_is_cached_and_a_question_mark_converts_its_error() {
    #[derive(Debug, PartialEq)]
    struct Unreadable;
    impl From<ParseIntError> for Unreadable {
        fn from(_: ParseIntError) -> Self {
            Self
        }
    }
    #[cacheable]
    fn parse(text: &str) -> Result<u32, Unreadable> {
        if text.is_empty() {
            return Ok(run());
        }
        Ok(text.parse::<u32>()? + run())
    }
    #[cacheable]
    async fn parse_async(text: &str) -> Result<u32, Unreadable> {
        if text.is_empty() {
            return Ok(run());
        }
        Ok(text.parse::<u32>()? + run())
    }
    let texts = ["", "", "x", "10"];
    assert_eq!(texts.map(parse), [Ok(1), Ok(1), Err(Unreadable), Ok(12)]);
    let parsed = texts.map(|text| block_on(parse_async(text)));
    assert_eq!(parsed, [Ok(3), Ok(3), Err(Unreadable), Ok(14)]);
}

#[test]
fn a_body_coerces_its_result_as_in_a_plain_function() {
    type Shown = Arc<dyn Display + Send + Sync>;
    #[cacheable]
    fn show(id: u32) -> Shown {
        if id == 0 {
            return Arc::new("none");
        }
        Arc::new(id)
    }
    #[cacheable]
    async fn show_async(id: u32) -> Shown {
        if id == 0 {
            return Arc::new("none");
        }
        Arc::new(id)
    }
    assert_eq!(format!("{} {}", show(0), block_on(show_async(3))), "none 3");
}

#[test]
fn recursion_is_memoised() {
    #[cacheable]
    fn fibonacci(n: u64) -> u64 {
        run();
        if n < 2 {
            n
        } else {
            fibonacci(n - 1) + fibonacci(n - 2)
        }
    }
    assert_eq!((fibonacci(90), run()), (2_880_067_194_370_816_120, 92));
}

#[test]
fn async_recursion_is_memoised() {
    #[cacheable]
    async fn fibonacci(n: u64) -> u64 {
        run();
        if n < 2 {
            return n;
        }
        Box::pin(fibonacci(n - 1)).await + Box::pin(fibonacci(n - 2)).await
    }
    assert_eq!((block_on(fibonacci(50)), run()), (12_586_269_025, 52));
}

struct Shelf(Numbers);

#[test]
fn methods_work_with_every_kind_of_receiver() {
    impl Shelf {
        #[cacheable(cache = self.0)]
        fn shared(&self, _id: u32) -> u32 {
            run()
        }
        #[cacheable(cache = self.0)]
        fn exclusive(&mut self, _id: u32) -> u32 {
            self.0 = self.0.clone();
            run()
        }
        #[cacheable(cache = self.0)]
        async fn counted(self: Arc<Self>, _id: u32) -> u32 {
            drop(self);
            run()
        }
        #[cacheable(cache = self.0)]
        fn owned(self, _id: u32) -> u32 {
            drop(self);
            run()
        }
    }
    let cache = numbers();
    let shelf = || Shelf(cache.clone());
    for _ in 0..2 {
        assert_eq!([shelf().shared(1), shelf().exclusive(2)], [1, 2]);
        assert_eq!(block_on(Arc::new(shelf()).counted(3)), 3);
        assert_eq!(shelf().owned(4), 4);
    }
}

#[test]
fn trait_implementations_work_sync_and_async() {
    trait Finder {
        fn find(&self, id: u32) -> u32;
        async fn fetch(&self, id: u32) -> u32;
        fn later(&self, id: u32) -> impl Future<Output = u32> + Send;
    }
    impl Finder for Shelf {
        #[cacheable(cache = self.0)]
        fn find(&self, id: u32) -> u32 {
            id + run()
        }
        #[cacheable(cache = self.0)]
        async fn fetch(&self, id: u32) -> u32 {
            id + run()
        }
        #[cacheable(cache = self.0)]
        #[allow(clippy::manual_async_fn)]
        fn later(&self, id: u32) -> impl Future<Output = u32> + Send {
            async move { id + run() }
        }
    }
    let shelf = Shelf(numbers());
    for _ in 0..2 {
        let found = [
            shelf.find(10),
            block_on(shelf.fetch(20)),
            block_on(shelf.later(30)),
        ];
        assert_eq!(found, [11, 22, 33]);
    }
}

#[test]
fn methods_under_async_trait_work() {
    #[async_trait]
    trait Store {
        async fn find(&self, id: u32) -> Result<u32, String>;
        async fn save(&self, id: u32, value: u32) -> u32;
        async fn delete(&self, id: u32);
    }
    #[async_trait]
    impl Store for Shelf {
        #[cacheable(cache = self.0, unless = *result == id)]
        async fn find(&self, id: u32) -> Result<u32, String> {
            Ok(id + run())
        }
        #[cache_put(cache = self.0, key = id)]
        async fn save(&self, id: u32, value: u32) -> u32 {
            id + value
        }
        #[cache_evict(cache = self.0)]
        async fn delete(&self, _id: u32) {}
    }
    let store: Box<dyn Store> = Box::new(Shelf(numbers()));
    block_on(async {
        assert_eq!(
            [store.find(10).await, store.find(10).await],
            [Ok(11), Ok(11)]
        );
        store.save(10, 5).await;
        assert_eq!(store.find(10).await, Ok(15));
        store.delete(10).await;
        assert_eq!(store.find(10).await, Ok(12));
    });
}

//! `#[cache_put]` and `#[cache_evict]`.

use std::cell::Cell;

use cache_manager::{CacheError, ManagedCache, cache_evict, cache_put};
use futures_lite::future::block_on;

use crate::fixtures::{Numbers, manager_of, numbers, run};

struct Stock(Numbers);

impl Stock {
    fn holding(keys: &[u32]) -> Self {
        let stock = Self(numbers());
        keys.iter().for_each(|&key| stock.0.put(key, 0));
        stock
    }

    fn entries(&self) -> Vec<(u32, u32)> {
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_unstable();
        entries
    }
}

#[test]
fn a_put_always_runs_and_stores_only_a_success() {
    impl Stock {
        #[cache_put(cache = self.0)]
        fn count(&self, _id: u32) -> Result<u32, ()> {
            Some(run()).filter(|&run| run < 3).ok_or(())
        }
    }
    let stock = Stock::holding(&[]);
    assert_eq!([7; 3].map(|id| stock.count(id)), [Ok(1), Ok(2), Err(())]);
    assert_eq!(stock.entries(), [(7, 2)]);
}

#[test]
fn a_puts_key_and_condition_can_use_the_result() {
    impl Stock {
        #[cache_put(cache = self.0, key = result * 10, condition = result % 2 == 1, unless = *result == but)]
        async fn create(&self, but: u32) -> u32 {
            run()
        }
    }
    let stock = Stock::holding(&[]);
    assert_eq!(
        [3; 5].map(|but| block_on(stock.create(but))),
        [1, 2, 3, 4, 5]
    );
    assert_eq!(stock.entries(), [(10, 1), (50, 5)]);
}

#[test]
fn a_put_can_store_another_value_than_the_result() {
    impl Stock {
        #[cache_put(cache = self.0, key = id, value = items.len() as u32, condition = id > 0)]
        fn fill(&self, id: u32, items: Vec<u8>) {
            drop(items);
        }
        #[cache_put(cache = self.0, key = result.0, value = result.1)]
        fn pair(&self) -> (u32, u32) {
            (8, 9)
        }
    }
    let stock = Stock::holding(&[]);
    stock.fill(0, vec![1]);
    stock.fill(7, vec![1, 2]);
    stock.pair();
    assert_eq!(stock.entries(), [(7, 2), (8, 9)]);
}

#[test]
fn an_eviction_acts_only_after_a_success() {
    impl Stock {
        #[cache_evict(cache = self.0, key = id)]
        fn delete(&self, id: u32, outcome: Result<(), ()>) -> Result<(), ()> {
            assert!(self.0.contains_key(&id));
            outcome
        }
    }
    let stock = Stock::holding(&[7, 8]);
    assert_eq!(stock.delete(7, Err(())), Err(()));
    assert_eq!(stock.delete(7, Ok(())), Ok(()));
    assert_eq!(stock.entries(), [(8, 0)]);
}

#[test]
fn an_eviction_before_the_invocation_acts_whatever_follows() {
    impl Stock {
        #[cache_evict(cache = self.0, before_invocation)]
        async fn take(&self, id: u32) -> Result<(), bool> {
            Err(self.0.contains_key(&id))
        }
    }
    let stock = Stock::holding(&[7, 8]);
    assert_eq!(block_on(stock.take(7)), Err(false));
    assert_eq!(stock.entries(), [(8, 0)]);
}

#[test]
fn all_entries_empties_every_cache_listed_if_the_condition_holds() {
    #[cache_evict(cache = [first.0, second.0], all_entries, condition = *result > 0)]
    fn import(first: &Stock, second: &Stock, rows: f64) -> u32 {
        rows as u32
    }
    let (first, second) = (Stock::holding(&[1, 2]), Stock::holding(&[3]));
    let counts = [0.0, 1.0].map(|rows| {
        import(&first, &second, rows);
        first.0.entry_count() + second.0.entry_count()
    });
    assert_eq!(counts, [3, 0]);
}

#[test]
fn an_evicting_function_may_return_anything() {
    struct Rows(Numbers, Vec<u32>);
    impl Rows {
        #[cache_evict(cache = self.0, key = 1)]
        fn edit(&mut self) -> &mut Vec<u32> {
            &mut self.1
        }
        #[cache_evict(cache = self.0, key = 2)]
        fn drain(&mut self) -> impl Iterator<Item = u32> {
            self.1.drain(..)
        }
    }
    let mut rows = Rows(Stock::holding(&[1, 2]).0, Vec::new());
    rows.edit().push(5);
    assert_eq!(rows.drain().sum::<u32>(), 5);
    assert_eq!(rows.0.entry_count(), 0);
}

fn closed() -> ManagedCache<u32, u32> {
    let cache = manager_of(&["gone"]).cache("gone").unwrap();
    cache.close().unwrap();
    cache
}

#[test]
fn a_caches_failure_spares_the_result_and_the_other_caches() {
    impl Stock {
        #[cache_put(cache = [closed(), self.0])]
        fn save(&self, id: u32) -> u32 {
            id
        }
    }
    let stock = Stock::holding(&[]);
    assert_eq!((stock.save(7), stock.entries()), (7, vec![(7, 7)]));
}

#[test]
fn on_error_can_return_the_failure_once_every_write_is_done() {
    impl Stock {
        #[cache_put(cache = closed(), ignore_self, on_error = return Err(error))]
        #[cache_evict(cache = self.0)]
        async fn update(&self, id: u32) -> Result<u32, CacheError> {
            Ok(id)
        }
    }
    let stock = Stock::holding(&[7]);
    assert!(matches!(
        block_on(stock.update(7)),
        Err(CacheError::Closed { .. })
    ));
    assert_eq!(stock.entries(), []);
}

#[test]
fn on_error_can_be_a_function_or_a_closure() {
    fn count(_: CacheError) {
        run();
    }
    #[cache_evict(cache = closed(), all_entries, on_error = count)]
    #[cache_evict(cache = closed(), all_entries, on_error = |error| seen.set(error.to_string()))]
    #[cache_evict(cache = numbers(), all_entries, on_error = count)]
    fn reset(seen: &Cell<String>) {}
    let seen = Cell::default();
    reset(&seen);
    assert!(seen.take().contains("closed"));
    assert_eq!(run(), 2);
}

//! The counters by which writers know of reads, while readers take and leave them.
//!
//! Loom reports a node that is freed without being ordered after its last reader.

use std::cell::Cell;

use cache_core::Cache;
use loom::sync::mpsc::{Sender, channel};

use super::explore::{explore, race, race_a_new_thread};
use super::fixture::{KEY, one_segment};

type Subject = Cache<u8, Nesting>;

loom::thread_local!(static WITHIN: Cell<Option<Box<dyn FnOnce()>>> = Cell::new(None));

/// A value with a destructor, whose `Clone` can call the cache.
struct Nesting(Box<u32>);

impl Clone for Nesting {
    fn clone(&self) -> Self {
        if let Ok(Some(call)) = WITHIN.try_with(Cell::take) {
            call();
        }
        Self(self.0.clone())
    }
}

const OUTER_KEY: u8 = 10;

fn subject() -> Subject {
    let cache = one_segment().initial_capacity(2).build();
    cache.put_all([KEY, OUTER_KEY].map(|key| (key, Nesting(Box::new(1)))));
    cache
}

fn read(cache: &Subject) -> Option<u32> {
    cache.get_if_present(&KEY).map(|value| *value.0)
}

/// Reads `KEY` within a read of `OUTER_KEY`, for which it borrows a seat.
fn read_within_a_read(cache: &Subject) -> bool {
    let handle = cache.clone();
    WITHIN.with(|within| within.set(Some(Box::new(move || _ = read(&handle)))));
    cache.get_if_present(&OUTER_KEY).is_some()
}

#[test]
fn a_threads_first_read_races_a_removal() {
    explore([None, Some(1)], || {
        race_a_new_thread(&subject(), read, |cache| cache.invalidate(&KEY)).0
    });
}

#[test]
fn a_read_that_begins_ends_the_wait_for_the_one_before() {
    let expected = [[None, None], [Some(1), None], [Some(1), Some(1)]];
    explore(expected, || {
        let read_twice = |cache: &Subject| [read(cache), read(cache)];
        race(&subject(), read_twice, |cache| cache.invalidate(&KEY)).0
    });
}

#[test]
fn the_end_of_an_inner_read_leaves_the_outer_one_protected() {
    explore([false, true], || {
        race(&subject(), read_within_a_read, Cache::invalidate_all).0
    });
}

#[test]
fn a_new_thread_is_protected_in_a_seat_that_was_borrowed() {
    let expected = [[None, None], [Some(1), None], [Some(1), Some(1)]];
    explore(expected, || {
        let read_twice = |cache: &Subject| [read(cache), read(cache)];
        let borrow_and_remove = |cache: &Subject| {
            assert!(read_within_a_read(cache));
            cache.invalidate(&KEY);
        };
        race_a_new_thread(&subject(), read_twice, borrow_and_remove).0
    });
}

#[test]
fn a_value_outlives_its_own_clone_that_removes_it() {
    explore([(None, Some(1)), (Some(1), Some(1))], || {
        race(&subject(), read, |cache| {
            let handle = cache.clone();
            WITHIN.with(|within| within.set(Some(Box::new(move || handle.invalidate(&KEY)))));
            read(cache)
        })
    });
}

/// Reads when its thread ends, in a borrowed seat that no outer read backs.
struct LastRead(Subject, Sender<Option<u32>>);

impl Drop for LastRead {
    fn drop(&mut self) {
        loom::explore();
        self.1.send(read(&self.0)).unwrap();
    }
}

#[test]
fn a_read_during_its_threads_exit_races_a_removal() {
    loom::thread_local!(static LAST: Cell<Option<LastRead>> = Cell::new(None));
    explore([None, Some(1)], || {
        let (cache, (tell, hear)) = (subject(), channel());
        let handle = cache.clone();
        let reader = loom::thread::spawn(move || {
            assert_eq!(read(&handle), Some(1));
            LAST.with(|last| last.set(Some(LastRead(handle, tell))));
        });
        // Loom lets `join` return before the thread's destructors run.
        reader.join().unwrap();
        cache.invalidate(&KEY);
        hear.recv().unwrap()
    });
}

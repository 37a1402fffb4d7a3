//! A read against a segment that sends its readers to the lock, to drop or move its nodes.
//!
//! Loom reports a node that is moved or dropped without being ordered after its last reader.

use cache_core::Cache;
use cache_core::seam::engine;

use super::explore::{explore, race};
use super::fixture::{FAR_KEY, KEY, one_segment, sized_by_itself};

type Subject = Cache<u8, Box<u32>>;

fn read(key: u8) -> impl Fn(&Subject) -> Option<u32> {
    move |cache| cache.get_if_present(&key).map(|value| *value)
}

/// Where the cache keeps the value of `KEY`, as its clones tell.
#[derive(Default)]
struct Address(usize);

impl Clone for Address {
    fn clone(&self) -> Self {
        Self(std::ptr::from_ref(self).addr())
    }
}

#[test]
fn a_read_never_misses_a_key_during_a_compaction() {
    // The entry stays where it is if the clean-up ends while the read is in progress.
    explore([false, true], || {
        let cache = one_segment().initial_capacity(4).build();
        cache.put_all([KEY, 1, 2].map(|key| (key, Address::default())));
        cache.invalidate_many(&[1, 2]);
        let address = |cache: &Cache<u8, Address>| cache.get_if_present(&KEY).unwrap().0;
        let before = address(&cache);
        let (seen, ()) = race(&cache, address, Cache::clean_up);
        seen == before
    });
}

/// One more entry splits it in two.
fn about_to_split() -> Subject {
    let builder = sized_by_itself().weigher(|_, _| 1).maximum_weight(2);
    let cache = builder.build();
    cache.put(FAR_KEY, Box::new(1));
    cache
}

#[test]
fn a_read_never_misses_a_key_that_a_split_moves() {
    explore([Some(1)], || {
        let cache = about_to_split();
        let (seen, ()) = race(&cache, read(FAR_KEY), |cache| cache.put(KEY, Box::new(2)));
        // A thread that is ending holds up the epoch too.
        while engine(&cache).segment_count() == 1 {
            loom::thread::yield_now();
            cache.clean_up();
        }
        seen
    });
}

#[test]
fn a_write_follows_its_key_through_a_split() {
    explore([(Some(3), 2)], || {
        let cache = about_to_split();
        let put = |key, value| move |cache: &Subject| cache.put(key, Box::new(value));
        race(&cache, put(FAR_KEY, 3), put(KEY, 2));
        (read(FAR_KEY)(&cache), cache.entry_count())
    });
}

#[test]
fn a_read_races_a_removal_that_drops_at_once() {
    explore([None, Some(1)], || {
        let cache = one_segment().drop_on_removal().build();
        cache.put(KEY, Box::new(1));
        race(&cache, read(KEY), |cache| cache.invalidate(&KEY)).0
    });
}

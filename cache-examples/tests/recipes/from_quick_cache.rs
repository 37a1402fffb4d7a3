use cache_loader::Reservation;

use crate::crowd::{Count, counting_cache, crowded_load, on_threads};

#[test]
fn one_caller_gets_the_guard_and_another_takes_over_if_it_is_dropped() {
    let (cache, guards) = (counting_cache(), Count::default());
    let got = on_threads(|_| match cache.entry(&1).reserve() {
        Reservation::Found(value) => Some(value),
        Reservation::Vacant(slot) => {
            crowded_load(&cache, &guards);
            (guards.get() > 1).then(|| (slot.fill(7), 7).1)
        }
    });
    assert_eq!(guards.get(), 2);
    assert_eq!(got.into_iter().flatten().collect::<Vec<_>>(), [7; 19]);
}

#[test]
fn a_pinned_entry_outlasts_a_crowd_of_writers() {
    let cache = cache_loader::Cache::new(10);
    cache.put(0, 0);
    let _pinned = cache.pin(&0).unwrap();
    on_threads(|caller| (1..100).for_each(|turn| cache.put(100 * caller + turn, turn)));
    assert_eq!((cache.peek(&0), cache.entry_count()), (Some(0), 10));
}

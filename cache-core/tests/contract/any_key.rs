//! Keys that are not `Clone`.

use cache_core::{Cache, CacheBuilder};

use crate::fixtures::*;

#[derive(Debug, Hash, PartialEq, Eq)]
struct Unique(u32);

#[test]
fn such_keys_are_stored_found_and_removed() {
    let cache = Cache::new(2);
    cache.put(Unique(1), 10_u32);
    cache.put(Unique(1), 11);
    assert_eq!(cache.put_if_absent(Unique(2), 20), None);
    assert_eq!(cache.compute(Unique(2), |old| Some(old? + 1)), Some(21));
    assert_eq!(cache.get_if_present(&Unique(1)), Some(11));
    assert_eq!(cache.remove(&Unique(2)), Some(21));
    cache.put_all((3..9).map(|n| (Unique(n), n)));
    assert_eq!(cache.entry_count(), 2);
}

#[test]
fn a_listener_is_refused_with_the_mend() {
    let builder = Cache::<Unique, u32>::builder().removal_listener(drop);
    let message = panic_of(|| builder.build_for_any_key());
    assert!(message.contains("make the key Clone"), "{message}");
}

/// A released program may set a listener where it does not know that the key is `Clone`.
#[test]
fn a_listener_can_be_set_with_no_bound_on_the_key() {
    fn heard<K: Send + 'static>(removals: &Removals<K, u32>) -> CacheBuilder<K, u32> {
        CacheBuilder::new().removal_listener(removals.listener())
    }
    let removals = Removals::new();
    heard(&removals).build().put_all([(1_u32, 1), (1, 2)]);
    assert_eq!(removals.take().len(), 1);
}

//! A key is found by its borrowed form. On a nightly compiler ahash hashes some types in ways of
//! their own, so `.ci/platform specialize` runs this with those turned on.

use std::borrow::Borrow;
use std::fmt::Debug;
use std::hash::Hash;

use cache_core::{Cache, CacheBuilder};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Wrapped<T>(T);

impl<T> Borrow<T> for Wrapped<T> {
    fn borrow(&self) -> &T {
        &self.0
    }
}

fn assert_found<T: Clone + Debug + Hash + Eq + Send + Sync + 'static>(inner: T) {
    let custom = CacheBuilder::new().hasher(ahash::RandomState::with_seeds(1, 2, 3, 4));
    for builder in [CacheBuilder::new(), custom] {
        let cache: Cache<Wrapped<T>, u8> = builder.build();
        cache.put(Wrapped(inner.clone()), 1);
        assert_eq!(cache.get_if_present(&inner), Some(1), "{inner:?}");
        cache.invalidate(&inner);
        assert_eq!(cache.entry_count(), 0, "{inner:?}");
    }
}

#[test]
fn a_wrapped_number_or_text_is_found_by_what_it_wraps() {
    assert_found(7_u64);
    assert_found(7_u8);
    assert_found(7_u128);
    assert_found("seven".to_owned());
    assert_found(vec![7_u8]);
}

/// Otherwise the test above would pass for nothing.
#[cfg(specialize)]
#[test]
fn ahash_does_hash_a_number_and_its_wrapper_differently() {
    let state = ahash::RandomState::with_seeds(1, 2, 3, 4);
    assert_ne!(state.hash_one(7_u64), state.hash_one(Wrapped(7_u64)));
}

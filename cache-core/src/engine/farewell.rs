//! Tells those who hold only a weak handle that the cache has been dropped.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::Engine;

#[derive(Default)]
pub(super) struct Farewells(Mutex<Vec<Weak<dyn Fn() + Send + Sync>>>);

impl<K, V> Engine<K, V> {
    /// Calls `farewell` when the cache is dropped, if it still exists then.
    pub fn on_drop(&self, farewell: &Arc<dyn Fn() + Send + Sync>) {
        let mut farewells = self
            .farewells
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        farewells.retain(|known| known.strong_count() > 0);
        farewells.push(Arc::downgrade(farewell));
    }
}

impl Drop for Farewells {
    fn drop(&mut self) {
        let farewells = self.0.get_mut().unwrap_or_else(PoisonError::into_inner);
        farewells
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|farewell| farewell());
    }
}

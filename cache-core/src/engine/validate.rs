//! The engine's invariants, as a check for tests.

use super::budget::Delta;
use super::state::View;
use super::{Engine, Key, Value};
use crate::eviction::Entries;
use crate::expiry::Nanos;
use crate::flight::Kind;
use crate::sync::atomic::Ordering::Relaxed;

impl<K: Key, V: Value> Engine<K, V> {
    /// Panics if an invariant is broken. No write may be in progress, though loads may be.
    pub fn validate(&self) {
        let (mut count, mut weight) = (0, 0);
        for index in self.used_segments() {
            self.inspect(index, |store, state| {
                let ids = store.validate();
                let view = View(store, &state.weights);
                state.policy.validate(&ids, &view);

                let mut timers = 0;
                for &id in &ids {
                    let (entry, fires) = (store.entry(id), state.timers.time_of(id));
                    let removal = entry.times().map(|times| self.rules.removal_time(times));
                    assert!(fires <= removal.unwrap_or(Nanos::NEVER), "a timer is late");
                    timers += usize::from(fires != Nanos::NEVER);
                }
                assert_eq!(state.timers.validate(), timers, "timers of removed entries");

                let own_weight: u128 = ids.iter().map(|&id| u128::from(view.weight(id))).sum();
                assert!(
                    self.weigher.is_none() || state.weight == own_weight,
                    "segment weight"
                );
                for record in state.flights.iter_mut().filter(|record| !record.revoked) {
                    if let Kind::Reload(id) = record.kind {
                        assert!(store.get(id).is_some(), "a reload of a removed entry");
                    }
                }

                let summary = self.table.summary(index);
                assert_eq!(summary.len.load(Relaxed), ids.len(), "published length");
                assert_eq!(
                    summary.due.get(),
                    state.timers.earliest().0,
                    "published timer"
                );
                if self.clock.slack() == Nanos::ZERO {
                    assert!(
                        self.next_due.get() <= summary.due.get(),
                        "a timer will be missed"
                    );
                }
                count += ids.len() as u64;
                weight += own_weight as i128;
            });
        }
        assert_eq!(self.budget.count(), count, "total count");
        assert_eq!(self.budget.exact_weight(), weight, "total weight");
        assert!(
            self.budget.pressure(Delta::default()).is_none(),
            "over a bound"
        );
    }

    /// How many loads, reloads and claims are registered.
    pub fn flight_count(&self) -> usize {
        let count = |index| self.inspect(index, |_, state| state.flights.len());
        self.used_segments().map(count).sum()
    }
}

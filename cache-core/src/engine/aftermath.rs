//! The work that an operation gathers under a lock, and does after the unlock.

use std::fmt;

use cache_stats::RemovalCause;
use smallvec::SmallVec;

use super::{Engine, Key, Value};
use crate::id::Id;
use crate::notification::RemovalNotification;
use crate::panics::contain;
use crate::sync::{MODEL_CHECKING, yield_now};
use crate::table::{Garbage, Scrap};

/// A value that has left. The pair is cloned only for a listener.
pub(super) struct Departure<K, V> {
    pub(super) cause: RemovalCause,
    pub(super) weight: u64,
    pub(super) pair: Option<(K, V)>,
}

/// An entry that has just been written, by its segment and id. Trimming takes it last.
pub(super) type Newcomer = Option<(usize, Id)>;

pub(super) struct Work<K, V> {
    pub(super) departures: SmallVec<[Departure<K, V>; 2]>,
    pub(super) garbage: Garbage<K, V>,
    pub(super) trim: Option<Newcomer>,
    pub(super) settle_observers: bool,
    pub(super) consult_gauge: bool,
    /// A descheduled reader is holding up reclamation.
    pub(super) give_way: bool,
}

/// Does its work when it is dropped, during a panic too. No lock may be held then, and the thread
/// should lead no flight that a listener might wait for.
pub struct Aftermath<'a, K: Key, V: Value> {
    engine: &'a Engine<K, V>,
    /// Most operations leave nothing, and then pay only for this one check.
    work: Option<Work<K, V>>,
    pub(super) scrap: Scrap<K, V>,
}

impl<'a, K: Key, V: Value> Aftermath<'a, K, V> {
    /// An aftermath with nothing to do yet.
    #[inline]
    pub fn new(engine: &'a Engine<K, V>) -> Self {
        Self {
            engine,
            work: None,
            scrap: Scrap::default(),
        }
    }

    #[inline]
    pub(super) fn work(&mut self) -> &mut Work<K, V> {
        self.work.get_or_insert_with(|| Work {
            departures: SmallVec::new(),
            garbage: Garbage::default(),
            trim: None,
            settle_observers: false,
            consult_gauge: false,
            give_way: false,
        })
    }

    #[inline(never)]
    fn finish(&mut self) {
        let (engine, Some(work)) = (self.engine, self.work.take()) else {
            return;
        };
        if work.settle_observers {
            for observer in &engine.observers {
                contain("a cache observer", || observer.settle());
            }
        }
        for departure in work.departures {
            engine.announce(departure);
        }
        drop(work.garbage);
        if let Some(newcomer) = work.trim {
            engine.trim(newcomer);
        }
        if work.consult_gauge {
            engine.consult_gauge();
        }
        if work.give_way && !MODEL_CHECKING {
            yield_now();
        }
    }
}

impl<K: Key, V: Value> Drop for Aftermath<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.work.is_some() {
            self.finish();
        }
    }
}

impl<K: Key, V: Value> fmt::Debug for Aftermath<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Aftermath").finish_non_exhaustive()
    }
}

impl<K: Key, V: Value> Engine<K, V> {
    pub(super) fn announce(
        &self,
        Departure {
            cause,
            weight,
            pair,
        }: Departure<K, V>,
    ) {
        if let Some(stats) = &self.stats
            && cause.was_evicted()
        {
            contain("a statistics counter", || {
                stats.record_eviction(cause, weight)
            });
        }
        if let (Some(listener), Some((key, value))) = (&self.listener, pair) {
            let notification = RemovalNotification { key, value, cause };
            contain("a removal listener", || listener(notification));
        }
    }
}

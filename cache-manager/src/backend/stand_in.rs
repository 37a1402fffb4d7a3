//! What a call does when the one that it waits for takes long.
//!
//! That call may be slow, or it may be waiting for this one in a way that no cache can see: by joining
//! a thread, or by being a future that nobody polls. Waiting on would then hang, and if all who wait
//! ran the body, a slow source would be flooded. So one of them stands in, ever more rarely, and the
//! others take its result.

use std::any::Any;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use cache_core::seam::{Key, Value};

use crate::locks::lock;

/// How long a call waits before it looks for a stand-in, and between looks.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

/// Shared by the calls that have waited long for one key of one cache.
pub(super) struct Overdue<K, V> {
    cache: usize,
    key: K,
    turns: Mutex<Turns<V>>,
}

struct Turns<V> {
    next: Instant,
    pause: Duration,
    /// When the last stand-in to end had begun, and its value unless it failed.
    ended: Option<(Instant, Option<V>)>,
}

pub(super) enum Turn<K, V> {
    Take(V),
    StandIn(StandIn<K, V>),
    /// A stand-in has failed, so the call is to run the body for itself.
    GoAlone,
    Wait,
}

impl<K: Key, V: Value> Overdue<K, V> {
    /// `cache` is an address, which stays the cache's own while the caller waits for it.
    pub(super) fn join(cache: usize, key: &K) -> Arc<Self> {
        static ALL: Mutex<Vec<Weak<dyn Any + Send + Sync>>> = Mutex::new(Vec::new());
        let mut all = lock(&ALL);
        all.retain(|overdue| overdue.strong_count() > 0);
        let typed = all.iter().filter_map(|it| it.upgrade()?.downcast().ok());
        // Held until the unlock, since the last handle runs the destructors of a key and a value.
        let candidates: Vec<Arc<Self>> = typed.collect();
        let found = (candidates.iter()).find(|it| it.cache == cache && it.key == *key);
        let overdue = found.cloned().unwrap_or_else(|| {
            let turns = Mutex::new(Turns {
                next: Instant::now(),
                pause: PATIENCE,
                ended: None,
            });
            let key = key.clone();
            let new = Arc::new(Self { cache, key, turns });
            all.push(Arc::downgrade(&new) as _);
            new
        });
        drop(all);
        overdue
    }

    /// A stand-in serves only the calls that began before it, so none misses a write that it follows.
    pub(super) fn turn(self: &Arc<Self>, call_began: Instant) -> Turn<K, V> {
        let (mut turns, now) = (lock(&self.turns), Instant::now());
        match &turns.ended {
            Some((began, value)) if *began >= call_began => {
                value.clone().map_or(Turn::GoAlone, Turn::Take)
            }
            _ if now < turns.next => Turn::Wait,
            _ => {
                turns.next = now + turns.pause;
                turns.pause = turns.pause.saturating_mul(2);
                Turn::StandIn(StandIn {
                    overdue: Arc::clone(self),
                    began: now,
                    value: None,
                })
            }
        }
    }
}

/// The duty to run the body for those who have waited long. Its result is not stored.
pub(super) struct StandIn<K, V> {
    overdue: Arc<Overdue<K, V>>,
    began: Instant,
    value: Option<V>,
}

impl<K, V> StandIn<K, V> {
    pub(super) fn end(mut self, value: Option<V>) {
        self.value = value;
    }
}

impl<K, V> Drop for StandIn<K, V> {
    fn drop(&mut self) {
        let ended = (self.began, self.value.take());
        let _earlier = lock(&self.overdue.turns).ended.replace(ended);
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::{Overdue, Turn};

    #[test]
    fn one_call_stands_in_for_those_of_its_key_that_began_before_it() {
        let began = Instant::now();
        let join = |cache, key: u32| Overdue::<u32, char>::join(cache, &key);
        let [first, second, others @ ..] = [join(1, 7), join(1, 7), join(1, 8), join(2, 7)];
        let Turn::StandIn(stand_in) = first.turn(began) else {
            panic!("nobody stood in");
        };
        crate::locks::lock(&first.turns).next += Duration::from_secs(3600);
        assert!(matches!(second.turn(began), Turn::Wait));
        assert!(
            others
                .iter()
                .all(|it| matches!(it.turn(began), Turn::StandIn(_)))
        );
        stand_in.end(Some('a'));
        assert!(matches!(second.turn(began), Turn::Take('a')));
        let later = Instant::now() + Duration::from_secs(1);
        assert!(matches!(second.turn(later), Turn::Wait));
    }

    #[test]
    fn after_a_stand_in_has_failed_the_others_go_alone() {
        let (began, overdue) = (Instant::now(), Overdue::<u8, char>::join(1, &7));
        assert!(matches!(overdue.turn(began), Turn::StandIn(_)));
        assert!(matches!(overdue.turn(began), Turn::GoAlone));
    }
}

//! One key's writes, as the database, the cache and the listeners see them under threads.

use std::collections::BTreeMap;

use cache_manager::{EventKind, ThreadPool};

use crate::database::Database;
use crate::fixtures::{Event, Log, Numbers, builder, in_each_shape, listen, on_threads, spec};

const KEYS: u32 = 3;

/// Writes of every kind, each with a value of its own.
fn scramble(cache: &Numbers) {
    on_threads(|thread| {
        let mut rng = fastrand::Rng::with_seed(thread.into());
        for turn in 0..300 {
            let (key, other) = (rng.u32(..KEYS), rng.u32(..KEYS));
            let value = i64::from(thread * 1000 + turn);
            match rng.u8(..9) {
                0 | 1 => cache.put(key, value),
                2 => cache.put_all([(key, value), (other, value)]),
                3 => cache.remove(&key).map(drop),
                4 => cache.remove_many([key, other]),
                5 => cache.put_if_absent(key, value).map(drop),
                6 => cache.replace(key, value).map(drop),
                7 => cache.invoke(key, |entry| entry.set(value)),
                _ => cache.get(&key).map(drop),
            }
            .unwrap();
        }
    });
    cache.flush().unwrap();
}

/// Each key's values, after checking that each event starts where the one before it ended.
fn chains(events: Vec<Event>) -> BTreeMap<u32, Vec<Option<i64>>> {
    let mut chains = BTreeMap::<_, Vec<_>>::new();
    for (kind, key, old, new) in events {
        let chain = chains.entry(key).or_default();
        assert_eq!(old, chain.last().copied().flatten(), "{kind:?} of {key}");
        assert_eq!(kind == EventKind::Created, old.is_none());
        chain.push(new);
    }
    chains
}

#[test]
fn the_database_and_the_listeners_see_a_keys_writes_in_one_order() {
    in_each_shape(|builder| {
        let (database, later) = (Database::new(), Log::default());
        let listener = later.listener().executor(ThreadPool::new(2, 8).unwrap());
        let cache = builder
            .writer(database.clone())
            .listener(listener)
            .create()
            .unwrap();
        let at_once = listen(&cache);
        scramble(&cache);
        assert_eq!(chains(at_once.take()), database.history());
        assert_eq!(chains(later.take()), database.history());
        for key in 0..KEYS {
            assert_eq!(cache.get(&key).unwrap(), database.read(key).unwrap());
        }
    });
}

#[test]
fn loads_among_writes_leave_nothing_stale() {
    in_each_shape(|builder| {
        let (cache, database) = Database::behind(builder);
        on_threads(|thread| {
            for value in 0..200 {
                cache.put(thread, value).unwrap();
                assert_eq!(cache.get(&thread).unwrap(), Some(value));
                cache.get(&((thread + 1) % 4)).unwrap();
                if value % 8 == 0 {
                    cache.clear().unwrap();
                } else if value % 2 == 0 {
                    cache.remove(&thread).unwrap();
                    assert_eq!(cache.get(&thread).unwrap(), None);
                }
            }
        });
        assert_eq!(database.rows(), [0, 1, 2, 3].map(|key| (key, 199)));
    });
}

#[test]
fn evictions_and_loads_take_their_place_in_a_keys_order() {
    let (cache, _) = Database::behind(builder().settings(spec("maximumSize=2")));
    let events = listen(&cache);
    scramble(&cache);
    let events = events.take();
    assert!(events.iter().any(|event| event.0 == EventKind::Evicted));
    for (key, chain) in chains(events) {
        assert_eq!(chain.last(), Some(&cache.get_if_present(&key).unwrap()));
    }
}

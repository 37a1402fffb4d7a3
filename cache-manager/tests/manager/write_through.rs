//! Write-through, against SQLite.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cache_manager::{BatchError, CacheError, CacheWriter};

use crate::database::Database;
use crate::fixtures::{
    Log, MINUTE, Pause, Writer, assert_says, builder, in_each_shape, listen, spec, ticking,
};

#[test]
fn every_write_reaches_the_database() {
    in_each_shape(|builder| {
        let (cache, database) = Database::behind(builder);
        cache.put(1, 0).unwrap();
        cache.get_and_put(1, 1).unwrap();
        cache.replace(1, 2).unwrap();
        cache.get_and_replace(1, 3).unwrap();
        cache.compare_and_replace(1, &3, 4).unwrap();
        cache.compare_and_remove(&1, &4).unwrap();
        cache.put_if_absent(1, 5).unwrap();
        cache.get_and_remove(&1).unwrap();
        cache.put_all([(1, 9), (2, 20), (1, 6)]).unwrap();
        cache.remove(&1).unwrap();
        cache.invoke(1, |entry| entry.set(7)).unwrap();
        cache.remove_many([1]).unwrap();
        let values = database.history()[&1].clone().into_iter();
        let values: Vec<_> = values.map(|value| value.unwrap_or(-1)).collect();
        assert_eq!(values, [0, 1, 2, 3, 4, -1, 5, -1, 6, -1, 7, -1]);
        assert_eq!(database.rows(), [(2, 20)]);
    });
}

#[test]
fn a_failed_write_leaves_the_cache_unchanged() {
    in_each_shape(|builder| {
        let (cache, database) = Database::behind(builder);
        cache.put(13, 10).unwrap();
        let events = listen(&cache);
        for outcome in [
            cache.put(13, -1),
            cache.put_if_absent(2, -1).map(drop),
            cache.get_and_put(13, -1).map(drop),
            cache.replace(13, -1).map(drop),
            cache.get_and_replace(13, -1).map(drop),
            cache.compare_and_replace(13, &10, -1).map(drop),
            cache.put_all([(13, 11), (2, 20), (3, -1)]),
            cache.invoke(13, |entry| entry.set(-1)),
            cache.invoke(13, |entry| entry.remove()),
            cache.remove(&13).map(drop),
            cache.get_and_remove(&13).map(drop),
            cache.compare_and_remove(&13, &10).map(drop),
            cache.remove_many([13]),
            cache.remove_all(),
        ] {
            let Err(CacheError::Write(error)) = outcome else {
                panic!("{outcome:?}");
            };
            let code = error
                .downcast_ref::<rusqlite::Error>()
                .unwrap()
                .sqlite_error_code();
            assert_eq!(code, Some(rusqlite::ErrorCode::ConstraintViolation));
        }
        let held = [13, 2, 3].map(|key| cache.get_if_present(&key).unwrap());
        assert_eq!(held, [Some(10), None, None]);
        assert_eq!((database.rows(), events.take()), (vec![(13, 10)], vec![]));
    });
}

#[test]
fn a_batch_that_fails_part_way_changes_what_reached_the_source() {
    in_each_shape(|builder| {
        let (cache, database) = Database::behind(builder);
        cache.put_all([(1, 0), (13, 0), (2, 0)]).unwrap();
        assert_says(
            cache.remove_many([1, 13, 2]).unwrap_err(),
            &["thirteen stays"],
        );
        assert_eq!(database.rows(), [(2, 0), (13, 0)]);
        assert_eq!(
            [1, 13, 2].map(|key| cache.contains_key(&key).unwrap()),
            [false, true, true]
        );
    });
}

#[test]
fn the_default_batch_stops_at_its_first_failure() {
    let picky = || {
        Writer(|call: String| {
            if call == "write 2=0" {
                Err(call)
            } else {
                Ok(())
            }
        })
    };
    let entries = [(1, 0), (2, 0), (3, 0)];
    let error: BatchError<_> = picky().write_all(&entries).unwrap_err();
    assert_eq!((error.done_count(), &*error.into_inner()), (1, "write 2=0"));

    let cache = builder().writer(picky()).create().unwrap();
    cache.put_all(entries).unwrap_err();
    assert!(cache.iter().unwrap().eq([(1, 0)]));
}

#[test]
fn a_key_that_is_not_cached_is_still_deleted_from_the_database() {
    let (cache, database) = Database::behind(builder());
    database.write_all(&[(1, 10), (2, 20)]).unwrap();
    assert!(!cache.remove(&1).unwrap());
    assert_eq!(database.rows(), [(2, 20)]);
    assert_eq!([1, 2].map(|key| cache.get(&key).unwrap()), [None, Some(20)]);
}

#[test]
fn the_writer_hears_of_no_eviction_expiry_load_or_refused_condition() {
    let calls = Log::default();
    let builder = builder().settings(spec("maximumSize=1,expireAfterWrite=1m"));
    let (cache, ticker) = ticking(builder.writer(calls.writer()));
    cache.get_or_load(&1, || 10).unwrap();
    cache.get_or_load(&2, || 20).unwrap();
    assert!(!cache.put_if_absent(2, 0).unwrap() && !cache.replace(1, 0).unwrap());
    assert!(!cache.compare_and_remove(&2, &0).unwrap());
    ticker.advance(MINUTE);
    cache.clean_up().unwrap();
    assert_eq!((cache.entry_count().unwrap(), calls.take()), (0, vec![]));
}

#[test]
fn a_slow_write_holds_up_no_read_and_no_other_key() {
    in_each_shape(|builder| {
        let (pause, stop) = Pause::new();
        let slow = Writer(move |_| {
            stop();
            Ok(())
        });
        let cache = builder.writer(slow).create().unwrap();
        cache.get_or_load(&1, || 10).unwrap();
        let meanwhile = || {
            cache.put(2, 20).unwrap();
            assert_eq!(cache.get(&1).unwrap(), Some(10));
        };
        pause.during(|| cache.put(1, 11).unwrap(), meanwhile);
        assert_eq!(cache.get(&1).unwrap(), Some(11));
    });
}

#[test]
fn a_writers_panic_leaves_the_key_usable() {
    let writer = Writer(|call| {
        assert_ne!(call, "write 1=0");
        Ok(())
    });
    let cache = builder().writer(writer).create().unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| cache.put(1, 0))).is_err());
    assert_eq!(cache.get_and_put(1, 10).unwrap(), None);
    cache.close().unwrap();
}

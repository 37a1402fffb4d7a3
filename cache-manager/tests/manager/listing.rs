//! Iteration and `remove_all` over entries that only a tier holds.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use cache_manager::EventKind;
use cache_manager::tiers::{DiskTier, Record, Tier, TierContext, TierError};
use tempfile::tempdir;

use crate::database::Database;
use crate::fixtures::{MINUTE, builder, entries, eventually, in_each_shape, listen, spec};

#[test]
fn iteration_meets_buffered_and_committed_entries_once() {
    in_each_shape(|builder| {
        let cache = builder.create().unwrap();
        cache.put_all((0..1200).map(|key| (key, 1))).unwrap();
        cache.flush().unwrap();
        cache.put_all((1195..1300).map(|key| (key, 2))).unwrap();
        cache.remove(&0).unwrap();
        cache.get(&7).unwrap();
        let expected = (1..1300).map(|key| (key, if key < 1195 { 1 } else { 2 }));
        assert!(entries(&cache).into_iter().eq(expected));
    });
}

#[test]
fn remove_all_deletes_from_the_database_what_any_level_holds_and_no_more() {
    in_each_shape(|builder| {
        let (cache, database) = Database::behind(builder);
        cache.put(9, 90).unwrap();
        cache.flush().unwrap();
        cache.clear().unwrap();
        cache.put_all([(1, 10), (2, 20), (3, 30)]).unwrap();
        let events = listen(&cache);
        cache.remove_all().unwrap();

        let mut events = events.take();
        events.sort_by_key(|event| event.1);
        let removal = |key| (EventKind::Removed, key, Some(i64::from(key) * 10), None);
        assert_eq!(events, [1, 2, 3].map(removal));
        assert_eq!((database.rows(), entries(&cache)), (vec![(9, 90)], vec![]));
    });
}

#[test]
fn an_entry_that_has_expired_on_disk_is_not_listed() {
    let folder = tempdir().unwrap();
    let mut tier = DiskTier::persistent(folder.path(), "numbers");
    tier.open(TierContext::default()).unwrap();
    tier.put(b"long", Record::new(vec![1], Some(60 * MINUTE)))
        .unwrap();
    tier.put(
        b"short",
        Record::new(vec![1], Some(Duration::from_millis(100))),
    )
    .unwrap();
    tier.flush().unwrap();
    eventually(|| tier.get(b"short").unwrap().is_none());
    tier.put(b"buffered", Record::new(vec![1], Some(Duration::ZERO)))
        .unwrap();
    assert_eq!(tier.keys().unwrap(), Some(vec![b"long".to_vec()]));
}

#[derive(Default)]
struct Unlisted(Mutex<HashMap<Vec<u8>, Record>>);

impl Tier for Unlisted {
    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        Ok(self.0.lock().unwrap().get(key).cloned())
    }

    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.0.lock().unwrap().insert(key.to_vec(), record);
        Ok(())
    }

    fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.0.lock().unwrap().remove(key);
        Ok(())
    }

    fn clear(&self) -> Result<(), TierError> {
        self.0.lock().unwrap().clear();
        Ok(())
    }
}

#[test]
fn a_tier_that_cannot_list_its_keys_is_cleared_untold() {
    let builder = builder().settings(spec("maximumSize=1"));
    let cache = builder.tier(Unlisted::default()).create().unwrap();
    cache.put_all([(1, 10), (2, 20)]).unwrap();
    assert_eq!(entries(&cache), [(2, 20)]);
    let events = listen(&cache);
    cache.remove_all().unwrap();
    assert_eq!(events.take(), [(EventKind::Removed, 2, Some(20), None)]);
    assert_eq!(cache.get(&1).unwrap(), None);
}
